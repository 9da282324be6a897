"""Hard bounds that the pilot found, as a transport."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxiid.execution import Array, Host
from jaxiid.maps.base import Transport
from jaxiid.models.bounds import Pushed, box_on_host, onto_box


@dataclass(frozen=True, eq=False)
class Box(Transport):
    lower: Array
    upper: Array

    name, runs_on_host = "bounds", True

    def forward(self, z: Array) -> tuple[jax.Array, jax.Array]:
        return onto_box(self.lower, self.upper, z)

    def on_host(self, z: Host, scorer: Any) -> Pushed:
        return box_on_host(np.asarray(self.lower), np.asarray(self.upper), z)
