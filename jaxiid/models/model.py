"""A log-density, its parameters and its data, checked and traced."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution import Host, PyTree, Rng, precision
from jaxiid.models.audit import Auditor, TracedAuditor
from jaxiid.models.fixed import show_fixed
from jaxiid.models.graph import Traced, trace
from jaxiid.models.host import HostDensity
from jaxiid.models.identity import digest
from jaxiid.models.layout import Layout, entry_names, leaf_name, unflatten_like
from jaxiid.models.numpy_density import Bridge, NumpyDensity
from jaxiid.models.observations import Observations
from jaxiid.models.packaged import Doubt, Hosted, Natural, Packaged, evidence_note

KEY_PARTS = 4  # numbers of 16 bits, which any float holds, that make the key of what one draw adds at random


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """`density` takes the free coordinates, and includes the Jacobian of any constraints."""

    layout: Layout
    density: Traced
    natural: Traced | None  # free coordinates, then any key -> the log-Jacobian, the parameters and their margins
    outputs: PyTree  # the shape and type of each parameter on the natural scale
    margins: PyTree  # their shapes in `natural`, by parameter
    precise: Traced | None  # in float32, the density in float64, if it can be traced so
    retraced: Callable[[], "Model"]  # in the precision that JAX has when this is called
    replay: Callable[[Host], Any]  # runs the user's own code at one point, so that its errors reach them unchanged
    packaged: Packaged | None
    doubts: Sequence[Doubt]
    observations: Observations
    auditor: Auditor | None  # None if the user's own code is what the sampler calls
    seed: int | None = None  # of the random numbers in its own data
    promoted: bool = False  # to float64, since float32 was too coarse for it

    @property
    def dim(self) -> int:
        return self.layout.dim

    @property
    def host(self) -> HostDensity | None:
        return self.density.graph.host

    @property
    def raises(self) -> bool:
        """Whether a NaN may stand for an error."""
        return self.host.raised if self.host else self.density.graph.may_raise

    @property
    def notes(self) -> list[str]:
        """For the report."""
        return [evidence_note(self.doubts)] * bool(self.doubts) + (self.auditor.notes() if self.auditor else [])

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
        return show_fixed(unflatten_like(self.outputs, rows))

    @property
    def parts(self) -> list[Any]:
        """The data of each of its functions."""
        return [part and part.data for part in (self.density, self.natural, self.observations.function, self.auditor)]

    def with_parts(self, parts: list[Any]) -> "Model":
        """For other data of the same shapes. It serves to evaluate, decode and audit; the user's code is not rerun."""
        own, (density, natural, pointwise, audited) = self.observations, parts
        observed = replace(own, function=own.function and replace(own.function, data=pointwise))
        return replace(
            self,
            density=replace(self.density, data=density),
            natural=self.natural and replace(self.natural, data=natural),
            observations=observed,
            auditor=self.auditor and self.auditor.given(audited),
        )

    def digest(self, *given: Any) -> str:
        """Of the code, the data and whatever else the user gave."""
        return digest(self.density.graph.jaxpr, self.density.data, given)

    def prior_points(self, rng: Rng, count: int) -> Host:
        """Rows of free coordinates; none if the model has no prior."""
        return self.flat(self.packaged.prior(rng, count) if self.packaged else [])

    def flat(self, drawn: list[PyTree]) -> Host:
        """Those of these free values that are finite, as rows."""
        rows = [np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(jax.device_get(point))]) for point in drawn]
        points = np.array(rows, float).reshape(-1, self.dim)
        return points[np.isfinite(points).all(axis=1)]


