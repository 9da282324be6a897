"""The smooth functions of the hubs on which a conditional transport's corrections are regressed."""

import itertools

import numpy as np
from scipy.special import ndtr

from jaxiid.execution import Host, Rng
from jaxiid.transports.conditional.map import Features, levelled
from jaxiid.transports.triangular.map import Triangular

MOST_QUADRATIC, MOST_FEATURES = 45, 64  # each feature needs a few more sweeps; 45 holds the quadratics of 8 hubs
MOST_WEIGHTS = 150_000  # features times coordinates, which bounds their work
REACH = 5.0  # in latent deviations, within which the features follow the hubs
_SCORES = np.arange(-3, 3.1, 0.5)  # normal scores at which a hub's shape is judged
# The pairs of rates for `levelled` that are tried, from straight to strongly bent.
_RATES = np.array(list(itertools.product([1e-3, 0.1, 0.15, 0.2, 0.3, 0.4, 0.55, 0.7], repeat=2))).T


def features_for(hub_map: Triangular, rng: Rng, size: int) -> Features:
    """For `size` coordinates: quadratics if they can be afforded, and for one or two hubs some multiquadrics."""
    count = len(hub_map.order)
    z = rng.standard_normal((2000, count))
    quantiles = np.nanquantile(hub_map.push(z)[0], ndtr(_SCORES), axis=0)
    median, above, below = (quantiles[score == _SCORES].T for score in (0, 1, -1))
    scales = (above - below) / 2 + 1e-300
    far = hub_map.push(np.clip(2 * z, -REACH, REACH))[0]
    plain = Features(
        loc=median,
        scales=scales,
        reach=(np.nanquantile(far, [0.002, 0.998], axis=0)[..., None] - median) / scales,
        rates=np.array([_levelling_rates(hub) for hub in (quantiles.T - median) / scales]).T[..., None],
        pairs=_quadratic_terms(count, min(_most(size), MOST_QUADRATIC)),
        centres=np.zeros((0, count)),
    )
    return _with_centres(plain, hub_map, rng, min(7 * count, 15))


def _quadratic_terms(hubs: int, most_features: int) -> Host:
    """The two hubs of each, with the squares first; or none, if they would make too many features."""
    pairs = sorted(itertools.combinations_with_replacement(range(hubs), 2), key=lambda pair: pair[0] != pair[1])
    return np.array(pairs if 1 + hubs + len(pairs) <= most_features else [], np.int32).reshape(-1, 2).T


def enriched(features: Features, hub_map: Triangular, rng: Rng, size: int) -> Features:
    """With as many multiquadrics as can be afforded."""
    return _with_centres(features, hub_map, rng, min(_most(size), 16 * len(features.loc) ** 2))


def _most(size: int) -> int:
    return int(np.clip(MOST_WEIGHTS // size, 21, MOST_FEATURES))


def _levelling_rates(quantiles: Host) -> Host:
    """Those that bring a hub nearest to normal. Slight skew is left alone, so that what is linear in it stays so."""
    shapes = levelled(quantiles, _RATES[..., None], np)
    shapes -= shapes.mean(axis=1, keepdims=True)
    misses = 1 - (shapes @ _SCORES) ** 2 / (shapes**2).sum(axis=1) / (_SCORES @ _SCORES)
    return _RATES[:, np.argmin(misses + 0.02 * _RATES.sum(axis=0))]


def _with_centres(features: Features, hub_map: Triangular, rng: Rng, total: int) -> Features:
    """Each lies as far as it can from those before it."""
    z = rng.standard_normal((1000, len(features.loc)))
    points = np.nan_to_num(features.bounded(hub_map.push(1.3 * z[(z**2).sum(axis=1) < z.shape[1] + 6])[0].T, np)).T
    chosen, distances = [], np.full(len(points), np.inf)
    for _ in range(total - features.size + len(features.centres)):
        chosen.append(distances.argmax())
        distances = np.minimum(distances, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
    return features._replace(centres=points[np.array(chosen, int)])


def regression_matrix(smooth: Host, weights: Host | float = 1.0) -> Host:
    """Targets with points in columns, times this, are the weights of the features. `weights` may be a stack of rows."""
    weighted = smooth * weights
    gram = weighted @ smooth.T
    return np.linalg.solve(gram + (1e-9 * gram + 1e-300) * np.eye(len(smooth)), weighted).swapaxes(-1, -2)
