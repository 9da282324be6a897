"""A kink, a ridge or a neck can stop a climb. It is no mode if chains from there soon meet the main mode's."""

import numpy as np

from jaxiid.chains.chains import Chains
from jaxiid.chains.warmup import WarmUp
from jaxiid.endings.coupling.source import meeting_times, unreached
from jaxiid.execution import Host, Rng, Runner
from jaxiid.latent import Piece
from jaxiid.rounds import Latent
from jaxiid.search.laplace import Mode
from jaxiid.search.outside import uncovered_at
from jaxiid.transports.low_rank.way import next_window

SOON = 150  # moves. Chains that need more to cross a valley cost more than a fit on each side of it


class Reach:
    """It warms up a mode's chains when it is first asked about that mode."""

    def __init__(self, arrays: list[Host]) -> None:
        self._arrays, self._warmed = arrays, dict[Mode, tuple[Chains, float]]()

    def covers(self, run: Runner, rng: Rng, mode: Mode, piece: Piece, u: Host) -> Host:
        """Which of these base points. Each is tried twice, since a chain may meet a stray from the pool."""
        if mode not in self._warmed:
            warm = WarmUp.starting(run, rng, piece)
            while not warm.settled and warm.windows < 8:
                warm = next_window(run, rng, warm, self._arrays)
            chains = warm.finished(run, rng)
            times = meeting_times(run, rng, chains, chains.picked(rng, 32).z, SOON)
            self._warmed[mode] = chains, np.quantile(times, 0.85)
        chains, usual = self._warmed[mode]
        if usual > SOON:  # the pool itself may lie in several modes
            return np.zeros(len(u), bool)

        def apart(z: Host, *_: Host) -> Host:
            return np.logical_or(*np.split(unreached(run, rng, chains, np.r_[z, z], 4 * usual), 2))

        return uncovered_at(Latent(run, chains.piece), apart, u, np.ones(len(u))) == 0
