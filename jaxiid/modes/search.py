"""Search for every mode that matters."""

from dataclasses import dataclass

import numpy as np

from jaxiid.execution.node import Host, Rng
from jaxiid.latent.density import Share
from jaxiid.latent.host import Latent
from jaxiid.modes.laplace import Mode, along_axes, degrees_of_freedom, find_mode
from jaxiid.modes.lbfgs import LANES, maximise
from jaxiid.modes.probes import resolution

MAX_MODES = 32  # each has its own fit and test, and every proposal weighs them all
WAVES = 5  # a target that still yields new modes after so many is a ridge, or has too many

# Crowded toward both ends, since the valley beside a narrow peak is close to it.
_ENDS = 3.0 ** -np.arange(2, 7)
_ALONG = np.r_[_ENDS, 0.25, 0.38, 0.5, 0.62, 0.75, 1 - _ENDS][:, None]


class ModeSearch:
    """The modes found so far. `latent` has the identity as its transport."""

    def __init__(self, latent: Latent, rng: Rng, modes: list[Mode], tolerance: float) -> None:
        self._latent, self._rng, self._tolerance = latent, rng, tolerance
        self._seen = list(modes)  # negligible ones too, so that they are not settled twice

    @property
    def modes(self) -> list[Mode]:
        """Heaviest first. The margin allows for how rough the masses are."""
        least = max(mode.log_mass for mode in self._seen) + np.log(self._tolerance * 1e-3)
        return sorted((mode for mode in self._seen if mode.log_mass >= least), key=lambda mode: -mode.log_mass)

    def explore(self, origin: Host) -> None:
        """Maximised from starts spread over many scales, in waves, for as long as they turn up new modes."""
        base = self._latent.base
        quiet_waves = 0
        for _ in range(WAVES):
            before = len(self.modes)
            self.search_from(self._spread(origin, base.effort.mode_starts))
            quiet_waves = quiet_waves + 1 if len(self.modes) == before else 0
            if quiet_waves >= (1 if len(self.modes) == 1 else 2) or len(self.modes) > MAX_MODES:
                return

    def add_guesses(self, guesses: Host) -> None:
        """A guess may lie on a far narrower hill than any known, so each is climbed on its own scale."""
        for guess in guesses:
            self._add(guess, thorough=True)

    def search_from(self, starts: Host) -> None:
        main, latent = self.modes[0], self._latent
        local = latent.through(main.bulk)
        for first in range(0, len(starts), LANES):
            some = starts[first : first + LANES]
            reached = maximise(local, main.bulk.whiten(some), latent.base.effort.lbfgs_evaluations, latent.least_gain)
            points, values = main.bulk.colour(reached.points), reached.values - main.bulk.log_det
            # A lower peak than this would have to be 20,000 times wider along every axis to matter.
            hopeful = np.flatnonzero(
                values > min(main.height, main.log_mass - main.bulk.log_det) - 30 - 10 * latent.dim
            )
            false_alarms = 0
            for lane in sorted(hopeful, key=lambda lane: (not reached.converged[lane], -values[lane])):
                allowed = latent.base.effort.false_peaks if reached.converged[lane] else latent.base.effort.false_slopes
                if false_alarms >= allowed or len(self.modes) > MAX_MODES:
                    break
                if self._is_new(points[lane], values[lane]):
                    false_alarms += not self._add(points[lane])

    def _add(self, start: Host, thorough: bool = False) -> bool:
        """Whether it leads to a new mode that matters."""
        mode = find_mode(self._latent, along_axes(self._latent, start), self._rng, thorough, self._is_new)
        if not (np.isfinite(mode.log_mass + mode.height) and self._is_new(mode.peak.loc, mode.height)):
            return False
        self._seen.append(mode)
        return any(mode is kept for kept in self.modes)

    def _is_new(self, point: Host, height: float) -> bool:
        """Whether a valley parts it from every known peak."""
        distances = [np.linalg.norm(mode.peak.whiten(point)) for mode in self._seen]
        for nearest in np.argsort(distances):
            mode = self._seen[nearest]
            if distances[nearest] < 1 and abs(height - mode.height) < 0.5:
                return False
            lower = min(height, mode.height)
            between = self._latent.values(point + _ALONG * (mode.peak.loc - point))
            if between.min() > lower - 0.02 - resolution(lower):
                return False
        return True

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


def shares_of(latent: Latent, modes: list[Mode], rng: Rng, axes: Host | None) -> list[Share | None]:
    if len(modes) == 1:
        return [None]
    locs = np.array([mode.peak.loc for mode in modes])
    whiteners = np.array([mode.peak.moved_to(0 * locs[0]).whiten(np.eye(latent.dim)).T for mode in modes])
    heights = np.array([mode.height - modes[0].height for mode in modes])
    dofs = np.array([degrees_of_freedom(latent, mode, rng) for mode in modes])
    return [Share(locs, whiteners, heights, dofs, np.array(index, np.int32), axes) for index in range(len(modes))]


@dataclass(frozen=True)
class NewModes:
    """Another mode turned up, so the target must be shared out afresh among all of these."""

    modes: list[Mode]
