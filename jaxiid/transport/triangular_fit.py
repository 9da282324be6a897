"""Fit a triangular map to weighted points, one coordinate at a time."""

from dataclasses import replace

import jax
import numpy as np
from scipy.special import ndtri

from jaxiid.execution.node import Host
from jaxiid.transport.splines import KNOTS, knot_values
from jaxiid.transport.terms import Terms, choose_factors, fit_terms
from jaxiid.transport.triangular import FEATURES, MAX_LOG_SCALE, TERMS, Triangular, all_features

LEADERS = 2  # the first coordinates, whose features may multiply any term
# An envelope pays dearly for a tail that is too light and little for one too heavy. So past two deviations the slope
# of each quantile map grows, by this much times the square of the distance.
CAUTION = 0.05


def fit_triangular(start: Triangular, x: Host, weights: Host) -> Triangular:
    """`start` gives the order, the units and the linear part, which the fitted terms then correct."""
    rows = start.standardised(x)
    features, steps = all_features(rows), []
    for n, row in enumerate(rows):
        steps.append(_fit_step(features[: 1 + FEATURES * n], row - start.linear[n] @ rows, weights))
    shifts, log_scales, values, slopes = jax.tree.map(lambda *parts: np.array(parts), *steps)
    return replace(start, shifts=shifts, log_scales=log_scales, values=values, slopes=slopes)


def _fit_step(features: Host, target: Host, weights: Host) -> tuple[Terms, Terms, Host, Host]:
    partners, log_scale = np.arange(min(len(features), 1 + FEATURES * LEADERS)), np.zeros(len(target))

    def regress(target: Host, weights: Host, factors: Host | None = None) -> tuple[Terms, Host]:
        factors = choose_factors(features, target[None], weights, TERMS, partners) if factors is None else factors
        return fit_terms(features, target, weights, factors, TERMS), factors

    for _ in range(2):
        shift = regress(target, weights * np.exp(-2 * np.maximum(log_scale, np.median(log_scale) - 2)))[0]
        residuals, factors = target - shift(features), None
        for _ in range(3):  # scoring steps on the residuals' sizes, which heavy tails upset less than their squares
            sizes = abs(residuals) * np.exp(-log_scale)
            wanted = log_scale + np.minimum(sizes / np.average(sizes, weights=weights) - 1, 4)
            scale, factors = regress(wanted, weights, factors)
            log_scale = np.clip(scale(features), -MAX_LOG_SCALE, MAX_LOG_SCALE)
        if len(factors) == 1:
            break
    return shift, scale, *_quantile_map(residuals * np.exp(-log_scale), weights)


def _quantile_map(residuals: Host, weights: Host) -> tuple[Host, Host]:
    """A polynomial in the normal scores where there are points, and beyond them a slope that never falls."""
    order = np.argsort(residuals)
    y, shares = residuals[order], weights[order] / weights.sum()
    z = ndtri(np.clip(np.cumsum(shares) - shares / 2, 1e-12, 1 - 1e-12))
    spare = 2 + len(z) // 500  # the last few points of a tail are luck
    low, high = np.clip(z[spare], -4.5, -1), np.clip(z[-1 - spare], 1, 4.5)
    kept, degree = (z >= low) & (z <= high), 3 if (shares**2).sum() > 1 / 400 else 5
    emphasis = np.sqrt(shares[kept] * np.exp(z[kept] ** 2 / 4))
    curve = np.polynomial.Polynomial(
        np.linalg.lstsq(np.vander(z[kept], degree + 1, True) * emphasis[:, None], y[kept] * emphasis)[0]
    )
    spread = np.diff(np.interp([-1, 1], z, y))[0] / 2 + 1e-12
    inside = np.clip(KNOTS, low, high)
    slopes, inward = (np.maximum(curve.deriv()(at), spread / 6) for at in (inside, inside - np.sign(KNOTS)))
    slopes += np.maximum(slopes - inward, 0) * abs(KNOTS - inside)
    slopes *= 1 + CAUTION * np.maximum(abs(KNOTS) - 2, 0) ** 2
    return knot_values(curve(0.0), slopes), slopes
