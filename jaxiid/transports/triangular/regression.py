"""Fit a triangular map to weighted points, one coordinate at a time."""

from dataclasses import replace

import jax
import numpy as np
from scipy.special import ndtri

from jaxiid.execution import Host
from jaxiid.maps.splines import KNOTS, SPACING, knot_values
from jaxiid.maps.terms import Terms, choose_factors, fit_terms
from jaxiid.transports.triangular.map import FEATURES, MAX_LOG_SCALE, TERMS, Triangular, all_features

LEADERS = 2  # the first coordinates, whose features may multiply any term
STIFFNESS = 60.0  # the inverse variance of a log-slope's second difference from knot to knot


def fit_triangular(start: Triangular, x: Host, weights: Host) -> Triangular:
    """`start` gives the order, the units and the linear part, which the fitted terms then correct."""
    rows = start.standardised(x)
    features, steps = all_features(rows), []
    for n, row in enumerate(rows):
        steps.append(_fit_step(features[: 1 + FEATURES * n], row - start.linear[n] @ rows, weights))
    shifts, log_scales, middles, slopes = jax.tree.map(lambda *parts: np.array(parts), *steps)
    return replace(start, shifts=shifts, log_scales=log_scales, values=knot_values(middles, slopes), slopes=slopes)


def _fit_step(features: Host, target: Host, weights: Host) -> tuple[Terms, Terms, Host, Host]:
    partners, log_scale = np.arange(min(len(features), 1 + FEATURES * LEADERS)), np.zeros(len(target))

    def regress(target: Host, weights: Host, factors: Host | None = None) -> tuple[Terms, Host]:
        factors = choose_factors(features, target, weights, TERMS, partners) if factors is None else factors
        return fit_terms(features, target, weights, factors, TERMS), factors

    for _ in range(2):
        shift = regress(target, weights * np.exp(-2 * np.maximum(log_scale, np.median(log_scale) - 2)))[0]
        residuals, factors = target - shift(features), None
        for _ in range(3):  # scoring steps on the residuals' sizes, which heavy tails upset less than their squares
            sizes = abs(residuals) * np.exp(-log_scale)
            wanted = log_scale + np.minimum(sizes / np.average(sizes, weights=weights) - 1, 4)
            scale, factors = regress(wanted, weights, factors)
            log_scale = np.clip(scale(features), -MAX_LOG_SCALE, MAX_LOG_SCALE)
        if not scale.factors.any():
            break
    return shift, scale, *_quantile_map(residuals * np.exp(-log_scale), weights)


def _quantile_map(residuals: Host, weights: Host) -> tuple[Host, Host]:
    """The median, and the slopes: smoothed where there are points, and never falling in a tail."""
    order = np.argsort(residuals)
    y, shares = residuals[order], weights[order] / weights.sum()
    z = ndtri(np.clip(np.cumsum(shares) - shares / 2, 1e-12, 1 - 1e-12))
    cell = np.clip(np.rint((z - KNOTS[0]) / SPACING), 0, len(KNOTS) - 1).astype(int)
    counts = np.bincount(cell, shares, len(KNOTS)) ** 2 / (np.bincount(cell, shares**2, len(KNOTS)) + 1e-300)
    spread = np.diff(np.interp([-1, 1], z, y))[0] / 2 + 1e-12
    rises = (np.interp(KNOTS + SPACING / 2, z, y) - np.interp(KNOTS - SPACING / 2, z, y)) / SPACING
    # The last few points of a tail show where the proposals ended, not the target.
    known = ((z[3] < KNOTS - SPACING / 2) & (z[-4] > KNOTS + SPACING / 2) & (abs(KNOTS) < 5)) | (abs(KNOTS) <= 1)
    bends, trust = np.diff(np.eye(len(KNOTS)), 2, axis=0), known * (counts + 0.5)
    smoother = np.diag(trust) + STIFFNESS * bends.T @ bends
    slopes = np.exp(np.linalg.solve(smoother, trust * np.log(np.maximum(rises, spread / 20))))
    inside = np.clip(KNOTS, KNOTS[known].min(), KNOTS[known].max())
    slopes, inward = (np.interp(at, KNOTS, slopes) for at in (inside, inside - np.sign(KNOTS)))
    slopes += np.maximum(slopes - inward, 0) * abs(KNOTS - inside)
    for tail in (np.flatnonzero(side * KNOTS >= 2.5)[::side] for side in (1, -1)):
        slopes[tail] = np.maximum.accumulate(slopes[tail])
    return np.average(y - np.interp(z, KNOTS, knot_values(0.0, slopes)), weights=shares * np.exp(-(z**2) / 2)), slopes
