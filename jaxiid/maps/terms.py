"""Regression on a few products of simple features, chosen greedily."""

import functools
import math
import operator
from typing import Any, NamedTuple

import numpy as np

from jaxiid.execution import Host

FACTORS = 3  # in a term, as a rule; the first feature is 1, and pads shorter ones


class Terms(NamedTuple):
    factors: Any  # (terms, FACTORS): rows of the features
    weights: Any  # (..., terms)

    def __call__(self, features: Any) -> Any:
        """`features` has points in columns."""
        return self.weights @ products(features, self.factors)

    @property
    def trimmed(self) -> "Terms":
        """Of one output, on the host, without the padding."""
        used = np.flatnonzero(self.weights)
        return Terms(self.factors[used], self.weights[used])

    def add_slopes(self, features: Host, by_output: Host, by_features: Host) -> None:
        """Carry a derivative by the one output back to the features."""
        for (a, b, c), weight in zip(self.factors.tolist(), self.weights.tolist(), strict=True):
            for one, others in ((a, (b, c)), (b, (a, c)), (c, (a, b))):
                if one:
                    by_features[one] += math.prod((features[n] for n in others if n), start=weight * by_output)


def products(features: Any, factors: Any) -> Any:
    return functools.reduce(operator.mul, (features[factors[:, n]] for n in range(factors.shape[1])))


def choose_factors(features: Host, target: Host, weights: Host, most: int, partners: Host) -> Host:
    """Forward selection, for as long as a term explains more than the best of so many would by chance.

    A candidate is one feature, or a chosen term times one of `partners` or a chosen feature.
    """
    root = np.sqrt(weights / weights.sum())
    count, basis, chosen = 1 / (root**4).sum(), root[None], [one := (0,) * FACTORS]
    residuals, names, columns = (target - target @ root**2) * root, list[tuple[int, ...]](), np.zeros((0, len(root)))
    fresh: set[tuple[int, ...]] = {(*one[1:], n) for n in range(1, len(features))}
    while len(chosen) < most:
        if added := sorted(fresh - set(names)):
            new = products(features, np.array(added)) * root
            new /= np.linalg.norm(new, axis=1, keepdims=True) + 1e-300
            names, columns = names + added, np.r_[columns, new - new @ basis.T @ basis]
        sizes = np.einsum("cn,cn->c", columns, columns)
        gains = np.where(sizes > 1e-18, (columns @ residuals) ** 2 / sizes, 0.0)
        if not gains.max(initial=0) > residuals @ residuals * (2 + 2 * np.log(len(names) + 1)) / count:
            break
        best = int(gains.argmax())
        unit = columns[best] - basis @ columns[best] @ basis  # again, since once leaves rounding behind
        unit /= np.linalg.norm(unit)
        columns -= np.outer(columns @ unit, unit)
        residuals, basis = residuals - residuals @ unit * unit, np.r_[basis, unit[None]]
        chosen.append(names[best])
        others = {*partners.tolist(), *(n for term in chosen for n in term)}
        fresh = {tuple(sorted((n, *names[best][1:]))) for n in others} if names[best][0] == 0 else set()
    return np.array(chosen, np.int32)


def fit_terms(features: Host, targets: Host, weights: Host, factors: Host, size: int) -> Terms:
    """Weighted least squares, padded to `size` terms so that every fit has one shape."""
    design = products(features, factors) * np.sqrt(weights)
    lengths = np.linalg.norm(design, axis=1, keepdims=True) + 1e-300
    solved = (targets * np.sqrt(weights)) @ np.linalg.pinv(design / lengths, rcond=1e-13) / lengths[:, 0]
    spare = (0, size - len(factors))
    return Terms(np.pad(factors, (spare, (0, 0))), np.pad(solved, ((0, 0),) * (solved.ndim - 1) + (spare,)))
