"""Fit the chains' map to points and gradients, so that both look like those of a standard normal.

Matching the two is exact for a normal however few the points. Everything is estimated apart on two halves of the
chains, and only what they agree on is kept, since noise in each of many coordinates adds up.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxiid.execution import Host, Runner
from jaxiid.execution.threads import aside
from jaxiid.transports.low_rank.map import MOST_PARENTS, LowRank, parent_features, rank_work

SKETCH = 512  # coordinates whose gradients show what a parent explains
LEAST_EFFECT = 0.15  # a sum of squared correlations with the sizes of the other gradients, worth a parent's features
SUBSPACE = 320  # directions taken from the points, and as many from the gradients; memory is this times the dimension
RIDGE = 1e-9  # on a covariance of standardised points, so that fewer points than dimensions leave it invertible
SCALE_STEPS = 4  # each closes most of what is left of a moderate error
TRUST, SLACK = 1.5, 0.1  # a factor on a log stretch that half of the points confirm, and a term for its noise
OUTLIER = 6.0  # deviations, past which a point or a gradient is taken for a chain that is lost

_HALVES = (slice(0, None, 2), slice(1, None, 2))  # the rows hold an even number of chains in turn


def _both(run: Runner, work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Side by side. Nearly all of the fit comes in such pairs."""
    return list(run.jobs(lambda _, item: aside()(work)(item), items))


def fit_low_rank(run: Runner, x: Host, g: Host, groups: Host, work: float, follow: bool) -> LowRank:
    """`groups` number the arrays that the coordinates belong to, and `work` is that of a gradient.

    Unless `follow`, the map has no parents.
    """
    dim = x.shape[1]
    parents = _parents(x, g) if follow and dim > 1 else np.zeros(0, int)
    rest, count = np.setdiff1d(np.arange(dim), parents), len(parents)
    centre, units = x[:, parents].mean(axis=0), x[:, parents].std(axis=0)
    standard = (x[:, parents] - centre) / units
    root = np.linalg.cholesky(standard.T @ standard / len(x) + RIDGE * np.eye(count))
    features = parent_features(standard @ np.linalg.inv(root).T)
    shifts, log_scales = np.zeros((2, features.shape[1], dim))
    given = _conditional(run, features, x[:, rest], g[:, rest], groups[rest], work)
    shifts[:, rest], log_scales[:, rest], within, stretches = given
    shifts[0, parents], shifts[1 : 1 + count, parents] = centre, np.tril(root, -1).T * units
    log_scales[0, parents], directions = np.log(units * np.diag(root)), np.zeros((len(within), dim))
    directions[:, rest] = within
    found = LowRank(
        parents=parents.astype(np.int32),
        units=np.ones(count),
        shifts=shifts,
        log_scales=log_scales,
        directions=directions,
        stretches=stretches,
    )
    # Where the rest follow a parent badly, its gradient stays large, and its steps must be shorter.
    steep = _size(found.on_host(found.pull_back(x)[0], None).pull(g)[:, parents]) ** -0.5
    log_scales[0, parents] += np.log(steep)
    return replace(found, units=steep, log_scales=log_scales)


