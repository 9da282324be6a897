"""Run the 19 experiments of Bhattacharya's "IID Sampling from Intractable Distributions".

usage: python scripts/reproduce_paper.py [--output FOLDER] [--rongelap DATA] [--paper-radii] [--only NAME...]

It writes table.md and the figures. Without --rongelap, that experiment uses simulated data of the same design.
--paper-radii runs the 15 elliptical targets by the paper's Algorithm 1 with its own radii and uniform shells.
Needs the plot extra.
"""

import argparse
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from paper_figures import plot_experiment
from scipy import stats

import jaxiid
from jaxiid.chains import gradient_free
from jaxiid.chains.chains import points_at
from jaxiid.execution.runner import running
from jaxiid.fitting.start import plain_base
from jaxiid.latent.density import Piece
from jaxiid.latent.effort import EXPENSIVE
from jaxiid.models.layout import Layout
from jaxiid.models.model import build_model
from jaxiid.rounds import Latent

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import challenger
import rongelap
import salmonella
from rongelap_data import read_sites, simulate_sites

DRAWS, DIMENSIONS = 10_000, (1, 5, 10, 50, 100)
DOFS = {"normal": np.inf, "student": 5.0, "cauchy": 1.0}
# For each dimension: the paper's minutes on 80 cores, and its first radius, step and count.
MINUTES = {"normal": (57, 105, 25, 6, 99), "student": (4, 29, 63, "< 1", "< 1"), "cauchy": (2, 2, 2, "< 1", 2)}
RADII = {
    "normal": [(4, 0.5, 71)] * 5,
    "student": [(5, 3.801, 1000), (4, 2.1654, 1000), (4, 2.5, 1000), (4, 0.52, 1000), (4, 0.52, 1000)],
    "cauchy": [(5, 3.801, 2000), (0.5, 0.5, 3000), (0.5, 0.5, 3000), (4, 0.52, 2000), (4, 0.52, 2576)],
}


@dataclass(frozen=True)
class Experiment:
    logdensity: Callable[..., jax.Array]
    init: Any
    minutes: int | str
    exact: Callable[[np.random.Generator, int], np.ndarray] | None = None  # otherwise TMCMC is the reference
    has_correlations: bool = True


def frame(dim: int) -> tuple[np.ndarray, np.ndarray]:
    places = np.arange(1.0, dim + 1)
    return places, np.linalg.cholesky(10 * np.exp(-(np.subtract.outer(places, places) ** 2) / 2))


def elliptical(family: str, dim: int) -> Experiment:
    (loc, root), dof = frame(dim), DOFS[family]
    inverse = np.linalg.inv(root)

    def logdensity(x: jax.Array) -> jax.Array:
        distance = jnp.square(inverse @ (x - loc)).sum()
        return -distance / 2 if dof == np.inf else -(dof + dim) / 2 * jnp.log1p(distance / dof)

    def exact(rng: np.random.Generator, count: int) -> np.ndarray:
        return stats.multivariate_t(loc, root @ root.T, dof, seed=rng).rvs(count).reshape(count, dim)

    return Experiment(logdensity, np.zeros(dim), MINUTES[family][DIMENSIONS.index(dim)], exact, dof > 2)


def mixture() -> Experiment:
    normal, loc = elliptical("normal", 50), frame(50)[0]

    def logdensity(x: jax.Array) -> jax.Array:
        return jnp.logaddexp(np.log(2) + normal.logdensity(x), normal.logdensity(x - loc))

    return Experiment(
        logdensity, normal.init, 7, lambda rng, n: normal.exact(rng, n) + rng.binomial(1, 1 / 3, (n, 1)) * loc
    )


def flat(draws: Any) -> np.ndarray:
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(draws)])


