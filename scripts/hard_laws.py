"""Random targets of the kinds that hide their faults, and multilevel ones, for calibrate.py. All are normalised."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import gammaln, logsumexp
from known_laws import Law

import jaxiid


def _alone(draw: Any) -> Any:
    return lambda n: (draw(n), np.zeros(n, int))


def scan_sites(rng: np.random.Generator, dim: int) -> Law:
    """A random walk whose steps are sites inside NumPyro's scan."""
    import numpyro
    from numpyro.contrib.control_flow import scan

    drifts = rng.normal(0, 2, dim)

    def step(level: jax.Array, drift: jax.Array) -> tuple[jax.Array, None]:
        return numpyro.sample("x", numpyro.distributions.Normal(level + drift, 1.0)), None

    model = jaxiid.from_numpyro(lambda: scan(step, 0.0, jnp.asarray(drifts)))
    return Law(model, (), _alone(lambda n: np.cumsum(rng.normal(drifts, 1, (n, dim)), axis=1)))


def piled_bounds(rng: np.random.Generator, dim: int) -> Law:
    """Beta variables, the first of which piles mass on its upper bound."""
    second = np.r_[10 ** rng.uniform(-1.2, 0), rng.uniform(2, 5, min(dim, 3) - 1)]

    def logdensity(x: jax.Array, second: jax.Array) -> jax.Array:
        return stats.beta.logpdf(x, 3.0, second).sum()

    options = {"constraints": jaxiid.constraints.interval(0, 1), "init": np.full(len(second), 0.5)}
    return Law(logdensity, (second,), _alone(lambda n: rng.beta(3, second, (n, len(second)))), options)


def slab(rng: np.random.Generator, dim: int) -> Law:
    """One peak, and some of the mass where a group of coordinates is wide."""
    share, widths = rng.uniform(0.02, 0.6), np.where(rng.random(dim) < 0.4, 10 ** rng.uniform(0.7, 2), 1.0)

    def logdensity(x: jax.Array, share: jax.Array, widths: jax.Array) -> jax.Array:
        spike, wide = stats.norm.logpdf(x).sum(), stats.norm.logpdf(x, 0, widths).sum()
        return jnp.logaddexp(jnp.log1p(-share) + spike, jnp.log(share) + wide)

    def draw(n: int) -> np.ndarray:
        return rng.normal(size=(n, dim)) * np.where(rng.random((n, 1)) < share, widths, 1)

    return Law(logdensity, (share, widths), _alone(draw), {"init": np.zeros(dim)})


def derivative_rule(rng: np.random.Generator, dim: int) -> Law:
    """A normal through a transport whose derivative rule holds data. Each process meets several in turn."""
    bend = rng.uniform(0.1, 1, dim := min(dim, 2))
    transport = jax.custom_jvp(lambda z: z + bend * jnp.tanh(z))
    transport.defjvp(lambda z, dz: (transport(z[0]), (1 + bend / jnp.cosh(z[0]) ** 2) * dz[0]))
    return Law(
        lambda x: stats.norm.logpdf(x).sum(), (), _alone(lambda n: rng.normal(size=(n, dim))), {"transport": transport}
    )


def baseline(rng: np.random.Generator, dim: int) -> Law:
    """A small offset from a large baseline, which float32 turns into a staircase."""
    level = np.full(dim := min(dim, 3), np.round(10 ** rng.uniform(0, 5)))

    def logdensity(x: jax.Array, level: jax.Array, seen: jax.Array) -> jax.Array:
        return stats.norm.logpdf(seen, level + x, 0.01).sum()

    return Law(logdensity, (level, level + 0.25), _alone(lambda n: rng.normal(0.25, 0.01, (n, dim))))


def fitted_apart(rng: np.random.Generator, dim: int) -> Law:
    """The difference between the draws of two fits with one seed."""
    first, second = rng.normal(size=(2, dim))

    def logdensity(x: jax.Array, loc: jax.Array) -> jax.Array:
        return stats.norm.logpdf(x, loc).sum()

    return Law(logdensity, (first,), _alone(lambda n: rng.normal(first - second, 2**0.5, (n, dim))), less=(second,))


