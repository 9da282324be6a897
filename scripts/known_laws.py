"""Random targets whose draws and normalising constant are known exactly, for calibrate.py."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import gammaln, logsumexp

DIMENSIONS = (1, 2, 3, 5, 10, 20, 50)


@dataclass(frozen=True)
class Law:
    """`logdensity(x, *args)` is normalised. `exact(n)` gives draws, and the component that made each."""

    logdensity: Any
    args: tuple[Any, ...]
    exact: Callable[[int], tuple[np.ndarray, np.ndarray]]
    options: dict[str, Any] = field(default_factory=dict)
    less: tuple[Any, ...] = ()  # the args of a second fit, whose draws are subtracted from the first's


def _linear(rng: np.random.Generator, dim: int, correlated: bool) -> tuple[np.ndarray, np.ndarray]:
    """A location, and a matrix whose rows differ in scale by up to a hundredfold."""
    scales = 10 ** rng.uniform(-1, 1, dim)
    mixing = np.eye(dim) + correlated * 0.6 * rng.normal(size=(dim, dim)) / dim**0.5
    return 3 * scales * rng.normal(size=dim), scales[:, None] * mixing


def _moved(logdensity: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    def moved(x: jax.Array, loc: jax.Array, whiten: jax.Array, log_det: jax.Array, *args: Any) -> jax.Array:
        return logdensity(whiten @ (x - loc), *args) - log_det

    return moved


def _placed(rng: np.random.Generator, dim: int, correlated: bool, logdensity: Any, args: Any, draw: Any) -> Law:
    loc, matrix = _linear(rng, dim, correlated)
    placing = loc, np.linalg.inv(matrix), np.linalg.slogdet(matrix)[1]
    return Law(_moved(logdensity), (*placing, *args), lambda n: (loc + draw(n) @ matrix.T, np.zeros(n, int)))


def skew(rng: np.random.Generator, dim: int) -> Law:
    """Logs of gamma variables, from strongly skewed to nearly normal."""
    shapes = dim**0.5 * 10 ** rng.uniform(0, 1) * 10 ** rng.uniform(0, 1.3, dim)

    def logdensity(y: jax.Array, shapes: jax.Array) -> jax.Array:
        return jnp.sum(shapes * y - jnp.exp(y) - gammaln(shapes))

    return _placed(
        rng, dim, rng.random() < 0.5, logdensity, (shapes,), lambda n: np.log(rng.gamma(shapes, size=(n, dim)))
    )


def heavy_tails(rng: np.random.Generator, dim: int) -> Law:
    """A multivariate t; or a t in the first coordinates, beside normal ones."""
    dof, heavy = 10 ** rng.uniform(0, 1), np.arange(dim) < (dim if rng.random() < 0.7 else 1)

    def logdensity(y: jax.Array, dof: jax.Array, heavy: jax.Array) -> jax.Array:
        count, squares = heavy.sum(), jnp.sum(jnp.where(heavy, y**2, 0))
        constant = gammaln((dof + count) / 2) - gammaln(dof / 2) - count / 2 * jnp.log(dof * np.pi)
        return constant - (dof + count) / 2 * jnp.log1p(squares / dof) + jnp.where(heavy, 0, stats.norm.logpdf(y)).sum()

    def draw(n: int) -> np.ndarray:
        return rng.normal(size=(n, dim)) / np.where(heavy, np.sqrt(rng.chisquare(dof, (n, 1)) / dof), 1)

    return _placed(rng, dim, heavy.all(), logdensity, (dof, heavy), draw)


def curvature(rng: np.random.Generator, dim: int) -> Law:
    """The first coordinate bends and scales some of the others: bananas and funnels."""
    strength, follows = 10 ** rng.uniform(-1.5, 0), (np.arange(dim) > 0) & (rng.random(dim) < 3 / dim)
    bends, funnels = strength * follows * rng.normal(0, 0.5, (2, dim))

    def logdensity(y: jax.Array, bends: jax.Array, funnels: jax.Array) -> jax.Array:
        return stats.norm.logpdf(y, bends * y[0] ** 2, jnp.exp(funnels * y[0])).sum()

    def draw(n: int) -> np.ndarray:
        z = rng.normal(size=(n, dim))
        return bends * z[:, :1] ** 2 + np.exp(funnels * z[:, :1]) * z

    return _placed(rng, dim, False, logdensity, (bends, funnels), draw)


def bounds(rng: np.random.Generator, dim: int) -> Law:
    """Normals, some cut off below, with the mode inside or on the edge."""
    from scipy.stats import truncnorm

    cuts = np.where((rng.random(dim) < 2 / dim) | (np.arange(dim) == 0), rng.uniform(-2.5, 1, dim), -np.inf)

    def logdensity(y: jax.Array, cuts: jax.Array, log_kept: jax.Array) -> jax.Array:
        return jnp.where((y > cuts).all(), stats.norm.logpdf(y).sum() - log_kept, -jnp.inf)

    def draw(n: int) -> np.ndarray:
        y = rng.normal(size=(n, dim))
        cut = np.isfinite(cuts)
        y[:, cut] = truncnorm.ppf(rng.random((n, cut.sum())), cuts[cut], np.inf)
        return y

    return _placed(rng, dim, False, logdensity, (cuts, float(stats.norm.logsf(cuts).sum())), draw)


def mixture(rng: np.random.Generator, dim: int) -> Law:
    """Two or three normals, from overlapping to far apart."""
    weights = rng.dirichlet(np.ones(3)) * [1, 1, rng.random() < 0.5] + [0.02, 0.02, 0]
    weights /= weights.sum()
    locs = rng.normal(size=(3, dim)) * 10 ** rng.uniform(0.3, 1.3) / dim**0.25
    scales = np.exp(rng.uniform(-1, 1, (3, 1)) / dim**0.25)

    def logdensity(x: jax.Array, weights: jax.Array, locs: jax.Array, scales: jax.Array) -> jax.Array:
        return logsumexp(stats.norm.logpdf(x, locs, scales).sum(axis=1), b=weights)

    def exact(n: int) -> tuple[np.ndarray, np.ndarray]:
        which = rng.choice(3, n, p=weights)
        return locs[which] + scales[which] * rng.normal(size=(n, dim)), which

    return Law(logdensity, (weights, locs, scales), exact)


KINDS = (skew, heavy_tails, curvature, bounds, mixture)
