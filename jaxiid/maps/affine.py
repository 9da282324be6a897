"""θ = loc + scale z, which turns spheres into the paper's ellipsoids."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution import Array, Host
from jaxiid.maps.base import Transport
from jaxiid.models.bounds import Pushed

DENSE = 300  # dimensions, past which a dense normal is fitted only to a target that is nearly normal


@dataclass(frozen=True, eq=False, init=False)
class Affine(Transport):
    """θ = loc + scale z. In the paper, `loc` is μ and `scale` is B.

    Args:
        loc: The centre: a number, a flat vector, or a pytree like `init`.
        scale: Standard deviations, in any of those forms; or a square matrix B such that B Bᵀ is the
            covariance, for instance its Cholesky factor.
    """

    loc: Any
    scale: Any
    log_det: Any  # of a matrix scale, reckoned once on the host

    runs_on_host = True

    def __init__(self, loc: Any, scale: Any) -> None:
        loc, scale = _numbers(loc, "loc"), _numbers(scale, "scale")
        log_det = None
        if isinstance(scale, np.ndarray) and scale.ndim == 2 and scale.shape[0] == scale.shape[1]:
            rows = _row_sizes(scale)
            log_det = np.linalg.slogdet(scale / rows[:, None])[1] + np.log(rows).sum()
        elif not all((leaf > 0).all() for leaf in jax.tree.leaves(scale)):
            raise ValueError("Affine's scale must be positive, or an invertible square matrix.")
        self.__dict__.update(loc=loc, scale=scale, log_det=log_det)

    @classmethod
    def diagonal(cls, loc: Host, scales: Host) -> "Affine":
        """Always as a matrix, so that one compiled program serves every affine map."""
        return cls(loc, np.diag(scales))

    def forward(self, z: Array) -> tuple[jax.Array, jax.Array]:
        if self.log_det is None:
            return self.loc + self.scale * jnp.asarray(z), jnp.log(jnp.broadcast_to(self.scale, z.shape)).sum()
        return self.loc + jnp.matmul(self.scale, z, precision="highest"), jnp.asarray(self.log_det)

    def inverse(self, x: Array) -> jax.Array:
        centred = jnp.asarray(x) - self.loc
        return centred / self.scale if self.log_det is None else jnp.linalg.solve(self.scale, centred)

    def bind(self, layout: Any) -> "Affine":
        loc = layout.spread(self.loc, "Affine's loc")
        if self.log_det is None or self.scale.shape != (layout.dim, layout.dim):
            scales = layout.spread(self.scale, "Affine's scale")
            if not (scales > 0).all():
                raise ValueError("Affine's scale must be positive, or an invertible square matrix.")
            return Affine.diagonal(loc, scales)
        if not np.isfinite(self.log_det):
            raise ValueError("Affine's scale is a singular matrix. Pass a Cholesky factor of the covariance.")
        return Affine(loc, self.scale)

    @property
    def work(self) -> int:
        return self.scale.size // 8

    def on_host(self, z: Host, scorer: Any) -> Pushed:
        pull = (lambda gradients: gradients @ self.scale) if self.dense else self.scale.__mul__
        return Pushed(self.colour(z), np.full(len(z), self.log_volume), pull)

    # The search's arithmetic: on the host, on rows of points. The scale is a matrix or a vector.

    @property
    def dense(self) -> bool:
        return self.log_det is not None

    @property
    def log_volume(self) -> float:
        return float(self.log_det if self.dense else np.log(self.scale).sum())

    def colour(self, z: Host) -> Host:
        return self.loc + (z @ self.scale.T if self.dense else z * self.scale)

    def whiten(self, x: Host) -> Host:
        if not self.dense:
            return (x - self.loc) / self.scale
        rows = _row_sizes(self.scale)
        return np.linalg.solve(self.scale / rows[:, None], ((x - self.loc) / rows).T).T

    def pull_back(self, x: Host, scorer: Any = None) -> tuple[Host, Host]:
        return self.whiten(x), np.full(len(x), self.log_volume)

    def refined(self, inner: "Affine") -> "Affine":
        """`self @ inner`, as one affine map. `inner` is dense."""
        scale = self.scale @ inner.scale if self.dense else self.scale[:, None] * inner.scale
        return Affine(self.colour(inner.loc), scale)

    def moved_to(self, loc: Host) -> "Affine":
        return self.tree_unflatten((), [loc, self.scale, self.log_det])

    @property
    def deviations(self) -> Host:
        """Of each coordinate of θ, when z is standard normal."""
        if not self.dense:
            return self.scale
        rows = _row_sizes(self.scale)
        return rows * np.linalg.norm(self.scale / rows[:, None], axis=1)


def _row_sizes(matrix: Host) -> Host:
    """Dividing by these keeps a factorisation accurate when the parameters' units are far apart."""
    sizes = np.abs(matrix).max(axis=1)
    return np.where(sizes > 0, sizes, 1.0)


def _numbers(value: Any, name: str) -> Any:
    try:
        try:
            tree = np.array(value, float)
        except (TypeError, ValueError):
            tree = jax.tree.map(lambda leaf: np.array(leaf, float), value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"Affine's {name} must hold numbers, not {value!r}.") from error
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)):
        raise ValueError(f"Affine's {name} must be finite.")
    return tree