def build_model(logdensity: Any, layout: Layout, args: tuple[Any, ...]) -> Model:
    if isinstance(logdensity, NumpyDensity | Hosted):
        return _host_model(logdensity, layout, args)
    packaged = logdensity if isinstance(logdensity, Packaged) else None
    function = packaged.logdensity if packaged else logdensity
    if not callable(function):
        raise TypeError(f"logdensity must be a function of the parameters, not {logdensity!r}.")

    def density(convert: Callable[[Any], Any]) -> Callable[[Any], jax.Array]:
        def flat(x: jax.Array) -> jax.Array:
            parameters, log_det = layout.constrain(x)
            value = function(show_fixed(parameters), *jax.tree.map(convert, args))
            return _scalar(value) + log_det if layout.constrained else _scalar(value)

        return flat

    def traced() -> Traced:
        try:
            return trace(density(_as_data), layout.dim, "The log-density")
        except TypeError:
            if not any(type(leaf) in (int, float) or hasattr(leaf, "__array__") for leaf in jax.tree.leaves(args)):
                raise
            # Some of args may set a shape or a branch, and so belong to the code.
            return trace(density(lambda leaf: leaf), layout.dim, "The log-density")

    def replay(x: Host) -> Any:
        return density(lambda leaf: leaf)(jnp.asarray(x, precision()))

    coarse, (natural, shapes) = traced(), _natural(layout, packaged)
    return Model(
        layout=layout,
        density=coarse,
        natural=natural if packaged or layout.constrained else None,
        outputs=shapes.parameters,
        margins=shapes.margins,
        precise=None if precision() == np.float64 or coarse.graph.calls_back else _in_float64(traced),
        retraced=lambda: build_model(logdensity, layout, args),
        replay=replay,
        packaged=packaged,
        doubts=packaged.doubts if packaged else (),
        auditor=packaged.auditor(lambda x: (layout.split(x), 0.0), layout.dim) if packaged else TracedAuditor(coarse),
        observations=Observations.of(packaged, shapes.parameters) if packaged else Observations(),
    )


def _host_model(given: NumpyDensity | Hosted, layout: Layout, args: tuple[Any, ...]) -> Model:
    hosted = given if isinstance(given, Hosted) else None
    host = Bridge(given, args, layout) if isinstance(given, NumpyDensity) else given.density
    return Model(
        layout=layout,
        density=trace(host, layout.dim, "The log-density", host),
        natural=None,
        outputs=host.outputs,
        margins={},
        precise=None,
        retraced=lambda: _host_model(given, layout, args),
        replay=host.replay,
        packaged=None,
        doubts=hosted.doubts if hosted else (),
        observations=Observations(in_draws=hosted.log_likelihood, data=hosted.data) if hosted else Observations(),
        auditor=host.auditor,
    )


def _natural(layout: Layout, packaged: Packaged | None) -> tuple[Traced, Natural]:
    """The map to the user's scale, and the shapes of what it makes."""
    shapes, parts = [], KEY_PARTS if packaged and packaged.random else 0

    def constrain(x: jax.Array, words: jax.Array) -> Natural:
        if packaged:
            key = jax.random.wrap_key_data(words[:2] << 16 | words[2:], impl="threefry2x32") if parts else None
            return packaged.constrain(layout.split(x), key)
        parameters, log_det = layout.constrain(x)
        return Natural(parameters, log_det, layout.margins(parameters))

    def flat(x: jax.Array) -> jax.Array:
        parameters, log_det, margins = point = constrain(x[: layout.dim], x[layout.dim :].astype(np.uint32))
        shapes.append(jax.tree.map(lambda a: jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a)), point))
        return jnp.concatenate([jnp.ravel(a).astype(x.dtype) for a in jax.tree.leaves((log_det, parameters, margins))])

    return trace(flat, layout.dim + parts, "The model"), shapes[0]


def _in_float64(traced: Callable[[], Traced]) -> Traced | None:
    try:
        with jax.enable_x64(True):
            precise = traced()
            # JAX 0.12 can remember an array's float32 from the first trace, and then the program does not type-check.
            jax.eval_shape(precise, jax.ShapeDtypeStruct((precise.graph.dim,), np.float64))
            return precise
    except Exception:  # the user's code may insist on float32 in any way; the rounding check then does without
        return None


def frozen_copy(args: tuple[Any, ...]) -> tuple[Any, ...]:
    """The data as they are now, so that a sampler saves what it was fitted to, whatever the user changes later."""
    return jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) or hasattr(a, "iloc") else a, args)


def _as_data(leaf: Any) -> Any:
    """Numbers become traced data. Anything else, such as a string or a flag, reaches the function as it is."""
    if type(leaf) in (int, float):
        # Scalars are written into the code, so pass it as an array of one.
        return jnp.asarray(np.array([leaf]))[0]
    if isinstance(leaf, np.ndarray | np.generic | jax.Array) or (hasattr(leaf, "to_numpy") and leaf.ndim == 1):
        if isinstance(leaf, jax.core.Tracer) or (isinstance(leaf, jax.Array) and leaf.ndim):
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
