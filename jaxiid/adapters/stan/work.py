"""Rough nanoseconds of a Stan program's gradient, from its text and sizes, since no choice may depend on the clock.

Long loops and dense factorisations do not show in it, so it may be ten times too low.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from jaxiid.adapters.stan.source import Program
from jaxiid.execution import Host

LEAST, PARAMETER, SOLVER = 3000, 30, 100_000
DATUM, MIXED_DATUM = 8, 100  # a sum over labels takes each datum on its own, and once for each label
MATRIX_SPEED, COLLAPSED_SPEED = 10, 16  # of an entry in a product, and of rows that the fast mode has collapsed


def data_size(program: Program, data: Mapping[str, Host]) -> int:
    matrices = {each.name for each in program.declared("data") if each.kind == "matrix"}
    return sum(array.size // (MATRIX_SPEED if name in matrices else 1) for name, array in data.items())


class Work(NamedTuple):
    fixed: int
    rows: int

    @classmethod
    def of(cls, program: Program | None, size: int, dim: int) -> "Work":
        code = program.up_to("model").text if program and "model" in program.blocks else ""
        solves = bool(re.search(r"\b(integrate_|ode_|dae|solve_|algebra_)\w*\s*\(", code))
        mixes = re.search(r"\b(log_sum_exp|log_mix|hmm_marginal)\s*\(", code)
        return cls(LEAST + PARAMETER * dim + SOLVER * solves, size * (MIXED_DATUM if mixes else DATUM))

    def of_gradient(self, collapsed: bool) -> int:
        return self.fixed + self.rows // (COLLAPSED_SPEED if collapsed else 1)
