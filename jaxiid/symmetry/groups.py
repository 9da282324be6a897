"""Two kinds of group that act on rows of free coordinates. Both keep volumes.

A group picks a member for each row of so many uniforms as its `width`, and zeros pick the identity.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxiid.execution import STATIC, Host, Node, module_of
from jaxiid.symmetry.codings import coded, expanded


class Carrier(NamedTuple):
    """An array of parameters, seen as having the shape (before, labels, after)."""

    name: str
    start: int  # among the free coordinates
    stop: int
    after: int = 1
    square: bool = False  # whether its last axis carries the labels too, as in a transition matrix
    coding: str = ""  # of its last axis that has labels, if that has one free coordinate fewer

    def read(self, x: Host, count: int) -> Host:
        block = x[:, self.start : self.stop]
        block = expanded(self.coding, block.reshape(len(x), -1, count - 1)) if self.coding else block
        return block.reshape(len(x), -1, count, self.after)

    def written(self, x: Any, block: Any) -> Any:
        block = coded(self.coding, block.reshape(len(x), -1, block.shape[2])) if self.coding else block
        return module_of(x).concatenate([x[:, : self.start], block.reshape(len(x), -1), x[:, self.stop :]], axis=1)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Labels:
    """Every order of so many labels."""

    count: int
    carriers: tuple[Carrier, ...]

    def moves(self, dim: int) -> Host:
        """A mask of the coordinates."""
        return np.any([(np.arange(dim) >= each.start) & (np.arange(dim) < each.stop) for each in self.carriers], axis=0)

    def generators(self) -> Host:
        return np.array([np.roll(np.arange(self.count), 1), np.r_[1, 0, 2 : self.count]])

    @property
    def width(self) -> int:
        return self.count

    def picked(self, uniforms: Any) -> Any:
        return uniforms.argsort(axis=1, stable=True)

    def act(self, x: Any, orders: Any) -> Any:
        """In each row, label j takes the values that label `orders[j]` had."""
        take = module_of(x).take_along_axis
        for carrier in self.carriers:
            block = take(carrier.read(x, self.count), orders[:, None, :, None], 2)
            x = carrier.written(x, take(block, orders[:, None, None, :], 3) if carrier.square else block)
        return x

    def features(self, x: Host) -> Host:
        """The values that belong to each label alone, as (rows, labels, values)."""
        blocks = [(each.read(x, self.count), each.square) for each in self.carriers]
        own = [(b.diagonal(0, 2, 3) if square else b).swapaxes(1, 2) for b, square in blocks]
        return module_of(x).concatenate([block.reshape(len(x), self.count, -1) for block in own], axis=2)

    def __str__(self) -> str:
        return f"{self.count} labels of {', '.join(carrier.name for carrier in self.carriers)}"


@dataclass(frozen=True, eq=False)
class Mirror(Node):
    """One move that undoes itself: some coordinates turn their signs, or change places in pairs."""

    places: Host
    signs: Host
    names: str = field(metadata=STATIC)

    width = 1

    def moves(self, dim: int) -> Host:
        return (self.places != np.arange(dim)) | (self.signs < 0)

    def generators(self) -> Host:
        return np.ones(1, bool)

    def picked(self, uniforms: Any) -> Any:
        return uniforms[:, 0] > 0.5

    def act(self, x: Any, turned: Any) -> Any:
        return module_of(x).where(turned[:, None], self.signs * x[:, self.places], x)

    def __str__(self) -> str:
        return f"the {'signs' if (self.places == np.arange(len(self.places))).all() else 'places'} of {self.names}"
