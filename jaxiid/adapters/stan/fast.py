"""stanli's fast mode, which collapses repeated rows. It serves for as long as it agrees with the plain mode."""

import ctypes
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxiid.adapters.stan.runtime import addresses, stanli
from jaxiid.execution import Host


class Fast:
    """Sums of squares that are made once can cancel, and most where the density is highest. So the `plain` values are
    compared at every point that stands well above all before it."""

    def __init__(self, build: Callable[[], Any], plain: Callable[[Host], Host]) -> None:
        self._build, self._plain, self._record = build, plain, -np.inf
        self._idle = [build()]  # threads cannot share one
        self._call = stanli()._lib["stanli_grad"]
        self._call.argtypes = [ctypes.c_void_p] * 4
        self.agrees = True

    def scores(self, x: Host) -> Host:
        """A value and a gradient in each row. NaN is for the plain mode to settle, since only that gives messages."""
        try:
            model = self._idle.pop()
        except IndexError:
            model = self._build()
        both = np.empty((len(x), 1 + x.shape[1]))
        values = addresses(both)
        gradients = range(values.start + both.itemsize, values.stop, values.step)
        failed = list(map(self._call, itertools.repeat(model._m), addresses(x), values, gradients))
        self._idle.append(model)
        if any(failed):
            both[np.flatnonzero(failed)] = np.nan
        if (height := both[top := np.fmax(both[:, 0], -np.inf).argmax(), 0]) > self._record + 1:
            self._record = height
            self.agrees &= bool(np.isclose(height, self._plain(x[top : top + 1])[0], rtol=1e-11, atol=1e-6))
        return both if self.agrees else np.full_like(both, np.nan)
