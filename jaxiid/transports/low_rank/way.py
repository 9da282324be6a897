"""The low-rank map, fitted afresh after each window of a warm-up."""

import numpy as np

from jaxiid.chains.warmup import ARRIVAL, Examples, WarmUp
from jaxiid.execution import Host, Rng, Runner
from jaxiid.latent import leap_work
from jaxiid.maps import Identity, Transport
from jaxiid.transports.low_rank.fit import fit_low_rank


def refit_work(dim: int) -> float:
    return 1e7 + 300 * min(2048 * dim, 2**22) + 3 * min(dim, 640) ** 3


def next_window(run: Runner, rng: Rng, warm: WarmUp, arrays: list[Host]) -> WarmUp:
    """`arrays` are masks of the coordinates that the user named together."""
    piece = warm.chains.piece
    groups = sum((n * mask for n, mask in enumerate(arrays, start=1)), np.zeros(piece.base.dim, int))

    def refit(examples: Examples) -> Transport:
        run.charge(0, refit_work(piece.base.dim))
        work = leap_work(piece.through(Identity()))
        new = fit_low_rank(run, examples.points, examples.scores, groups, work, warm.windows >= ARRIVAL)
        return min([new, piece.transport], key=lambda each: _misfit(each, examples)) if warm.arrived else new

    return warm.window(run, rng, "hmc", refit)


def _misfit(transport: Transport, examples: Examples) -> float:
    """Fisher's divergence from a normal. The fit discounts outliers, but those are where chains would stick."""
    z = transport.pull_back(examples.points)[0]
    return float(np.nan_to_num((transport.on_host(z, None).pull(examples.scores) + z) ** 2, nan=np.inf).sum())
