"""NumPyro's supports: the map onto each, and how near a value lies to rounding onto its bound."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.models.bounds import bound_margins
from jaxiid.models.supports import Ordered, Simplex


def _innermost(support: Any) -> Any:
    return _innermost(support.base_constraint) if hasattr(support, "base_constraint") else support


def kind(support: Any) -> str:
    """Such as "real", "simplex" or "orderedvector", whatever its event shape."""
    return type(_innermost(support)).__name__.strip("_").lower()


def constrain(bijection: Any, support: Any, free: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The value and the log-Jacobian.

    NumPyro breaks a stick by subtraction, which loses any share below the precision of 1. So the same map is taken
    in logs.
    """
    if kind(support) != "simplex":
        value = bijection(free)
        return value, bijection.log_abs_det_jacobian(free, value)
    logs = Simplex.log_shares(free - np.log(np.arange(free.shape[-1], 0, -1)).astype(free.dtype))
    return jnp.maximum(jax.nn.softmax(logs), jnp.finfo(free.dtype).tiny), logs.sum(axis=-1)


def margins(support: Any, value: jax.Array) -> jax.Array:
    """As `Support.margins` gives them."""
    support, name = _innermost(support), kind(support)
    if name == "circular":  # its bounds are no edge
        return jnp.zeros(0)
    if name == "simplex":
        return Simplex().margins(value)
    if name.endswith("orderedvector"):
        gaps = Ordered().margins(value)
        return jnp.concatenate([bound_margins(value[..., :1], 0.0, np.inf), gaps], -1) if "positive" in name else gaps
    if name in ("corrcholesky", "corrmatrix"):  # what is left of each row's unit length
        root = value if name == "corrcholesky" else jnp.linalg.cholesky(value)
        return jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1)[..., 1:] ** 2 / jnp.finfo(value.dtype).eps)
    if name.endswith(("lowercholesky", "positivedefinite")):
        return bound_margins(jnp.diagonal(value, axis1=-2, axis2=-1), 0.0, np.inf)
    if name == "l1ball":
        return bound_margins(abs(value).sum(axis=-1), -np.inf, 1.0)
    if hasattr(support, "lower_bound") or hasattr(support, "upper_bound"):
        return bound_margins(value, getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf))
    return jnp.zeros(0)
