"""Far from the mass, a loop or a solver gets few steps. So a few climbs with many more look for a mode out there."""

from collections.abc import Callable

import numpy as np

from jaxiid.execution import Host, SamplingError
from jaxiid.search.lbfgs import maximise

CLIMBS = 6
PATIENCE = 48  # evaluations with many steps, of which one that runs out of them counts as eight

Limited = Callable[[Host], tuple[Host, Host]]  # rows of a value and its gradient, and a mask of those that ran out


class _Patient:
    """The density, for one climb at a time. It is level wherever the ordinary search goes, so a climb ends there."""

    def __init__(self, short: Limited, long: Limited) -> None:
        self._short, self._long, self.left, self.stopped = short, long, PATIENCE, False

    def scores(self, x: Host) -> tuple[Host, Host]:
        both, (cut,) = self._short(x)
        if cut and self.left > 0:
            both, (ran_out,) = self._long(x)
            self.left, self.stopped = self.left - (8 if ran_out else 1), ran_out
        return np.nan_to_num(both[:, 0], nan=-np.inf, neginf=-np.inf), cut * np.nan_to_num(both[:, 1:])


def hidden_tops(short: Limited, long: Limited, starts: Host, centre: Host, floor: float) -> Host:
    """Those above the `floor` that only the long limit reaches. The most promising `starts` come first."""
    patient, cut, tops = _Patient(short, long), starts[short(starts)[1]], []
    for start in cut[np.unique(np.geomspace(1, len(cut), CLIMBS).astype(int) - 1)] if len(cut) else ():
        (top,), (height,), (slope,), *_ = maximise(patient, start[None], 30, 0.01)
        if height > -np.inf and short(top[None])[1][0]:
            if patient.stopped and height <= floor < height + slope @ (top - centre):
                raise SamplingError(
                    f"The log-density is still rising where a loop or a solver takes too many steps to follow it, at "
                    f"the unconstrained point {top[:6].round(2)}, so a mode may lie there. Bound the parameters, or "
                    "rewrite the loop."
                )
            tops += [top] * bool(height > floor)
    return np.reshape(tops, (-1, len(centre)))
