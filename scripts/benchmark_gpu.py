"""NumPyro's NUTS on a machine with a GPU: a few chains on its CPU cores, and many at once on the GPU."""

import time
from typing import Any

import jax
import numpy as np
from benchmark_many import STUDIES, datasets
from benchmark_peers import CHAINS, EFFECTIVE, KEPT, effective_draws
from benchmark_regressions import as_target
from numpyro.infer import MCMC, NUTS
from numpyro.infer.hmc import hmc

MANY_CHAINS, SHORT = 256, 200  # and the draws of each, after a warm-up of twice as many


def device() -> str:
    return jax.devices()[0].device_kind


def _seconds_to_effective(name: str, chains: int, warm_up: int, kept: int, method: str) -> float:
    """With the better of a diagonal and a dense mass matrix, and with its compilation."""
    (logdensity, start), times = as_target(name), []
    for dense in (False, True)[: 1 + (len(start) <= 100)]:
        kernel, key = NUTS(potential_fn=lambda x: -logdensity(x), dense_mass=dense), jax.random.key(0)
        mcmc = MCMC(
            kernel, num_warmup=warm_up, num_samples=kept, num_chains=chains, chain_method=method, progress_bar=False
        )
        began = time.perf_counter()
        mcmc.run(key, init_params=np.tile(start, (chains, 1)))
        x, whole = np.asarray(mcmc.get_samples(group_by_chain=True)), time.perf_counter() - began
        for _ in range(2):  # the first compiles
            mcmc.post_warmup_state, began = mcmc.last_state, time.perf_counter()
            mcmc.run(key)
            jax.block_until_ready(mcmc.last_state)
        times.append(whole + (time.perf_counter() - began) * (EFFECTIVE / effective_draws(x) - 1))
    return min(times)


def on_cores(name: str) -> float:
    """In a process whose devices are CPUs, one for each chain."""
    return _seconds_to_effective(name, jax.device_count(), KEPT, KEPT, "parallel")


def vectorised(name: str) -> float:
    return _seconds_to_effective(name, MANY_CHAINS, 2 * SHORT, SHORT, "vectorized")


def study(name: str, count: str) -> float:
    """Seconds for each data set, with a usual run of all of them in one program."""
    logdensity, dim, *_ = STUDIES[name]

    def chain(key: jax.Array, y: Any) -> jax.Array:
        begin, transition = hmc(lambda x: -logdensity(x, y))
        state = begin(np.zeros(dim), KEPT, rng_key=key)
        return jax.lax.scan(lambda s, _: (new := transition(s), new.z), state, length=2 * KEPT)[1]

    data, began = datasets(name, int(count)).repeat(CHAINS, axis=0), time.perf_counter()
    jax.block_until_ready(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), len(data)), data))
    return (time.perf_counter() - began) / int(count)
