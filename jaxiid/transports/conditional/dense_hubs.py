"""Find the hubs of a small target in which everything touches everything, as in a latent Gaussian process.

Strong correlations there make a hub's own width tiny beside its range, so nothing marks it out along its own axis.
All the third derivatives are affordable, though, and show what holding each coordinate fixed would gain.
"""

import numpy as np

from jaxiid.execution import Host
from jaxiid.rounds import Latent

MAX_DIMENSION = 64  # it takes half the square of this in gradients
MOST_HUBS = 6  # a dense rest that needs more is not nearly normal given any few
STEP = 0.25  # in each coordinate's own deviations
WORTHWHILE = 0.6  # each hub must leave less than this share of the skew, on average
NO_PROGRESS = 0.8  # two more hubs that leave this share of it end the search
NEARLY_NORMAL = 2.0  # the skew of a rest that quantile maps can still mend


def dense_hubs(latent: Latent, point: Host, scales: Host) -> tuple[Host, float] | None:
    """The hubs and the skew that they leave, if a few make the rest nearly normal."""
    if latent.dim > MAX_DIMENSION or (found := _derivatives(latent, point, scales)) is None:
        return None

    def price(hubs: list[int]) -> float:
        return (_skew(*found, hubs) + 0.01) / WORTHWHILE ** len(hubs)

    def hopeless(hubs: list[int]) -> bool:
        return len(hubs) > 1 and _skew(*found, hubs) > _skew(*found, hubs[:-2]) * NO_PROGRESS

    # Any coordinate removes a little. A true hub may show its worth only once another is fixed too.
    path: list[list[int]] = [[]]
    for _ in range(min(MOST_HUBS, latent.dim // 3)):
        path.append(min(([*path[-1], n] for n in range(latent.dim) if n not in path[-1]), key=price))
        if hopeless(path[-1]):
            break
    hubs = min(path, key=price)
    for hub in hubs:  # later ones may have made it needless
        hubs = min(hubs, [n for n in hubs if n != hub], key=price)
    skew = _skew(*found, hubs)
    return (np.array(hubs), skew) if hubs and skew < NEARLY_NORMAL else None


def _derivatives(latent: Latent, point: Host, scales: Host) -> tuple[Host, Host] | None:
    """The second and the third, in units of `scales`."""
    dim, moves = latent.dim, STEP * np.diag(scales)
    one, other = np.triu_indices(dim)
    values, slopes = latent.raw_scores(point + np.r_[0 * moves[:1], moves, moves[one] + moves[other]])
    if not np.isfinite(values.sum() + slopes.sum()):
        return None
    singles, pairs = np.split((slopes[1:] - slopes[0]) * scales, [dim])
    third = np.empty((dim, dim, dim))
    third[one, other] = third[other, one] = (pairs - singles[one] - singles[other]) / STEP**2
    second = singles / STEP - STEP / 2 * np.einsum("iij->ij", third)
    return (second + second.T) / 2, third


def _skew(second: Host, third: Host, hubs: list[int]) -> float:
    """The sum of the rest's squared third derivatives, once its own curvature has whitened it."""
    rest = np.delete(np.arange(len(second)), hubs)
    curvatures, axes = np.linalg.eigh(second[np.ix_(rest, rest)])
    root, white = axes / np.sqrt(abs(curvatures) + 1e-6), third[np.ix_(rest, rest, rest)]
    for _ in range(3):
        white = np.tensordot(white, root, (0, 0))
    return float((white**2).sum())
