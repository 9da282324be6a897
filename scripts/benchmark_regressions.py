"""Ordinary regressions on simulated data: each of five likelihoods with each of four predictors."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from benchmark_peers import numpyro_nuts, timed_call
from benchmark_targets import Target
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import initialize_model

import jaxiid

Table = dict[str, Any]


def _positive(name: str, typical: float) -> Any:
    return numpyro.sample(name, dist.Gamma(2.0, 2 / typical))


def _by_level(name: str, codes: np.ndarray, table: Table) -> Any:
    scale = numpyro.sample(f"{name}_sd", dist.HalfNormal(1.0))
    with numpyro.plate(f"{name}_level", codes.max() + 1):
        effects = numpyro.sample(name, dist.Normal(0, scale if table["centred"] else 1.0))
    return (effects if table["centred"] else scale * effects)[codes]


LIKELIHOODS: dict[str, Callable[[Any], Any]] = {
    "normal": lambda mean: dist.Normal(mean, _positive("sd", 1)),
    "student": lambda mean: dist.StudentT(2 + _positive("df", 10), mean, _positive("sd", 1)),
    "logistic": lambda mean: dist.BernoulliLogits(mean),
    "poisson": lambda mean: dist.Poisson(2 * jnp.exp(mean)),
    "negbinomial": lambda mean: dist.NegativeBinomial2(8 * jnp.exp(mean), _positive("size", 6)),
}
PREDICTORS: dict[str, Callable[[Table], Any]] = {
    "linear": lambda table: 0.0,
    "plateau": lambda table: _positive("gain", 1) * -jnp.expm1(-_positive("speed", 2) * table["time"]),
    "sites": lambda table: _by_level("site", table["site"], table),
    "sites and raters": lambda table: sum(_by_level(name, table[name], table) for name in ("site", "rater")),
}
NAMES = [f"{likelihood}, {predictor}" for predictor in PREDICTORS for likelihood in LIKELIHOODS]


def _model(name: str, table: Table, width: float) -> None:
    likelihood, predictor = name.split(", ")
    mean = table["x"] @ numpyro.sample("slopes", dist.Normal(np.zeros(4), width).to_event(1))
    numpyro.sample("y", LIKELIHOODS[likelihood](mean + PREDICTORS[predictor](table)), obs=table.get("y"))


def _table(name: str) -> Table:
    """Its size, and whether its effects are centred, are drawn too."""
    rng = np.random.default_rng(number := NAMES.index(name))
    rows, sites = int(rng.integers(60, 600)), int(rng.integers(6, 40))
    table = {"x": np.c_[np.ones(rows), rng.normal(size=(rows, 3))], "time": rng.uniform(0, 2, rows)}
    table |= {
        "site": rng.integers(sites, size=rows),
        "rater": rng.integers(6, size=rows),
        "centred": rng.random() < 0.5,
    }
    simulated = numpyro.infer.Predictive(lambda: _model(name, table, 0.4), num_samples=1)(jax.random.key(number))
    return table | {"y": np.asarray(simulated["y"][0])}


def ours(name: str, draws: str = "1000") -> dict[str, Any]:
    model = functools.partial(_model, name, _table(name), 2.5)
    return timed_call(lambda: jaxiid.sample(jaxiid.from_numpyro(model), num_draws=int(draws)))


def as_target(name: str) -> Target:
    found = initialize_model(jax.random.key(0), _model, model_args=(name, _table(name), 2.5))
    start, unravel = ravel_pytree(found.param_info.z)
    return lambda x: -found.potential_fn(unravel(x)), start


def nuts(name: str) -> float:
    return numpyro_nuts(as_target(name), 1)[1]["usual"]
