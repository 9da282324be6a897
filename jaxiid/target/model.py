"""A log-density, its parameters and its data, checked and traced."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.node import Host, PyTree, precision
from jaxiid.target.graph import Traced, trace
from jaxiid.target.layout import Layout, entry_names, leaf_name


@dataclass(frozen=True)
class Packaged:
    """A model that brings its own start and its own map to the natural scale, as `from_numpyro` makes."""

    logdensity: Callable[[PyTree], Any] = field(repr=False)
    init: PyTree
    constrain: Callable[[PyTree], tuple[PyTree, Any]] = field(repr=False)  # the parameters, and the log-Jacobian
    unconstrain: Callable[[PyTree], PyTree] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Model:
    """`density` takes the free coordinates, and includes the Jacobian of any constraints."""

    layout: Layout
    density: Traced
    natural: Traced | None  # free coordinates -> the log-Jacobian, then the parameters; None if they are the same
    outputs: PyTree  # the shape and type of each parameter on the natural scale

    @property
    def dim(self) -> int:
        return self.layout.dim

    @property
    def output_size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.outputs))

    @property
    def output_names(self) -> list[str]:
        leaves = jax.tree.leaves_with_path(self.outputs)
        return [entry for path, leaf in leaves for entry in entry_names(leaf_name(path), leaf.shape)]

    @property
    def continuous_outputs(self) -> Host:
        """Which outputs must change when the free coordinates do. A deterministic site may well be constant."""
        leaves = jax.tree.leaves_with_path(self.outputs)
        return np.concatenate([np.full(leaf.size, leaf_name(path) in self.layout.names) for path, leaf in leaves])

    def unpack(self, rows: Host) -> PyTree:
        """Flat parameters on the natural scale as a pytree, without a copy."""
        leaves, treedef = jax.tree.flatten(self.outputs)
        parts = np.split(rows, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=-1)
        shaped = (part.reshape(rows.shape[:-1] + leaf.shape) for part, leaf in zip(parts, leaves, strict=True))
        return jax.tree.unflatten(
            treedef,
            (
                part if leaf.dtype.kind == "f" else part.astype(leaf.dtype)
                for part, leaf in zip(shaped, leaves, strict=True)
            ),
        )


def build_model(logdensity: Any, layout: Layout, args: tuple[Any, ...]) -> Model:
    packaged = isinstance(logdensity, Packaged)
    function = logdensity.logdensity if packaged else logdensity
    if not callable(function):
        raise TypeError(f"logdensity must be a function of the parameters, not {logdensity!r}.")

    def density(convert: Callable[[Any], Any]) -> Callable[[jax.Array], jax.Array]:
        def flat(x: jax.Array) -> jax.Array:
            parameters, log_det = layout.constrain(x)
            value = _scalar(function(parameters, *jax.tree.map(convert, args)))
            return value + log_det if layout.constrained else value

        return flat

    try:
        traced = trace(density(_as_data), layout.dim, "The log-density")
    except TypeError:
        if not any(type(leaf) in (int, float) or hasattr(leaf, "__array__") for leaf in jax.tree.leaves(args)):
            raise
        # Some of args may set a shape or a branch, and so belong to the code.
        traced = trace(density(lambda leaf: leaf), layout.dim, "The log-density")

    def constrain(x: jax.Array) -> tuple[PyTree, Any]:
        return logdensity.constrain(layout.split(x)) if packaged else layout.constrain(x)

    def natural(x: jax.Array) -> jax.Array:
        parameters, log_det = constrain(x)
        return jnp.concatenate([jnp.ravel(a).astype(x.dtype) for a in (log_det, *jax.tree.leaves(parameters))])

    outputs = jax.eval_shape(constrain, jax.ShapeDtypeStruct((layout.dim,), precision()))[0]
    needed = packaged or layout.constrained
    return Model(layout, traced, trace(natural, layout.dim, "The model") if needed else None, outputs)


def _as_data(leaf: Any) -> Any:
    """Numbers become traced data. Anything else, such as a string or a flag, reaches the function as it is."""
    if type(leaf) in (int, float):
        # Scalars are written into the code, so pass it as an array of one.
        return jnp.asarray(np.array([leaf]))[0]
    if isinstance(leaf, np.ndarray | np.generic | jax.Array) or (hasattr(leaf, "to_numpy") and leaf.ndim == 1):
        if isinstance(leaf, jax.Array) and leaf.ndim:
            return leaf
        if (array := np.asarray(leaf)).dtype.kind in "biufc":
            return jnp.asarray(array) if array.ndim else jnp.asarray(array[None])[0]
    return leaf


def _scalar(value: Any) -> jax.Array:
    if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float):
        kind = "None. Is a `return` missing?" if value is None else f"a {type(value).__name__}."
        raise TypeError(f"The log-density must return one real scalar, but it returned {kind}")
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"The log-density must return a scalar, but it returned shape {value.shape}. Sum the terms with jnp.sum."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating) and not jnp.issubdtype(value.dtype, jnp.integer):
        raise TypeError(f"The log-density must return a real scalar, but it returned the type {value.dtype}.")
    return value.reshape(()).astype(precision())
