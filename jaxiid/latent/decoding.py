"""From free coordinates to what the user sees: parameters on their natural scale, and their names."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxiid.execution.compilation import compiled
from jaxiid.execution.node import Array, Host, PyTree, precision
from jaxiid.latent.density import Base, power_of_two
from jaxiid.models.model import Model


def _natural_rows(natural: Base, x: Array) -> Any:
    return natural.map(natural.density, x)


class Decoder:
    def __init__(self, model: Model, base: Base) -> None:
        self.model = model
        self._natural = model.natural and replace(base, density=model.natural, frame=None)
        self._batch = power_of_two(min(2**16 / model.output_size, 2e6 / base.work), 8, 4096)

    def rows(self, x: Host) -> tuple[Host, Host | float]:
        """The flat parameters of each row, and the log-Jacobian that the model's density includes."""
        if self._natural is None:
            return x, 0.0
        columns = self._columns(x)
        return columns[:, 1 : 1 + self.model.output_size], columns[:, 0]

    def margins(self, x: Host) -> Host:
        """Of each row; see `Support.margins`."""
        return x[:, :0] if self._natural is None else self._columns(x)[:, 1 + self.model.output_size :]

    def _columns(self, x: Host) -> Host:
        assert self._natural
        padded = np.resize(x.astype(precision()), (max(1, -(-len(x) // self._batch)), self._batch, self.model.dim))
        call = compiled(_natural_rows, self._natural.graph)
        return np.concatenate([call(self._natural, some) for some in padded])[: len(x)]

    def point(self, x: Host) -> PyTree:
        return jax.tree.map(np.array, self.model.unpack(self.rows(x[None])[0][0]))

    def describe(self, x: Host, most: int = 6) -> str:
        """One point, for a message."""
        pairs = list(zip(self.model.output_names, self.rows(x[None])[0][0], strict=True))
        return ", ".join(f"{name} = {value:.4g}" for name, value in pairs[:most]) + ", …" * (len(pairs) > most)
