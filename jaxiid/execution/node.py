"""Frozen dataclasses that JAX treats as pytrees, and the array types that the package passes around."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, Self, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

Host: TypeAlias = np.ndarray[Any, Any]  # in host memory; floats are float64 whatever JAX's precision
Array: TypeAlias = jax.Array | Host
PyTree: TypeAlias = Any
Rng: TypeAlias = np.random.Generator

STATIC = {"static": True}  # metadata of a field that is part of the compiled program


@functools.cache
def _field_names(cls: Any) -> tuple[list[str], list[str]]:
    fields = dataclasses.fields(cls)
    return [f.name for f in fields if f.metadata != STATIC], [f.name for f in fields if f.metadata == STATIC]


class Node:
    """Base of a dataclass that crosses into compiled code.

    `jax.tree_util.register_dataclass` would call `__post_init__` on tracers, and so rule out checks of user input.
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        dynamic, static = _field_names(cast(Hashable, type(self)))
        return [getattr(self, name) for name in dynamic], tuple(getattr(self, name) for name in static)

    @classmethod
    def tree_unflatten(cls, constants: tuple[Any, ...], children: list[Any]) -> Self:
        dynamic, static = _field_names(cast(Hashable, cls))
        node = object.__new__(cls)
        node.__dict__.update(zip(dynamic + static, (*children, *constants), strict=True))
        return node


def precision() -> np.dtype[Any]:
    """The float type in which JAX now computes."""
    return np.dtype(np.float64 if jax.config.read("jax_enable_x64") else np.float32)


def representable(values: Host) -> Host:
    """Round to JAX's precision, so that the host and the device reckon with the same numbers."""
    return np.asarray(values).astype(precision(), copy=False).astype(float)


def module_of(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jnp
