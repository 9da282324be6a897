"""The linear map outside a flow. It decides which coordinates the flow bends, and which it conditions on."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxiid.execution import Host
from jaxiid.maps.affine import Affine

STRONG_CORRELATION = 0.5  # weaker ones are left to the flow, which then keeps the model's own axes
LEADERS = 2  # the coordinates that feed most of a flow's layers


def whitening_for_flow(affine: Affine, z: Host, scores: Host) -> tuple[Affine, Host]:
    """Split `affine`'s normal into an outer map and an inner Cholesky factor, given latent points and their scores.

    The outer map mixes only coordinates that are strongly correlated, since skew and funnels usually lie along the
    model's own axes. It puts first the coordinates whose gradients are least linear, such as hierarchical scales.
    """
    root = affine.scale / affine.deviations[:, None]
    inverse_root = np.linalg.inv(root)
    correlation, precision = root @ root.T, inverse_root.T @ inverse_root
    order = by_influence(root, scores + z)
    partial = precision / np.sqrt(np.outer(np.diag(precision), np.diag(precision)))
    block = connected_components(np.maximum(abs(correlation), abs(partial)) > STRONG_CORRELATION)[1]
    # After the leaders, what explains most of the others (an intercept, say) is taken out of them first.
    rest = order[LEADERS:]
    pivots = np.r_[order[:LEADERS], rest[np.argsort(-(correlation[rest] ** 2).sum(axis=1), kind="stable")]]
    outer = np.zeros_like(root)
    for label in np.unique(block):
        members = pivots[block[pivots] == label]
        outer[np.ix_(members, members)] = cholesky_of_root(root[members])
    outer = outer[:, order]
    return Affine(affine.loc, affine.deviations[:, None] * outer), cholesky_of_root(np.linalg.solve(outer, root))


def by_influence(root: Host, gaps: Host) -> Host:
    """Coordinates, by how far the scores along each are from a normal's, once the leaders before it are taken out."""
    leaders: list[int] = []
    directions = root.copy()
    while True:
        lengths = np.linalg.norm(directions, axis=1)
        influence = abs(gaps @ directions.T).mean(axis=0) / np.maximum(lengths, 1e-12)
        influence[leaders] = -1
        if len(leaders) == min(2 * LEADERS, len(root)):
            return np.r_[leaders, np.argsort(-influence, kind="stable")[: len(root) - len(leaders)]].astype(int)
        leaders.append(int(influence.argmax()))
        unit = directions[leaders[-1]] / lengths[leaders[-1]]
        directions -= np.outer(directions @ unit, unit)


def cholesky_of_root(root: Host) -> Host:
    """Of root rootᵀ, without forming that product and so squaring its condition number."""
    upper = np.linalg.qr(root.T).R
    return upper.T * np.sign(np.diag(upper))
