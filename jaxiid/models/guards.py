"""Turn an error that compiled code raises at one point into NaN there.

Equinox's checks, and so those of Diffrax and Optimistix, raise from a callback inside a branch. The outermost shell
reaches to infinity, where any solver fails, and that must not end the run.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params


def may_raise(jaxpr: Any, in_branch: bool = False) -> bool:
    return any(
        (in_branch and eqn.primitive.name == "pure_callback")
        or any(may_raise(inner, in_branch or eqn.primitive.name == "cond") for inner in jaxprs_in_params(eqn.params))
        for eqn in jaxpr.eqns
    )


def guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    """Apply it last: differentiation restores a check, and vmap makes all points share it."""

    def call(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs = jax.core.eval_jaxpr(_rewritten(closed.jaxpr, False), closed.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call


def _rewritten(value: Any, in_branch: bool) -> Any:
    if type(value) is tuple:
        return tuple(_rewritten(item, in_branch) for item in value)
    if not hasattr(value, "eqns") or not may_raise(value, in_branch):
        return value
    if getattr(value, "jaxpr", value) is not value:
        return value.replace(jaxpr=_rewritten(value.jaxpr, in_branch))

    def rewritten(eqn: Any) -> Any:
        params = {key: _rewritten(v, in_branch or eqn.primitive.name == "cond") for key, v in eqn.params.items()}
        if in_branch and eqn.primitive.name == "pure_callback":
            params["callback"] = functools.partial(_or_nan, params["callback"], params["result_avals"])
        return eqn.replace(params=params)

    return value.replace(eqns=list(map(rewritten, value.eqns)))


def _or_nan(callback: Callable[..., Any], shapes: Any, *arguments: Any) -> Any:
    """A callback is not run on what a failed one returned: Equinox follows its error with a prompt."""
    floats = [a for a in map(np.asarray, arguments) if a.dtype.kind == "f"]
    try:
        if not (floats and all(np.isnan(a).all() for a in floats)):
            return callback(*arguments)
    except Exception:
        if not any(shape.dtype.kind == "f" for shape in shapes):
            raise  # nothing could carry the NaN
    return [np.full(shape.shape, np.nan if shape.dtype.kind == "f" else 0, shape.dtype) for shape in shapes]
