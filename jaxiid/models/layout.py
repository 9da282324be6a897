"""How a pytree of parameters, each with its support, lies along one flat vector of free coordinates."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxiid.execution import Array, Host, PyTree
from jaxiid.models.bounds import Pushed
from jaxiid.models.fixed import hide_fixed
from jaxiid.models.supports import Shape, Support

MAX_DENSE_DIMENSION = 5000  # an affine map holds a dense matrix, and fitting it takes cubic time
MAX_DIMENSION = 100_000  # 10,000 draws of so many fill 7.5 GiB
MAX_GROUPS = 64  # more than any probe widens


def leaf_name(path: tuple[Any, ...]) -> str:
    """`a.b` for dicts and attributes, `x` for a bare array, and `x_0` for the first of a tuple."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    return "x" if not path else f"x_{name}" if isinstance(path[0], jax.tree_util.SequenceKey) else name


def entry_names(name: str, shape: Shape) -> list[str]:
    return [f"{name}[{', '.join(map(str, index))}]" if index else name for index in np.ndindex(shape)]


def unflatten_like(shapes: PyTree, rows: Any) -> PyTree:
    """Cut the last axis into leaves of these shapes and types. Floats keep their precision, and are not copied."""
    leaves, treedef = jax.tree.flatten(shapes)
    ends = np.cumsum([leaf.size for leaf in leaves], dtype=int)
    parts = (rows[..., n - a.size : n].reshape(rows.shape[:-1] + a.shape) for a, n in zip(leaves, ends, strict=True))
    return jax.tree.unflatten(treedef, map(_typed, parts, leaves))


def _typed(part: Any, like: Any) -> Any:
    """Integers are cast only if that loses nothing: a quantity that failed is NaN, and any huge float is whole."""
    if like.dtype.kind == "f":
        return part
    whole = not isinstance(part, np.ndarray) or ((part == np.rint(part)) & (abs(part) < 2**52)).all()
    return part.astype(like.dtype) if whole else part


