"""What jaxiid is measured against: two NUTS samplers, many-chain HMC, and the ceiling. Needs the bench extra."""

import time

import blackjax
import jax
import numpy as np
from benchmark_targets import Target
from numpyro.diagnostics import effective_sample_size
from numpyro.infer.hmc import hmc

CHAINS = 128


def effective_draws(chains: np.ndarray) -> float:
    """The least over the parameters, of their ranks and of their folded ranks. `chains` is (chain, draw, dim)."""
    ranks = chains.reshape(-1, chains.shape[-1]).argsort(axis=0).argsort(axis=0).reshape(chains.shape) / 1.0
    return float(min(effective_sample_size(view).min() for view in (ranks, abs(ranks - ranks.mean()))))


def nuts(target: Target) -> tuple[np.ndarray, float, float]:
    """NumPyro's, with a dense mass matrix: draws, effective draws a second, and seconds to 10,000 from cold.

    By default it shrinks that matrix toward the identity, which spoils it on a badly scaled target. So it gets the
    better of its two settings, wherever its first window of 25 points can fix a matrix alone. Past 100 dimensions
    the warm-up is too short for a dense matrix, and it gets a diagonal one.
    """
    dim = len(target[1])
    settings = [(False, True)] if dim > 100 else [(True, True), (True, False)][: 1 + (dim < 25)]
    return max((_nuts(target, *setting) for setting in settings), key=lambda run: run[1])


def nutpie_cold(target: Target, draws: int = 2000) -> float:
    """Seconds to 10,000 effective draws, with its defaults and the same JAX density."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    began, stamps, (logdensity, init) = time.perf_counter(), [], target
    both = jax.jit(jax.value_and_grad(logdensity))

    def density(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = jax.device_get(both(x))
        return float(value), gradient.copy()

    def keep(x: np.ndarray) -> dict[str, np.ndarray]:
        stamps.append(time.perf_counter())
        return {"x": x.copy()}

    model = from_pyfunc(len(init), lambda: density, lambda *_: keep, [np.dtype(float)], [init.shape], ["x"])
    x = nutpie.sample(model, draws=draws, chains=1, cores=1, seed=1, progress_bar=False).posterior["x"].values
    return stamps[-draws - 1] - began + 10_000 * (stamps[-1] - stamps[-draws - 1]) / effective_draws(x)


def _nuts(target: Target, dense: bool, shrink: bool, draws: int = 4000) -> tuple[np.ndarray, float, float]:
    jax.clear_caches()
    logdensity, init = target
    began = time.perf_counter()
    begin, transition = hmc(lambda x: -logdensity(x))
    advance = jax.jit(lambda s: jax.lax.scan(lambda s, _: (new := transition(s), new.z), s, length=1000))
    state = jax.jit(lambda key: begin(init, 1000, dense_mass=dense, regularize_mass_matrix=shrink, rng_key=key))(
        jax.random.PRNGKey(0)
    )
    state = jax.block_until_ready(advance(state)[0])
    warmed, kept = time.perf_counter(), []
    for _ in range(draws // 1000):
        state, points = advance(state)
        kept.append(np.asarray(points))
    seconds, x = time.perf_counter() - warmed, np.concatenate(kept)
    rate = effective_draws(x[None]) / seconds
    return x, rate, warmed - began + 10_000 / rate


def many_chain_hmc(target: Target, posterior: np.ndarray) -> float:
    """Effective draws a second. It is given its starts, its mass matrix and the best of five settings for free."""
    loc, root = posterior.mean(axis=0), np.linalg.cholesky(np.cov(posterior.T))
    starts = np.linalg.solve(root, (posterior[:: len(posterior) // CHAINS][:CHAINS] - loc).T).T

    def one_chain(start: jax.Array, key: jax.Array, step: float, leaps: int) -> jax.Array:
        algorithm = blackjax.hmc(lambda z: target[0](loc + root @ z), step, np.ones(len(loc)), leaps)
        keys = jax.random.split(key, 300)
        return jax.lax.scan(lambda s, k: (new := algorithm.step(k, s)[0], new.position), algorithm.init(start), keys)[1]

    chains, keys = jax.jit(jax.vmap(one_chain, (0, 0, None, None))), jax.random.split(jax.random.key(0), CHAINS)
    rates = []
    for setting in ((1.0, 1), (1.0, 1), (0.7, 2), (0.5, 3), (0.35, 5), (0.2, 8)):  # the first compiles
        began = time.perf_counter()
        z = np.asarray(chains(starts, keys, *setting))
        seconds = time.perf_counter() - began
        rates.append(effective_draws(z @ root.T) / seconds)
    return float(np.nanmax(rates))


def ceiling(target: Target, posterior: np.ndarray) -> float:
    """Pairs a second of one float32 normal vector and one density call, which is the least that a draw needs."""
    loc, scale, batch = posterior.mean(axis=0), posterior.std(axis=0), 2048

    @jax.jit
    def block(key: jax.Array) -> jax.Array:
        return jax.vmap(target[0])(loc + scale * jax.random.normal(key, (batch, len(loc)), np.float32))

    keys = list(jax.random.split(jax.random.key(0), 41))
    block(keys.pop()).block_until_ready()
    began = time.perf_counter()
    jax.block_until_ready([block(key) for key in keys])
    return batch * len(keys) / (time.perf_counter() - began)
