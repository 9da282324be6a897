"""A log-density written with NumPy or SciPy."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxiid.execution import Host, Seed
from jaxiid.models.fixed import hide_fixed, show_fixed
from jaxiid.models.host import HostDensity, at_finite
from jaxiid.models.layout import Layout

# Rough nanoseconds for each point. Nothing shows what the function does, and no choice may depend on the clock.
WORK, VECTORIZED_WORK = 100_000, 10_000


@dataclass(frozen=True)
class NumpyDensity:
    logdensity: Callable[..., Any]
    gradient: Callable[..., Any] | None
    vectorized: bool
    float64: bool = field(default=True, repr=False)  # as NumPy is, whatever JAX's setting


def from_numpy(
    logdensity: Callable[..., Any], gradient: Callable[..., Any] | None = None, vectorized: bool = False
) -> NumpyDensity:
    """Wrap a log-density that JAX cannot trace, to pass to `sample`, `fit` or `load` with an `init`.

    Args:
        logdensity: Takes NumPy arrays shaped like `init`, and then `args` as they are. It may return -inf.
        gradient: Takes the same, and returns the gradient, shaped like `init`.
        vectorized: Whether both take many points at once, along a leading axis.
    """
    if not callable(logdensity) or not (gradient is None or callable(gradient)):
        raise TypeError(
            f"from_numpy takes a function, and optionally its gradient, not {logdensity!r} and {gradient!r}."
        )
    if not isinstance(vectorized, bool | np.bool_):
        raise TypeError(f"vectorized must be True or False, not {vectorized!r}.")
    return NumpyDensity(logdensity, gradient, bool(vectorized))


class Bridge(HostDensity):
    """The density with its `args` and its constraints."""

    def __init__(self, density: NumpyDensity, args: tuple[Any, ...], layout: Layout) -> None:
        self._density, self._args, self._layout = density, args, layout
        self._edges = np.cumsum([0, *map(math.prod, layout.shapes)]).tolist()
        self.work, self.has_gradient = VECTORIZED_WORK if density.vectorized else WORK, density.gradient is not None
        self.outputs = layout.treedef.unflatten(jax.ShapeDtypeStruct(shape, float) for shape in layout.shapes)

    def values(self, x: Host, far: bool = False) -> Host:
        rows, log_det, _ = self._layout.on_host(x)
        return self._each(self._values, rows, 1)[:, 0] + log_det

    def scores(self, x: Host, far: bool = False) -> tuple[Host, Host]:
        rows, log_det, pull = self._layout.on_host(x)
        return self._each(self._values, rows, 1)[:, 0] + log_det, pull(self._each(self._gradients, rows, rows.shape[1]))

    def natural(self, x: Host, seed: Seed | None) -> Host:
        rows, log_det, _ = self._layout.on_host(x)
        return np.column_stack([log_det, rows])

    def replay(self, x: Host) -> None:
        (row,) = self._layout.on_host(x[None]).x
        for function in (self._values, self._gradients)[: 1 + self.has_gradient]:
            function(np.array([row, row]) if self._density.vectorized else row)

    def _leaves(self, x: Host) -> list[Host]:
        parts = zip(self._edges, self._edges[1:], self._layout.shapes, strict=False)
        return [x[..., start:end].reshape(x.shape[:-1] + shape) for start, end, shape in parts]

    def margins(self, x: Host) -> dict[str, Host]:
        layout = self._layout
        leaves = zip(layout.names, layout.supports, self._leaves(layout.on_host(x).x), strict=True)
        return {name: some.reshape(len(x), -1) for name, s, leaf in leaves if (some := s.margins(leaf)).size}

    def _each(self, function: Callable[[Host], Host], rows: Host, width: int) -> Host:
        def some(rows: Host) -> Host:
            """An error spoils a whole call, so the rows are halved until it stands alone."""
            try:
                return function(rows if self._density.vectorized else rows[0]).reshape(-1, width)
            except Exception:
                self.raised = True
            halves = np.array_split(rows, 2)
            return np.concatenate([*map(some, halves)]) if len(rows) > 1 else np.full((1, width), np.nan)

        call = some if self._density.vectorized else lambda x: np.concatenate([*map(some, x[:, None])])
        return at_finite(call, rows, width)

    def _call(self, function: Any, x: Host) -> Any:
        point = self._layout.treedef.unflatten(leaf[()] for leaf in self._leaves(x.copy()))
        return function(show_fixed(point), *self._args)

    def _values(self, x: Host) -> Host:
        value = np.asarray(self._call(self._density.logdensity, x))
        if value.dtype.kind not in "fiu" or value.size != x.size // x.shape[-1]:
            wanted = "one real number for each point" if self._density.vectorized else "one real scalar"
            raise ValueError(f"The log-density must return {wanted}, but it returned {value!r}.")
        return value.astype(float)

    def _gradients(self, x: Host) -> Host:
        leaves = self._layout.treedef.flatten_up_to(hide_fixed(self._call(self._density.gradient, x)))
        flat = np.concatenate([np.reshape(leaf, (*x.shape[:-1], -1)) for leaf in leaves], axis=-1, dtype=float)
        if flat.shape != x.shape:
            raise ValueError(
                f"The gradient must be shaped like init, with {x.shape[-1]} numbers, not {flat.shape[-1]}."
            )
        return flat
