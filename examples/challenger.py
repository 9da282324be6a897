"""O-ring failures on 23 shuttle flights: a logistic regression on launch temperature, with a flat prior.

The data are from Dalal, Fowlkes and Hoadley (1989), Journal of the American Statistical Association 84, 945-957.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxiid

FAHRENHEIT = np.array([53, 57, 58, 63, 66, 67, 67, 67, 68, 69, 70, 70, 70, 70, 72, 73, 75, 75, 76, 76, 78, 79, 81])
FAILED = np.isin(np.arange(23), [0, 1, 2, 3, 12, 13, 17])
INIT = {"alpha": 0.0, "beta": 0.0}


def log_odds(p: dict[str, Any], fahrenheit: Any) -> Any:
    return p["alpha"] + p["beta"] * fahrenheit / FAHRENHEIT.max()


def logdensity(p: dict[str, jax.Array]) -> jax.Array:
    return jax.nn.log_sigmoid(jnp.where(FAILED, 1, -1) * log_odds(p, FAHRENHEIT)).sum()


if __name__ == "__main__":
    result = jaxiid.sample(logdensity, INIT, num_draws=10_000, seed=0)
    print(result.report, result.summary(), sep="\n\n")
    chance = 1 / (1 + np.exp(-log_odds(result.draws, 31)))
    print(f"\nChance of a failure at 31 °F, the temperature of the last launch: {chance.mean():.3f}")
