"""A log-density, its parameters and its data, checked and traced."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution.compilation import compiled
from jaxiid.execution.node import Host, PyTree, precision
from jaxiid.models.graph import Traced, trace
from jaxiid.models.identity import digest
from jaxiid.models.layout import Layout, entry_names, leaf_name


class Natural(NamedTuple):
    """One point on the user's scale."""

    parameters: PyTree
    log_det: Any
    margins: dict[str, Any]  # by name; see `Support.margins`


@dataclass(frozen=True)
class Packaged:
    """A model that brings its own start and its own map to the natural scale, as `from_numpyro` makes."""

    logdensity: Callable[[PyTree], Any] = field(repr=False)
    init: PyTree
    constrain: Callable[[PyTree], Natural] = field(repr=False)
    unconstrain: Callable[[PyTree], PyTree] = field(repr=False)
    prior: Callable[[jax.Array], PyTree] | None = field(
        default=None, repr=False
    )  # from a key for each leaf to one free point
    clipped: "Packaged | None" = field(default=None, repr=False)  # with the bijections that format 1 was fitted to


@dataclass(frozen=True, eq=False)
class Model:
    """`density` takes the free coordinates, and includes the Jacobian of any constraints."""

    layout: Layout
    density: Traced
    natural: Traced | None  # free coordinates -> the log-Jacobian, parameters and margins; None if there is no map
    outputs: PyTree  # the shape and type of each parameter on the natural scale
    margin_names: list[str]  # the parameter that each margin belongs to
    precise: Traced | None  # in float32, the density in float64, if it can be traced so
    prior: Callable[[jax.Array], PyTree] | None

    def digest(self, *given: Any) -> str:
        """Of the code, the data and whatever else the user gave."""
        return digest(self.density.graph.jaxpr, self.density.data, given)

    def prior_points(self, seed: int, count: int) -> Host:
        """Rows of free coordinates, none if the model has no prior."""
        if self.prior is None:
            return np.zeros((0, self.dim))

        def flat(words: jax.Array) -> jax.Array:
            assert self.prior
            leaves = jax.tree.leaves(self.prior(jax.random.wrap_key_data(words, impl="unsafe_rbg")))
            return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])

        call, rng = compiled(flat, light=True, keep=False), np.random.default_rng(seed)
        points = np.array(
            [call(words) for words in rng.integers(2**32, size=(count, len(self.layout.names), 4), dtype=np.uint32)],
            float,
        )
        return points[np.isfinite(points).all(axis=1)]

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

    def outputs_named(self, names: Iterable[str]) -> Host:
        """A mask of the outputs that are entries of these parameters."""
        leaves, wanted = jax.tree.leaves_with_path(self.outputs), set(names)
        return np.concatenate([np.full(leaf.size, leaf_name(path) in wanted) for path, leaf in leaves])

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

    def traced() -> Traced:
        try:
            return trace(density(_as_data), layout.dim, "The log-density")
        except TypeError:
            if not any(type(leaf) in (int, float) or hasattr(leaf, "__array__") for leaf in jax.tree.leaves(args)):
                raise
            # Some of args may set a shape or a branch, and so belong to the code.
            return trace(density(lambda leaf: leaf), layout.dim, "The log-density")

    def constrain(x: jax.Array) -> Natural:
        if packaged:
            return logdensity.constrain(layout.split(x))
        parameters, log_det = layout.constrain(x)
        return Natural(parameters, log_det, layout.margins(parameters))

    shapes: list[Natural] = []

    def natural(x: jax.Array) -> jax.Array:
        parameters, log_det, margins = point = constrain(x)
        shapes.append(jax.tree.map(lambda a: jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a)), point))
        return jnp.concatenate([jnp.ravel(a).astype(x.dtype) for a in jax.tree.leaves((log_det, parameters, margins))])

    coarse, to_natural = traced(), trace(natural, layout.dim, "The model")
    return Model(
        layout=layout,
        density=coarse,
        natural=to_natural if packaged or layout.constrained else None,
        outputs=shapes[0].parameters,
        margin_names=[name for name, margins in shapes[0].margins.items() for _ in range(margins.size)],
        precise=None if precision() == np.float64 or coarse.graph.calls_back else _in_float64(traced),
        prior=logdensity.prior if packaged else None,
    )


def _in_float64(traced: Callable[[], Traced]) -> Traced | None:
    try:
        with jax.enable_x64(True):
            return traced()
    except Exception:  # the user's code may insist on float32 in any way; the rounding check then does without
        return None


def frozen_copy(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """The data as they are now, so that a sampler saves what it was fitted to, whatever the user changes later."""
    return jax.tree.map(
        lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) or hasattr(leaf, "iloc") else leaf, args
    )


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
