"""Warm the chains up in windows. After each, the map and the step are fitted afresh."""

import numpy as np

from jaxiid.chains.warmup import scatter
from jaxiid.execution.node import Host, Rng
from jaxiid.execution.runner import Runner
from jaxiid.latent.density import Piece, power_of_two
from jaxiid.latent.host import Latent
from jaxiid.maps.base import Identity
from jaxiid.sources.coupling.adaptation import fit_low_rank
from jaxiid.sources.coupling.engines import Chains, lane_count, leap_work, move_work, plain_orders, points_at
from jaxiid.sources.coupling.kernel import CYCLE, Counts, Points, Settings, fresh_lanes

WINDOWS = (4, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 48, 48)  # moves; most targets settle within the first half
LEAST_WINDOWS, FOLLOW_FROM = 4, 3  # before that, the chains are still on their way to the mass
CHAINS, LEAST_CHAINS, BATCH_WORK = 128, 32, 1.5e6  # as many as hide the overhead of one leap in NumPy
KEPT_NUMBERS, KEPT_POINTS = 2**22, 4096  # that a map is fitted to
POOL = 256  # starts; a chain forgets which it had, so more would only fill the file
ACCEPTANCE = 0.88  # higher than one chain would want, since a pair is thrown apart when only one of them is accepted
LONGEST_STEP, MOST_LEAPS = 1.3, 64  # the first is the time in which a normal all but forgets its start
TIME = 1.45  # of a trajectory. Longer ones would suit a wide direction, but all the others come full circle
FEW_LEAPS = 4  # beside so few a Langevin step is costly, and the map so good that close chains stay close until one
FIT_WORK = 300  # rough nanoseconds of fitting a map, for each number that it is fitted to
DRIFT = 4.5  # standard errors of a coordinate's mean change over two windows; thousands of them seldom reach it
INVESTED = 0.1  # of the draws' work. More points better the map in the tails, where the slowest pairs lie
GAIN = 0.85  # a window that leaves more than this share of the forecast cost has gained little


