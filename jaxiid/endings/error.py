"""The error of a draw: one sum of named terms, each a 95% upper limit from points that chose nothing.

docs/report.md gives the formula, and what each term assumes.
"""

from collections.abc import Iterable, Mapping

import numpy as np
from scipy import special

from jaxiid.execution import Host

LEVEL = 0.05
BET = 0.8  # the share of its capital that a betting bound stakes; see `upper_mean`
LEAST_ROOM, MOST_ROOM = 0.04, 0.75  # of the tolerance: what any test leaves for the mass outside, and a longer one may
SLOWEST = 16  # pairs, whose rate of meeting stands for that of slower ones, to within a quarter

TERMS = {
    "envelope": "mass above the envelope, as proposals measure it",
    "beyond": "mass far above the envelope, as chains from the draws measure it",
    "meetings": "chains that have not forgotten their starts",
    "outside": "mass that was found where the draws do not go",
    "weights": "the estimated weights of the modes",
    "masses": "the estimated masses of the shells",
    "rounding": "rounding",
}


def total(terms: Mapping[str, float]) -> float:
    whole = sum(terms.values())
    return whole if whole < 1 else 1.0  # NaN too


def mixed(weights: Host, parts: Iterable[Mapping[str, float]]) -> dict[str, float]:
    """The terms of a mixture, from those of its modes."""
    terms: dict[str, float] = {}
    for weight, part in zip(weights.tolist(), parts, strict=True):
        terms |= {name: terms.get(name, 0.0) + weight * term for name, term in part.items()}
    return terms


def _level(tries: int) -> float:
    """It is divided among the tries at a test, so that the limit holds for whichever passes."""
    return LEVEL * (0.85 if tries == 1 else 0.2 / 4 ** (tries - 2) / 2)


def upper_mean(mean: float, variance: float, unit: float, tries: int = 1) -> float:
    """Of terms that are never negative, given their mean, its variance, and the weight of one term, such as 1 / n.

    For terms up to 1 it is a betting bound, which holds whenever the sample is stopped. Larger terms, or many, make it
    about four standard errors.
    """
    surprise = -np.log(_level(tries)) / BET
    few = variance <= surprise * unit**2
    return float(mean + (surprise * unit + variance / unit if few else 2 * np.sqrt(surprise * variance)))


def upper_chance(count: int, trials: int, level: float = LEVEL) -> float:
    """Clopper and Pearson's."""
    return float(special.betaincinv(count + 1, trials - count, 1 - level)) if count < trials else 1.0


def pairs_needed(chance: float, failed: int = 0) -> int:
    """For the limit to come to this if none is late, after so many tests have `failed`."""
    return int(np.log(_level(failed + 1)) / np.log1p(-chance)) + 1


def lingering(times: Host, patience: int, past: int) -> float:
    """The mean number of further moves that a slow pair takes to meet. A time over `patience` is one that never did."""
    cut = min(past, int(np.sort(times)[-min(SLOWEST + 1, len(times))]), patience - 1)
    slow = times[times > cut]
    return float((np.minimum(slow, patience) - cut).sum() / max((slow <= patience).sum(), 1e-9))


def unmet(times: Host, patience: int, lead: int, shown: int, length: int, tries: int) -> float:
    """The error of a chain of `length` moves, from pairs whose leaders had a start of `lead` moves.

    It is at most the sum, over j from 0, of the chance that a pair is apart after length + j lead moves (Biswas, Jacob
    and Vanetti, 2019). That chance is bounded at `shown` moves, and falls from there at the slowest pairs' rate.
    """
    scale = lingering(times, patience, shown) + 1e-9
    later = np.exp((shown - length) / scale) / -np.expm1(-lead / scale)
    return min(1.0, upper_chance(int((times > shown).sum()), len(times), _level(tries)) * max(1.0, float(later)))


def weights_error(shares: Host, errors: Host) -> float:
    """The total variation, at two standard errors, of picking among parts by log masses that have these errors."""
    return float(share_errors(shares, errors).sum())


def share_errors(shares: Host, errors: Host) -> Host:
    """The standard error of each share."""
    spreads = np.minimum(np.nan_to_num(shares * errors), 1.0)
    return np.sqrt(((1 - shares) * spreads) ** 2 + shares**2 * np.maximum(spreads @ spreads - spreads**2, 0))