def multilevel(rng: np.random.Generator, dim: int) -> Law:
    """A centred funnel of normal effects, and as many skewed ones, all about a shared mean."""
    width, shapes = rng.uniform(0.1, 1.5), 10 ** rng.uniform(0.3, 2, 15 + 35 * (dim > 5))

    def logdensity(x: jax.Array, width: jax.Array, shapes: jax.Array) -> jax.Array:
        effects, logs = jnp.split(x[2:] - x[0], 2)
        hubs = stats.norm.logpdf(x[0], 0, 0.2) + stats.norm.logpdf(x[1], 0, width)
        skewed = jnp.sum(shapes * logs - jnp.exp(logs) - gammaln(shapes))
        return hubs + stats.norm.logpdf(effects, 0, jnp.exp(x[1])).sum() + skewed

    def draw(n: int) -> np.ndarray:
        (mean, log_scale), size = rng.normal(0, [0.2, width], (n, 2)).T[:, :, None], (n, len(shapes))
        return np.c_[
            mean, log_scale, rng.normal(mean, np.exp(log_scale), size), mean + np.log(rng.gamma(shapes, size=size))
        ]

    return Law(logdensity, (width, shapes), _alone(draw))


def banded(rng: np.random.Generator, dim: int) -> Law:
    """An autoregression of unknown scale."""
    width, memory, size = rng.uniform(0.1, 0.7), rng.uniform(0.3, 0.98), 40 + 100 * (dim > 5)

    def logdensity(x: jax.Array, width: jax.Array, memory: jax.Array) -> jax.Array:
        shocks = x[1:] - memory * x[:-1].at[0].set(0.0)
        return stats.norm.logpdf(x[0], 0, width) + stats.norm.logpdf(shocks, 0, jnp.exp(x[0])).sum()

    def draw(n: int) -> np.ndarray:
        x = rng.normal(0, np.r_[width, np.ones(size)], (n, size + 1))
        for t in range(1, size + 1):
            x[:, t] = np.exp(x[:, 0]) * x[:, t] + memory * x[:, t - 1] * (t > 1)
        return x

    return Law(logdensity, (width, memory), _alone(draw))


def spike(rng: np.random.Generator, dim: int) -> Law:
    """One effect has a narrow spike at 0, beside its slab and the other parameters."""
    share, width = rng.uniform(0.02, 0.3), 10 ** rng.uniform(-3, -1.5)

    def logdensity(x: jax.Array, share: jax.Array, width: jax.Array) -> jax.Array:
        parts = jnp.log(share) + stats.norm.logpdf(x[0], 0, width), jnp.log1p(-share) + stats.norm.logpdf(x[0], 1.5)
        return jnp.logaddexp(*parts) + stats.norm.logpdf(x[1:]).sum()

    def exact(n: int) -> tuple[np.ndarray, np.ndarray]:
        x, inside = rng.normal(size=(n, dim)), rng.random(n) < share
        x[:, 0] = np.where(inside, width * x[:, 0], 1.5 + x[:, 0])
        return x, inside.astype(int)

    return Law(logdensity, (share, width), exact, {"init": np.ones(dim)})


def aliases(rng: np.random.Generator, dim: int) -> Law:
    """Four narrow peaks along one axis, among two hundred that hold next to nothing."""
    places, logs = np.linspace(-3, 3, 200), rng.normal(-25, 2, 200)
    logs[rng.choice(200, 4, replace=False)] = rng.normal(size=4)
    weights, dim = np.exp(logs) / np.exp(logs).sum(), 2 + (dim > 5)

    def logdensity(x: jax.Array, logs: jax.Array) -> jax.Array:
        return logsumexp(logs + stats.norm.logpdf(x[0], places, 0.002)) + stats.norm.logpdf(x[1:]).sum()

    def exact(n: int) -> tuple[np.ndarray, np.ndarray]:
        which = rng.choice(200, n, p=weights)
        return np.c_[rng.normal(places[which], 0.002), rng.normal(size=(n, dim - 1))], which

    return Law(logdensity, (np.log(weights),), exact, {"init": np.full(dim, 0.1)})


def free_shape(rng: np.random.Generator, dim: int) -> Law:
    """Student's t with unknown degrees of freedom, whose log-gammas are all rounding far out in their prior."""
    width, dim = rng.uniform(0.3, 1.2), min(dim, 5)

    def logdensity(x: jax.Array, width: jax.Array) -> jax.Array:
        dof = 4 + jnp.exp(x[0])
        constant = gammaln((dof + 1) / 2) - gammaln(dof / 2) - jnp.log(dof * np.pi) / 2
        return stats.norm.logpdf(x[0], 2, width) + jnp.sum(constant - (dof + 1) / 2 * jnp.log1p(x[1:] ** 2 / dof))

    def draw(n: int) -> np.ndarray:
        return np.c_[logs := rng.normal(2, width, (n, 1)), rng.standard_t(4 + np.exp(logs), (n, dim - 1))]

    return Law(logdensity, (width,), _alone(draw))


KINDS = (
    spike,
    aliases,
    free_shape,
    scan_sites,
    piled_bounds,
    slab,
    derivative_rule,
    baseline,
    fitted_apart,
    multilevel,
    banded,
)
