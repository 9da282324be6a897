"""Find the scales of non-centred effects that the data pin down.

Such a scale can hardly move while its effects stay still, so along its own axis it seems to have no influence. Here
the effects follow it, each to its new mode.
"""

import numpy as np
from scipy import sparse

from jaxiid.execution.node import Host
from jaxiid.latent.host import Latent
from jaxiid.pilot.elimination import partition
from jaxiid.pilot.probes import resolution

STEP, MOST_STEP = 10.0, 0.3  # in a coordinate's own deviations, and outright, since a scale is on its log
NEWTON_TOLERANCE, NEWTON_LIMIT = 1e-3, 8
LEAST_INFLUENCE = 0.5  # squared changes of log curvatures. A scale has 2, and a mean that its effects offset has little
MOST_HELD = 24  # each takes two solves


def scales_among(latent: Latent, pattern: sparse.csr_array, loc: Host, scales: Host, held: Host) -> Host:
    """Those of `held` over one deviation of whose ridge the curvatures of the rest change as a scale's would."""
    planned = partition(pattern, held, scales) if 0 < len(held) <= MOST_HELD else None
    if planned is None:
        return held[:0]
    split, count = planned[0], len(held)
    moves = np.diag(np.minimum(STEP * scales[held], MOST_STEP))
    places = loc[held, None] + np.c_[0 * loc[held], moves, -moves]
    starts = np.repeat(loc[split.rest, None], places.shape[1], axis=1)
    found = split.solve(latent.base_scores, places, starts, NEWTON_TOLERANCE, NEWTON_LIMIT)
    middle, above, below = np.split(found.value + (found.white**2).sum(axis=0) / 2, [1, 1 + count])
    _, higher, lower = np.split(np.log(found.factor.steepness), [1, 1 + count], axis=1)
    falls = abs(2 * middle - above - below) + resolution(middle)
    return held[((higher - lower) ** 2).sum(axis=0) > LEAST_INFLUENCE * falls]
