"""From free coordinates to what the user sees: parameters on their natural scale, and their names."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxiid.execution import Array, Host, PyTree, Seed, compiled, precision
from jaxiid.latent.density import Base, power_of_two
from jaxiid.models.layout import unflatten_like
from jaxiid.models.model import Model
from jaxiid.symmetry.copy import Copy


def _natural_rows(natural: Base, x: Array) -> Any:
    return natural.map(natural.density, x)


class Decoder:
    def __init__(self, model: Model, base: Base) -> None:
        self.model, self.effort = model, base.effort
        self._natural = model.natural and replace(base, density=model.natural, frame=None, copy=Copy())
        self._plain = model.natural is None and model.host is None
        self._batch = power_of_two(base.course.speed * min(2**16 / model.output_size, 2e6 / base.graph.work), 8, 4096)

    def rows(self, x: Host, seed: Seed | None = None) -> tuple[Host, Host | float]:
        """The flat parameters of each row, and the log-Jacobian that the model's density includes.

        `seed` draws any discrete sites or generated quantities.
        """
        if self._plain:
            return x, 0.0
        columns = self._columns(x, seed)
        return columns[:, 1 : 1 + self.model.output_size], columns[:, 0]

    def margins(self, x: Host) -> dict[str, Host]:
        """By parameter, with a row for each point; see `Support.margins`."""
        if self._plain or self.model.host:
            return self.model.host.margins(np.asarray(x, float)) if self.model.host else {}
        found = unflatten_like(self.model.margins, self._columns(x)[:, 1 + self.model.output_size :])
        return {name: some.reshape(len(x), -1) for name, some in found.items() if some.size}

    def _columns(self, x: Host, seed: Seed | None = None) -> Host:
        if self.model.host:
            return self.model.host.natural(np.asarray(x, float), seed)
        assert self._natural
        if parts := self._natural.dim - self.model.dim:
            x = np.c_[x, (seed or Seed((0,))).rng().integers(2**16, size=(len(x), parts))]
        padded = np.resize(x.astype(precision()), (max(1, -(-len(x) // self._batch)), self._batch, x.shape[1]))
        call = compiled(_natural_rows, self._natural.graph)
        return np.concatenate([call(self._natural, some) for some in padded])[: len(x)]

    def point(self, x: Host) -> PyTree:
        return self.model.unpack(self.rows(x[None])[0][0].copy())

    def describe(self, x: Host, most: int = 6) -> str:
        """One point, for a message."""
        pairs = list(zip(self.model.output_names, self.rows(x[None])[0][0], strict=True))
        return ", ".join(f"{name} = {value:.4g}" for name, value in pairs[:most]) + ", …" * (len(pairs) > most)
