"""Find the hubs that can hardly move while the other parameters stay still.

The scale of well-observed non-centred effects is one, and the slope on a latent covariate another. Along its own axis
such a coordinate seems to have no influence, so here the others follow it, each to its new mode.
"""

import numpy as np
from scipy import sparse

from jaxiid.execution import Host
from jaxiid.latent.belief import resolution
from jaxiid.rounds import Latent
from jaxiid.sparse.newton import Partition
from jaxiid.sparse.ordering import partition

STEP, MOST_STEP = 10.0, 0.3  # in a coordinate's own deviations, and outright, since a scale is on its log
NEWTON_TOLERANCE, NEWTON_LIMIT = 1e-3, 8  # tight, since curvatures at two near solutions are subtracted
MOST_SUSPECTS = 24  # each takes two solves
TOLERATED = 0.06  # the variance of the logs of the others' curvatures, summed over them. A scale gives up to 2


def ridge_hubs(latent: Latent, pattern: sparse.csr_array, loc: Host, scales: Host, hubs: Host, suspects: Host) -> Host:
    """Those of `suspects` that must join `hubs`, the most influential first."""
    planned = partition(pattern, np.r_[suspects, hubs], scales) if 0 < len(suspects) <= MOST_SUSPECTS else None
    if planned is None:
        return suspects[:0]
    changes, precision, least = _along_ridges(latent, planned[0], loc, np.minimum(STEP * scales[suspects], MOST_STEP))
    free, chosen = list(range(len(suspects))) if np.isfinite(changes.sum() + precision.sum()) else [], []
    while free:
        curvatures, axes = np.linalg.eigh(precision[np.ix_(free, free)])
        root = axes / np.sqrt(abs(curvatures) + least)
        if not ((changes[:, free] @ root) ** 2).sum() > TOLERATED:
            break
        chosen.append(free.pop(np.argmax((changes[:, free] ** 2).sum(axis=0) * (root**2).sum(axis=1))))
        changes[chosen[-1]] = 0
    return suspects[chosen]


def _along_ridges(latent: Latent, split: Partition, loc: Host, steps: Host) -> tuple[Host, Host, Host]:
    """Per step of the leading hubs: the changes in their log curvatures and then in the rest's, their own precision,
    and its rounding. The effects of a few large groups are among them, as well as the scale of those."""
    moves = np.eye(len(split.hubs), len(steps)) * steps
    places = loc[split.hubs, None] + np.c_[moves, -moves]
    starts = np.repeat(loc[split.rest, None], places.shape[1], axis=1)
    found = split.solve(latent.base_scores, places, starts, NEWTON_TOLERANCE, NEWTON_LIMIT)
    modes = found.point + split.elimination.colour(found.factor, found.white)
    own, points = split.hubs[: len(steps)], split.joined(places, modes).T
    nudges = np.zeros((len(steps) + 1, len(loc)))
    nudges[np.arange(len(steps)), own] = 0.01 * steps
    gradients = latent.base_scores((nudges[:, None] + points).reshape(-1, len(loc)))[1]
    *nudged, slopes = gradients[:, own].reshape(len(nudges), len(points), -1)
    falls = -np.subtract(*np.split(slopes.T, 2, axis=1)) * steps[:, None] / 2
    steepness = np.r_[abs(np.einsum("kpk->kp", nudged - slopes)) ** 0.5 + 1e-150, found.factor.steepness]
    changes = np.subtract(*np.split(np.log(steepness), 2, axis=1))
    return changes, (falls + falls.T) / 2, resolution(found.value[0])
