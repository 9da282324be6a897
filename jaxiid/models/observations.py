"""What a model from another library knows of its data, for ArviZ."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiid.execution import Host, PyTree, compiled, numerical_settings, precision
from jaxiid.models.graph import Traced, trace
from jaxiid.models.layout import entry_names, unflatten_like
from jaxiid.models.packaged import Packaged, Pointwise


@dataclass(frozen=True)
class Observations:
    dims: Mapping[str, Sequence[str | None]] = field(default_factory=dict)
    coords: Mapping[str, Any] = field(default_factory=dict)
    constants: Mapping[str, Host] = field(default_factory=dict)
    _observed: Mapping[str, Host] = field(default_factory=dict)  # where `function` has been lost
    lost_code: bool = False
    function: Traced | None = None  # from one flat draw to the flat `_shapes`
    _shapes: Any = None
    _x64: bool = True
    in_draws: Sequence[str] = ()  # the outputs that are pointwise log-likelihoods
    data: Mapping[str, Host] = field(default_factory=dict)  # of a Stan program, which does not say what is observed
    attrs: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, model: Packaged, outputs: PyTree) -> "Observations":
        """Traced now, so that it holds the data that were fitted."""
        shapes = []

        def flat(row: jax.Array) -> jax.Array:
            found = model.pointwise(unflatten_like(outputs, row))
            shapes.append(jax.tree.map(lambda a: jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a)), found))
            return jnp.concatenate([row[:0], *(jnp.ravel(a).astype(row.dtype) for a in jax.tree.leaves(found))])

        function = trace(flat, sum(leaf.size for leaf in jax.tree.leaves(outputs)), "The model")
        named = cls(model.dims, model.coords, model.constants, attrs=model.attrs)
        return replace(named, function=function, _shapes=shapes[0], _x64=precision() == np.float64)

    def labels(self, draws: dict[str, Host]) -> dict[str, str]:
        """Such as `g[north]` for `g[0]`, where the model names the levels of every axis."""
        found = dict[str, str]()
        for name, leaf in draws.items():
            levels = [self.coords.get(axis or "", ()) for axis in self.dims.get(name, ())]
            if levels and tuple(map(len, levels)) == leaf.shape[1:]:
                named = (f"{name}[{', '.join(map(str, each))}]" for each in itertools.product(*levels))
                found |= zip(entry_names(name, leaf.shape[1:]), named, strict=True)
        return found

    def at(self, draws: dict[str, Host], count: int) -> Pointwise:
        """The data, and their log-likelihood at the first `count` draws."""
        if self.function is None or not count:
            return Pointwise(dict(self._observed), {})
        rows = np.hstack([leaf[:count].reshape(count, -1) for leaf in jax.tree.leaves(draws)])
        return Pointwise(unflatten_like(self._shapes, self._flat(rows[0])).observed, self.terms_at(rows))

    def terms_at(self, rows: Host) -> dict[str, Host]:
        """The log-likelihood at flat draws."""
        if self.function is None:
            return {}
        skipped = sum(a.size for a in self._shapes.observed.values())
        return unflatten_like(self._shapes.log_likelihood, np.array([self._flat(row)[skipped:] for row in rows]))

    def _flat(self, row: Host) -> Host:
        assert self.function
        with numerical_settings(self._x64):
            return np.asarray(compiled(Traced.__call__, self.function.graph)(self.function, row.astype(precision())))

    def without_code(self, draws: dict[str, Host], count: int) -> "Observations":
        """What can be pickled: the names and the data."""
        observed = self.at(draws, min(count, 1)).observed
        lost = self.lost_code or bool(self.function)
        return replace(self, _observed=observed, lost_code=lost, function=None, _shapes=None)
