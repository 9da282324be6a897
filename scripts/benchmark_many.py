"""One model and many data sets, under jaxiid, NumPyro's NUTS and stanli's. Each gives seconds for each data set."""

import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from benchmark_peers import CHAINS, KEPT
from jax.scipy.stats import nbinom, norm
from numpyro.infer.hmc import hmc

import jaxiid

PEER_COUNT = 64  # data sets, from whose time a peer's is scaled up
DOSES = np.repeat([0, 0.25, 1, 4], 5)


def counts(x: Any, y: Any) -> jax.Array:
    return nbinom.logpmf(y, jnp.exp(1 + x[2]), jax.nn.sigmoid(x[2] - 1 - x[0] - x[1] * (DOSES > 0.5))).sum() - x @ x / 2


def curve(x: Any, y: Any) -> jax.Array:
    mean = x[0] + (2 + x[1]) * DOSES / (DOSES + jnp.exp(x[2]))
    return norm.logpdf(y, mean, jnp.exp(x[3] / 2 - 1)).sum() - x @ x / 2


STUDIES = {  # the density, its dimension, how data follow from x, and both again in Stan
    "counts": (
        counts,
        3,
        lambda rng, x: rng.poisson(rng.gamma(np.exp(1 + x[2]), np.exp(1 + x[0] + x[1] * (DOSES > 0.5) - x[2]))),
        "array[20] int y;",
        "y ~ neg_binomial_2_log(2 + x[1] + x[2] * high, exp(1 + x[3]));",
    ),
    "curve": (
        curve,
        4,
        lambda rng, x: rng.normal(x[0] + (2 + x[1]) * DOSES / (DOSES + np.exp(x[2])), np.exp(x[3] / 2 - 1)),
        "vector[20] y;",
        "y ~ normal(x[1] + (2 + x[2]) * dose ./ (dose + exp(x[3])), exp(x[4] / 2 - 1));",
    ),
}


def datasets(name: str, count: int) -> np.ndarray:
    rng, (_, dim, simulate, *_) = np.random.default_rng(0), STUDIES[name]
    return np.array([simulate(rng, x) for x in rng.normal(size=(count, dim))])


def ours(name: str, count: str) -> dict[str, float]:
    (logdensity, dim, *_), listed = STUDIES[name], [(y,) for y in datasets(name, int(count))]
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        results = jaxiid.sample_many(logdensity, listed, np.zeros(dim), KEPT)
    return {"each": (time.perf_counter() - began) / len(listed), "reliable": float(results.reliable.mean())}


def numpyro(name: str, count: str) -> float:
    """Vmapped over data sets, with its compilation shared among them all."""
    logdensity, dim, *_ = STUDIES[name]

    def chain(key: jax.Array, y: jax.Array) -> jax.Array:
        begin, transition = hmc(lambda x: -logdensity(x, y))
        state = begin(jnp.zeros(dim), KEPT, rng_key=key)
        return jax.lax.scan(lambda s, _: (new := transition(s), new.z), state, length=2 * KEPT)[1]

    inputs, began = (jax.random.split(jax.random.key(0), PEER_COUNT), datasets(name, PEER_COUNT)), time.perf_counter()
    chains = jax.jit(jax.vmap(chain)).lower(*inputs).compile()
    ready = time.perf_counter()
    jax.block_until_ready(chains(*inputs))
    return (ready - began) / int(count) + CHAINS * (time.perf_counter() - ready) / PEER_COUNT


def stan(name: str, _: str) -> float:
    import stanli

    _, dim, _, data, model = STUDIES[name]
    code = f"data {{ vector[20] dose; vector[20] high; {data} }} parameters {{ vector[{dim}] x; }}"
    program = stanli.stan_to_mir(f"{code} model {{ x ~ std_normal(); {model} }}", fast_math=True)
    fixed, began = {"dose": DOSES.tolist(), "high": (1.0 * (DOSES > 0.5)).tolist()}, time.perf_counter()
    for y in datasets(name, PEER_COUNT):
        built = stanli.Model(mir=program, data=fixed | {"y": y.tolist()}, fast_math=True)
        built.sample(chains=CHAINS, parallel_chains=1, refresh=0, seed=1)
    return (time.perf_counter() - began) / PEER_COUNT
