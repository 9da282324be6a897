"""Regression on a few products of simple features."""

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


def fit_terms(features: Host, targets: Host, weights: Host, factors: Host, size: int) -> Terms:
    """Weighted least squares, padded to `size` terms so that every fit has one shape."""
    design = products(features, factors) * np.sqrt(weights)
    lengths = np.linalg.norm(design, axis=1, keepdims=True) + 1e-300
    solved = (targets * np.sqrt(weights)) @ np.linalg.pinv(design / lengths, rcond=1e-13) / lengths[:, 0]
    spare = (0, size - len(factors))
    return Terms(np.pad(factors, (spare, (0, 0))), np.pad(solved, ((0, 0),) * (solved.ndim - 1) + (spare,)))
