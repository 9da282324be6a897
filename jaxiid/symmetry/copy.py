"""The one copy of a symmetric posterior that is fitted: the points that lie nearer to one peak than to its images.

Outside it the density counts as zero, so nothing is counted twice. Maps are fitted inside it, but a symmetry is only a
proposal: whatever shells or chains propose is moved by a random member of the group, and is judged by the density of
that image. So the draws follow the density as it is, and where the copies differ, the ordinary test sees it.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from jaxiid.execution import Host, Node, module_of
from jaxiid.symmetry.groups import Labels, Mirror

VALLEY = 1.0  # in logs, between a peak and its image, for the two to be copies and not one hill


class Side(NamedTuple):
    """Of a mirror."""

    group: Mirror
    normal: Host

    @property
    def log_copies(self) -> float:
        return math.log(2)

    def outside(self, x: Any) -> Any:
        return x @ self.normal < 0

    def turns(self, x: Host) -> Host:
        """For rows that lie outside, the member of the group that brings each of them in."""
        return np.ones(len(x), bool)


class Slots(NamedTuple):
    """Of labels. Those that overlap are of one kind, and may swap within the copy."""

    group: Labels
    centres: Host  # of the features, by slot
    weights: Host
    kinds: Host
    unsigned: Host  # the coordinates whose signs may turn as well

    @property
    def log_copies(self) -> float:
        return math.lgamma(len(self.kinds) + 1) - sum(math.lgamma(size + 1) for size in np.bincount(self.kinds))

    def _costs(self, x: Any) -> Any:
        """Of each label in each slot."""
        xp = module_of(x)
        features = xp.clip(xp.nan_to_num(self.group.features(xp.where(self.unsigned, abs(x), x))), -1e12, 1e12)
        slots = zip(self.centres, self.weights, strict=True)
        return xp.stack([((features - centre) ** 2 * weights).sum(axis=2) for centre, weights in slots], axis=2)

    def outside(self, x: Any) -> Any:
        """Whether some labels would cost less if they passed their slots round, by Floyd and Warshall's method."""
        costs = self._costs(x)
        paths = costs - costs.diagonal(0, 1, 2)[..., None]
        for n in range(self.group.count):
            paths = module_of(x).minimum(paths, paths[:, :, n, None] + paths[:, None, n])
        return (paths.diagonal(0, 1, 2) < 0).any(axis=1)

    def turns(self, x: Host) -> Host:
        return np.array([linear_sum_assignment(cost.T)[1] for cost in self._costs(x)])


@dataclass(frozen=True, eq=False)
class Copy(Node):
    cuts: tuple[Slots | Side, ...] = ()  # labels first, since their features ignore the signs

    @classmethod
    def around(cls, groups: Sequence[Labels | Mirror], x: Host, values: Callable[[Host], Host]) -> "Copy":
        """`x` are a peak, and then points about it. A group that leaves the peak on its own hill is of no use."""
        peak, dim = x[:1], x.shape[1]

        def apart(group: Labels | Mirror, members: Host) -> Host:
            images = group.act(peak.repeat(len(members), axis=0), members)
            return ~(values((peak + images) / 2) > values(peak) - VALLEY)

        sides, slots, unsigned = list[Side](), list[Slots](), np.zeros(dim, bool)
        for group in groups:
            if isinstance(group, Mirror) and apart(group, group.generators())[0]:
                variances, image = x.var(axis=0) + 1e-300, group.act(peak, group.generators())
                sides.append(Side(group, (peak - image)[0] / (variances + variances[group.places])))
                unsigned |= group.moves(dim)
        for group in groups:
            if isinstance(group, Labels) and _keeps(group, [side.group for side in sides], dim):
                pairs, same = np.transpose(np.triu_indices(group.count, 1)), np.eye(group.count, dtype=bool)
                swaps = np.tile(np.arange(group.count), (len(pairs), 1))
                np.put_along_axis(swaps, pairs, pairs[:, ::-1], 1)
                same[*pairs.T] = ~apart(group, swaps)
                count, kinds = connected_components(same, directed=False)
                features = group.features(np.where(unsigned, abs(x), x))
                pooled = [features[:, kinds == kind] for kind in kinds]
                moments = [(own[0].mean(axis=0), own.var(axis=(0, 1))) for own in pooled]
                centres, variances = np.array(moments).swapaxes(0, 1)
                slots += [Slots(group, centres, 1 / (variances + 1e-100), kinds, unsigned)] * (count > 1)
        return cls((*slots, *sides))

    def __bool__(self) -> bool:
        return bool(self.cuts)

    @property
    def log_copies(self) -> float:
        return sum(cut.log_copies for cut in self.cuts)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(str(cut.group) for cut in self.cuts)

    def outside(self, x: Any) -> Any:
        """A mask of the rows."""
        return functools.reduce(operator.or_, (cut.outside(x) for cut in self.cuts if len(x)), np.zeros(len(x), bool))

    def folded(self, x: Host) -> Host:
        x = np.array(x, float)
        for cut in self.cuts if len(x) else ():
            if (rows := cut.outside(x)).any():
                x[rows] = cut.group.act(x[rows], cut.turns(x[rows]))
        return x

    @property
    def width(self) -> int:
        """Of the uniforms that pick a member of the group."""
        return sum(cut.group.width for cut in self.cuts)

    def images(self, x: Any, members: Any) -> Any:
        for cut in self.cuts if len(x) else ():
            x, members = (
                cut.group.act(x, cut.group.picked(members[:, : cut.group.width])),
                members[:, cut.group.width :],
            )
        return x


def _keeps(labels: Labels, mirrors: list[Mirror], dim: int) -> bool:
    """Whether swapping labels only swaps the mirrors of signs that it touches. Then the two make one group."""
    touched = [mirror for mirror in mirrors if (mirror.moves(dim) & labels.moves(dim)).any()]
    images = (image for mirror in touched for image in labels.act(np.tile(mirror.signs, (2, 1)), labels.generators()))
    plain = all((mirror.places == np.arange(dim)).all() for mirror in touched)
    return plain and all(any(np.allclose(image, mirror.signs) for mirror in touched) for image in images)
