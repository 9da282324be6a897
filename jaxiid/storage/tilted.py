"""A map that only saved files hold: a normal drawn one coordinate at a time, each tilted by a function of itself.

A Laplace prior has its kink where the coordinate is 0. Where that falls in the coordinate's conditional law depends on
those before it, so each step has a quantile map for each of several conditional means, and mixes the nearest two.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution import Array, Host, module_of
from jaxiid.maps import Transport
from jaxiid.maps.splines import bend, unbend

MEAN_SPACING = 0.25  # in deviations; it is part of the file format
MEANS = MEAN_SPACING * np.arange(-32, 33)  # in deviations of the coordinate
STEP_WORK = 300  # rough nanoseconds of one step at one point


def _mixed(table: Any, means: Any) -> Any:
    """A row of knots for each mean, from those of the nearest two of `MEANS`."""
    place = module_of(means).clip((means - MEANS[0]) / MEAN_SPACING, 0, len(MEANS) - 1)
    below = (place.astype(np.int32)).clip(0, len(MEANS) - 2)
    return table[below] + (place - below)[..., None] * (table[below + 1] - table[below])


@dataclass(frozen=True, eq=False)
class Tilted(Transport):
    """Apart from `loc`, `scales` and `order`, each field has a row for each step."""

    loc: Any
    scales: Any
    order: Any  # the coordinate that each step makes
    linear: Any  # strictly lower triangular; it gives the conditional mean
    values: Any  # of the quantile maps, for each of `MEANS` and each knot
    slopes: Any

    learned = True

    def forward(self, z: Array) -> tuple[jax.Array, jax.Array]:
        def step(x: jax.Array, inputs: Any) -> tuple[jax.Array, jax.Array]:
            number, own, linear, *tables = inputs
            values, slopes = (_mixed(table, linear @ x) for table in tables)
            bent, slope = bend(values, slopes, own, jnp)
            return x.at[number].set(linear @ x + bent), jnp.log(slope)

        x, logs = jax.lax.scan(step, jnp.zeros_like(z), (jnp.arange(len(z)), z, self.linear, self.values, self.slopes))
        return self.loc + self.scales * x[jnp.argsort(self.order)], logs.sum() + jnp.log(self.scales).sum()

    def pull_back(self, x: Host, scorer: Any = None) -> tuple[Host, Host]:
        rows = ((x - self.loc) / self.scales).T[self.order]
        z, slope = np.empty((2, *rows.shape))
        for n, means in enumerate(self.linear @ rows):
            z[n], slope[n] = unbend(_mixed(self.values[n], means), _mixed(self.slopes[n], means), rows[n] - means)
        return z.T, np.log(slope).sum(axis=0) + np.log(self.scales).sum()

    @property
    def work(self) -> int:
        return self.linear.size // 4 + STEP_WORK * len(self.order)
