"""The hubs' marginal density by Laplace's approximation, in the form that the search for modes takes.

A centred hierarchy has no joint mode, since its density grows without end as the spread shrinks. This one has.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import hadamard
from scipy.special import softmax

from jaxiid.execution import Host, Rng, Runner, precision
from jaxiid.execution.course import Course
from jaxiid.latent import Base, Piece, power_of_two
from jaxiid.latent.cost import HOST_AXIS_WORK
from jaxiid.latent.effort import EXPENSIVE, Effort, effort_for
from jaxiid.maps import Identity
from jaxiid.maps.splines import KNOTS, knot_values
from jaxiid.rounds import Latent
from jaxiid.rounds.batching import chain_rows
from jaxiid.rounds.engines import in_groups
from jaxiid.sparse.newton import NEWTON_STEPS, Partition, Scorer, Solution, newton
from jaxiid.transports.conditional.map import LEAST_DIGITS
from jaxiid.transports.conditional.quantiles import MAP_WORK, PLACES, quantile_maps
from jaxiid.transports.conditional.structure import Structure

NEWTON_TOLERANCE, NEWTON_LIMIT = 0.3, 16  # of the squared whitened gradient; the value errs by far less
UNCONVERGED = 4.0  # a squared whitened gradient above which a solution says nothing
STARTS_KEPT = 128  # solutions to start from, each as large as the model
WAVES = (2, 10)  # where the batches of one call are cut, so that most start from solutions of the same call
MOST_PAIRS = 4  # of points about the mode. They leave the score a little rough, which costs the pilot little

INTEGRATION_WORK = 2e7  # rough nanoseconds of one solve, within which single axes are integrated out by quadrature
NODES = np.array([-3.0, -1.5, 0.0, 1.5, 3.0])  # of the trapezoid rule for a mean over a normal


DEVICE_STEPS = 100  # of Newton's method in full lanes, about as many as one fit takes. They must repay compiling
EXPENSIVE_STEP = 10_000_000  # rough nanoseconds of Newton's method, past which the searches are cut to a few solves

# Each value of the hubs' marginal takes a Newton solve, but the marginal is nearly normal, in few dimensions.
_MARGINAL = replace(
    effort_for(EXPENSIVE, Course()), mode_starts=8, lbfgs_evaluations=20, restart_points=1, false_slopes=1,
    mass_points=32, peak_rounds=4, peak_evaluations=20, tail_probes=256,
)  # fmt: skip


_EXPENSIVE_MARGINAL = replace(
    _MARGINAL, lbfgs_evaluations=5, mass_points=16, peak_evaluations=7, prior_points=4, tail_probes=96
)


def marginal_effort(step_work: float) -> Effort:
    return _MARGINAL if step_work < EXPENSIVE_STEP else _EXPENSIVE_MARGINAL


class Solutions(NamedTuple):
    """One row for each point."""

    values: Any  # of the marginal; NaN where it could not be resolved
    scores: Any
    modes: Any
    entries: Any  # of the precision
    digits: Any  # how far above rounding the solution stands


def _averaged(scorer: Scorer, partition: Partition, signs: Host, hubs: Host, found: Solution) -> Solutions:
    """Value and score are means over m ± R y, once m has moved to where the slopes of the rest average 0.

    For a normal that is Laplace's value. Unlike his, it has no pole where a block's curvature vanishes. The move's
    gain is measured, since beside a steep wall the curvature promises far more, and would make up a mode.
    """
    elimination = partition.elimination
    unconverged = (found.white**2).sum(axis=0)
    mode = found.point + elimination.colour(found.factor, found.white)
    steps = np.array([elimination.colour(found.factor, np.repeat(y[:, None], len(hubs), axis=1)) for y in signs])

    def average(centre: Host) -> list[Host]:
        return [part.mean(axis=0) for part in partition.scores(scorer, hubs.T, centre + np.r_[steps, -steps])]

    mean, slopes = average(mode)
    white = np.clip(elimination.whiten(found.factor, slopes[partition.rest]), -3, 3)
    moved, moved_slopes = average(mode + elimination.colour(found.factor, white))
    mean, slopes = np.fmax(mean, moved) + elimination.size / 2, np.where(moved > mean, moved_slopes, slopes)
    digits = _digits(found, mode)
    values = np.where(np.isfinite(mean), mean, found.value + unconverged / 2) + found.factor.log_det
    values += elimination.size * math.log(2 * math.pi) / 2
    values = np.where((unconverged < UNCONVERGED) & (digits > LEAST_DIGITS), values, np.nan)
    values = np.where(found.value == -np.inf, -np.inf, values)
    return Solutions(values, slopes[partition.hubs].T, mode.T, found.entries.T, digits)


def _digits(found: Solution, mode: Host) -> Host:
    """How far above rounding its pivots stand, and its deviations beside the values that they are deviations of."""
    relative_widths = abs(found.entries[: len(mode)]) ** -0.5 / abs(mode)
    return np.minimum(found.factor.resolution, relative_widths.min(axis=0)) / np.finfo(precision()).eps


def _integrated(scorer: Scorer, partition: Partition, hubs: Host, laplace: Solutions, scored: bool) -> Solutions:
    """The true marginal, where the rest are single axes. Their medians and spreads replace the modes and curvatures.

    Laplace's error in one group is much the same in the next, and so adds up to many units.
    """

    def slopes(centre: Host, widths: Host, places: Host) -> tuple[Host, Host]:
        values, gradients = partition.scores(scorer, hubs.T, centre + places[:, None, None] * widths)
        return values, gradients[:, partition.rest] * widths

    centre, widths = laplace.modes.T, abs(laplace.entries.T) ** -0.5
    # The curvature at a mode may all but vanish, where a chord's does not.
    falls = -np.diff(slopes(centre, widths, np.array([-1.0, 1.0]))[1], axis=0)[0] / 2
    widths = widths * np.clip(np.nan_to_num(falls, nan=1.0), 0.25, 100) ** -0.5
    values, swept = slopes(centre, widths, np.r_[PLACES, 0.0])
    maps = quantile_maps(swept[:-1].reshape(len(PLACES), -1).T)
    values = values[-1] + (maps.log_mass.reshape(widths.shape) + np.log(widths)).sum(axis=0)
    quantiles = centre + widths * knot_values(maps.middles, maps.slopes).T.reshape(len(KNOTS), *widths.shape)
    low, median, high = quantiles[np.searchsorted(KNOTS, [-1, 0, 1])]
    scores, weights = laplace.scores, softmax(-(NODES**2) / 2)
    if scored:
        gradients = partition.scores(scorer, hubs.T, quantiles[np.searchsorted(KNOTS, NODES)])[1]
        scores = np.tensordot(weights, gradients[:, partition.hubs], 1).T
    values, spreads = np.where(np.isfinite(laplace.values), values, laplace.values), (high - low).T / 2
    return Solutions(values, scores, median.T, spreads**-2, laplace.digits)


def _integration_work(base: Base, partition: Partition) -> int:
    return 3 * len(PLACES) * base.work + MAP_WORK * len(partition.rest)


def _integrates(base: Base, structure: Structure) -> bool:
    """Whether the marginal comes from quadrature."""
    alone = not structure.levels.any()
    return alone and structure.skewed and _integration_work(base, structure.partition) < INTEGRATION_WORK


def newton_work(base: Base, partition: Partition) -> int:
    """Of one step, taking a gradient as three values."""
    return 3 * (partition.count + 1) * base.work + partition.elimination.work


class Solver:
    """Each solve starts from the nearest earlier solution."""

    def __init__(self, run: Runner, base: Base, structure: Structure, tolerance: float = NEWTON_TOLERANCE) -> None:
        partition, levels = structure.partition, structure.levels
        self.run, self.base, self.structure, self._tolerance = run, base, structure, tolerance
        # Orthogonal signs across the levels make the mean of a quadratic exact, if there are enough of them.
        count = power_of_two(2 * min(levels[-1] + 1, partition.count) - 1, 1, MOST_PAIRS)
        self._signs = hadamard(count)[:, levels % count] * np.random.default_rng(0).choice([-1.0, 1.0], len(levels))
        self._latent = Latent.plain(run, base)
        self.integrates = _integrates(base, structure)
        self.work = NEWTON_STEPS * newton_work(base, partition) + self.integrates * _integration_work(base, partition)
        self._lanes = min(base.course.rows, chain_rows(base)) or power_of_two(
            min(6e7 / self.work, 2**18 / partition.reads.size), 1, 64
        )
        on_host = (
            partition.elimination.work_on_host(self._lanes) + self._lanes * partition.count * base.dim * HOST_AXIS_WORK
        )
        self._on_device = base.course.resident and DEVICE_STEPS * on_host > base.course.compiling
        self.effort = marginal_effort(self.work / NEWTON_STEPS)
        self._known: tuple[Host, list[Host]] = structure.loc[None, partition.hubs], [structure.loc[partition.rest]]

    def solve(self, hubs: Host, scored: bool = False, starts: Host | None = None, keep: bool = True) -> Solutions:
        """Unless `keep`, only the values, scores and digits come back."""
        parts = []
        batches = [slice(first, first + self._lanes) for first in range(0, len(hubs), self._lanes)]
        for first, last in itertools.pairwise([0, *WAVES, len(batches)]):
            known, wave = self._known, batches[first:last]

            def solved(alone: Runner, rows: slice, known: tuple[Host, list[Host]] = known) -> Solutions:
                start = self._nearest(hubs[rows], *known) if starts is None else starts[rows]
                alone.charge(0, 2 * NEWTON_STEPS * self.structure.partition.elimination.work_on_host(len(start)))
                return self._solved(self._latent.on(alone), hubs[rows], start, scored)

            for rows, found in zip(wave, self.run.jobs(solved, wave), strict=True):
                if starts is None:
                    self._remember(hubs[rows], found)
                parts.append(found if keep else found._replace(modes=hubs[rows], entries=hubs[rows]))
        return Solutions(*map(np.concatenate, zip(*parts, strict=True)))

    def near_modes(self, hubs: Host, rng: Rng) -> Host:
        """Whole points with these hubs. Each of the rest is off its mode by noise of its conditional width."""
        found = self.solve(hubs)
        noise = rng.standard_normal(found.modes.shape) * abs(found.entries[:, : found.modes.shape[1]]) ** -0.5
        return self.structure.partition.joined(hubs.T, (found.modes + noise).T).T

    def _solved(self, latent: Latent, hubs: Host, start: Host, scored: bool) -> Solutions:
        partition, scorer, lanes = self.structure.partition, latent.base_scores, self._lanes
        if self._on_device and len(hubs) > lanes // 2:
            masks = partition.in_turns(chain_rows(self.base) // lanes)
            columns = (np.resize(a, (lanes, a.shape[1])).T for a in (hubs, start))
            (reached,) = in_groups(latent, newton, [(partition, masks, *columns, self._tolerance, NEWTON_LIMIT)])
            latent.run.charge(len(hubs) * NEWTON_STEPS * (partition.count + 1))
            hubs, wanted = np.resize(hubs, (lanes, hubs.shape[1])), slice(len(hubs))
        else:
            reached, wanted = partition.solve(scorer, hubs.T, start.T, self._tolerance, NEWTON_LIMIT), slice(None)
        found = _averaged(scorer, partition, self._signs, hubs, reached)
        found = _integrated(scorer, partition, hubs, found, scored) if self.integrates else found
        return Solutions(*(column[wanted] for column in found))

    def _nearest(self, hubs: Host, places: Host, modes: list[Host]) -> Host:
        gaps = (hubs[:, None] - places) / self.structure.scales[self.structure.partition.hubs]
        return np.array([modes[n] for n in np.nan_to_num((gaps**2).sum(axis=2), nan=np.inf).argmin(axis=1)])

    def _remember(self, hubs: Host, found: Solutions) -> None:
        """The first start stays, since one from deep in a neck serves little else."""
        good, (places, modes) = np.isfinite(found.values), self._known
        places, modes = np.r_[places, hubs[good]], [*modes, *found.modes[good]]
        self._known = np.r_[places[:1], places[1:][-STARTS_KEPT:]], [modes[0], *modes[1:][-STARTS_KEPT:]]


@dataclass(frozen=True)
class _HubSpace:
    """What the pilot asks of a `Base`."""

    dim: int
    effort: Effort
    gradient: str = "reverse"
    frame: None = None


class Marginal(Latent):
    """Through affine maps only."""

    least_gain = 0.01  # its value depends a little on where each solve began
    is_cheap = False

    def __init__(self, solver: Solver) -> None:
        self.run, self.solver, self.dim = solver.run, solver, len(solver.structure.partition.hubs)
        self.base = _HubSpace(self.dim, solver.effort)  # type: ignore[assignment]
        self.piece = Piece(self.base, Identity())

    def _maps_on_host(self, count: int) -> bool:
        return True

    def _at_base(self, u: Host, scored: bool) -> tuple[Host, Host]:
        values, scores = np.full(len(u), -np.inf), np.zeros_like(u)
        if (real := np.isfinite(u).all(axis=1)).any():
            values[real], scores[real] = self.solver.solve(u[real], scored, keep=False)[:2]
        return np.where(np.isfinite(values), values, -np.inf), scores
