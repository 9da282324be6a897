"""A kink, a ridge or a neck can stop a climb. It is no mode if chains from there soon meet the main mode's."""

import numpy as np

from jaxiid.chains.chains import Chains
from jaxiid.chains.warmup import WarmUp
from jaxiid.endings.coupling.source import unreached
from jaxiid.execution import Host, Rng, Runner
from jaxiid.latent import Piece
from jaxiid.rounds import Latent
from jaxiid.search.laplace import Mode
from jaxiid.transports.low_rank.way import next_window

SOON = (
    100,
    1500,
)  # moves, and gradients. Chains that need more to cross a valley cost more than a fit on each side of it


def _soon(chains: Chains) -> float:
    return min(SOON[0], SOON[1] / chains.settings.gradients)


class Reach:
    """It warms up a mode's chains when it is first asked about that mode."""

    def __init__(self, arrays: list[Host]) -> None:
        self._arrays, self._chains = arrays, dict[Mode, Chains | None]()

    def covers(self, run: Runner, rng: Rng, mode: Mode, piece: Piece, u: Host) -> Host:
        """Which of these base points. Each is tried twice, since a chain may meet a stray from the pool."""
        if mode not in self._chains:
            warm = WarmUp.starting(run, rng, piece)
            while not warm.settled and warm.windows < 8:
                warm = next_window(run, rng, warm, self._arrays)
            chains = warm.finished(run, rng)
            mixed = unreached(run, rng, chains, chains.picked(rng, 32).z, _soon(chains)).mean() < 0.1
            self._chains[mode] = chains if mixed else None
        if (known := self._chains[mode]) is None:
            return np.zeros(len(u), bool)
        z = np.nan_to_num(Latent(run, known.piece).latent_points(u)).clip(-1e6, 1e6)
        return ~np.logical_or(*np.split(unreached(run, rng, known, np.r_[z, z], _soon(known)), 2))
