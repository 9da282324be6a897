"""Pairs say nothing of a tail that none of them enters. So it is weighed along lines, and chains set out from it."""

from collections.abc import Iterator

import numpy as np
from scipy.special import softmax

from jaxiid.endings.coupling.source import Coupled, unreached
from jaxiid.execution import Host, Rng, Runner
from jaxiid.rounds import Latent
from jaxiid.search.outside import Lead

LINES = 128  # of each kind, through typical points
PLACES = np.linspace(-18, 18, 73)  # on each: the arcsinh of a step, so that they reach 30 million deviations
CHAINS = 64


def tail_leads(run: Runner, rng: Rng, source: Coupled, tolerance: float) -> Iterator[Lead]:
    """The outermost mass along the axes, and along the radius, as far as chains from there are not soon met."""
    latent = Latent(run, source.piece)
    for z, log_widths, reach, scale in _lines(rng, source.typical):
        shares = scale * np.nan_to_num(softmax(latent.values(z) + log_widths, axis=1)).ravel()
        order, z = np.argsort(-reach.ravel()), z.reshape(-1, latent.dim)
        totals = np.cumsum(shares[order])
        for mass in 4 * tolerance * 8.0 ** np.arange(4):  # further in for as long as much of it is lost
            starts = z[order[np.searchsorted(totals, min(mass, totals[-1]) * (np.arange(CHAINS) + 0.5) / CHAINS)]]
            # The pairs have already counted the places that chains leave within about one length.
            lost = unreached(run, rng, source.chains, starts, 2 * source.meetings.length)
            if lost.mean() < 0.5 or mass > 0.1:
                break
        if lost.any():
            yield Lead(latent.base_points(starts), lost * min(mass, 1.0) / CHAINS, hill=False, tail=True)


def _lines(rng: Rng, typical: Host) -> Iterator[tuple[Host, Host, Host, float]]:
    """Points on lines, the logs of the widths that they stand for, how far out they lie, and the weight of a line."""
    dim, count = typical.shape[1], min(LINES, 2**22 // (len(PLACES) * typical.shape[1]) + 1)
    axes = np.resize(np.argsort(-abs(typical).max(axis=0)), count)  # a heavy tail shows in the bulk too
    through, lines = typical[rng.integers(len(typical), size=count), None], np.arange(count)
    z = np.repeat(through, len(PLACES), axis=1)
    z[lines, :, axes] += np.sinh(PLACES)
    yield z, np.log(np.cosh(PLACES)), abs(z[lines, :, axes]), min(dim / count, 1.0)
    logs = np.minimum(np.sinh(PLACES / 3) / dim**0.5, 20)
    z = through[:16] * np.exp(logs)[:, None]
    yield z, dim * logs + np.log(np.gradient(logs)), np.linalg.norm(z, axis=2), 1 / len(z)
