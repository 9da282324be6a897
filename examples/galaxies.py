"""How many clusters? Mixtures of normals for the velocities of 82 galaxies, compared by their marginal likelihoods.

The data are from Postman, Huchra and Geller (1986), Astronomical Journal 92, 1238, as Roeder (1990) tabulated them in
the Journal of the American Statistical Association 85, 617. The priors are those of Chib (1995), ibid. 90, 1313.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import logsumexp

import jaxiid
from jaxiid.constraints import positive, simplex

KM_A_SECOND = """
9172 9350 9483 9558 9775 10227 10406 16084 16170 18419 18552 18600 18927 19052 19070 19330 19343 19349 19440 19473 19529
19541 19547 19663 19846 19856 19863 19914 19918 19973 19989 20166 20175 20179 20196 20215 20221 20415 20629 20795 20821
20846 20875 20986 21137 21492 21701 21814 21921 21960 22185 22209 22242 22249 22314 22374 22495 22746 22747 22888 22914
23206 23241 23263 23484 23538 23542 23666 23706 23711 24129 24285 24289 24366 24717 24990 25633 26960 26995 32065 32789
34279
"""
VELOCITIES = np.array(KM_A_SECOND.split(), float) / 1000


def log_mixture(p: dict[str, Any], at: np.ndarray) -> jax.Array:
    return logsumexp(jnp.log(p["shares"]) + stats.norm.logpdf(at[:, None], p["means"], p["precision"] ** -0.5), axis=1)


def logdensity(p: dict[str, Any]) -> jax.Array:
    """Nothing orders the means, so each cluster may bear any label."""
    prior = stats.norm.logpdf(p["means"], 20, 10).sum() + stats.gamma.logpdf(p["precision"], 3, scale=1 / 20)
    return prior + jax.lax.lgamma(float(len(p["means"]))) + log_mixture(p, VELOCITIES).sum()


def fit(clusters: int) -> jaxiid.Sampler:
    init = {"means": np.linspace(10, 30, clusters), "shares": np.full(clusters, 1 / clusters), "precision": 0.1}
    return jaxiid.fit(logdensity, init, constraints={"shares": simplex, "precision": positive}, tolerance=0.01)


def plot(result: jaxiid.Result) -> Any:
    """The density does not depend on the labels, so these draws need not be aligned."""
    from matplotlib.figure import Figure

    figure, grid = Figure(figsize=(6, 3), layout="constrained"), np.linspace(5, 38, 200)
    curves, axes = np.exp(jax.vmap(lambda p: log_mixture(p, grid))(result.draws)), figure.subplots()
    axes.hist(VELOCITIES, 30, density=True, color="0.8")
    axes.fill_between(grid, *np.quantile(curves, [0.05, 0.95], axis=0), alpha=0.4)
    axes.plot(grid, curves.mean(axis=0))
    axes.set(xlabel="velocity, 1,000 km/s", ylabel="density")
    return figure


if __name__ == "__main__":
    joint = jaxiid.across_models({f"{k} clusters": fit(k) for k in (2, 3, 4)}, num_draws=2000)
    best = joint.results[max(joint.probabilities, key=joint.probabilities.__getitem__)]
    print(joint, best.report, best.aligned().summary(), sep="\n")
    plot(best).savefig("galaxies.png", dpi=120)
