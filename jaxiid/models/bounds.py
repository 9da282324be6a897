"""From the whole space onto a box, any of whose sides may be infinite, and back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from scipy import special

from jaxiid.execution import Array, Host, module_of


class Pushed(NamedTuple):
    """Rows that have been mapped on the host."""

    x: Host
    log_det: Host
    pull: Callable[[Host], Host]  # from the gradients at x to those of the latent density


def _onto_box(lower: Array, upper: Array, z: Array, xp: Any) -> tuple[Any, Any]:
    """An exponential beside one bound. Between two, the normal CDF, which makes a flat density a normal one."""
    below, above = xp.isfinite(lower), xp.isfinite(upper)
    lower, upper, both, one = xp.where(below, lower, 0.0), xp.where(above, upper, 0.0), below & above, below ^ above
    width = xp.where(both, upper - lower, 1.0)
    # Measured from the nearer bound, so that both ends keep their precision.
    tail = (special.ndtr if xp is np else ndtr)(xp.where(z > 0, -z, z))
    gap = xp.where(both, width * tail, xp.exp(xp.where(one, z, 0.0)))
    x = xp.where(above & ~(both & (z <= 0)), upper - gap, xp.where(below, lower + gap, z))
    log_slope = xp.where(both, xp.log(width) - z**2 / 2 - np.log(2 * np.pi) / 2, xp.where(one, z, 0.0))
    # Rounding must not put a point on a bound, where densities are often infinite.
    info = xp.finfo(x.dtype)
    least = xp.where(below, lower + xp.maximum(abs(lower) * info.eps, info.tiny), -xp.inf)
    most = xp.where(above, upper - xp.maximum(abs(upper) * info.eps, info.tiny), xp.inf)
    return xp.clip(x, least, most), log_slope


def onto_box(lower: Array, upper: Array, z: Array) -> tuple[jax.Array, jax.Array]:
    x, log_slopes = _onto_box(lower, upper, z, jnp)
    return x, log_slopes.sum()


def box_on_host(lower: Host, upper: Host, z: Host) -> Pushed:
    """Points lie along the first axis."""
    (x, log_slopes), below, above = _onto_box(lower, upper, z, np), np.isfinite(lower), np.isfinite(upper)

    def pull(gradients: Host) -> Host:
        slopes = np.exp(log_slopes) * np.where(above & ~below, -1, 1)
        return gradients * slopes + np.where(below & above, -z, below ^ above)

    return Pushed(x, log_slopes.reshape(len(z), -1).sum(axis=1) if len(z) else np.zeros(0), pull)


def box_coordinates(lower: Host, upper: Host, x: Host) -> Host:
    """The inverse of `onto_box`."""
    left, right = x - lower, upper - x
    nearer = np.minimum(left, right)
    with np.errstate(all="ignore"):
        between = np.sign(right - left) * special.ndtri(nearer / (upper - lower))
        return np.where(np.isfinite(upper - lower), between, np.where(nearer == np.inf, x, np.log(nearer)))


def bound_margins(value: Any, lower: Any, upper: Any) -> Any:
    """The lesser of the two sides' margins. An infinite bound counts as the square root of the largest float."""
    xp = module_of(value)
    info = xp.finfo(value.dtype)

    def side(gap: Any, bound: Any) -> Any:
        finite = xp.log(gap) - xp.log(xp.maximum(abs(bound) * info.eps, info.tiny))
        return xp.where(xp.isfinite(bound), finite, np.log(float(info.max)) / 2 - xp.log1p(abs(value)))

    return xp.minimum(side(value - lower, lower), side(upper - value, upper))