def _is_number_list(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(type(v) in (int, float) or _is_number_list(v) for v in value)


def _numbers(leaf: Any, subject: str) -> Host:
    array = np.asarray(leaf)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{subject} must hold real numbers, not {leaf!r}. Pass fixed data through args=.")
    return array.astype(float)


@dataclass(frozen=True, eq=False)
class Layout:
    treedef: Any
    names: tuple[str, ...]
    shapes: tuple[Shape, ...]
    supports: tuple[Support, ...]

    @classmethod
    def of(cls, init: PyTree, constraints: PyTree = None) -> "Layout":
        """A plain list of numbers counts as an array, as it would in NumPy."""
        leaves, treedef = jax.tree.flatten_with_path(hide_fixed(init), is_leaf=_is_number_list)
        names = tuple(leaf_name(path) for path, _ in leaves)
        shapes = tuple(np.shape(leaf) for _, leaf in leaves)
        layout = cls(treedef, names, shapes, _supports([path for path, _ in leaves], constraints))
        if not layout.dim:
            raise ValueError(f"init holds no parameters: {init!r}. Pass a number, an array or a pytree of them.")
        if layout.dim > MAX_DIMENSION:
            raise ValueError(
                f"The model has {layout.dim:,} parameters, and jaxiid's limit is {MAX_DIMENSION:,}. "
                "Integrate some of them out, or use NUTS."
            )
        return layout

    @cached_property
    def free_shapes(self) -> tuple[Shape, ...]:
        shapes = []
        for name, shape, support in zip(self.names, self.shapes, self.supports, strict=True):
            try:
                shapes.append(support.free_shape(shape))
            except ValueError as error:
                raise ValueError(f"The constraint on {name} does not fit it: {error}.") from error
        return tuple(shapes)

    @property
    def dim(self) -> int:
        return sum(map(math.prod, self.free_shapes))

    @property
    def constrained(self) -> bool:
        return any(type(support) is not Support for support in self.supports)

    @cached_property
    def coordinate_names(self) -> list[str]:
        """For messages, so without the suffix that PyMC gives a transformed variable."""
        names = (re.sub(r"_[a-z-]+__$", "", name) for name in self.names)
        return [e for name, shape in zip(names, self.free_shapes, strict=True) for e in entry_names(name, shape)]

    def split(self, flat: Array) -> PyTree:
        """The free coordinates as a pytree. Leading axes are kept, and NumPy arrays are not copied."""
        parts, start = [], 0
        for shape in self.free_shapes:
            parts.append(flat[..., start : (start := start + math.prod(shape))].reshape(flat.shape[:-1] + shape))
        return self.treedef.unflatten(parts)

    def constrain(self, flat: jax.Array) -> tuple[PyTree, jax.Array | float]:
        """The parameters on their natural scale, and the log-Jacobian."""
        parts = self.treedef.flatten_up_to(self.split(flat))
        pairs = [support.constrain(part) for support, part in zip(self.supports, parts, strict=True)]
        return self.treedef.unflatten(value for value, _ in pairs), sum(log_det for _, log_det in pairs)

    def on_host(self, x: Host) -> Pushed:
        """`constrain` in NumPy, from rows of free coordinates to rows of flat parameters."""
        if not self.constrained:
            return Support().on_host(x)
        leaves = self.treedef.flatten_up_to(self.split(x))
        parts = [support.on_host(leaf) for support, leaf in zip(self.supports, leaves, strict=True)]
        sizes = list(map(math.prod, self.shapes))

        def pull(gradients: Host) -> Host:
            pieces = zip(parts, np.split(gradients, np.cumsum(sizes)[:-1], axis=1), strict=True)
            return np.hstack([part.pull(some.reshape(part.x.shape)).reshape(len(x), -1) for part, some in pieces])

        rows = np.hstack([part.x.reshape(len(x), size) for part, size in zip(parts, sizes, strict=True)])
        return Pushed(rows, np.sum([part.log_det for part in parts], axis=0), pull)

    def margins(self, parameters: PyTree) -> dict[str, jax.Array]:
        leaves = zip(self.names, self.supports, self.treedef.flatten_up_to(parameters), strict=True)
        return {name: support.margins(leaf) for name, support, leaf in leaves}

    @property
    def groups(self) -> list[Host]:
        """For each array of parameters, a mask of its free coordinates."""
        owners = np.repeat(np.arange(len(self.names)), list(map(math.prod, self.free_shapes)))
        return [owners == n for n in np.flatnonzero(np.bincount(owners) > 1)[:MAX_GROUPS]]

    def flatten(self, tree: PyTree, subject: str) -> Host:
        """The free coordinates of one point given on the natural scale."""
        try:
            leaves = self.treedef.flatten_up_to(hide_fixed(tree))
        except ValueError as error:
            raise ValueError(f"{subject} must have the same structure as init: {error}") from error
        parts = []
        for leaf, name, shape, support in zip(leaves, self.names, self.shapes, self.supports, strict=True):
            value = _numbers(leaf, f"{name} in {subject}")
            if value.shape != shape:
                raise ValueError(f"{name} in {subject} has shape {value.shape}, but in init it has shape {shape}.")
            with np.errstate(all="ignore"):
                parts.append(support.unconstrain(value).ravel())
            if not np.isfinite(parts[-1]).all():
                raise ValueError(f"{name} in {subject} must be {support}, but it is {value}. Start it inside.")
        return np.concatenate(parts)

    def spread(self, value: Any, subject: str) -> Host:
        """A number, a flat vector or a pytree like `init`, as one number for each free coordinate."""
        if isinstance(value, np.ndarray) and value.shape in ((), (self.dim,)):
            return np.broadcast_to(value, self.dim).copy()
        try:
            pairs = zip(self.treedef.flatten_up_to(value), self.free_shapes, strict=True)
            return np.concatenate([np.broadcast_to(np.asarray(leaf, float), shape).ravel() for leaf, shape in pairs])
        except (TypeError, ValueError) as error:
            raise ValueError(f"{subject} does not fit the model's {self.dim} free parameters: {error}") from error


def _supports(paths: list[tuple[Any, ...]], constraints: PyTree) -> tuple[Support, ...]:
    """A constraint applies to every parameter at or below its place in the tree."""

    def steps(path: tuple[Any, ...]) -> list[str]:
        return [jax.tree_util.keystr((key,), simple=True) for key in path]

    supports = [Support()] * len(paths)
    for place, support in jax.tree.leaves_with_path(constraints):
        if not isinstance(support, Support):
            raise TypeError(
                f"The constraint on {leaf_name(place)} is {support!r}. Use one from jaxiid.constraints: positive, "
                "greater_than(a), less_than(b), interval(a, b), simplex or ordered."
            )
        below = [n for n, path in enumerate(paths) if steps(path[: len(place)]) == steps(place)]
        if not below:
            known = ", ".join(map(leaf_name, paths))
            raise ValueError(f"constraints names {leaf_name(place)}, which is not in init. init has: {known}.")
        for n in below:
            supports[n] = support
    return tuple(supports)
