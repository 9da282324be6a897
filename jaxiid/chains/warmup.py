"""The one warm-up. Chains run in windows, and after each the step is tuned and the map may be fitted afresh."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxiid.chains.chains import Chains, gathered, lane_count, points_at
from jaxiid.chains.gradient_free import tmcmc
from jaxiid.chains.visits import scatter
from jaxiid.execution import Host, Rng, Runner
from jaxiid.latent import Piece, leap_work, power_of_two
from jaxiid.maps import Identity, Transport
from jaxiid.rounds import Latent
from jaxiid.rounds.engines import beside
from jaxiid.rounds.walk import CYCLE, Counts, Points, Settings, fresh_lanes, refilled

WINDOWS = (4, 6, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 48, 48)  # moves; most targets settle within the first half
ARRIVAL = 3  # windows, in which the chains are still on their way to the mass
POOL = 256  # starts; a chain forgets which it had, so more would only fill the file
WATCHED = 256  # chains, whose every move the host sees. Where there are more, it sees the others once in a window
ACCEPTANCE = 0.88  # higher than one chain would want, since a pair is thrown apart when only one of them is accepted
LONGEST_STEP = 1.3  # the time in which a normal all but forgets its start
LEAST_SHORT, ROUGH = 0.04, 0.1  # shares of short steps. Where the second is called for, some chains would stick
TIME = 1.45  # of a trajectory. Longer ones would suit a wide direction, but all the others come full circle


class Examples(NamedTuple):
    """Points of the target, with the log-density and its gradient."""

    points: Host
    values: Host
    scores: Host

    def joined(self, newer: "Examples", keep: int) -> "Examples":
        return Examples(*(np.concatenate(pair)[-keep:] for pair in zip(self, newer, strict=True)))


def first_settings(piece: Piece) -> Settings:
    step = 0.8 if piece.transport.learned else 0.5 / piece.base.dim**0.25
    return _with_step(Settings(0, 0, 0.2, turn=1.0 * bool(piece.transport.hub_count)), step, 4)


def _with_step(settings: Settings, step: float, most_leaps: int) -> Settings:
    """Beside few leaps a Langevin step is costly, and the map so good that close chains stay close until one."""
    step = float(np.clip(step, 1e-9, LONGEST_STEP))
    leaps = int(np.clip(round(TIME / step), 1, most_leaps))
    period = 1 if leaps > 8 or settings.turn else CYCLE // 2 if leaps > 4 else CYCLE
    return settings._replace(step=step, leaps=leaps, period=period)


def _acceptance(counts: Counts) -> float:
    return (counts.accepted + 1e-3) / (counts.ordinary + 1e-3)


def retuned(settings: Settings, counts: Counts, number: int, most_leaps: int) -> Settings:
    """The changes shrink with their `number`, since the rates are noisy."""
    rate, damping = _acceptance(counts), 0.5 / number**0.7
    change = ((1 - ACCEPTANCE) / (1.005 - rate)) ** damping  # the error in energy goes as the square of the step
    settings = _with_step(settings, settings.step * np.clip(change, 0.3, 2) * (0.3 if rate < 0.05 else 1), most_leaps)
    if not counts.turns:
        return settings
    turn = settings.turn * np.exp(4 * damping * (counts.turned / counts.turns - 0.6))
    return settings._replace(turn=float(np.clip(turn, 0.02, LONGEST_STEP)))


def with_short_steps(settings: Settings, counts: Counts) -> Settings:
    return settings._replace(short=float(np.clip(LEAST_SHORT + 8 * counts.rough / (counts.ordinary + 1), 0, 0.3)))


def with_fine_moves(settings: Settings) -> Settings:
    """They take over from the short steps of the other moves."""
    return settings._replace(fine=3, short=LEAST_SHORT)


def with_finer_moves(settings: Settings) -> Settings:
    """They cost three times as much, and the slowest pairs meet about three times as soon."""
    return with_fine_moves(settings)._replace(fine=7, step=settings.step / 2, leaps=2 * settings.leaps)


class Tuned(NamedTuple):
    trail: list[Points]  # of the chains that are watched, after each move
    at: Points  # of them all, at the end
    settings: Settings  # that follow the rate of acceptance


def tuned(run: Runner, rng: Rng, chains: Chains, moves: int, most_leaps: int, pilot: str) -> Tuned:
    """Run the pool's chains on. Between moves the host sees only their counts, and the few that it watches."""
    trail, at, settings, totals = list[Points](), chains.pool, chains.settings, Counts()
    if pilot == "tmcmc":
        for _ in range(moves):
            at, rate = tmcmc(Latent(run, chains.piece), rng, at, settings.step)
            trail.append(at.take(slice(WATCHED)))
            settings = settings._replace(step=settings.step * np.exp(2 * (rate - 0.44)))
        return Tuned(trail, at, with_short_steps(settings, totals))
    chains, (count, dim) = replace(chains, fused=False).fused_for(0), at.z.shape
    groups, watched = chains.groups(at), np.arange(WATCHED) % count
    while len(trail) < moves:
        moved = replace(chains, settings=settings).advanced(run, rng, [*map(fresh_lanes, groups)], 1)
        groups, counts = [lanes.at for lanes in moved], Counts(*np.sum([lanes.sums for lanes in moved], 0))
        settings = retuned(settings, counts, 1 + len(trail), most_leaps)
        if _acceptance(counts) > 0.3 or settings.step < 1e-8:  # otherwise the move only told of the step
            size = len(groups[0].z)
            trail.append(gathered([beside(refilled, dim, watched % size, groups[0])], min(count, size)))
            totals = Counts(*np.add(totals, counts))
    return Tuned(trail, gathered(groups, count), with_short_steps(settings, totals))


