"""Find the labels and signs that leave the density unchanged.

Arrays join one at a time. Those that have not yet joined stay at a point that every symmetry keeps, so a wrong guess
about the others shows at once, and a model that has no symmetry takes a few evaluations for each array.
"""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxiid.execution import Host, Rng, precision
from jaxiid.models.layout import MAX_GROUPS, Layout
from jaxiid.models.supports import Simplex
from jaxiid.models.wording import listed
from jaxiid.symmetry.codings import CODINGS
from jaxiid.symmetry.groups import Carrier, Labels, Mirror

MOST_LABELS = 20
BEAM = 128  # guesses that are kept, since one about effects that have no loadings yet cannot be refuted

Values: TypeAlias = Callable[[Host], Host]  # of the model's density, at rows of free coordinates


class _Guess(NamedTuple):
    signs: bool  # of the first slice of each carrier; or else the order of the slices
    count: int  # type: ignore[assignment]
    carriers: tuple[Carrier, ...] = ()

    def groups(self, dim: int) -> Iterator[Labels | Mirror]:
        if not self.signs:
            yield Labels(self.count, self.carriers)
        for n in range(self.count * self.signs):
            signs = np.ones((1, dim))
            for carrier in self.carriers:
                turned = carrier.read(signs, self.count) * (1 - 2 * (np.arange(self.count) == n))[:, None]
                signs = carrier.written(signs, turned)
            names = ", ".join(carrier.name for carrier in self.carriers)
            yield Mirror(np.arange(dim), signs[0], names if self.count == 1 else f"slice {n} of {names}")

    def views(self, array: Carrier, shape: tuple[int, ...]) -> Iterator[Carrier]:
        """An array with one axis may be any flattened one."""
        count, size = self.count, array.stop - array.start
        afters = [math.prod(shape[n + 1 :]) for n in range(len(shape)) if shape[n] == count]
        if len(shape) == 1:
            afters = [n for n in range(1, size // count + 1) if size % (count * n) == 0]
        yield from (array._replace(after=after) for after in ([1] if count == 1 else afters))
        if not self.signs:
            codings = CODINGS[: 1 if count == 2 else None] * (len(shape) < 2 or shape[-1] == count - 1)
            yield from (array._replace(coding=coding) for coding in codings if size % (count - 1) == 0)
            for coding in ("", *codings):
                if size % (count * (count - bool(coding))) == 0:
                    yield array._replace(after=count, square=True, coding=coding)


def _unchanged(before: Host, after: Host) -> Host:
    """To within rounding."""
    return abs(after - before) <= max(64 * np.finfo(precision()).eps, 1e-11) * (abs(before) + 100)


def _confirmed(group: Labels | Mirror, values: Values, x: Host) -> bool:
    """At those of the points where the density is finite."""
    members, before = group.generators(), values(x)
    members, x = np.concatenate([members] * len(x)), x.repeat(len(members), axis=0)
    before = before.repeat(len(x) // len(before))
    finite = np.isfinite(before)
    return bool(finite.any() and _unchanged(before, values(group.act(x, members)))[finite].all())


def find_groups(values: Values, layout: Layout, lengths: set[int], start: Host, rng: Rng) -> list[Labels | Mirror]:
    """`lengths` are those of the model's axes, and `start` is a point of its support.

    They may overlap, and rounding may pass a false one here, far from the mass. `independent` chooses among them there.
    """
    dim, shapes, ends = layout.dim, layout.free_shapes, np.cumsum(list(map(math.prod, layout.free_shapes))).tolist()
    names = [re.sub(r"_[a-z-]+__$", "", name) for name in layout.names]  # PyMC adds that of its transform
    arrays = [Carrier(name, first, end) for name, first, end in zip(names, [0, *ends], ends, strict=False)]
    lengths = {2, *lengths, *(n for n in range(2, dim) if len(arrays) == 1 and dim % n == 0)}
    guesses = [_Guess(signs, n) for n in sorted(lengths) if 2 <= n <= MOST_LABELS for signs in (True, False)]
    beam, x = [*(guesses := [_Guess(True, 1), *guesses])], np.zeros((1, dim))
    for array, shape, support in zip(arrays, layout.shapes, layout.supports, strict=True):
        if isinstance(support, Simplex):
            x[0, array.start : array.stop] = support.unconstrain(np.full(shape, 1 / shape[-1])).ravel()
    if not np.isfinite(values(x)[0]):  # a density with walls of its own
        x = np.concatenate([np.full(a.stop - a.start, np.median(start[a.start : a.stop])) for a in arrays])[None]
    generic = x[0] + 0.3 * np.where(x[0], np.minimum(abs(x[0]), 1), 2) * rng.standard_normal(dim)
    for array, shape in zip(arrays[: MAX_GROUPS * (len(arrays) <= MAX_GROUPS)], shapes, strict=False):
        x[0, array.start : array.stop] = generic[array.start : array.stop]
        views = {guess: list(guess.views(array, shape)) for guess in guesses if array.stop > array.start}
        grown = [g._replace(carriers=(*g.carriers, v)) for g in beam for v in views.get(g._replace(carriers=()), ())]
        tried = [guess for guess in beam + grown if guess.carriers]
        images = [(group := next(guess.groups(dim))).act(x, group.generators()[:1]) for guess in tried]
        before, *after = values(np.concatenate([x, *images]))
        kept = [guess for guess, same in zip(tried, _unchanged(before, np.array(after)), strict=True) if same]
        beam = guesses + sorted(kept, key=lambda guess: -len(guess.carriers))[:BEAM]
    found = [group for guess in beam if guess.carriers for group in guess.groups(dim)]
    x = x + 0.1 * x * rng.standard_normal((2, dim))
    return [group for group in found if _confirmed(group, values, x)]


def independent(groups: Sequence[Labels | Mirror], values: Values, x: Host) -> list[Labels | Mirror]:
    """Of each kind, those that move no coordinate in common. A small one is a factor of those that hold it."""
    kept, dim = list[Labels | Mirror](), x.shape[1]
    for group in sorted(groups, key=lambda group: (group.moves(dim).sum(), -getattr(group, "count", 0))):
        clashes = any(type(other) is type(group) and (other.moves(dim) & group.moves(dim)).any() for other in kept)
        kept += [group] if not clashes and _confirmed(group, values, x) else []
    return kept


def mirrors_between(values: Values, x: Host, peaks: Host, names: list[str]) -> list[Labels | Mirror]:
    """What other peaks of the same height reveal. `x` are the first peak, and then points about it."""
    found, own = [], np.arange(x.shape[1])
    for peak in peaks[abs(values(peaks) - values(x[:1])) < 0.01]:
        gaps = abs(abs(peak)[:, None] - abs(x[0]))
        places = np.where(gaps[own, own] < 0.02 * x.std(axis=0), own, gaps.argmin(axis=1))
        signs = np.where(abs(peak + x[0, places]) < abs(peak - x[0, places]) - 0.1 * x.std(axis=0), -1.0, 1.0)
        if (places[places] == own).all() and (signs == signs[places]).all():
            found.append(Mirror(places, signs, listed(names, np.flatnonzero((places != own) | (signs < 0)))))
    return independent(found, values, x)
