"""Two kinds of group that act on rows of free coordinates. Both keep volumes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxiid.execution import Host, Rng, module_of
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

    def write(self, x: Host, block: Host) -> None:
        block = coded(self.coding, block.reshape(len(x), -1, block.shape[2])) if self.coding else block
        x[:, self.start : self.stop] = block.reshape(len(x), -1)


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

    def random(self, rng: Rng, count: int) -> Host:
        return rng.random((count, self.count)).argsort(axis=1)

    def act(self, x: Host, orders: Host) -> Host:
        """In each row, label j takes the values that label `orders[j]` had."""
        x = np.array(x, float)
        for carrier in self.carriers:
            block = np.take_along_axis(carrier.read(x, self.count), orders[:, None, :, None], 2)
            carrier.write(x, np.take_along_axis(block, orders[:, None, None, :], 3) if carrier.square else block)
        return x

    def features(self, x: Host) -> Host:
        """The values that belong to each label alone, as (rows, labels, values)."""
        blocks = [(each.read(x, self.count), each.square) for each in self.carriers]
        own = [(b.diagonal(0, 2, 3) if square else b).swapaxes(1, 2) for b, square in blocks]
        return module_of(x).concatenate([block.reshape(len(x), self.count, -1) for block in own], axis=2)

    def __str__(self) -> str:
        return f"{self.count} labels of {', '.join(carrier.name for carrier in self.carriers)}"


@dataclass(frozen=True, eq=False)
class Mirror:
    """One move that undoes itself: some coordinates turn their signs, or change places in pairs."""

    places: Host
    signs: Host
    names: str

    def moves(self, dim: int) -> Host:
        return (self.places != np.arange(dim)) | (self.signs < 0)

    def generators(self) -> Host:
        return np.ones(1, bool)

    def random(self, rng: Rng, count: int) -> Host:
        return rng.random(count) < 0.5

    def act(self, x: Host, turned: Host) -> Host:
        return np.where(turned[:, None], self.signs * x[:, self.places], x)

    def __str__(self) -> str:
        return f"the {'signs' if (self.places == np.arange(len(self.places))).all() else 'places'} of {self.names}"