def _tamed(rows: Host) -> Host:
    """With each column's outliers drawn in."""
    limit = OUTLIER * np.quantile(abs(rows[:: 1 + len(rows) // 256 | 1]), 0.9, axis=0) / 1.64
    return np.clip(rows, -limit, limit)


def _tamed_rows(r: Host, g: Host) -> tuple[Host, Host]:
    """With far points and steep ones drawn in whole, since clipping single entries would break a tight constraint."""
    sizes = np.array([np.vecdot(rows, rows) + 1e-300 for rows in (r, g)])
    weights = np.minimum(1, 2 * np.quantile(sizes, 0.9, axis=1, keepdims=True) / sizes).min(axis=0)[:, None] ** 0.5
    return r * weights, (g - (weights**2 * g).sum(axis=0) / (weights**2).sum()) * weights


def _size(rows: Host) -> Host:
    return np.sqrt((_tamed(rows) ** 2).mean(axis=0)) + 1e-150


def _parents(x: Host, g: Host) -> Host:
    """The coordinates that most explain the sizes of the other gradients, by forward selection."""
    seen = np.unique(np.linspace(0, x.shape[1] - 1, SKETCH).astype(int))
    sizes = np.log(abs(g[:, seen]) / _size(g[:, seen]) + 0.3)
    t, sizes = ((a - a.mean(axis=0)) / (a.std(axis=0) + 1e-150) for a in (x, sizes))
    chosen: list[int] = []
    while len(chosen) < min(MOST_PARENTS, x.shape[1] - 1):
        left = (t**2).mean(axis=0) + 1e-3
        products = np.multiply(*(sizes[half].T @ t[half] / len(t[half]) for half in _HALVES))
        products[np.arange(len(seen)), seen], products[np.isin(seen, chosen)] = 0, 0
        effects = products.sum(axis=0) / left
        noise = np.sqrt((np.minimum(products, 0) ** 2).sum(axis=0) * 2) / left
        # Among many coordinates, luck gives some a large effect, and as often a negative one as large.
        effects = effects - 4 * noise + 2 * min(effects.min(), 0)
        best = int(np.argmax(effects))
        if not effects[best] * x.shape[1] / len(seen) > LEAST_EFFECT or best in chosen:
            break
        chosen.append(best)
        unit = t[:, best] / np.linalg.norm(t[:, best])
        t, sizes = (a - np.outer(unit, unit @ a) for a in (t, sizes))
    return np.array(chosen, int)


def _conditional(run: Runner, features: Host, x: Host, g: Host, groups: Host, work: float) -> tuple[Host, ...]:
    """Shifts, log scales, directions and stretches. Each is fitted given the others, and then again."""
    basis, back = _orthonormal(features)
    shifts = basis.T @ x / len(x)
    normal = _Normal(np.zeros((basis.shape[1], x.shape[1])), np.zeros((0, x.shape[1])), np.zeros((basis.shape[1], 0)))
    for _ in range(2):
        r = x - basis @ shifts
        # What the directions explain is taken out, so that the scales suit what they leave.
        change = _log_scales(run, basis, *normal.whitened(basis, r, g), groups)
        log_scales = normal.log_scales + np.outer(np.arange(len(change)) == 0, change[0])
        scales, change[0] = np.exp(basis @ log_scales), 0
        directions, limits, level = _directions(run, *_tamed_rows(r / scales, g * scales), work)
        log_scales[0] += level
        # Scales that follow the parents each in its own way bend any tight constraint among the coordinates.
        along = functools.partial(
            _Normal.along, replace(run, threads=None, ranks=None), basis, r, g, directions, limits
        )
        tried = _both(run, along, [log_scales, log_scales + change][: len(change)])
        normal, gaps = min(tried, key=lambda each: np.log1p(np.linalg.norm(each[1], axis=1)).mean())
        shifts = normal.shifted(run, basis, gaps, shifts, groups)
    return back @ shifts, back @ normal.log_scales, normal.directions, back @ normal.stretches


class _Normal(NamedTuple):
    """The covariance of the other coordinates, given the parents."""

    log_scales: Host
    directions: Host
    stretches: Host

    @classmethod
    def along(
        cls, run: Runner, basis: Host, r: Host, g: Host, directions: Host, limits: Host, log_scales: Host
    ) -> tuple["_Normal", Host]:
        """And the sums of what it whitens."""
        scales, alike = np.exp(basis @ log_scales), np.zeros(len(directions), int)
        stretches = _log_scales(run, basis, (r / scales) @ directions.T, (g * scales) @ directions.T, alike)
        stretches[0] = np.clip(stretches[0], -limits, limits)
        return (normal := cls(log_scales, directions, stretches)), np.add(*normal.whitened(basis, r, g))

    def whitened(self, basis: Host, r: Host, g: Host) -> tuple[Host, Host]:
        """Residuals and gradients, which cancel for a normal with this covariance and no shift."""
        scales, growth = np.exp(basis @ self.log_scales), np.exp(basis @ self.stretches)
        return _stretched(r / scales, self.directions, 1 / growth), _stretched(g * scales, self.directions, growth)

    def shifted(self, run: Runner, basis: Host, gaps: Host, shifts: Host, groups: Host) -> Host:
        """The weights of a better mean. For a normal, it is a point plus the covariance times its gradient."""
        pairs, size = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1), basis.shape[1]

        def fitted(half: slice) -> Host:
            scales, growth = np.exp(basis[half] @ self.log_scales), np.exp(basis[half] @ self.stretches)
            misses = _stretched(np.clip(gaps[half], -OUTLIER, OUTLIER), self.directions, growth) * scales
            # An error counts in proportion to the scale, so that deep in a neck the mean is as precise as it must be.
            emphasis = np.minimum((np.exp(self.log_scales[0]) / scales) ** 2, 1e6)
            grams = (emphasis.T @ pairs[half]).reshape(-1, size, size) + 0.1 * np.eye(size)
            return np.linalg.solve(grams, ((emphasis * misses).T @ basis[half])[..., None])[..., 0].T

        one, other = _both(run, fitted, _HALVES)
        typical, growth = np.exp(self.log_scales[0]), np.exp(self.stretches[0])
        # What is shrunk is the whole shift, in units of the deviations, and not only its change.
        whole = (_stretched((half + shifts) / typical, self.directions, 1 / growth) for half in (one, other))
        return _stretched(_agreed(next(whole), next(whole), groups), self.directions, growth) * typical


def _orthonormal(features: Host) -> tuple[Host, Host]:
    """Columns of mean square 1 at most, the first constant; and the way from their weights to the features'."""
    gram = features.T @ features / len(features) + np.diag(np.r_[0, np.full(features.shape[1] - 1, 1e-3)])
    back = np.linalg.inv(np.linalg.cholesky(gram)).T
    return features @ back, back


def _stretched(rows: Host, directions: Host, growth: Host) -> Host:
    return rows + ((growth - 1) * (rows @ directions.T)) @ directions


def _agreed(one: Host, other: Host, groups: Host) -> Host:
    """The mean of two estimates of each weight, shrunk toward its group's as far as their differences explain."""
    mean, noise = (one + other) / 2, ((one - other) / 2) ** 2
    for members in (groups == group for group in np.unique(groups)):
        common = mean[:, members].mean(axis=1, keepdims=True) * (members.sum() > 2)
        own, doubt = mean[:, members] - common, noise[:, members].mean(axis=1, keepdims=True)
        # A weight far out among its group's is kept as it is.
        spread = np.maximum((own**2).mean(axis=1, keepdims=True), own**2 / 6) + 1e-300
        mean[1:, members] = (common + own * np.maximum(1 - doubt / spread, 0))[1:]
    return mean


def _log_scales(run: Runner, basis: Host, r: Host, g: Host, groups: Host) -> Host:
    """For each column, the weights of a log scale s that minimise the mean of (r / eˢ)² + (g eˢ)²."""
    weights, sizes = np.zeros((basis.shape[1], r.shape[1])), np.log(_both(run, _size, (r, g)))
    weights[0] = np.clip((sizes[0] - sizes[1]) / 2, sizes[0] - 20, sizes[0] + 3)
    if basis.shape[1] == 1 or not r.shape[1]:
        return weights

    def fitted(basis: Host, r: Host, g: Host, weights: Host) -> Host:
        gram = np.linalg.inv(basis.T @ basis + np.eye(basis.shape[1]))
        for _ in range(SCALE_STEPS):
            scales = np.exp(basis @ weights)
            a, b = abs(r / scales), abs(g * scales)
            # No point pulls harder than 1, however far off its scale is.
            weights = weights + gram @ (basis.T @ ((a - b) / (a + b + 0.5)))
        return weights

    one, other = _both(run, lambda half: fitted(basis[half], r[half], g[half], weights), _HALVES)
    slopes = _agreed(one, other, groups)
    scales = np.exp(basis[:, 1:] @ slopes[1:])
    return np.r_[_log_scales(run, basis[:, :1], r / scales, g * scales, groups), slopes[1:]]


def _subspace(rows: Host) -> Host:
    """Rows that span about the leading directions of these, from one step of the power method."""
    start = np.random.default_rng(0).standard_normal((SUBSPACE, len(rows))) @ rows
    return np.linalg.qr(rows @ start.T).Q.T @ rows


def _matched(r: Host, g: Host) -> Host:
    """The axes, narrowest first, of the geometric mean of the points' covariance and the gradients' precision."""
    one, other = (a.T @ a / len(a) + (RIDGE * np.mean(a**2) + 1e-100) * np.eye(a.shape[1]) for a in (r, g))
    root = np.linalg.cholesky(other)
    values, vectors = np.linalg.eigh(root.T @ one @ root)
    half = np.linalg.solve(root.T, vectors * np.maximum(values, 1e-30) ** 0.25)
    return np.linalg.eigh(half @ half.T)[1].T


def _directions(run: Runner, r: Host, g: Host, work: float) -> tuple[Host, Host, float]:
    """Those that repay their work, a limit on the size of each one's stretch, and the log deviation of the others.

    A chain's cost goes as the ratio of the widest deviation to the narrowest that are left. That is measured on the
    half of the points that did not choose the directions. So are the limits, since along a direction that few points
    have chosen, those points may have no spread at all.
    """
    dim, (first, second) = r.shape[1], _HALVES
    span = np.linalg.qr(np.vstack(_both(run, _subspace, (r, g))).T).Q if dim > 2 * SUBSPACE else None
    r, g = (r, g) if span is None else _both(run, lambda rows: rows @ span, (r, g))
    axes, from_all = _both(run, lambda rows: _matched(r[rows], g[rows]), (first, slice(None)))
    held_out = np.log(_size(r[second] @ axes.T) / _size(g[second] @ axes.T)) / 2
    ordered = np.sort(np.r_[held_out, np.zeros(int(span is not None))])
    narrow, wide = np.meshgrid(*[np.arange(len(held_out) + 1)] * 2)
    low, high = ordered.take(narrow, mode="clip"), ordered.take(len(ordered) - 1 - wide, mode="clip")
    costs = np.maximum(high - low, 0) + np.log(work + 2 * rank_work(narrow + wide, dim))
    best = np.argmin(np.where(narrow + wide <= len(held_out), costs, np.inf))
    axes, few, many = from_all, narrow.flat[best], wide.flat[best]
    chosen, left = np.r_[:few, -many:0].astype(int), ordered[few : len(ordered) - many]
    level = float(np.mean(left)) if len(left) and span is None else 0.0
    limits = TRUST * abs(ordered[chosen] - level) + SLACK
    return axes[chosen] if span is None else axes[chosen] @ span.T, limits, level
