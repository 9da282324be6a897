"""PyMC models with simulated data, under jaxiid, nutpie and NumPyro. Needs the bench extra."""

import time
from typing import Any

import jax
import numpy as np
import pymc
from benchmark_peers import CHAINS, KEPT, numpyro_nuts, seconds_needed, timed_call
from jax.flatten_util import ravel_pytree

import jaxiid


def regression(rng: Any) -> None:
    """Logistic, with 500 rows and eight correlated predictors."""
    design = rng.normal(size=(500, 8)) + rng.normal(size=(500, 1))
    hits = rng.logistic(size=500) < design @ rng.normal(0, 0.5, 8)
    pymc.Bernoulli("y", logit_p=design @ pymc.Normal("slopes", 0, 2, shape=8), observed=hits)


def slopes(rng: Any) -> None:
    """An intercept and a slope for each of 18 people, seen on ten days."""
    days = np.arange(10)[:, None] / 3
    own = pymc.Normal("mean", 0, 5, shape=(2, 1)) + pymc.HalfNormal("spread", 1, shape=(2, 1)) * pymc.Normal(
        "offsets", shape=(2, 18)
    )
    seen = rng.normal(rng.normal(2, 0.8, 18) + days * rng.normal(1, 0.5, 18))
    pymc.Normal("y", own[0] + days * own[1], pymc.HalfNormal("noise", 1), observed=seen)


def funnel(rng: Any) -> None:
    """200 centred effects with a small spread, each seen once."""
    effects = pymc.Normal("effects", pymc.Normal("mean", 0, 5), pymc.HalfNormal("spread", 1), shape=200)
    pymc.Normal("y", effects, 1, observed=rng.normal(1, 1.25**0.5, 200))


def patients(rng: Any) -> None:
    """Logistic, with an intercept for each of 200 patients, who have eight visits."""
    dose = rng.normal(size=(8, 200))
    own = pymc.Normal("mean", 0, 2) + pymc.HalfNormal("spread", 2) * pymc.Normal("offsets", shape=200)
    hits = rng.logistic(size=dose.shape) < rng.normal(-0.5, 1, 200) + 0.8 * dose
    pymc.Bernoulli("y", logit_p=own + pymc.Normal("slope", 0, 2) * dose, observed=hits)


def variances(rng: Any) -> None:
    """40 groups of six, each with its own mean and its own variance."""
    means = pymc.Normal("means", pymc.Normal("mean", 0, 5), pymc.HalfNormal("spread", 2), shape=40)
    noise = pymc.LogNormal("noise", pymc.Normal("level", 0, 1), 0.5, shape=40)
    pymc.Normal("y", means, noise, observed=rng.normal(rng.normal(0, 1.5, 40), rng.lognormal(0, 0.5, 40), (6, 40)))


MODELS = {make.__name__: make for make in (regression, slopes, funnel, patients, variances)}


def _built(name: str) -> pymc.Model:
    with pymc.Model() as model:
        MODELS[name](np.random.default_rng(0))
    return model


def ours(name: str, draws: str, seed: str) -> dict[str, Any]:
    model = _built(name)
    return timed_call(lambda: jaxiid.sample(jaxiid.from_pymc(model), num_draws=int(draws), seed=int(seed)))


def nutpie(name: str) -> dict[str, float]:
    """Compiled by Numba, with low-rank adaptation."""
    import nutpie

    model, began = _built(name), time.perf_counter()
    compiled = nutpie.compile_pymc_model(model, backend="numba")
    ready = time.perf_counter()
    options = {"draws": KEPT, "chains": CHAINS, "cores": 1, "seed": 1, "progress_bar": False}
    fit = nutpie.sample(compiled, low_rank_modified_mass_matrix=True, **options)
    sampling, kept = time.perf_counter() - ready, float(fit.sample_stats["n_steps"].sum())
    x = np.concatenate([fit.posterior[rv.name].values.reshape(CHAINS, KEPT, -1) for rv in model.free_RVs], axis=2)
    return seconds_needed(ready - began, sampling, kept / (kept + float(fit.warmup_sample_stats["n_steps"].sum())), x)


def as_target(name: str) -> tuple[Any, np.ndarray]:
    from pymc.sampling.jax import get_jaxified_logp

    model = _built(name)
    start, unravel = ravel_pytree([model.initial_point()[value.name] for value in model.value_vars])
    logdensity = jax.jit(get_jaxified_logp(model))
    return lambda x: logdensity(unravel(x)), np.asarray(start)


def numpyro(name: str) -> dict[str, float]:
    return numpyro_nuts(as_target(name))[1]
