"""PyMC's own density, by PyTensor's Python back end, which needs no compiler."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxiid.execution import Host
from jaxiid.models.audit import Auditor, agree, difference
from jaxiid.models.packaged import Split, Values


class PymcAuditor(Auditor):
    """`terms` are the log-densities of the variables, by name, and `ours` gives jaxiid's own at free values."""

    work = 3e6  # Python takes microseconds for each operation

    def __init__(
        self,
        compiled: Callable[[list[Any]], Any],
        terms: Values,
        ours: Callable[[Values], Values],
        split: Split,
        data: Values,
    ) -> None:
        self._compiled, self._terms, self._ours, self._split, self.data = compiled, terms, ours, split, data
        self._all = compiled(list(terms.values()))
        self._lock = threading.Lock()  # a PyTensor function keeps its inputs in itself

    def fault(self, x: Host, value: float) -> str | None:
        free, log_det = self._split(np.asarray(x, float))
        free = {name: np.asarray(part) for name, part in (free | self.data).items()}
        try:
            with self._lock:
                theirs = dict(zip(self._terms, self._all(**free), strict=True))
        except Exception as error:
            names = [name for name, term in self._terms.items() if self._raises(term, free)]
            return (
                f"PyMC itself fails on {', '.join(map(repr, names))}, with {type(error).__name__}: "
                f"{str(error).splitlines()[0]}. If that is an index, check that your codes count from 0."
            )
        if agree(value, total := float(sum(theirs.values()) + log_det)):
            return None
        ours = self._ours(free)
        return difference(
            "PyMC", [name for name in theirs if not agree(ours[name], theirs[name])] or theirs, value, total
        )

    def _raises(self, term: Any, free: Values) -> bool:
        try:
            self._compiled([term])(**free)
        except Exception:
            return True
        return False
