"""When two traced functions are the same: as programs, so that one may be reused, and as problems, for the seed."""

import hashlib
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

_DERIVATIVE_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})


def _spelt(jaxpr: Any, settings: Callable[[Any], Any]) -> Any:
    """Its operations, with the variables numbered and without the constants that a newer JAX keeps in it."""
    numbers: dict[Any, int] = {}

    def names(variables: Iterable[Any]) -> list[Any]:
        return [
            _array_fingerprint(v.val) if isinstance(v, Literal) else numbers.setdefault(v, len(numbers))
            for v in variables
        ]

    head = names([*jaxpr.constvars, *jaxpr.invars])
    body = [(eqn.primitive.name, names(eqn.invars), names(eqn.outvars), settings(eqn)) for eqn in jaxpr.eqns]
    return head, body, names(jaxpr.outvars)


def code_fingerprint(jaxpr: Any, with_rules: bool = True) -> Any:
    """Equal only for code that computes the same values and derivatives, given the same top-level constants."""

    def settings(eqn: Any) -> Any:
        plain = [(k, _fingerprint(v, with_rules)) for k, v in eqn.params.items() if k not in _DERIVATIVE_RULES]
        rule = _rule_fingerprint(eqn) if with_rules and _DERIVATIVE_RULES & eqn.params.keys() else None
        return eqn.primitive, [v.aval for v in (*eqn.invars, *eqn.outvars)], plain, rule

    return [v.aval for v in (*jaxpr.constvars, *jaxpr.invars)], _spelt(jaxpr, settings)


def _rule_fingerprint(eqn: Any) -> Any:
    """A derivative rule is a new object at every trace, and may close over data. So trace what it computes."""
    fixed = eqn.params.get("num_consts", 0)
    varied = [n for n, v in enumerate(eqn.invars) if n >= fixed and jnp.issubdtype(v.aval.dtype, jnp.inexact)]
    alone = Jaxpr([], [], [], [], debug_info=eqn.params["call_jaxpr"].jaxpr.debug_info)
    variables = [Var(v.aval) for v in eqn.invars]
    alone = alone.replace(invars=variables, outvars=eqn.outvars, eqns=[eqn.replace(invars=variables)])

    def pulled(*inputs: Any) -> Any:
        def call(*some: Any) -> Any:
            arguments = dict(enumerate(inputs)) | dict(zip(varied, some, strict=True))
            outputs = jax.core.eval_jaxpr(alone, [], *arguments.values())
            return [output for output in outputs if jnp.issubdtype(output.dtype, jnp.inexact)]

        outputs, transpose = jax.vjp(call, *(inputs[n] for n in varied))
        return outputs, transpose(outputs)

    try:
        return _fingerprint(jax.make_jaxpr(pulled)(*(v.aval for v in eqn.invars)), with_rules=False)
    except Exception:  # a rule may raise anything; what cannot be traced is equal to nothing else
        return object()


def _fingerprint(value: Any, with_rules: bool) -> Any:
    if hasattr(value, "eqns"):
        constants = tuple(map(_array_fingerprint, getattr(value, "consts", ())))
        return code_fingerprint(getattr(value, "jaxpr", value), with_rules), constants
    if isinstance(value, tuple | list):
        return tuple(_fingerprint(item, with_rules) for item in value)
    if isinstance(value, float) or (hasattr(value, "__array__") and not isinstance(value, type)):
        return _array_fingerprint(value)
    return value if isinstance(value, Hashable) else object()


def _array_fingerprint(value: Any) -> tuple[Any, ...]:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.shape, array.dtype.name, hashlib.blake2b(array.tobytes(), digest_size=16).hexdigest()


def digest(*parts: Any) -> str:
    """Of code, arrays and plain values, byte for byte. It is the same in every process that was given the same."""
    return hashlib.blake2b(repr(_portable(parts)).encode(), digest_size=8).hexdigest()


def _portable(value: Any) -> Any:
    """Objects of other kinds would print their addresses, so they are left out."""
    if hasattr(value, "eqns"):
        return portable_code(getattr(value, "jaxpr", value)), _portable(getattr(value, "consts", ()))
    if isinstance(value, tuple | list):
        return [_portable(item) for item in value]
    if isinstance(getattr(value, "params", None), dict):  # a newer JAX keeps some operations, code and all, in objects
        return type(value).__name__, _portable(sorted(value.params.items()))
    if hasattr(value, "__array__") and not isinstance(value, type):
        return _array_fingerprint(value)
    return value if isinstance(value, int | float | str | np.dtype) else None


def portable_code(jaxpr: Any) -> Any:
    return _spelt(jaxpr, lambda eqn: _portable(sorted(eqn.params.items())))
