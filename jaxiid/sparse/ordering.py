"""From a symmetric pattern to the plan of its factorisation, and to colours that show it in few gradients."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxiid.execution import Host, precision
from jaxiid.sparse.factor import Elimination
from jaxiid.sparse.kernels import PAST_THE_END
from jaxiid.sparse.newton import Partition

LEAST_ROOT, ROOT_DENSITY = 10, 0.6  # what is left is factored as a dense matrix once it is this large and this full
MAX_ROOT = 600  # past this, one factorisation takes milliseconds
MAX_UPDATES = 5e6  # likewise
PRODUCT_GAIN = 20  # multiplications of a dense product, in the time of one sparse update


class Levels(NamedTuple):
    order: Host  # of elimination
    level: Host  # of each, in that order. Each variable of the root has its own
    rows: Host  # of L's entries, in that order
    columns: Host
    sparse: int


def greedy_colours(conflicts: sparse.csr_array, order: Host) -> Host:
    colours = np.full(len(order), -1)
    for n in order.tolist():
        taken = set(colours[conflicts.indices[conflicts.indptr[n] : conflicts.indptr[n + 1]]].tolist())
        colours[n] = next(colour for colour in range(len(taken) + 1) if colour not in taken)
    return colours


def _levels(pattern: sparse.csr_array) -> Levels | None:
    """Minimum degree, taking at once all variables of about the least degree that do not touch. None if too dense."""
    left, graph, updates = np.arange(pattern.shape[0]), pattern.astype(bool), 0.0
    groups, entries = [], [np.zeros((2, 0), int)]
    ties = np.random.default_rng(0).random(len(left))
    while len(left) and not (len(left) >= LEAST_ROOT and graph.nnz > ROOT_DENSITY * len(left) ** 2):
        degrees = np.diff(graph.indptr)  # counting itself
        chosen, free = np.zeros(len(left), bool), degrees <= 1.5 * degrees.min() + 0.5
        while free.any():
            keys = np.where(free, degrees + ties[left], np.inf)
            chosen |= free & (keys <= np.minimum.reduceat(keys[graph.indices], graph.indptr[:-1]))
            free &= ~(graph @ chosen)
        border = graph[~chosen][:, chosen]
        if (updates := updates + (degrees[chosen] ** 2).sum() / 2) > MAX_UPDATES:
            return None
        row, column = border.nonzero()
        entries.append(np.array([left[~chosen][row], left[chosen][column]]))
        groups.append(left[chosen])
        left, graph = left[~chosen], (graph[~chosen][:, ~chosen] + border @ border.T).tocsr()
    if len(left) > MAX_ROOT:
        return None
    order = np.concatenate([*groups, left])
    rows, columns = np.argsort(order)[np.hstack(entries)]
    by_column = np.lexsort((rows, columns))
    level = np.repeat(np.arange(len(groups) + len(left)), [*map(len, groups), *[1] * len(left)])
    return Levels(order, level, rows[by_column], columns[by_column], len(order) - len(left))


def _steps(work: Host, level: Host) -> Host:
    """Columns of indices, in order of level, cut into steps of one width that never span two levels."""
    if not len(level):
        return np.zeros((0, len(work), 0), np.int32)
    parts = np.split(work, np.flatnonzero(np.diff(level)) + 1, axis=1)
    width = -(-len(level) // (len(parts) * (1 if len(parts) < 3 else 2)))
    padded = np.hstack([np.pad(p, ((0, 0), (0, -p.shape[1] % width)), constant_values=PAST_THE_END) for p in parts])
    return padded.reshape(len(work), -1, width).transpose(1, 0, 2).astype(np.int32)


def _elimination(levels: Levels, rows: Host, columns: Host) -> Elimination:
    size, count, few = len(levels.order), len(levels.rows), levels.sparse
    keys, root = levels.columns * size + levels.rows, size - few

    def slots(i: Host, j: Host) -> Host:
        in_sparse = np.where(i == j, i, few + np.searchsorted(keys, j * size + i))
        return np.where(j < few, in_sparse, few + count + (i - few) * root + j - few)

    sources = np.full(few + count + root**2, len(rows), np.int32)
    sources[slots(rows, columns)] = np.arange(len(rows))
    # Every pair of entries of one column updates the entry where their rows cross.
    firsts = np.searchsorted(levels.columns, levels.columns)
    pairs = np.arange(count) - firsts + 1
    left = np.repeat(np.arange(count), pairs)
    right = np.arange(len(left)) - np.repeat(np.cumsum(pairs) - pairs - firsts, pairs)
    pivots = levels.columns[left]
    updates = np.array([slots(levels.rows[left], levels.rows[right]), few + left, few + right, pivots])
    border, crossing = None, levels.rows >= few
    if few * root**2 < PRODUCT_GAIN * crossing[right].sum():
        border = np.full((few, root), count, np.int32)
        border[levels.columns[crossing], levels.rows[crossing] - few] = np.flatnonzero(crossing)
        updates, pivots = updates[:, ~crossing[right]], pivots[~crossing[right]]
    return Elimination(
        rows=rows.astype(np.int32),
        columns=columns.astype(np.int32),
        sources=sources,
        parents=levels.columns.astype(np.int32),
        updates=_steps(updates, levels.level[pivots]),
        sweeps=_steps(np.array([np.arange(count), levels.rows, levels.columns]), levels.level[levels.columns]),
        sparse=few,
        root=root,
        border=border,
    )


def difference_step() -> float:
    """In deviations, between the gradients that give a curvature."""
    return 1e-5 if precision() == np.float64 else 0.03


def partition(pattern: sparse.csr_array, hubs: Host, scales: Host) -> tuple[Partition, Host] | None:
    """And the level of each of the rest. `pattern` covers all coordinates, and includes the diagonal."""
    others = np.setdiff1d(np.arange(len(scales)), hubs)
    levels = _levels(pattern[others][:, others])
    if levels is None:
        return None
    rest, size = others[levels.order], len(others)
    graph = pattern[rest][:, rest].astype(bool)
    below = sparse.tril(graph, -1).nonzero()
    rows, columns = (np.r_[np.arange(size), part] for part in below)
    # By symmetry, an entry need only show in the row of the one with fewer neighbours.
    degrees = np.diff(graph.indptr)
    moved, shown = np.where(degrees[rows] >= degrees[columns], [rows, columns], [columns, rows])
    conflicts = sparse.csr_array((np.ones(len(rows), bool), (moved, shown)), (size, size)) @ graph
    colours = greedy_colours((conflicts + conflicts.T).tocsr(), np.lexsort((rest, -degrees)))
    indices = (a.astype(np.int32) for a in (hubs, rest, np.argsort(np.r_[hubs, rest]), colours, moved))
    named = dict(zip(("hubs", "rest", "places", "colours", "moved"), indices, strict=True))
    reads, elimination = (colours[moved] * size + shown).astype(np.int32), _elimination(levels, rows, columns)
    steps = scales[rest] * difference_step()
    split = Partition(elimination=elimination, steps=steps, reads=reads, count=int(colours.max()) + 1, **named)
    return split, levels.level
