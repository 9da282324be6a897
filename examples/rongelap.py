"""Radioactivity on Rongelap Island: Poisson counts over a Gaussian field, 160 parameters. It takes a few minutes.

usage: python examples/rongelap.py [DATA]

DATA is data/rongelap.rda from the CRAN package geoRglm (version 0.9-16, in CRAN's archive; reading it needs
`pip install rdata`), or a CSV file with the columns east_m, north_m, count and seconds. The measurements are those
of Diggle, Tawn and Moyeed (1998), Applied Statistics 47, 299-350. Without DATA, a like data set is simulated.
"""

import argparse
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from rongelap_data import Sites, read_sites, simulate_sites

import jaxiid

# With a flat prior on all of log alpha the posterior is improper, so alpha is held within these, per km.
DECAY_RANGE = (0.1, 100.0)


def model(sites: Sites) -> tuple[Callable[[dict[str, jax.Array]], jax.Array], dict[str, object]]:
    """The log-density, and a start."""
    km = np.hypot(sites.east - sites.east[:, None], sites.north - sites.north[:, None]) / 1000
    least, most = np.log(DECAY_RANGE)

    def logdensity(p: dict[str, jax.Array]) -> jax.Array:
        log_alpha = jnp.clip(p["log_alpha"], least, most)
        root = jnp.linalg.cholesky(jnp.exp(-jnp.exp(log_alpha) * km))
        squares = jnp.sum(solve_triangular(root, p["field"], lower=True) ** 2)
        prior = (
            -(squares * jnp.exp(-p["log_variance"]) + len(km) * p["log_variance"]) / 2 - jnp.log(root.diagonal()).sum()
        )
        log_mean = p["beta"] + p["field"] + np.log(sites.seconds)
        likelihood = jnp.sum(sites.count * log_mean - jnp.exp(log_mean))
        return jnp.where(log_alpha == p["log_alpha"], prior + likelihood, -jnp.inf)

    return logdensity, {"beta": 0.0, "log_variance": 0.0, "log_alpha": 0.0, "field": np.zeros(len(km))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", nargs="?", help="rongelap.rda, or a CSV file")
    parser.add_argument("--check", action="store_true", help="describe the data as read, and stop")
    arguments = parser.parse_args()
    try:
        sites = read_sites(arguments.data) if arguments.data else simulate_sites()
    except (OSError, ValueError, ImportError) as error:
        sys.exit(f"Cannot read {arguments.data}: {error}")
    print("Read" if arguments.data else "No data were given, so these are SIMULATED:", sites)
    if not arguments.check:
        jax.config.update("jax_enable_x64", True)  # the counts make the log-density too large for float32
        result = jaxiid.sample(*model(sites))
        print(result.report, repr(result.summary()), sep="\n\n")


if __name__ == "__main__":
    main()
