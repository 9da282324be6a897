"""A density that JAX cannot trace. The sampler calls it on blocks of NumPy rows, and compiles nothing for it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxiid.execution import Host, PyTree, Seed
from jaxiid.models.audit import Auditor


class HostDensity(ABC):
    """Of rows of free coordinates. A row at which it raises gets NaN."""

    work: int  # rough nanoseconds for each row
    surcharge: int = 0  # added to that in choosing how far the searches go, since no batch makes a row cheaper
    has_gradient: bool
    raised: bool = False  # whether any NaN so far stood for an error
    fast: bool = False  # whether it is in a mode that rounds in another way
    outputs: PyTree  # the shape and type of each parameter on the natural scale
    auditor: Auditor | None = None

    @abstractmethod
    def values(self, x: Host, far: bool = False) -> Host:
        """It may give up sooner on rows that are `far` from the mass."""

    @abstractmethod
    def scores(self, x: Host, far: bool = False) -> tuple[Host, Host]:
        """The values and the gradients."""

    def far_tops(self, starts: Host, centre: Host, floor: float) -> Host:
        """The peaks above the `floor` that it hides by giving up, as far as these starts lead to them."""
        return starts[:0]

    @abstractmethod
    def natural(self, x: Host, seed: Seed | None) -> Host:
        """For each row: the log-Jacobian that the values include, and the flat outputs. Only draws have a seed."""

    @abstractmethod
    def margins(self, x: Host) -> dict[str, Host]:
        """By parameter, with a row for each point; see `Support.margins`."""

    @abstractmethod
    def replay(self, x: Host) -> None:
        """Call the user's code at one point, and let any error through."""

    def __call__(self, x: jax.Array) -> jax.Array:
        """As a JAX function, for the programs that must hold it: a user's own transport, and older saved samplers."""

        def value(x: jax.Array) -> jax.Array:
            return _called_back(lambda rows: self.values(rows)[:, None], x, 1)[0]

        def with_slope(x: tuple[jax.Array], dx: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
            if not self.has_gradient:
                raise NotImplementedError("This log-density was given no gradient.")
            both = _called_back(lambda rows: np.column_stack(self.scores(rows)), x[0], 1 + x[0].size)
            return both[0], both[1:] @ dx[0]

        function = jax.custom_jvp(value)
        function.defjvp(with_slope)
        return function(x)


def at_finite(function: Callable[[Host], Host], x: Host, width: int) -> Host:
    """`function` of the rows that are finite, and NaN for the others."""
    if len(x) and np.isfinite(x).all():
        return function(x)
    results, wanted = np.full((len(x), width), np.nan), np.isfinite(x).all(axis=1)
    if wanted.any():
        results[wanted] = function(x[wanted])
    return results


def _called_back(function: Callable[[Host], Host], x: jax.Array, width: int) -> jax.Array:
    """Floats cross as pairs of words, since a callback's thread may have JAX's default precision."""

    def on_host(words: Any) -> Host:
        with np.errstate(all="ignore"):
            results = function(np.ascontiguousarray(words).view(float).reshape(-1, words.shape[-2]))
        return np.ascontiguousarray(results).view(np.uint32).reshape(*words.shape[:-2], width, 2)

    shape, words = jax.ShapeDtypeStruct((width, 2), np.uint32), jax.lax.bitcast_convert_type(x, np.uint32)
    return jax.lax.bitcast_convert_type(jax.pure_callback(on_host, shape, words, vmap_method="expand_dims"), float)
