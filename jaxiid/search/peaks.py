"""Search for every mode that matters, for as long as the target keeps yielding new peaks.

The share of the climbs that reached a peak which no other climb did is about the chance that the next finds a new one
(Good and Turing). So that share, and not the price of the density, says how far to search.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxiid.execution import Host, Rng
from jaxiid.latent.belief import resolution
from jaxiid.latent.density import Share
from jaxiid.rounds import Latent
from jaxiid.search.laplace import Mode, along_axes, degrees_of_freedom, find_mode
from jaxiid.search.lbfgs import maximise, maximise_some

MAX_MODES = 32  # each has its own fit and test, and every proposal weighs them all
MOST_CLIMBS, MOST_WORK = 6000, 1.5e10  # after which a target that still yields peaks is called rugged
FAIR_SHARE = 0.001  # of the climbs, reaching peaks of their own, that shows more to lie unseen
OFTEN = 8  # times. Once every peak that matters has been reached so often, one as easy to reach is hardly missed
FEW = 32  # coordinates, of which every pair can be swapped
SHALLOW = 2.5  # in logs: a dip that chains cross within a few moves
# Crowded toward both ends, since the valley beside a narrow peak is close to it.
_ENDS = 3.0 ** -np.arange(2, 7)
_ALONG = np.r_[_ENDS, 0.25, 0.38, 0.5, 0.62, 0.75, 1 - _ENDS][:, None]


@dataclass
class _Top:
    point: Host
    height: float
    climbs: int
    blind: int = 0  # those of them that did not start from near a known mode


class PeakSearch:
    """The modes found so far, and the other tops that the main mode's chains cover.

    `latent` has the identity as its transport, and `fold` takes points to one copy.
    """

    def __init__(
        self,
        latent: Latent,
        rng: Rng,
        seen: list[Mode],
        tolerance: float,
        covers: Callable[[Mode, Host], Host] | None,
        fold: Callable[[Host], Host] | None = None,
    ) -> None:
        self._covers, self.covered, self._asked = covers, list[Host](), set[tuple[Mode, Mode]]()
        self._latent, self._rng, self._tolerance, self._fold = latent, rng, tolerance, fold or (lambda x: x)
        self._folds = fold is not None  # blind climbs seldom reach a mixture's best peak, which has a search of its own
        self.seen = list(seen)  # negligible ones too, so that they are not settled twice
        self._tops = [_Top(mode.peak.loc, mode.height, 1) for mode in seen]

    @property
    def modes(self) -> list[Mode]:
        return mattering(self.seen, self._tolerance)

    def explore(self, origin: Host, given: Host) -> bool:
        """Climb in waves, the first of which also sets out from `given`. Returns whether peaks were still coming."""
        ledger, effort = self._latent.run.ledger, self._latent.base.effort
        starts, count, limit = np.r_[given, self._spread(origin, effort.mode_starts)], 0, ledger.work + MOST_WORK
        size = 0
        while True:
            before = len(self.modes)
            self.search_from(starts, 200 if count and self._latent.is_cheap else 0, size)
            climbs, count = np.array([top.climbs for top in self._tops]), count + len(starts)
            rarest, blind = np.min([self._climbs_to(mode) for mode in self.modes], axis=0)
            lonely = (climbs == 1).sum() > max(FAIR_SHARE * climbs.sum(), 1)
            yielding = lonely and (rarest if self._folds else blind) < OFTEN
            crowded = len(self.modes) > MAX_MODES  # though a far higher peak may yet make them all negligible
            if not (yielding or crowded or len(self.modes) > before):
                return False
            if count > MOST_CLIMBS / (1 + 3 * crowded) or ledger.work > limit:
                return bool(crowded or (yielding and rarest < OFTEN / 2))
            size = 64 if self._latent.is_cheap and (yielding or crowded) else effort.mode_starts
            starts = np.r_[self._spread(origin, max(8, size // 2)), self._among_tops(size)]

    def _climbs_to(self, mode: Mode) -> Host:
        """All, and the blind ones. A slab, or a funnel's mouth, has no top of its own for climbs to reach."""
        own = [(top.climbs, top.blind) for top in self._tops if abs(top.height - mode.height) < 0.1]
        return np.sum(own, axis=0) if own else np.full(2, np.inf)

    def add_guesses(self, guesses: Host) -> None:
        """A guess may lie on a far narrower hill than any known, so each is climbed on its own scale."""
        for guess in guesses:
            self._add(guess, thorough=True)

    def search_from(self, starts: Host, evaluations: int = 0, blind: int = 0) -> None:
        """The last `blind` starts owe nothing to any one mode."""
        main, latent, effort = self.modes[0], self._latent, self._latent.base.effort
        if not len(starts):
            return
        local = latent.through(main.bulk)
        reached = maximise(local, main.bulk.whiten(starts), evaluations or effort.lbfgs_evaluations, latent.least_gain)
        points, values = main.bulk.colour(reached.points), reached.values - main.bulk.log_volume
        # A lower peak than this would have to be 20,000 times wider along every axis to matter.
        hopeful = np.flatnonzero(values > min(main.height, main.log_mass - main.bulk.log_volume) - 30 - 10 * latent.dim)
        points[hopeful], false_alarms = self._fold(points[hopeful]), 0
        covered = functools.cache(lambda main: hopeful[self._covers(main, points[hopeful])] if self._covers else ())
        for lane in sorted(hopeful, key=lambda lane: (not reached.converged[lane], -values[lane])):
            main = self.modes[0]  # Where one top is no mode, many are not.
            if self.covered and (self._is_kink(main, points[lane], values[lane]) or lane in covered(main)):
                continue
            level = reached.converged[lane] and abs(reached.gradients[lane]).max() < 1
            if level and not self._tallied(points[lane], values[lane], int(lane) >= len(starts) - blind):
                continue
            allowed = effort.false_peaks if reached.converged[lane] else effort.false_slopes
            room = len(self.modes) <= MAX_MODES or values[lane] > max(mode.height for mode in self.seen) + 1
            if false_alarms < allowed and room and self._is_new(points[lane], values[lane]):
                false_alarms += not self._add(points[lane])

    def _absorb(self) -> None:
        """A mode has no mass of its own if the main one's chains are soon met from most of its bulk.

        Chains would stick at a peak that lies far from the mass, as a hierarchy's does. But they need not be asked of
        one that is level with the main peak, past a dip that they would not notice.
        """
        main, *others = self.modes[: 1 + MAX_MODES]
        if not (self._covers and (others := [mode for mode in others if (main, mode) not in self._asked])):
            return
        self._asked |= {(main, mode) for mode in others}
        met = [mode for mode in others if self._is_kink(main, mode.peak.loc, mode.height)]
        if others := [mode for mode in others if mode not in met]:
            points = np.concatenate(list(map(self._typical, others)))
            met += itertools.compress(others, self._covers(main, points).reshape(-1, 8).mean(axis=1) > 0.7)
        self.seen = [replace(mode, log_mass=-np.inf) if mode in met else mode for mode in self.seen]
        self.covered += [mode.peak.loc for mode in met]

    def _is_kink(self, main: Mode, point: Host, height: float) -> bool:
        between = self._latent.values(point + _ALONG * (main.peak.loc - point))
        return bool(np.ptp(np.r_[between, height, main.height]) < SHALLOW)

    def _typical(self, mode: Mode) -> Host:
        """Eight points, by importance, since at a kink or in a neck most of a normal lies where there is no mass."""
        z = self._rng.standard_normal((self._latent.base.effort.mass_points, self._latent.dim))
        log_weights = self._latent.values(points := mode.bulk.colour(z)) + (z**2).sum(axis=1) / 2
        return points[np.argmax(log_weights + self._rng.gumbel(size=(8, len(z))), axis=1)]

    def _tallied(self, point: Host, height: float, blind: bool) -> bool:
        """Count a climb to a top, and say whether it is a new one. Without a valley between them, two are one."""
        points, heights = np.array([top.point for top in self._tops]), np.array([top.height for top in self._tops])
        gaps = (((points - point) / self.modes[0].bulk.deviations) ** 2).mean(axis=1) + 100 * (heights - height) ** 2
        nearest = self._tops[np.argmin(gaps)]
        if new := gaps.min() > 0.1 and self._parted(point, height, nearest.point[None], np.array([nearest.height])):
            self._tops.append(nearest := _Top(point, height, 0))
        nearest.climbs, nearest.blind = nearest.climbs + 1, nearest.blind + blind
        return bool(new)

    def _add(self, start: Host, thorough: bool = False) -> bool:
        """Whether it leads to a new mode that matters."""
        mode = find_mode(self._latent, along_axes(self._latent, start), self._rng, thorough, self._is_new)
        if not np.isfinite(mode.log_mass + mode.height):
            return False
        if not np.allclose(folded := self._fold(mode.peak.loc[None])[0], mode.peak.loc):
            return not np.allclose(folded, start) and self._is_new(folded, mode.height) and self._add(folded, thorough)
        if not self._is_new(mode.peak.loc, mode.height):
            return False
        self.seen = [*(self._beside(known, mode) for known in self.seen), mode]
        self._absorb()
        return mode in self.modes

    def _beside(self, known: Mode, new: Mode) -> Mode:
        """A peak down a funnel's neck stands for a bulk elsewhere, until that bulk proves to have a peak of its own."""
        own, other = (np.linalg.norm(known.bulk.whiten(mode.peak.loc)) for mode in (known, new))
        centre, height = known.bulk.loc, np.array([new.height])
        if own <= other or self._parted(centre, float(self._latent.values(centre)), new.peak.loc[None], height):
            return known
        return find_mode(self._latent, known.peak, self._rng, False, self._is_new)

    def _is_new(self, point: Host, height: float) -> bool:
        """Whether a valley parts it from every known peak."""
        heights = np.array([mode.height for mode in self.seen])
        level = np.flatnonzero(abs(height - heights) < 0.5)
        if any(np.linalg.norm(self.seen[n].peak.whiten(point)) < 1 for n in level):
            return False
        return self._parted(point, height, np.array([mode.peak.loc for mode in self.seen]), heights)

    def _parted(self, point: Host, height: float, others: Host, heights: Host) -> bool:
        between, lower = self._latent.values(point + _ALONG * (others[:, None] - point)), np.minimum(height, heights)
        depth = max(0.02, 100 * self._latent.least_gain)  # values that come from solves are rough, and have false dips
        return bool((between.min(axis=1) <= lower - depth - resolution(lower)).all())

    def scanned(self) -> Host:
        """The highest tops of lines through the main peak, along its coordinates.

        A bounded parameter covers its range between about -4 and 4, and any other has no scale but the peak's.
        """
        peak, rng = self.modes[0].peak, self._rng
        axes, near = rng.permutation(self._latent.dim)[:16], np.geomspace(0.3, 50, 16)
        wide = np.linspace(-4, 4, 64) + rng.uniform(-0.06, 0.06, (len(axes), 64))
        places = np.sort(np.c_[wide, peak.loc[axes, None] + peak.deviations[axes, None] * np.r_[-near, 0, near]])
        points = np.tile(peak.loc, (*places.shape, 1))
        points[np.arange(len(axes)), :, axes] = places
        values = self._latent.values(points)
        tops = values[:, 1:-1] > np.maximum(values[:, :-2], values[:, 2:]) + 0.02 + resolution(values[:, 1:-1])
        tops &= places[:, 1:-1] != peak.loc[axes, None]
        return points[:, 1:-1][tops][np.argsort(-values[:, 1:-1][tops])[:32]]

    def rearranged(self) -> Host:
        """The best points at which two coordinates of the main peak have traded places, or one has turned its sign.

        The others first settle around that move, since a free climb would often take it back.
        """
        latent, peak = self._latent, self.modes[0].peak
        if not 1 < latent.dim <= FEW:
            return np.zeros((0, latent.dim))
        one, other = np.triu_indices(latent.dim)
        points, free = np.tile(peak.loc, (len(one), 1)), np.ones((len(one), latent.dim), bool)
        moved = np.arange(len(one)), [one, other]
        points[moved], free[moved] = np.where(one == other, -1, 1) * peak.loc[[other, one]], False
        hopeful = np.argsort(-latent.values(points))[: 3 * latent.base.effort.mode_starts]
        points, values = maximise_some(latent, points[hopeful], free[hopeful], peak.deviations)
        return points[np.argsort(-values)[:8]]

    def _among_tops(self, count: int) -> Host:
        """Each coordinate from the range that the known tops span, since that is where more of them lie."""
        tops = np.array([top.point for top in self._tops])
        one, other = np.take_along_axis(tops[None], self._rng.integers(len(tops), size=(2, count, tops.shape[1])), 1)
        return one + self._rng.uniform(-0.5, 1.5, one.shape) * (other - one)

    def _spread(self, origin: Host, count: int) -> Host:
        rng, modes, dim, part = self._rng, self.modes, self._latent.dim, count // 8
        around = [modes[n % len(modes)].bulk for n in range(5 * part)]
        # Opposite pairs, so that every half-space is tried at every scale.
        noise = np.repeat(rng.standard_normal((count, dim)), 2, axis=0)[: len(around)]
        noise *= (np.geomspace(2, 3000, len(around)) * np.resize([1, -1], len(around)))[:, None]
        centres = np.array([normal.loc for normal in around])
        starts = np.r_[
            [normal.colour(z) for normal, z in zip(around, noise, strict=True)],
            origin + np.geomspace(0.5, 100, 2 * part)[:, None] * rng.standard_normal((2 * part, dim)),
            # Symmetries of labels and signs are the commonest source of modes.
            -centres[:1],
            np.reshape([_mirrored(centre, rng) for centre in centres[1:part]], (-1, dim)),
        ]
        centres, outside = np.resize(centres, starts.shape), np.ones(len(starts), bool)
        for _ in range(8):  # far starts overflow, or leave the support
            outside[outside] = ~(self._latent.values(starts[outside]) > modes[0].height - 1e12)
            if not outside.any():
                break
            starts[outside] = (0.7 * centres + 0.3 * starts)[outside]
        return starts


