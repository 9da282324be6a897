"""What jaxiid is measured against: NUTS, many-chain HMC, and the ceiling. Needs the bench extra."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from benchmark_targets import Target, target
from numpyro.diagnostics import effective_sample_size
from numpyro.infer.hmc import hmc

CHAINS, KEPT = 4, 1000  # a usual run of NUTS
EFFECTIVE = 10_000
MANY_CHAINS = 128


def effective_draws(chains: np.ndarray) -> float:
    """The least over the parameters, of their ranks and of their folded ranks. `chains` is (chain, draw, dim)."""
    ranks = chains.reshape(-1, chains.shape[-1]).argsort(axis=0).argsort(axis=0).reshape(chains.shape) / 1.0
    return float(min(effective_sample_size(view).min() for view in (ranks, abs(ranks - ranks.mean()))))


def timed_call(sample: Callable[[], Any]) -> dict[str, Any]:
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        report = sample().report
    return {"seconds": time.perf_counter() - began, "reliable": report.reliable, "method": report.method}


def seconds_needed(fixed: float, sampling: float, kept_share: float, chains: np.ndarray) -> dict[str, float]:
    """From a usual run, whose leaps after warm-up were that share of all. More draws need one warm-up, and not four."""
    rate, warm_up = effective_draws(chains) / (kept_share * sampling), (1 - kept_share) * sampling / CHAINS
    return {"usual": fixed + sampling, "effective": fixed + warm_up + EFFECTIVE / rate, "rate": rate}


def numpyro_nuts(target: Target, chains: int = CHAINS) -> tuple[np.ndarray, dict[str, float]]:
    """Its draws, and its times with the best of its mass matrices. Past 100 dimensions the warm-up is too short for a
    dense one. Shrinking that spoils it on a badly scaled target, but from 25 up its first window needs it. With fewer
    `chains`, only the usual run's time is scaled up."""
    dim = len(target[1])
    runs = [_nuts(target, chains, *setting) for setting in [(False, True), (True, dim >= 25)][: 1 + (dim <= 100)]]
    times = {name: min(run[1][name] for run in runs) for name in ("usual", "effective")}
    return runs[-1][0], times | {"rate": max(run[1]["rate"] for run in runs)}


def _nuts(target: Target, chains: int, dense: bool, shrink: bool) -> tuple[np.ndarray, dict[str, float]]:
    def chain(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        begin, transition = hmc(lambda x: -target[0](x))
        state = begin(target[1], KEPT, dense_mass=dense, regularize_mass_matrix=shrink, rng_key=key)
        return jax.lax.scan(lambda s, _: (new := transition(s), (new.z, new.num_steps)), state, length=2 * KEPT)[1]

    jax.clear_caches()
    keys, began = list(jax.random.split(jax.random.key(0), chains)), time.perf_counter()
    compiled = jax.jit(chain).lower(keys[0]).compile()
    ready = time.perf_counter()
    x, leaps = map(np.array, zip(*map(compiled, keys), strict=True))
    sampling, x = (time.perf_counter() - ready) * CHAINS / chains, x[:, KEPT:]
    return np.concatenate(x), seconds_needed(ready - began, sampling, float(leaps[:, KEPT:].sum() / leaps.sum()), x)


def many_chain_hmc(target: Target, posterior: np.ndarray) -> float:
    """Effective draws a second. It is given its starts, its mass matrix and the best of five settings for free."""
    import blackjax

    loc, root = posterior.mean(axis=0), np.linalg.cholesky(np.cov(posterior.T))
    starts = np.linalg.solve(root, (posterior[:: len(posterior) // MANY_CHAINS][:MANY_CHAINS] - loc).T).T

    def one_chain(start: jax.Array, key: jax.Array, step: float, leaps: int) -> jax.Array:
        algorithm = blackjax.hmc(lambda z: target[0](loc + root @ z), step, np.ones(len(loc)), leaps)
        keys = jax.random.split(key, 300)
        return jax.lax.scan(lambda s, k: (new := algorithm.step(k, s)[0], new.position), algorithm.init(start), keys)[1]

    chains, keys = jax.jit(jax.vmap(one_chain, (0, 0, None, None))), jax.random.split(jax.random.key(0), MANY_CHAINS)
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


def rates(name: str) -> list[float]:
    """Of NUTS, of many-chain HMC, and the ceiling."""
    x, times = numpyro_nuts(model := target(name))
    return [times["rate"], many_chain_hmc(model, x), ceiling(model, x)]
