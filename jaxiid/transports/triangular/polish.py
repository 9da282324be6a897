"""Match a triangular map's log-density to stored values of the target's, by Gauss-Newton steps.

A fit to weighted points carries their sampling noise however good the map is. Values carry none, so a few hundred of
them fix even the tails.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxiid.execution import Host
from jaxiid.maps.splines import KNOTS, knot_values, unbend
from jaxiid.maps.terms import Terms, products
from jaxiid.transports.triangular.map import FEATURES, MAX_LOG_SCALE, Triangular, all_features

STEPS, PROGRESS = 10, 0.93  # it goes on while a step leaves less than this share of the loss
MOST_WORK = 5e8  # rough nanoseconds of the normal equations, past which fresh points do more than further steps
NEW_TERMS = 2  # in each step, for each shift and scale
# Standard errors of the pull on a new term. A few far points give little more than 1, but many axes offer many flukes.
SIGNIFICANT, PER_AXIS = 1.25, 0.05
PARTNERS = 6  # coordinates, the first two and the last before this one, whose products are tried
RIDGE = 2.0  # in points: how firmly a weight keeps its value, for each unit of the residuals' variance
STEEPEST, FAR = 3.0, 15.0  # log weights: past the first a point pulls no harder, and past the second ever less
# The log-slopes move together, and by ramps that carry on outward, so that a tail follows the last points in it.
_RAMPS = np.array(
    [KNOTS * 0 + 1, *(np.clip(side * KNOTS - start, 0, 1 + (start > 3)) for side in (1, -1) for start in range(5))]
)


class Points(NamedTuple):
    x: Host
    values: Host
    weights: Host
    ceilings: Host  # which values only bound the map from above, since the target is negligible there


def _residuals(transport: Triangular, points: Points) -> Host:
    """Log weights, about the level at which their pull balances."""
    z, log_det = transport.pull_back(points.x)
    raw = np.minimum(np.nan_to_num(points.values + log_det + (z**2).sum(axis=1) / 2, nan=np.inf), 1e12)
    raw -= np.median(raw[~points.ceilings & (points.weights >= np.median(points.weights[~points.ceilings]))])
    for _ in range(8):
        gaps = np.where(points.ceilings, np.minimum(raw, 0), raw)
        raw = raw - points.weights @ _pull(gaps) / (points.weights @ _stiffness(gaps))
    return gaps


def _pull(gaps: Host) -> Host:
    """The loss's slope. It grows where the map falls short of the target, and levels off where the map overshoots."""
    near = np.minimum(gaps, STEEPEST)
    return np.where(gaps < 0, np.expm1(near), near + near**2 / 2) * FAR / np.maximum(gaps, FAR)


def _stiffness(gaps: Host) -> Host:
    """With this as its weight, a step aims to close each gap, however wide."""
    return np.where(abs(gaps) > 1e-6, _pull(gaps) / gaps, 1.0) * (gaps != 0)


def _loss(gaps: Host, weights: Host) -> float:
    near = np.minimum(gaps, STEEPEST)
    beyond = _pull(near) * (np.minimum(gaps, FAR) - near + FAR * np.log(np.maximum(gaps, FAR) / FAR))
    return float(weights @ np.where(gaps < 0, np.expm1(near) - gaps, near**2 / 2 + near**3 / 6 + beyond))


def polish(transport: Triangular, points: Points) -> Triangular:
    x, weights = points.x, points.weights
    rows = transport.standardised(x)
    features, gaps = all_features(rows), _residuals(transport, points)
    spent = 0.0
    for _ in range(STEPS):
        loss, pull, root = _loss(gaps, weights), weights * _pull(gaps), np.sqrt(weights * _stiffness(gaps))
        transport, blocks = _linearised(transport, rows, features, pull)
        design = np.nan_to_num(np.concatenate([np.ones((1, len(x))), *(part for block in blocks for part in block)]))
        design = np.clip(design, -1e14, 1e14)
        gram = (scaled := design * root) @ scaled.T
        force, damping = design @ pull, 1e-5 + 2 * RIDGE * min(loss / weights.sum(), 1) / weights.sum()
        for length in (1, 0.5, 0.3, 0.1):
            ridge = np.diag(damping * np.diag(gram) + 0.3)
            step, damping = np.linalg.solve(gram + ridge, force)[1:], 10 * damping + 1e-3
            trial = _moved(transport, blocks, length * step)
            if _loss(found := _residuals(trial, points), weights) < loss:
                transport, gaps = trial, found
                break
        spent += design.size * len(design) / 20
        if _loss(gaps, weights) > PROGRESS * loss or spent > MOST_WORK:
            break
    return transport