def tmcmc(experiment: Experiment, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """As in the paper, the reference for real data. The chains start from a normal with the draws' moments."""
    model = build_model(experiment.logdensity, Layout.of(experiment.init), ())
    whitening = jaxiid.Affine(x.mean(axis=0), np.linalg.cholesky(np.cov(x.T)))
    with running(None, None, False, True) as run:
        latent = Latent(run, Piece(plain_base(run, model), whitening))
        chains, length = (256, 400) if latent.base.work < EXPENSIVE else (16, 600)
        trail = [points_at(latent, rng.standard_normal((chains, model.dim)))]
        for _ in range(length):
            trail.append(gradient_free.tmcmc(latent, rng, trail[-1], 0.6 / model.dim**0.25)[0])
    return whitening.colour(np.concatenate([at.z for at in trail[length // 4 :: 2]]))


def reproduce(name: str, experiment: Experiment, folder: Path) -> list[Any]:
    start, rng = time.perf_counter(), np.random.default_rng(0)
    result = jaxiid.sample(experiment.logdensity, experiment.init, DRAWS)
    seconds, x, report = time.perf_counter() - start, flat(result.draws), result.report
    reference = experiment.exact(rng, 100_000) if experiment.exact else tmcmc(experiment, x, rng)
    label = "truth" if experiment.exact else "TMCMC"
    plot_experiment(name, list(result.summary()), x, reference, label, experiment.has_correlations).savefig(
        folder / f"{name}.png"
    )
    distance = max(
        stats.ks_2samp(ours, theirs, method="asymp").statistic for ours, theirs in zip(x.T, reference.T, strict=True)
    )
    figures = (
        f"{distance:.3f} ({label})",
        f"{report.tv_error:.0e}",
        f"{report.evaluations_per_draw:.2f}",
        f"{seconds:.0f}",
    )
    return [name, "yes" if report.reliable else "NO", *figures, experiment.minutes]


def with_paper_radii(family: str, dim: int, size: int) -> list[Any]:
    """The masses' error is large with so many thin shells, so the tolerance is 0.01."""
    experiment, radii, dof = elliptical(family, dim), RADII[family][DIMENSIONS.index(dim)], DOFS[family]
    options = {"shells": jaxiid.Shells(*radii, size), "transport": jaxiid.Affine(*frame(dim)), "tolerance": 0.01}
    start = time.perf_counter()
    report = jaxiid.sample(experiment.logdensity, experiment.init, DRAWS, method="minorization", **options).report
    seconds, last = time.perf_counter() - start, radii[0] + radii[1] * (radii[2] - 1)
    beyond = stats.chi2(dim).sf(last**2) if dof == np.inf else stats.f(dim, dof).sf(last**2 / dim)
    figures = (
        f"{last:.0f}",
        f"{beyond:.2%}",
        f"{report.evaluations_per_draw:,.1f}",
        f"{report.chain_share:.2f}",
        f"{seconds:.0f}",
    )
    return [f"{family}_{dim}", "yes" if report.reliable else "NO", *figures, experiment.minutes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, default=Path("reproduction"))
    parser.add_argument("--rongelap", metavar="DATA", help="see examples/rongelap.py")
    parser.add_argument("--paper-radii", action="store_true")
    parser.add_argument("--size", type=int, default=500, help="points in each of those shells; the paper took 10,000")
    parser.add_argument("--only", nargs="+", metavar="NAME")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    try:
        sites = read_sites(given.rongelap) if given.rongelap else simulate_sites()
    except (OSError, ValueError, ImportError) as error:
        parser.error(f"cannot read {given.rongelap}: {error}")
    study = {f"{family}_{dim}": (family, dim) for family in DOFS for dim in DIMENSIONS}
    if given.paper_radii:
        header = "last radius", "mass beyond it", "evaluations a draw", "chain share"
        runs = {name: partial(with_paper_radii, *case, given.size) for name, case in study.items()}
    else:
        header = "largest marginal KS distance", "TV error", "evaluations a draw"
        experiments = {name: elliptical(*case) for name, case in study.items()} | {
            "mixture_50": mixture(),
            "challenger": Experiment(challenger.logdensity, challenger.INIT, 22),
            "salmonella": Experiment(salmonella.logdensity, salmonella.INIT, 1),
            "rongelap" if given.rongelap else "rongelap_simulated": Experiment(*rongelap.model(sites), 130),
        }
        runs = {name: partial(reproduce, name, experiment, given.output) for name, experiment in experiments.items()}
    if unknown := set(given.only or ()) - runs.keys():
        parser.error(f"there is no experiment {min(unknown)}; choose from {', '.join(runs)}")
    given.output.mkdir(parents=True, exist_ok=True)
    columns = ["target", "reliable", *header, "seconds", "paper's minutes"]
    with (given.output / ("paper_radii.md" if given.paper_radii else "table.md")).open("w") as table:
        for row in (lambda: columns, lambda: ["---"] * len(columns), *(runs[name] for name in given.only or runs)):
            line = "| " + " | ".join(map(str, row())) + " |"
            print(line, flush=True)
            print(line, file=table, flush=True)


if __name__ == "__main__":
    main()
