"""Trace a user's function once, and split it into code and data.

Every fit traces afresh, so a changed global or closure is never missed. The data become arguments of the compiled
programs, and equal code has an equal fingerprint, so new data of the same shape compile nothing.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from jaxiid.execution import STATIC, Array, Host, Node, compiled, precision
from jaxiid.models.derivatives import with_derivatives
from jaxiid.models.guards import guarded, may_raise
from jaxiid.models.identity import code_fingerprint
from jaxiid.models.logarithms import takes_many_logs, with_whole_powers
from jaxiid.models.rewriting import equations, rewritten
from jaxiid.models.rounding import rounding_program

_FACTORISATIONS = frozenset(
    {"cholesky", "triangular_solve", "lu", "qr", "geqrf", "geqp3", "householder_product", "ormqr", "eigh", "eig"}
    | {"svd", "schur", "hessenberg", "tridiagonal", "tridiagonal_solve"}
)
RAISING_WORK = 10_000  # such a function runs one point at a time, and each failure calls back into Python
_SLOW = frozenset({"exp", "log", "log1p", "expm1", "pow", "lgamma", "digamma", "erf", "erfc", "logistic", "sin", "cos"})
_CONCRETE_VALUE_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def _vector_first(eqn: Any, _: bool) -> Any:
    """Under `vmap`, a matrix times the parameters has its points in columns, and all else in rows. Mixing is slow."""
    if (
        eqn.primitive.name != "dot_general"
        or not eqn.invars[1].aval.ndim == len(eqn.params["dimension_numbers"][0][1]) == 1
    ):
        return eqn
    turned = tuple(pair[::-1] for pair in eqn.params["dimension_numbers"])
    return eqn.replace(invars=eqn.invars[::-1], params=eqn.params | {"dimension_numbers": turned})


class Graph:
    """The code of a function of one flat vector, with estimates of what it costs."""

    def __init__(self, jaxpr: Any, dim: int, host: Any = None) -> None:
        """`host` is the `HostDensity` that it calls back, if that is all that it does."""
        self.host, work = host, host and host.work
        self.jaxpr = jaxpr
        self.dim = dim
        self.may_raise = may_raise(jaxpr)
        self.work = work or _work(jaxpr) + RAISING_WORK * self.may_raise
        self.gradient_work = self.work if work else self.work // 2  # XLA fuses much of what `work` counts apart
        names = [eqn.primitive.name for eqn in equations(jaxpr)]
        self.operations, self.calls_back = len(names), any("callback" in name for name in names)
        self.loops = "scan" in names or "while" in names
        self.footprint = max((_size(var) for eqn in equations(jaxpr) for var in eqn.outvars), default=1)
        self.many_logs = any(map(takes_many_logs, equations(jaxpr)))
        self._fingerprint = object() if host else code_fingerprint(jaxpr)
        self._hash = id(host) if host else hash((dim, *names))

    @functools.cached_property
    def for_batches(self) -> Any:
        return functools.reduce(rewritten, (_vector_first, with_derivatives, with_whole_powers), self.jaxpr)

    @functools.cached_property
    def rounding(self) -> Any:
        return None if self.calls_back else rounding_program(self.jaxpr)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, Graph):
            return self is other
        if self._fingerprint is not other._fingerprint and self._fingerprint == other._fingerprint:
            other._fingerprint = self._fingerprint  # JAX compares graphs at every call; make the next time quick
        return self._fingerprint is other._fingerprint


@dataclass(frozen=True, eq=False)
class Traced(Node):
    """A function of one flat vector, with one output."""

    graph: Graph = field(metadata=STATIC)
    data: list[jax.Array]

    def __call__(self, x: Array) -> jax.Array:
        def call(x: Array) -> jax.Array:
            return jax.core.eval_jaxpr(self.graph.for_batches, self.data, x)[0]

        return guarded(call)(x) if self.graph.may_raise else call(x)

    def rounding_error(self, x: Host, value: float) -> float:
        """Of this value at x, for a graph that has a `rounding`.

        That pass rounds in its own way. Where it comes to another value, its slopes say nothing of this one.
        """
        own, error = map(float, compiled(_rounding_error, self.graph, light=True)(self, x.astype(precision())))
        return error + abs(own - value)


def _rounding_error(function: Traced, x: Array) -> list[jax.Array]:
    return jax.core.eval_jaxpr(function.graph.rounding.jaxpr, function.graph.rounding.consts, *function.data, x)


def trace(function: Callable[[jax.Array], jax.Array], dim: int, subject: str, host: Any = None) -> Traced:
    try:
        closed = jax.make_jaxpr(lambda x: function(x))(jax.ShapeDtypeStruct((dim,), precision()))
    except _CONCRETE_VALUE_ERRORS as error:
        raise TypeError(
            f"{subject} cannot be traced by JAX: it {_explain(error)}. To keep code that JAX cannot trace, "
            "wrap it in jaxiid.from_numpy."
        ) from error
    # A copy, so that a fitted sampler does not change with the user's arrays.
    data = [jax.device_put(c if isinstance(c, jax.Array) else np.array(c)) for c in closed.consts]
    return Traced(Graph(closed.jaxpr, dim, host), data)


def _explain(error: Exception) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return "uses a Python `if`, `while`, `and` or `or` on a parameter. Use jnp.where or jax.lax.cond instead"
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return "passes a parameter to NumPy or SciPy. Use jax.numpy and jax.scipy instead"
    if isinstance(error, jax.errors.NonConcreteBooleanIndexError):
        return "indexes with a mask that depends on a parameter. Use jnp.where instead"
    return "turns a parameter into a Python number, as `float` and the math module do. Use jax.numpy instead"


def factorises_in_batches(function: Callable[..., Any], *shapes: Any) -> bool:
    """Whether it hands LAPACK several matrices at once. Two such programs can deadlock on a CPU in JAX 0.10."""
    steps = equations(jax.make_jaxpr(function)(*shapes).jaxpr)
    return any(e.primitive.name in _FACTORISATIONS and math.prod(e.invars[0].aval.shape[:-2]) > 1 for e in steps)


def _size(var: Any) -> int:
    return math.prod(getattr(var.aval, "shape", ()))


def _work(jaxpr: Any) -> int:
    """Roughly the nanoseconds of one call. Sizes are chosen by this, because no choice may depend on the clock."""
    total = 0
    for eqn in jaxpr.eqns:
        name, size = eqn.primitive.name, sum(map(_size, eqn.outvars))
        inners = list(map(_work, jaxprs_in_params(eqn.params)))
        if inner := min(inners) if name == "cond" and may_raise(jaxpr.replace(eqns=[eqn])) else sum(inners):
            total += inner * (eqn.params["length"] if name == "scan" else 20 if name == "while" else 1)
        elif name == "dot_general":
            contracted = eqn.params["dimension_numbers"][0][0]
            total += size * math.prod(eqn.invars[0].aval.shape[axis] for axis in contracted) // 8
        elif name in _FACTORISATIONS:
            total += 500 + size * eqn.invars[0].aval.shape[-1] // 16
        elif name == "regularized_incomplete_beta":  # a continued fraction
            total += 1000 * size
        elif "callback" in name:
            total += 20_000
        else:
            total += size * (6 if name in _SLOW else 1)
    return total + 1