def _log_density(values: Host, slopes: Host, y: Host) -> Host:
    z, slope = unbend(values, slopes, y)
    return -(z**2) / 2 - np.log(slope)


def _linearised(transport: Triangular, rows: Host, features: Host, pull: Host) -> tuple[Triangular, list[list[Host]]]:
    """The map with some new terms, and the derivatives of its log-density at each point, by step and kind of weight."""
    blocks, grown, least = [], [], SIGNIFICANT + PER_AXIS * len(rows)
    for n, row in enumerate(rows):
        linear, shift, log_scale, values, slopes = transport.step(n)
        scale = np.exp(np.clip(log_scale(features), -MAX_LOG_SCALE, MAX_LOG_SCALE))
        y, tiny = (row - linear @ rows - shift(features)) / scale, 1e-5 * slopes.min()
        here = _log_density(values, slopes, y)
        by_middle = (_log_density(values, slopes, y - tiny) - here) / tiny
        by_shift, by_scale = by_middle / scale, by_middle * y - 1
        bent = slopes * np.exp(1e-5 * _RAMPS)
        by_slopes = [(_log_density(knot_values(values[len(KNOTS) // 2], s), s, y) - here) / 1e-5 for s in bent]
        candidates = _candidates(n)
        columns = products(features, candidates)
        pulls = (shift, by_shift * pull), (log_scale, by_scale * pull)
        grown.append([_grown(terms, candidates, columns, force, least) for terms, force in pulls])
        terms = [products(features, t.factors[: _used(t)]) for t in grown[-1]]
        linear_parts = [rows[:n] * by_shift, terms[0] * by_shift, terms[1] * by_scale]
        blocks.append([*linear_parts, by_middle[None], np.array(by_slopes)])
    shifts, log_scales = jax.tree.map(lambda *parts: np.array(parts), *grown)
    return replace(transport, shifts=shifts, log_scales=log_scales), blocks


def _candidates(step: int) -> Host:
    """Each earlier feature; and products of the nearest and first coordinates with any other, and with their bends."""
    near = sorted({*range(min(step, 2)), *range(max(0, step - PARTNERS + 2), step)})
    plain = 1 + FEATURES * np.arange(step)
    others = {*plain.tolist(), *(1 + FEATURES * n + k for n in near[:2] for k in range(FEATURES))}
    pairs = {tuple(sorted((0, 1 + FEATURES * n, other))) for n in near for other in others}
    return np.array([(0, 0, n) for n in range(1 + FEATURES * step)] + sorted(pairs), np.int32)


def _used(terms: Terms) -> int:
    return 1 + int(terms.factors.any(axis=1).sum())


def _grown(terms: Terms, candidates: Host, columns: Host, force: Host, least: float) -> Terms:
    """With the candidates that the residuals pull on hardest."""
    force = np.nan_to_num(force)
    scores = abs(columns @ force) / np.sqrt(columns**2 @ force**2 + 1e-300)
    scores[(candidates[:, None] == terms.factors).all(axis=2).any(axis=1)] = 0
    best = np.argsort(-scores)[: min(NEW_TERMS, len(terms.weights) - _used(terms), (scores > least).sum())]
    factors = terms.factors.copy()
    factors[_used(terms) :][: len(best)] = candidates[best]
    return Terms(factors, terms.weights)


def _moved(transport: Triangular, blocks: list[list[Host]], step: Host) -> Triangular:
    linear, middles, slopes = map(np.array, (transport.linear, transport.values[:, len(KNOTS) // 2], transport.slopes))
    shifts, log_scales = transport.shifts.weights.copy(), transport.log_scales.weights.copy()
    parts = iter(np.split(step, np.cumsum([len(part) for block in blocks for part in block])))
    for n in range(len(blocks)):
        for weights, part in zip((linear[n], shifts[n], log_scales[n], middles[n : n + 1]), parts, strict=False):
            weights[: len(part)] += part
        slopes[n] *= np.exp(np.clip(next(parts) @ _RAMPS, -1.5, 1.5))
    return replace(
        transport,
        linear=linear,
        shifts=transport.shifts._replace(weights=shifts),
        log_scales=transport.log_scales._replace(weights=log_scales),
        values=knot_values(middles, slopes),
        slopes=slopes,
    )
