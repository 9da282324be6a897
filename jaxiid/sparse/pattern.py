"""Which coordinates touch in the curvature, from which gradients move when some of them do.

Runs of coordinates are moved together, and split wherever they show an effect. So the number of gradients grows with
the neighbours of a coordinate and the log of the dimension, and zeros that lie in the data count as zeros.
"""

import numpy as np
from scipy import sparse

from jaxiid.execution import Host, Rng, precision
from jaxiid.rounds import Latent
from jaxiid.sparse.ordering import MAX_ROOT, greedy_colours

FIRST_RUNS, FAN = 256, 8  # how many runs there are at first, and into how many each is then split
CROWDED = 48  # a row that so many runs touch is cheaper to get by moving its own coordinate
AT_ONCE = 2**22  # numbers in one batch of gradients


def find_pattern(latent: Latent, point: Host, scales: Host, rng: Rng) -> sparse.csr_array | None:
    """Symmetric, with its diagonal. None if too many rows are crowded."""
    dim, centre = latent.dim, latent.scores(point[None])[1]
    moves = 0.3 * scales * rng.choice([-1, 1], dim) * rng.uniform(0.5, 1, dim)
    least = 1e-8 if precision() == np.float64 else 1e-4  # in the coordinates' own units; anything less is rounding

    def effects(groups: Host, count: int) -> sparse.csr_array:
        """(dim, count): which gradients change when each group moves."""
        parts = []
        for numbers in np.array_split(np.arange(count), 1 + count * dim // AT_ONCE):
            gradients = latent.scores(point + moves * (groups == numbers[:, None]))[1]
            parts.append(sparse.csr_array(abs(gradients - centre) * scales > least))
        return sparse.vstack(parts).T.tocsr()

    width = -(-dim // FIRST_RUNS)
    runs = np.arange(dim) // width
    touched, crowded = effects(runs, runs[-1] + 1), np.zeros(dim, bool)
    while width > 1:
        crowded |= np.diff(touched.indptr) > CROWDED
        if crowded.sum() > MAX_ROOT:
            return None
        touched = sparse.csr_array(touched.multiply(~crowded[:, None]))
        touched.eliminate_zeros()
        colours = greedy_colours((touched.T @ touched).tocsr(), np.arange(touched.shape[1]))
        # Runs that touch no common row are split and moved at the same time.
        fan, wider = min(FAN, width), runs
        width, within = -(-width // fan), np.arange(dim) - np.searchsorted(runs, runs)
        part = within // width
        runs = np.unique(wider * fan + part, return_inverse=True)[1]
        seen = effects(np.where(crowded, -1, colours[wider] * fan + part), (colours.max() + 1) * fan)
        firsts = np.searchsorted(runs, np.arange(runs[-1] + 1))
        touched = sparse.csr_array(touched[:, wider[firsts]].multiply(seen[:, (colours[wider] * fan + part)[firsts]]))
        touched.eliminate_zeros()
    rows, columns = touched.nonzero()
    sure = ~crowded[columns]
    rows, columns = rows[sure], columns[sure]
    if crowded.any():
        more_rows, which = effects(np.where(crowded, np.cumsum(crowded) - 1, -1), crowded.sum()).nonzero()
        rows, columns = np.r_[rows, more_rows], np.r_[columns, np.flatnonzero(crowded)[which]]
    found = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (dim, dim))
    return (found + found.T + sparse.eye_array(dim, dtype=bool)).tocsr()
