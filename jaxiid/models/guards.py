"""Make an error that compiled code raises at one point show as NaN there.

Equinox's checks, and so those of Diffrax and Optimistix, raise from a callback inside a branch. The outermost shell
reaches to infinity, where any solver fails, and that must not end the run.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.core import jaxprs_in_params

from jaxiid.models.rewriting import under


def may_raise(jaxpr: Any, in_branch: bool = False) -> bool:
    return any(
        (in_branch and eqn.primitive.name == "pure_callback")
        or any(may_raise(inner, in_branch or eqn.primitive.name == "cond") for inner in jaxprs_in_params(eqn.params))
        for eqn in jaxpr.eqns
    )


def guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    """Apply it last: differentiation restores a check, and vmap makes all points share it."""

    def rule(eqn: Any, in_branch: bool) -> Any:
        if not (in_branch and eqn.primitive.name == "pure_callback"):
            return eqn
        callback = functools.partial(_or_nan, eqn.params["callback"], eqn.params["result_avals"])
        return eqn.replace(params=eqn.params | {"callback": callback})

    return under(rule, function)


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
