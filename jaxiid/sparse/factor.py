"""Factor many sparse precisions of one pattern at once, as L D Lᵀ.

Variables that do not touch are eliminated together, level by level. That serves blocks, trees, bands and maps alike.
What is left when the rest has filled in, the root, is dense. Points lie in columns, so each index moves a whole
row. The arrays may be NumPy's or JAX's.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxiid.execution import STATIC, Array, Host, Node, module_of
from jaxiid.sparse import kernels
from jaxiid.sparse.kernels import positive

STEP_WORK = 15_000  # rough nanoseconds of one step on the host, however few the points


class Factor(NamedTuple):
    lower: Any  # (entries of L, points)
    root: Any  # (points, root, root)
    steepness: Any  # the inverse deviation of each, given those after it
    log_det: Any  # of R, where R Rᵀ is the inverse of the precision
    resolution: Any  # the least ratio of a pivot to its diagonal entry; near the precision of floats, it is noise


@dataclass(frozen=True, eq=False)
class Elimination(Node):
    """The order of work, from `ordering.py`. Slots hold the sparse diagonal, then L, then the root."""

    rows: Array  # of the precision's entries on and below the diagonal, which comes first
    columns: Array
    sources: Array  # the entry that fills each slot; one past the last stands for zero
    parents: Array  # the column of each entry of L
    updates: Array  # (steps, 4, width): the slots of target −= left × right / pivot
    sweeps: Array  # (steps, 3, width): an entry of L, its row and its column
    sparse: int = field(metadata=STATIC)
    root: int = field(metadata=STATIC)
    border: Array | None = None  # (sparse, root): entries of L, where one product stands for the root's updates

    @property
    def size(self) -> int:
        return self.sparse + self.root

    @property
    def work(self) -> int:
        dense = self.root**3 // 8 + 4000 * (self.root > 0)
        dense += 0 if self.border is None else self.border.size * (2 + self.root // 8)
        return self.updates.size + 3 * self.sweeps.size + 4 * self.sources.size + dense

    def work_on_host(self, points: int) -> float:
        """Of one factorisation and its sweeps. A long band has many steps, and each is a few NumPy calls."""
        return points * self.work + STEP_WORK * (len(self.updates) + 2 * len(self.sweeps))

    def factor(self, entries: Any) -> Factor:
        """Any entries give a valid factor: curvature of the wrong sign is turned round."""

        def update(slots: Any, _: Any, left: Any, right: Any, pivot: Any) -> Any:
            return slots[left] * (slots[right] / positive(slots[: self.sparse])[pivot])

        xp = module_of(entries)
        slots = self._in_turn("factor", xp.concatenate([entries, xp.zeros_like(entries[:1])])[self.sources], update)
        pivots, lower, root = xp.split(slots, [self.sparse, self.sparse + len(self.parents)])
        squares = pivots = positive(pivots)
        lower = lower / pivots[self.parents] if len(self.parents) else lower
        if self.root:
            root = root.T.reshape(-1, self.root, self.root)
            if self.border is not None:
                border = xp.concatenate([lower, xp.zeros_like(lower[:1])]).T[:, self.border]
                root = root - border.swapaxes(1, 2) @ (border * pivots.T[..., None])
            root = kernels.choleskys(root)
            squares = xp.concatenate([pivots, xp.diagonal(root, axis1=1, axis2=2).T ** 2])
        resolution = (squares / abs(entries[: self.size])).min(axis=0)
        log_det = -xp.log(squares).sum(axis=0) / 2
        return Factor(lower, root if self.root else root.T, xp.sqrt(squares), log_det, resolution)

    def whiten(self, factor: Factor, slopes: Any) -> Any:
        """Rᵀ slopes."""
        swept = self._in_turn("whiten", slopes.copy(), lambda b, entry, _, column: factor.lower[entry] * b[column])
        return self._scaled(factor, swept, transposed=False)

    def colour(self, factor: Factor, y: Any) -> Any:
        """R y."""
        scaled = self._scaled(factor, y, transposed=True)
        return self._in_turn("colour", scaled, lambda x, entry, row, _: factor.lower[entry] * x[row])

    def uncolour(self, factor: Factor, x: Host) -> Host:
        """R⁻¹ x, on the host."""
        swept = self._in_turn("colour", x.copy(), lambda _, entry, row, __: -factor.lower[entry] * x[row])
        head, root = swept[: self.sparse] * factor.steepness[: self.sparse], swept[self.sparse :]
        return np.r_[head, (root.T[:, None] @ np.tril(factor.root))[:, 0].T] if self.root else head

    def _scaled(self, factor: Factor, x: Any, transposed: bool) -> Any:
        xp = module_of(x)
        head = x[: self.sparse] / factor.steepness[: self.sparse]
        if not self.root:
            return head
        return xp.concatenate([head, kernels.triangular_solves(factor.root, x[self.sparse :], transposed)])

    @property
    def _steps(self) -> dict[str, tuple[Array, int]]:
        """Of each pass, and which of their rows holds the places that it writes to."""
        return {"factor": (self.updates, 0), "whiten": (self.sweeps, 1), "colour": (self.sweeps[::-1], 2)}

    @cached_property
    def _host_steps(self) -> dict[str, list[kernels.HostStep]]:
        return {name: kernels.host_steps(*steps) for name, steps in self._steps.items()}

    def _in_turn(self, name: str, state: Any, amounts: Callable[..., Any]) -> Any:
        if isinstance(state, np.ndarray):
            return kernels.subtract_on_host(state, self._host_steps[name], amounts)
        return kernels.subtract_on_device(state, *self._steps[name], amounts)
