"""From each data set to its model. Where JAX can, it traces the model once for each shape, and data fill that in."""

import functools
import re
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxiid.execution import Host, PyTree, Runner, Seed
from jaxiid.execution.compilation import OWNERS_KEPT, compiled
from jaxiid.execution.course import Course
from jaxiid.fitting.plan import Plan
from jaxiid.fitting.start import identity, plain_base, suit_threads
from jaxiid.latent import Base, Decoder
from jaxiid.many.gathering import numpy_unless_keys
from jaxiid.models.identity import digest, portable_code
from jaxiid.models.model import Model
from jaxiid.models.numpy_density import NumpyDensity
from jaxiid.models.packaged import Hosted, Wrapped
from jaxiid.sampler import read_model


class Member(NamedTuple):
    """One data set's model."""

    model: Model
    base: Base
    start: Host
    salt: str


@dataclass(frozen=True)
class _Traced:
    """In the place of a leaf of the data."""

    shape: tuple[int, ...]
    dtype: np.dtype


class _Fixed:
    """A leaf that belongs to the code. Objects of the user's own are equal only to themselves."""

    def __init__(self, leaf: Any) -> None:
        self.leaf, self._key = leaf, (type(leaf), leaf if np.isscalar(leaf) else id(leaf))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _numbers(leaf: Any) -> Host | None:
    plain = type(leaf) in (int, float, np.ndarray) or isinstance(leaf, np.generic | jax.Array)
    column = hasattr(leaf, "to_numpy") and leaf.ndim == 1
    return array if (plain or column) and (array := np.asarray(leaf)).dtype.kind in "biufc" else None


def _shape(data: PyTree, sizes: bool) -> tuple[Any, tuple[_Traced | _Fixed, ...]]:
    """With `sizes`, a lone integer belongs to the code, since it may set a shape."""

    def place(leaf: Any) -> _Traced | _Fixed:
        if (array := _numbers(leaf)) is None:
            return _Fixed(leaf)
        lone = sizes and not array.ndim and array.dtype.kind in "iu"
        return _Fixed(int(array)) if lone else _Traced(array.shape, array.dtype)

    leaves, treedef = jax.tree.flatten(data)
    return treedef, tuple(map(place, leaves))


