"""Compile on spare cores what the set-up will soon run, by running a little of it. What comes of that is dropped.

On a GPU a first call is mostly the compiling of some thirty small programs, and few of them depend on what is found.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxiid.chains.gradient_free import rescaled
from jaxiid.chains.warmup import WarmUp
from jaxiid.endings.shells.checks import proposed
from jaxiid.endings.shells.standard import standard_envelope
from jaxiid.execution import Host, Rng, Runner
from jaxiid.latent import Base, Decoder, Piece
from jaxiid.maps import Affine
from jaxiid.maps.affine import DENSE
from jaxiid.rounds import Latent
from jaxiid.rounds.batching import block_rows, chain_rows
from jaxiid.rounds.walk import Points
from jaxiid.search.lbfgs import maximise
from jaxiid.search.variational import mean_field


def rehearse(run: Runner, plain: Base, decoder: Decoder, start: Host) -> None:
    """Code that calls back into Python is not run early."""
    if plain.graph.calls_back or plain.gradient == "numeric":
        return
    run.meanwhile(lambda alone: (Latent.plain(alone, plain).scores(start[None]), decoder.rows(start[None])))
    if not (plain.course.resident and run.threads):
        return
    scales, dense = np.full(plain.dim, 0.01), plain.dim <= DENSE
    piece = Piece(plain, Affine.diagonal(start, scales) if dense else Affine(start, scales))
    z, values = np.zeros((block_rows(plain), plain.dim)), np.zeros(block_rows(plain))
    rounds: list[Callable[[Latent, Rng], Any]] = [
        lambda on, rng: mean_field(on, z[:64], z[:64] + 1, rng, 1, 2),
        lambda on, rng: WarmUp.starting(on.run, rng, piece).finished(on.run, rng),
        lambda on, rng: plain.graph.rounding and plain.density.rounding_error(start, 0.0),
        lambda on, rng: on.values(z),
    ]
    if dense:
        rounds += [
            lambda on, rng: maximise(on, z[: chain_rows(plain)], 1),
            lambda on, rng: proposed(on.run, rng, standard_envelope(on.run, rng, piece, 1.0, 1), 1, 1),
            lambda on, rng: rescaled(on, rng, Points(z, values, values), 0.5),
        ]

    def played(a_round: Callable[[Latent, Rng], Any], alone: Runner) -> None:
        a_round(Latent(alone, piece), np.random.default_rng(0))

    for a_round in rounds:
        run.meanwhile(functools.partial(played, a_round))