def _mirrored(point: Host, rng: Rng) -> Host:
    return rng.permutation(point) if rng.random() < 0.5 else point * rng.choice([-1, 1], len(point))


def mattering(seen: list[Mode], tolerance: float) -> list[Mode]:
    """Heaviest first. The margin allows for how rough the masses are."""
    least = max(mode.log_mass for mode in seen) + np.log(tolerance * 1e-3)
    return sorted((mode for mode in seen if mode.log_mass >= least), key=lambda mode: -mode.log_mass)


def shares_of(latent: Latent, modes: list[Mode], rng: Rng, axes: Host | None) -> list[Share | None]:
    """`axes` are the base coordinates that the modes lie in, if not all."""
    if len(modes) == 1:
        return [None]
    locs, heights = np.array([mode.peak.loc for mode in modes]), np.array([mode.height for mode in modes])
    if modes[0].peak.dense:
        whiteners = np.array([mode.peak.moved_to(0 * locs[0]).whiten(np.eye(latent.dim)).T for mode in modes])
        dofs = np.array([degrees_of_freedom(latent, mode, rng) for mode in modes])
    else:  # a share holds a dense matrix, so it looks only at the coordinates that best tell the modes apart
        spreads = np.array([mode.bulk.deviations for mode in modes])
        axes = np.sort(np.argsort(-np.ptp(locs, axis=0) / spreads.max(axis=0) - np.ptp(np.log(spreads), axis=0))[:48])
        locs, whiteners, dofs = locs[:, axes], np.eye(len(axes)) / spreads[:, None, axes], np.full(len(modes), 1e3)
        heights = np.array([mode.log_mass for mode in modes]) - np.log(spreads[:, axes]).sum(axis=1)
    return [Share(locs, whiteners, heights - heights[0], dofs, np.array(n, np.int32), axes) for n in range(len(modes))]
