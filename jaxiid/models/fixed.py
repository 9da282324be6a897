"""Leaves of `init` that are no parameters, such as a module's activation function."""

import sys
from typing import Any

import jax
import numpy as np

from jaxiid.execution import PyTree


@jax.tree_util.register_static
class Fixed:
    """Holds a value where JAX sees no leaf. All are equal, so that every start has the structure of `init`."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed)

    def __hash__(self) -> int:
        return 0


def _kind(leaf: Any) -> str:
    """NumPy's letter for its type. Complex numbers count as real ones here, so that they are refused later."""
    if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return "O"
    kind = np.asarray(leaf).dtype.kind if np.isscalar(leaf) or hasattr(leaf, "__array__") else "O"
    return {"u": "i", "c": "f"}.get(kind, kind)


def hide_fixed(tree: PyTree) -> PyTree:
    """What is no number is fixed. In an Equinox module integers are too, and Python's floats if it holds code."""
    kinds = set(map(_kind, jax.tree.leaves(tree)))
    if not kinds & {"f", "i"}:
        return tree  # its refusal will name the leaf
    module = getattr(sys.modules.get("equinox"), "Module", ())

    def in_module(leaf: Any) -> Any:
        free = _kind(leaf) == "f" and (type(leaf) is not float or kinds <= {"f", "i"})
        return leaf if free else Fixed(leaf)

    def hidden(node: Any) -> Any:
        if isinstance(node, module):
            return jax.tree.map(in_module, node) if "f" in kinds else node
        return node if _kind(node) in "fi" else Fixed(node)

    if kinds <= {"f"} or (kinds <= {"f", "i"} and not module):
        return tree
    return jax.tree.map(hidden, tree, is_leaf=lambda node: isinstance(node, module))


def show_fixed(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda n: n.value if isinstance(n, Fixed) else n, tree, is_leaf=lambda n: isinstance(n, Fixed))