class Study:
    """The data sets, checked for their names and shapes. `order` puts like shapes together, the largest first."""

    def __init__(
        self, run: Runner, course: Course, given: Any, datasets: list[Any], init: PyTree, plan: Plan, seed: Seed
    ) -> None:
        self._run, self._course, self._init, self._plan, self._seed = run, course, init, plan, seed
        self.given = (given.current() or given) if isinstance(given, Wrapped) else given
        self._form = functools.lru_cache(OWNERS_KEPT)(self._traced_once)
        self._turn = threading.Lock()  # at the user's code, since NumPyro has one stack of handlers for all threads
        self._start = read_model(given, init, plan, seed)[1][0] if isinstance(given, Wrapped) else np.zeros(0)
        self.datasets, widths, shapes = list[Any](), dict[Any, int](), dict[Any, list[int]]()
        for number, data in enumerate(datasets):
            try:
                self.datasets.append(data := self._read(data))
                if (shape := _shape(data, True)) not in shapes:
                    widths[shape] = self._try(number) if run.deadline.left > 3 * run.deadline.used else 1
            except (TypeError, ValueError, KeyError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"Data set {number}: {error}") from error
            shapes.setdefault(shape, []).append(number)
        self.row_size = sum(widths[shape] * len(shapes[shape]) for shape in shapes)  # of one draw from each
        sizes = {shape: np.sum([np.prod(getattr(leaf, "shape", 0)) for leaf in shape[1]]) for shape in shapes}
        self.order = [number for shape in sorted(shapes, key=lambda shape: -sizes[shape]) for number in shapes[shape]]

    def alone(self, data: Any) -> tuple[Any, Plan]:
        """The model and the options that `sample` would take for this data set."""
        if isinstance(self.given, Wrapped):
            return self.given.with_data(data), self._plan
        return self.given, replace(self._plan, args=data)

    def member(self, number: int) -> Member:
        """The model that `sample` would fit."""
        with self._turn:
            own = self._filled(data := self.datasets[number])
            return own if own and _is_alike(own, data) else self._untraced(number)

    def _filled(self, data: Any) -> Member | None:
        for sizes in () if isinstance(self.given, Hosted | NumpyDensity) else (False, True):
            if filled := self._form(*(shape := _shape(data, sizes))):
                leaves = zip(jax.tree.leaves(data), shape[1], strict=True)
                own = filled([np.array(leaf) for leaf, place in leaves if isinstance(place, _Traced)])
                seen = own.model.observations
                constants = {name: np.array(data.get(name, value)) for name, value in seen.constants.items()}
                return own._replace(model=replace(own.model, observations=replace(seen, constants=constants)))
        return None

    def _untraced(self, number: int) -> Member:
        model, start = self._built(self.datasets[number], self._seed.child(number))
        return Member(model, self._base(model), start, identity(replace(self._run), model, start[None]))

    def _read(self, data: Any) -> Any:
        """An extra axis would broadcast in silence, so an array must have as many as the model's, or the first's."""
        if isinstance(self.given, Wrapped):
            if not isinstance(data, Mapping):
                raise TypeError(f"It must be a dict of the model's data by name, not a {type(data).__name__}.")
            if not (known := self.given.data):
                self.given.with_data({})  # a model that can take none says why
            for name in data.keys() - known.keys():
                raise ValueError(f"The model has no data named {name!r}. It has: {', '.join(known) or 'none'}.")
            data = self.given.cast({name: _like(known[name], value) for name, value in data.items()})
            checked = () if isinstance(self.given, Hosted) else data  # Stan's data are checked by their declarations
            pairs = [(repr(name), data[name], known[name]) for name in checked]
        elif not isinstance(data, tuple):
            raise TypeError(f"It must be a tuple of the function's args, such as (y,), not a {type(data).__name__}.")
        else:
            first = self.datasets[0] if self.datasets else data
            pairs = [(f"Argument {n}", *pair) for n, pair in enumerate(zip(data, first, strict=False))]
        for name, value, like in pairs:
            if len({array.ndim for array in map(_numbers, (value, like)) if array is not None}) > 1:
                raise ValueError(f"{name} has the shape {np.shape(value)}, where one like {np.shape(like)} is needed.")
        return data

    def _try(self, number: int) -> int:
        """The size of a draw. An error that its shapes cause gets through. Any other is its own affair."""
        try:
            model, _, start, _ = self._filled(self.datasets[number]) or self._untraced(number)
            if model.host:
                model.replay(start)
            return model.output_size + 1
        except Exception as error:
            if isinstance(error, TypeError | KeyError) or re.search(r"shape|dimension|sizes", str(error)):
                raise
            return 1

    def _built(self, data: Any, seed: Seed) -> tuple[Model, Host]:
        given, plan = self.alone(data)
        model, points = read_model(given, None if isinstance(given, Wrapped) else self._init, plan, seed)
        fits = self._init is not None and len(self._start) == model.dim
        return model, np.nan_to_num(self._start if fits else points[0])

    def _base(self, model: Model) -> Base:
        suit_threads(self._run, base := plain_base(replace(self._run, course=self._course), model))
        return base

    def _traced_once(self, treedef: Any, places: tuple[Any, ...]) -> Callable[[list[Host]], Member] | None:
        """From the arrays of any data set of this shape to its model. None if the model must see their values."""
        found = list[tuple[Model, Host]]()

        def parts(arrays: list[jax.Array]) -> Any:
            rest = iter(arrays)
            data = treedef.unflatten(place.leaf if isinstance(place, _Fixed) else next(rest) for place in places)
            found.append(self._built(data, self._seed))
            return found[0][0].parts

        shapes = [jax.ShapeDtypeStruct(p.shape, p.dtype) for p in places if isinstance(p, _Traced)]
        try:
            closed, made = jax.make_jaxpr(parts, return_shape=True)(shapes)
        except Exception:  # the user's code may object in any way. If it does to the values too, that error is shown
            return None
        model, start = found[0]
        model = model.with_parts(jax.tree.map(lambda a: numpy_unless_keys(a).zeros(a.shape, a.dtype), made))
        fill = compiled(functools.partial(jax.core.eval_jaxpr, closed.jaxpr), light=True, keep=False)
        base, salt = self._base(model), digest(portable_code(model.density.graph.jaxpr), closed, start)
        tree = jax.tree.structure(made)

        def filled(arrays: list[Host]) -> Member:
            own = model.with_parts(jax.tree.unflatten(tree, jax.device_get(fill(closed.consts, *arrays))))
            return Member(own, replace(base, density=own.density), start, digest(salt, arrays))

        return filled


def _is_alike(own: Member, data: Any) -> bool:
    """Tracing can change what code does with its data: a power of integers, a test of type, a method of pandas."""
    model = own.model
    if not (model.packaged and model.packaged.rerun and model.auditor):
        return True
    x = own.start + 0.3 * np.random.default_rng(0).standard_normal(model.dim)
    given, free = model.packaged.rerun(data), model.layout.split(x)
    if not np.isfinite(value := float(given.logdensity(free))) or model.auditor.fault(x, value):
        return False
    if given.random or model.outputs.keys() == free.keys():
        return True
    derived = np.concatenate([np.ravel(a) for a in jax.tree.leaves(given.constrain(free, None).parameters)])
    ours = Decoder(model, own.base).rows(x[None])[0][0]
    return ours.shape == derived.shape and np.allclose(ours, derived, rtol=1e-9, atol=1e-12, equal_nan=True)


def _like(own: Any, value: Any) -> Any:
    """A list or a table stands for an array."""
    listed = isinstance(value, list | tuple) or (hasattr(value, "iloc") and not hasattr(own, "iloc"))
    return np.asarray(value) if listed and _numbers(own) is not None else value