@dataclass(frozen=True, eq=False)
class WarmUp:
    """The pool of its chains is where each of them stands."""

    chains: Chains
    examples: Examples | None = None  # that the map was fitted to
    forecasts: tuple[float, ...] = ()  # of the work of a draw, after each window
    ends: tuple[Host, ...] = ()  # of the last three windows, in base coordinates
    moves: float = 8.0  # that a draw is forecast to need

    @classmethod
    def starting(cls, run: Runner, rng: Rng, piece: Piece) -> "WarmUp":
        """From the map's own proposals: as many as fill the lanes, or hide the overhead of a leap in NumPy."""
        latent, count = Latent(run, piece), power_of_two(1.5e6 / leap_work(piece), 32, 128)
        count = lane_count(piece) * piece.base.course.groups if piece.in_pieces else count
        pool = points_at(latent, scatter(latent, rng, count))
        return cls(Chains(piece, first_settings(piece), pool, lane_count(piece), False))

    @property
    def windows(self) -> int:
        return len(self.forecasts)

    @property
    def arrived(self) -> bool:
        return self.windows > ARRIVAL

    @property
    def settled(self) -> bool:
        """A window must be long enough for the chains to cross the mass, or what looks settled is only slow."""
        costs, fitted = self.forecasts, self.examples is not None
        if self.windows <= (ARRIVAL if fitted else 1) or self.windows == len(WINDOWS):
            return self.windows == len(WINDOWS)
        gaining = fitted and self.chains.settings.leaps > 2 and min(costs[-2:]) < 0.85 * min(costs[:-2])
        # Chains that slide down a funnel together look well mixed within each window.
        changes = (self.ends[-1] - self.ends[0])[:WATCHED]
        drifting = (abs(changes.mean(axis=0)) * len(changes) ** 0.5 > 4.5 * changes.std(axis=0)).any()
        return not (gaining or drifting) and self.moves < 3 * WINDOWS[self.windows - 1]

    @property
    def _most_leaps(self) -> int:
        return min(64, 8 * 2**self.windows)  # the first maps are too poor to repay long trajectories

    def window(self, run: Runner, rng: Rng, pilot: str, refit: Callable[[Examples], Transport] | None) -> "WarmUp":
        trail, at, settings = tuned(run, rng, self.chains, WINDOWS[self.windows], self._most_leaps, pilot)
        chains = replace(self.chains, settings=settings)
        latent = Latent(run, self.chains.piece)
        moves = _moves_needed(trail)
        trail = trail if len(at.z) == len(trail[0].z) else [self.chains.pool, at]
        forecast, sound = moves * chains.fused_for(np.inf).move_work, _sound(trail)
        heirs = np.where(sound, np.arange(len(sound)), rng.choice(np.flatnonzero(sound), len(sound)))
        at, examples = at.take(heirs), None
        ends, latent = latent.base_points(at.z), Latent(run, latent.at_home(at.z))
        if refit:
            examples = self._examples(latent, trail[max(1, len(trail) // 4) :], np.flatnonzero(sound))
            latent = latent.through(refit(examples))
            at, step = points_at(latent, latent.latent_points(ends)), settings.step * (2 - self.arrived)
            settings = settings if pilot == "tmcmc" else _with_step(settings, step, self._most_leaps)
        chains = replace(chains, piece=latent.piece, settings=settings, pool=at)
        return WarmUp(chains, examples, (*self.forecasts, forecast), (*self.ends[-2:], ends), moves)

    def _examples(self, latent: Latent, trail: list[Points], sound: Host) -> Examples:
        """An even number of chains in turn, with those of the window before once they have arrived."""
        most = min(4096, 2**22 // latent.dim)
        even = sound[: min(len(sound), max(most, WATCHED)) // 2 * 2]
        room = max(2, most // len(even))
        x = latent.base_points(np.concatenate([at.z[even] for at in trail[:: -max(1, len(trail) // room)][:room]]))
        found = Examples(x, *latent.through(Identity()).scores(x))
        if self.examples is None or self.windows <= ARRIVAL + 1:
            return found
        return self.examples.joined(found, min(room * len(even), 2 * len(x)))

    def finished(self, run: Runner, rng: Rng) -> Chains:
        """With the step tuned to the last map, and a full pool. Nothing is adapted after this."""
        moves = 6 + POOL // len(self.chains.pool.z)
        trail, at, settings = tuned(run, rng, self.chains, moves, self._most_leaps, "hmc")
        trail = trail if len(at.z) == len(trail[0].z) else [self.chains.pool, at]
        pool = Points.joined(at.take(_sound(trail)) for at in trail[min(2, len(trail) - 1) :])
        pool = pool.take(slice(-max(POOL, self.chains.lanes // 2), None))  # the evidence sets out from each once
        return replace(
            self.chains, settings=with_fine_moves(settings) if settings.short > ROUGH else settings, pool=pool
        )


def _sound(trail: list[Points]) -> Host:
    """The chains that are neither stuck nor far below the others. The search for mass outside looks there again."""
    values = np.array([points.value for points in trail[len(trail) // 2 :]])
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75], method="nearest")
    sound = (trail[0].z != trail[-1].z).any(axis=1) & (values.max(axis=0) > middle - 4 * (high - low) - 5)
    return sound if sound.sum() >= 4 else np.ones(len(sound), bool)


def _moves_needed(trail: list[Points]) -> float:
    """A forecast of a draw's moves, from how slowly the slowest coordinates, or the density, forget their past."""
    series = np.array([np.c_[points.z, points.value] for points in trail[len(trail) // 4 :]])
    jumps = (np.diff(series, axis=0) ** 2).mean(axis=(0, 1)) / (2 * series.var(axis=(0, 1)) + 1e-300)
    return float(8 + 10 / np.clip(np.nan_to_num(jumps.min()), 0.002, 1))
