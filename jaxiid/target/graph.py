"""Trace a user's function once, and split it into code and data.

Every fit traces afresh, so a changed global or closure is never missed. The data become arguments of the compiled
programs, and equal code has an equal fingerprint, so new data of the same shape compile nothing.
"""

import hashlib
import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jaxiid.node import STATIC, Array, Node, precision

_FACTORISATIONS = frozenset(
    {"cholesky", "triangular_solve", "lu", "qr", "geqrf", "geqp3", "householder_product", "ormqr", "eigh", "eig"}
    | {"svd", "schur", "hessenberg", "tridiagonal", "tridiagonal_solve"}
)
_SLOW = frozenset({"exp", "log", "log1p", "expm1", "pow", "lgamma", "digamma", "erf", "erfc", "logistic", "sin", "cos"})
_DERIVATIVE_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})
_CONCRETE_VALUE_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Graph:
    """The code of a function of one flat vector, with estimates of what it costs."""

    def __init__(self, jaxpr: Any, dim: int) -> None:
        self.jaxpr = jaxpr
        self.dim = dim
        self.work = _work(jaxpr)
        self.footprint = max((_size(var) for eqn in _equations(jaxpr) for var in eqn.outvars), default=1)
        self._fingerprint = _code_fingerprint(jaxpr)
        self._hash = hash(self._fingerprint)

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
        return jax.core.eval_jaxpr(self.graph.jaxpr, self.data, x)[0]

    def digest(self) -> str:
        """Of the data and the outline of the code: the same in every process that traced the same function."""
        outline = [
            (eqn.primitive.name, [f"{np.ravel(v.val)[0]:.5g}" for v in eqn.invars if isinstance(v, Literal)])
            for eqn in _equations(self.graph.jaxpr)
        ]
        # To a few digits, since hosts may round the user's own preparation of the data differently.
        sums = [(a.shape, f"{np.nansum(np.abs(a), dtype=float):.5g}") for a in self.data if a.dtype.kind in "biuf"]
        return hashlib.blake2b(repr((outline, sums)).encode(), digest_size=6).hexdigest()


def trace(function: Callable[[jax.Array], jax.Array], dim: int, subject: str) -> Traced:
    try:
        closed = jax.make_jaxpr(lambda x: function(x))(jax.ShapeDtypeStruct((dim,), precision()))
    except _CONCRETE_VALUE_ERRORS as error:
        raise TypeError(
            f"{subject} cannot be traced by JAX: it {_explain(error)}. To keep code that JAX cannot trace, "
            "wrap it in jax.pure_callback."
        ) from error
    # A copy, so that a fitted sampler does not change with the user's arrays.
    data = [jax.device_put(c if isinstance(c, jax.Array) else np.array(c)) for c in closed.consts]
    return Traced(Graph(closed.jaxpr, dim), data)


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
    equations = _equations(jax.make_jaxpr(function)(*shapes).jaxpr)
    return any(e.primitive.name in _FACTORISATIONS and math.prod(e.invars[0].aval.shape[:-2]) > 1 for e in equations)


def _equations(jaxpr: Any) -> Iterator[Any]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from _equations(inner)


def _size(var: Any) -> int:
    return math.prod(getattr(var.aval, "shape", ()))


def _work(jaxpr: Any) -> int:
    """Roughly the nanoseconds of one call. Sizes are chosen by this, because no choice may depend on the clock."""
    total = 0
    for eqn in jaxpr.eqns:
        name, size = eqn.primitive.name, sum(map(_size, eqn.outvars))
        if inner := sum(map(_work, jaxprs_in_params(eqn.params))):
            total += inner * (eqn.params["length"] if name == "scan" else 20 if name == "while" else 1)
        elif name == "dot_general":
            contracted = eqn.params["dimension_numbers"][0][0]
            total += size * math.prod(eqn.invars[0].aval.shape[axis] for axis in contracted) // 8
        elif name in _FACTORISATIONS:
            total += 500 + size * eqn.invars[0].aval.shape[-1] // 16
        elif "callback" in name:
            total += 20_000
        else:
            total += size * (6 if name in _SLOW else 1)
    return total + 1


def _code_fingerprint(jaxpr: Any) -> Hashable:
    """Without the values of its constants, which newer versions of JAX keep in the jaxpr itself."""
    numbers: dict[Any, int] = {}

    def name(v: Any) -> Hashable:
        return _fingerprint(np.asarray(v.val)) if isinstance(v, Literal) else numbers.setdefault(v, len(numbers))

    def names(variables: Any) -> Hashable:
        return tuple((name(v), v.aval) for v in variables)

    def settings(eqn: Any) -> Hashable:
        # Derivative rules are new objects at every trace. They steer the pilot, and cannot change the law.
        return tuple((key, _fingerprint(v)) for key, v in eqn.params.items() if key not in _DERIVATIVE_RULES)

    head = names(jaxpr.constvars), names(jaxpr.invars)
    body = tuple((eqn.primitive, names(eqn.invars), names(eqn.outvars), settings(eqn)) for eqn in jaxpr.eqns)
    return head, body, names(jaxpr.outvars)


def _fingerprint(value: Any) -> Hashable:
    """Equal only for code that computes the same values. Whatever is not understood is equal to nothing else."""
    if hasattr(value, "eqns"):
        return _code_fingerprint(getattr(value, "jaxpr", value)), _fingerprint(tuple(getattr(value, "consts", ())))
    if isinstance(value, tuple | list):
        return tuple(map(_fingerprint, value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        return array.shape, array.dtype, hashlib.blake2b(array.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return object()
    return value
