"""Simulation-based calibration of a dose-response model: the true parameters should rank uniformly among the draws."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import jaxiid

DOSES = np.repeat([0, 0.1, 0.3, 1, 3, 10], 3)
PRIORS = {"baseline": (0, 1), "effect": (2, 1), "log_midpoint": (0, 1), "log_noise": (-1, 0.5)}  # all normal
DRAWS, BINS = 199, 10


def curve(p: dict[str, Any], exp: Any = jnp.exp) -> Any:
    return p["baseline"] + p["effect"] * DOSES / (DOSES + exp(p["log_midpoint"]))


def logdensity(p: dict[str, Any], y: np.ndarray, copies: float) -> jax.Array:
    prior = sum(norm.logpdf(p[name], *law) for name, law in PRIORS.items())
    return prior + copies * norm.logpdf(y, curve(p), jnp.exp(p["log_noise"])).sum()


def ranks(count: int, copies: float) -> dict[str, np.ndarray]:
    """With `copies` other than 1, the model is not the one that made the data."""
    rng = np.random.default_rng(0)
    truths = [{name: rng.normal(*law) for name, law in PRIORS.items()} for _ in range(count)]
    datasets = [(rng.normal(curve(p, np.exp), np.exp(p["log_noise"])), copies) for p in truths]
    results = jaxiid.sample_many(logdensity, datasets, dict.fromkeys(PRIORS, 0.0), DRAWS, tolerance=0.01)
    print(results)
    return {name: (results.draws[name] < np.array([[p[name]] for p in truths])).sum(axis=1) for name in PRIORS}


def plot(studies: dict[str, dict[str, np.ndarray]]) -> Any:
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(len(studies), len(PRIORS), figsize=(8, 3.6), sharey=True, layout="constrained")
    for row, (title, found) in zip(panels, studies.items(), strict=True):
        for panel, (name, some) in zip(row, found.items(), strict=True):
            panel.axhspan(*stats.binom(len(some), 1 / BINS).interval(0.99), color="#dddddd")
            panel.hist(some, BINS, range=(0, DRAWS + 1), color="#1f5f8b", rwidth=0.85)
            panel.set(xlabel=f"rank of {name}", xticks=[])
        row[0].set_ylabel(title)
    return figure


if __name__ == "__main__":
    plot({"as written": ranks(500, 1.0), "data counted twice": ranks(500, 2.0)}).savefig("ranks.png", dpi=100)
    print("Wrote ranks.png. A uniform law keeps 99% of the bars within the grey band.")
