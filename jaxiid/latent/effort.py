"""How far each search and check goes. They go further where evaluations cost next to nothing."""

import functools
from dataclasses import dataclass, field, fields, replace
from typing import Any

from jaxiid.execution.course import Course

# Work is counted in rough nanoseconds of one core. Below CHEAP, a call's overhead is as expensive as a batch of points;
# above EXPENSIVE, evaluations are nearly all of the time.
CHEAP, EXPENSIVE = 10_000, 100_000


def _row(*counts: int) -> Any:
    return field(metadata={"counts": counts})


@dataclass(frozen=True)
class Effort:
    """Each row gives the count for a cheap, a middling and an expensive density."""

    # The search for modes
    start_trials: int = _row(255, 255, 31)  # random points tried when a model has no init
    mode_starts: int = _row(64, 64, 16)  # in each wave
    lbfgs_evaluations: int = _row(200, 120, 60)  # for each of those starts
    false_peaks: int = _row(12, 6, 2)  # converged starts that may prove to be nothing new, before the rest are dropped
    false_slopes: int = _row(3, 2, 1)  # the same for starts that had not converged
    restart_points: int = _row(64, 32, 8)  # high points of an envelope that are searched from
    peak_rounds: int = _row(6, 6, 6)  # of L-BFGS and then rescaling, on the way to one peak
    peak_evaluations: int = _row(100, 100, 100)  # in each
    curvature_rounds: int = _row(7, 5, 2)  # rescalings of the Hessian at a peak
    mass_points: int = _row(256, 128, 64)  # for a mode's rough mass

    # The warm-up, and maps that learn from it
    tmcmc_moves: int = _row(8, 8, 1)  # for each dimension in each recorded state, up to a limit
    examples: int = _row(8192, 4096, 2048)  # new in each round of training a map
    probe_margin: int = _row(4, 8, 20)  # by which a learned map should beat the tolerance; wider where tests are short

    # The shells and their checks
    profile_directions: int = _row(64, 24, 8)  # pairs, over which the radial profile is averaged
    survey_points: int = _row(4096, 1024, 256)  # in each shell
    check_draws: int = _row(48, 12, 6)  # over the tolerance: the draws' worth of proposals in a test
    check_chains: int = _row(24, 8, 6)  # likewise, the chains that set out from those draws

    # Mass outside
    prior_points: int = _row(256, 64, 16)
    probe_points: int = _row(256, 128, 32)  # that weigh one normal
    probed_normals: int = _row(8, 4, 2)  # of each kind, that set out to look for mass
    tail_probes: int = _row(512, 256, 128)  # widened points at which a finished map is tried

    # Diagnosis
    wall_probes: int = _row(16384, 4096, 512)  # behind all the walls together
    hole_probes: int = _row(16384, 4096, 1024)  # between draws, for NaN
    rounding_points: int = _row(256, 128, 48)
    audit_work: int = _row(*[2 * 10**7] * 3)  # for the points of one audit, so that no user notices it


_COLUMNS = [Effort(**{row.name: row.metadata["counts"][n] for row in fields(Effort)}) for n in range(3)]


def effort_for(work: float, course: Course) -> Effort:
    return _column((work >= CHEAP) + (work >= EXPENSIVE), course)


@functools.cache
def _column(number: int, course: Course) -> Effort:
    if course.slots:  # the least of everything
        return replace(_COLUMNS[-1], probed_normals=1, rounding_points=8, audit_work=0)
    if course.resident:  # the first wave of climbs fills the lanes, with room for the starts that are given
        return replace(_COLUMNS[number], mode_starts=max(course.chains - 64, _COLUMNS[number].mode_starts))
    return _COLUMNS[number]
