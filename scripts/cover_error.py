"""Does `tv_error` cover the true error? Test samplers with known faults near the tolerance, with many seeds.

usage: python scripts/cover_error.py [SEEDS]
"""

import functools
import sys
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
from scipy import stats

import jaxiid
from jaxiid.chains.chains import Chains, points_at
from jaxiid.endings.coupling.ending import Testing
from jaxiid.endings.coupling.meetings import Meetings
from jaxiid.endings.shells.checks import check_envelope
from jaxiid.endings.shells.envelope import Envelope
from jaxiid.endings.step import Request
from jaxiid.execution.node import Rng
from jaxiid.execution.runner import Runner, running
from jaxiid.maps.base import Identity
from jaxiid.rounds import Latent
from jaxiid.rounds.walk import ORDINARY, Settings

TOLERANCE = 0.01
START, POOR = 4.0, Settings(0.4, 2, 1e-9)  # chains on a standard normal, with no map, from far out in its tail


@functools.cache
def normal_envelope() -> Envelope:
    return jaxiid.fit(lambda x: -x @ x / 2, np.zeros(1))._fitted.sources[0].family.envelope


def by_shells(drop: float, past: float, run: Runner, rng: Rng) -> tuple[float, float]:
    """The figure and the truth, for an envelope that is too low by `drop` in the shells beyond a radius."""
    envelope, z = normal_envelope(), np.linspace(-8, 8, 4001)[:, None]
    envelope = replace(envelope, bounds=envelope.bounds - drop * (envelope.geometry.edges[:-1] > np.log(past)))
    values = Latent(run, envelope.piece).values(z)
    target, drawn = np.exp(values), np.exp(values) * (1 - envelope.above(z, values))
    family, _ = check_envelope(run, rng, envelope, TOLERANCE, "hmc", 1)
    return family.excess, abs(target / target.sum() - drawn / drawn.sum()).sum() / 2


def tested_chains(run: Runner, rng: Rng, chains: Chains, tolerance: float) -> Meetings:
    plain = {"timed_draws": 0, "pilot": "hmc", "shells": None}
    testing = Testing.scouting(chains, Request(draws=1000, tolerance=tolerance, patience=1e12, **plain), 30)
    while following := testing.following():
        testing = following.advanced(run, rng)
    return testing.meetings()


@functools.cache
def chains_error(length: int) -> float:
    """Each half of a move is a rotation, so given its angles a chain's end is normal."""
    angles = POOR.step * np.random.default_rng(0).uniform(*ORDINARY, (2000, length, 2)) * [POOR.leaps, 1]
    kept, grid = np.cos(angles).prod(axis=(1, 2))[:, None], np.linspace(-7, 9, 801)
    ends = stats.norm.pdf(grid, START * kept, np.sqrt(1 - kept**2)).mean(axis=0)
    return float(np.trapezoid(abs(ends - stats.norm.pdf(grid)), grid) / 2)


def by_chains(cut: int | None, run: Runner, rng: Rng) -> tuple[float, float]:
    """At the length that the test chooses, or cut short as a time limit would."""
    piece = normal_envelope().piece.through(Identity())
    chains = Chains(piece, POOR, points_at(Latent(run, piece), np.array([[START]])), 128, False)
    meetings = tested_chains(run, rng, chains, TOLERANCE)
    meetings = replace(meetings, length=cut or meetings.length)
    return meetings.error, chains_error(meetings.length)


CASES: dict[str, Callable[[Runner, Rng], tuple[float, float]]] = {
    "shells, a little low in the tails": functools.partial(by_shells, 0.25, 2.0),
    "shells, a little low in most": functools.partial(by_shells, 0.12, 1.0),
    "shells, with a tail cut off": functools.partial(by_shells, 40, 2.6),
    "chains": functools.partial(by_chains, None),
    "chains, cut to 12 moves": functools.partial(by_chains, 12),
}


def figures(case: str, seeds: int) -> np.ndarray:
    """The figure and the truth, a row for each seed."""
    normal_envelope()
    with running(None, None, False, True) as run, np.errstate(all="ignore"):
        return np.array([CASES[case](run, np.random.default_rng(seed)) for seed in range(seeds)])


def covers(found: np.ndarray, level: float = 1e-3) -> bool:
    """In 95% of the seeds, within the binomial error."""
    return bool(stats.binom.cdf((found[:, 0] >= found[:, 1]).sum(), len(found), 0.95) > level)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| sampler | true error | median figure | covered | if the figure is halved |\n" + "| --- " * 5 + "|")
    for name in CASES:
        figure, truth = figures(name, int(sys.argv[1]) if sys.argv[1:] else 200).T
        counts = " | ".join(str((each >= truth).sum()) for each in (figure, figure / 2))
        print(f"| {name} | {np.median(truth):.2g} | {np.median(figure):.2g} | {counts} |", flush=True)