class WarmUp:
    """Its forecast may be read after any window."""

    def __init__(self, piece: Piece, rng: Rng, groups: list[Host]) -> None:
        """`piece` has a normal near the mass as its transport, and `groups` are masks of the model's arrays."""
        self._rng, self._piece = rng, piece
        self._groups = sum((n * mask for n, mask in enumerate(groups, start=1)), np.zeros(piece.base.dim, int))
        self._count = power_of_two(BATCH_WORK / leap_work(piece), LEAST_CHAINS, CHAINS)
        self._settings = Settings(0.5 / piece.base.dim**0.25, 4, 0.2)
        self._at: Points | None = None
        self._pool: Points | None = None
        self._kept, self._forecasts = list[tuple[Host, Host]](), list[float]()
        self._ends = list[Host]()  # of the last three windows: where each chain stood, in base coordinates
        self._spent = 0.0  # work
        self.moves = 0.0  # that a draw is forecast to need

    @property
    def windows(self) -> int:
        return len(self._forecasts)

    @property
    def points(self) -> Host:
        """The latest, in base coordinates."""
        return np.concatenate([x for x, _ in self._kept])

    @property
    def piece(self) -> Piece:
        return self._piece

    @property
    def done(self) -> bool:
        costs = self._forecasts
        settled = len(costs) >= LEAST_WINDOWS and (
            self._settings.leaps <= 2 or min(costs[-2:]) > GAIN * min(costs[:-2])
        )
        # A window must be long enough for the chains to cross the mass, or what looks settled is only slow.
        return len(costs) == len(WINDOWS) or (settled and self.moves < 3 * WINDOWS[len(costs) - 1] and not self._drifts)

    @property
    def _drifts(self) -> bool:
        """Chains that slide down a funnel together look well mixed within each window."""
        changes = self._ends[-1] - self._ends[0]
        return bool((abs(changes.mean(axis=0)) * len(changes) ** 0.5 > DRIFT * changes.std(axis=0)).any())

    @property
    def draw_work(self) -> float:
        """Rough nanoseconds, by the best window so far."""
        return min(self._forecasts[-2:], default=np.inf)

    def window(self, run: Runner) -> None:
        latent, before = Latent(run, self._piece), run.ledger.work
        at = self._at or points_at(latent, scatter(latent, self._rng, self._count))
        trail = self._explore(run, at, WINDOWS[self.windows])
        self.moves = _moves_needed(trail)
        self._forecasts.append(self.moves * move_work(self._piece, self._settings, self._piece.compiles))
        sound = _sound(trail)
        trail = [Points(*(column[sound] for column in points)) for points in trail[len(trail) // 4 :]]
        self._refit(run, trail, self._rng.choice(np.flatnonzero(sound), len(sound)), sound)
        self._spent, self._pool = self._spent + run.ledger.work - before, None

    def _explore(self, run: Runner, at: Points, moves: int) -> list[Points]:
        """The points after each move. The step follows the rate of acceptance, and the leaps follow the step."""
        trail, lanes, totals = list[Points](), fresh_lanes(at), Counts(*np.zeros(len(Counts._fields)))
        while len(trail) < moves:
            chains = Chains(self._piece, self._settings, at, self._count, False)
            (lanes,) = chains.advanced(run, self._rng, [fresh_lanes(lanes.at)], plain_orders(self._count, 1))
            counts = Counts(*lanes.sums)
            rate = (counts.accepted + 1e-3) / (counts.ordinary + 1e-3)
            # The error in energy goes as the square of the step. The changes shrink, since the rate is noisy.
            change = ((1 - ACCEPTANCE) / (1.005 - rate)) ** (0.5 / (1 + len(trail)) ** 0.7)
            self._tune(self._settings.step * np.clip(change, 0.3, 2) * (0.3 if rate < 0.05 else 1))
            if rate > 0.3 or self._settings.step < 1e-8:  # otherwise the move only told of the step
                trail.append(lanes.at)
                totals = Counts(*np.add(totals, counts))
        self._settings = self._settings._replace(
            short=float(np.clip(0.04 + 8 * totals.rough / (totals.ordinary + 1), 0, 0.3))
        )
        return trail

    def _tune(self, step: float) -> None:
        step = float(np.clip(step, 1e-9, LONGEST_STEP))
        most = min(MOST_LEAPS, 8 * 2 ** len(self._forecasts))  # the first maps are too poor to repay long trajectories
        leaps = int(np.clip(round(TIME / step), 1, most))
        period = CYCLE if leaps <= FEW_LEAPS else CYCLE // 2 if leaps <= 2 * FEW_LEAPS else 1
        self._settings = self._settings._replace(step=step, leaps=leaps, period=period)

    def _refit(self, run: Runner, trail: list[Points], heirs: Host, sound: Host) -> None:
        latent, number = Latent(run, self._piece), len(self._forecasts)
        whole, even = latent.through(Identity()), sound.sum() // 2 * 2
        room = max(2, min(KEPT_POINTS, KEPT_NUMBERS // latent.dim) // max(even, 2))
        x = latent.base_points(
            np.concatenate([points.z[:even] for points in trail[:: -max(1, len(trail) // room)][:room]])
        )
        self._kept = [*self._kept[-1:] * (number > FOLLOW_FROM + 1), (x, whole.scores(x)[1])]
        x, g = (np.concatenate(part)[-room * even :] for part in zip(*self._kept, strict=True))
        last = latent.base_points(trail[-1].z)[np.cumsum(sound)[np.where(sound, np.arange(len(sound)), heirs)] - 1]
        self._ends = [*self._ends[-2:], last]
        transport = fit_low_rank(x, g, self._groups, leap_work(whole.piece), number >= FOLLOW_FROM)
        run.charge(0, FIT_WORK * x.size)
        self._piece = self._piece.through(transport)
        self._at = points_at(latent.through(transport), transport.pull_back(last)[0])
        self._tune(self._settings.step * (2 if number <= FOLLOW_FROM else 1))

    def prolong(self, run: Runner, draws: float) -> None:
        """Once it is settled that chains will make the draws."""
        while not self.done or (self.windows < len(WINDOWS) and self._spent < INVESTED * draws * self.draw_work):
            self.window(run)

    def finished(self, run: Runner, draws: float) -> Chains:
        """After any windows that are left, and with the step tuned to the last map. Nothing is adapted after this."""
        while not self.done:
            self.window(run)
        if self._pool is None:
            assert self._at
            trail = self._explore(run, self._at, 8 + POOL // self._count)
            self._pool = Points(*(np.concatenate(columns)[-POOL:] for columns in zip(*trail, strict=True)))
        return Chains(self._piece, self._settings, self._pool, lane_count(self._piece), False).fused_for(
            draws * self.moves
        )


def _sound(trail: list[Points]) -> Host:
    """The chains that are neither stuck nor far below the others. The search for mass outside looks there again."""
    values, stuck = (
        np.array([points.value for points in trail[len(trail) // 2 :]]),
        (trail[0].z == trail[-1].z).all(axis=1),
    )
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75], method="nearest")
    sound = ~stuck & (values.max(axis=0) > middle - 4 * (high - low) - 5)
    return sound if sound.sum() >= 4 else np.ones(len(sound), bool)


def _moves_needed(trail: list[Points]) -> float:
    """A forecast of a draw's moves, from how slowly the slowest coordinates, or the density, forget their past."""
    series = np.array([np.c_[points.z, points.value] for points in trail[len(trail) // 4 :]])
    jumps = (np.diff(series, axis=0) ** 2).mean(axis=(0, 1)) / (2 * series.var(axis=(0, 1)) + 1e-300)
    return float(8 + 10 / np.clip(np.nan_to_num(jumps.min()), 0.002, 1))
