"""The results of many data sets. Their draws are stacked only when that is asked for."""

import functools
import re
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, overload

import jax
import numpy as np

from jaxiid.execution import Host, PyTree
from jaxiid.models.observations import Observations
from jaxiid.results.arviz import Wanted, to_arviz
from jaxiid.results.report import Report
from jaxiid.results.result import Result, by_name
from jaxiid.results.summary import ROWS_SHOWN, chosen, printable, summarise

UNREACHED = "The call was stopped, by its time limit or by Ctrl-C, before this data set was fitted."
CAUSES_SHOWN = 8


class Results(Sequence[Result]):
    """A `Result` for each data set, in their order. One that failed has no draws, and its report says why.

    Attributes:
        draws: Shaped like `init`, with leading axes of data sets and draws. They are floats, and NaN fills in for
            what a data set lacks.
        reliable, tv_error, log_evidence, log_evidence_se: Arrays with an entry for each data set, from its report.
        done: Whether each was fitted, well or badly, before any time limit or Ctrl-C.
    """

    def __init__(self, count: int, num_draws: int, tolerance: float) -> None:
        self._shape, self._tolerance = (count, num_draws), tolerance
        self._kept = [self._failed(UNREACHED)] * count
        self._fullest: tuple[PyTree, Host] = (None, np.zeros(0))  # the draws that have the most parameters
        self.done = np.zeros(count, bool)

    def _failed(self, cause: str) -> Result:
        return Result(None, np.zeros(0), Report.of_failure(cause, self._tolerance, cause == UNREACHED))

    def put(self, number: int, result: Result | str) -> None:
        """For `sample_many`."""
        self._kept[number] = kept = self._failed(result) if isinstance(result, str) else result
        self._fullest = max(self._fullest, (kept.draws, kept.log_density), key=lambda tree: len(jax.tree.leaves(tree)))
        self.done[number] = True

    def _stack(self, trees: list[PyTree], like: PyTree) -> PyTree:
        """Of a tree of draws for each data set."""
        each = [dict(jax.tree.leaves_with_path(tree)) for tree in trees]
        axes = {path: np.ndim(leaf) for path, leaf in jax.tree.leaves_with_path(like)}
        if any(axes.get(path) != np.ndim(leaf) for leaves in each for path, leaf in leaves.items()):
            raise ValueError("The data sets' parameters differ, so their draws make no stack. Use results[i].draws.")

        def stacked(path: Any, leaf: Any) -> Any:
            if not self._is_drawn(leaf):
                return leaf
            parts = {number: leaves[path] for number, leaves in enumerate(each) if path in leaves}
            stack = np.full((*self._shape, *np.max([part.shape for part in parts.values()], axis=0)[1:]), np.nan)
            for number, part in parts.items():
                stack[number][tuple(map(slice, part.shape))] = part
            return stack

        return jax.tree.map_with_path(stacked, like)

    def _is_drawn(self, leaf: Any) -> bool:
        """Or else it is a fixed part of init."""
        return isinstance(leaf, np.ndarray) and leaf.shape[:1] == self._fullest[1].shape

    def __len__(self) -> int:
        return len(self._kept)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> list[Result]: ...
    def __getitem__(self, index: int | slice) -> Result | list[Result]:
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        if (kept := self._kept[index]).draws is not None:
            return kept
        return replace(kept, draws=jax.tree.map(lambda a: a[:0] if self._is_drawn(a) else a, self._fullest[0]))

    def __reduce__(self) -> Any:
        return _gathered, (list(self), self._shape[1], self._tolerance, self.done)

    def _each(self, field: str) -> Host:
        return np.array([getattr(kept.report, field) for kept in self._kept])

    @functools.cached_property
    def draws(self) -> PyTree:
        return self._stack([kept.draws for kept in self._kept], self._fullest[0])

    reliable = property(lambda self: self._each("reliable"))
    tv_error = property(lambda self: self._each("tv_error"))
    log_evidence = property(lambda self: self._each("log_evidence"))
    log_evidence_se = property(lambda self: self._each("log_evidence_se"))

    def summary(
        self, quantiles: Sequence[float] = (0.05, 0.5, 0.95), names: Sequence[str] | str | None = None
    ) -> list[dict[str, Any]]:
        """A row for each data set and parameter, as `pandas.DataFrame` takes them. A failed one has rows of NaN."""
        rows = _Rows()
        for number, result in enumerate(self):
            draws = by_name(result.draws, result.report.num_draws)
            draws = {name: a if len(a) > 1 else np.full((2, *a.shape[1:]), np.nan) for name, a in draws.items()}
            table = summarise(draws if names is None else chosen(draws, names), quantiles, "", {})
            verdict = {"reliable": result.report.reliable}
            rows += [{"dataset": number, "parameter": name, **row, **verdict} for name, row in table.items()]
        return rows

    def to_arviz(self, **options: Any) -> Any:
        """As `Result.to_arviz`, with a dimension `dataset`. The verdicts are in `constant_data`."""
        own, terms = self._kept[int(self.reliable.argmax())]._observations, dict[str, Host]()
        if options.get("log_likelihood"):
            counts = self._each("num_draws")
            each = [kept._observations.at(kept.draws, n)[1] for kept, n in zip(self._kept, counts, strict=True)]
            terms = self._stack(each, max(each, key=len))
        draws = {name: a.swapaxes(0, 1) for name, a in (by_name(self.draws, len(self)) | terms).items()}
        log_density = self._stack([kept.log_density for kept in self._kept], self._fullest[1]).T
        verdicts = {name: self._each(name) for name in ("reliable", "tv_error", "log_evidence", "log_evidence_se")}
        dims = {name: ["dataset"] for name in [*verdicts, "lp"]}
        for name, leaf in draws.items():
            known = (options.get("dims") or {}).get(name) or own.dims.get(name, ())
            axes = known if len(known) == leaf.ndim - 2 and "dataset" not in known else [None] * (leaf.ndim - 2)
            dims[name] = ["dataset", *(axis or f"{name}_dim_{n}" for n, axis in enumerate(axes))]
        shared = Observations(
            dims, {**own.coords, "dataset": range(len(self))}, verdicts, in_draws=[*own.in_draws, *terms]
        )
        return to_arviz(draws, log_density, {}, shared, Wanted(**options)._replace(dims=None))

    def __repr__(self) -> str:
        causes: dict[str, list[int]] = {}
        for number in np.flatnonzero(~(reliable := self.reliable)).tolist():
            opening = re.sub(r"\(.*?\)|[-+]?\d[\d.,e+-]*|\bnan\b|-?\binf\b", "", self._kept[number].report.problems[0])
            causes.setdefault(opening[:60], []).append(number)
        drawn = self._each("num_draws") > 0
        counts = {"flagged": drawn & ~reliable, "failed": self.done & ~drawn, "not reached": ~self.done}
        rest = "".join(f", {which.sum():,} {verdict}" for verdict, which in counts.items() if which.any())
        lines = [f"{len(self):,} data sets, {self._shape[1]:,} draws each: {reliable.sum():,} reliable{rest}"]
        for numbers in sorted(causes.values(), key=len, reverse=True)[:CAUSES_SHOWN]:
            places = ", ".join(map(str, numbers[:6])) + ", …" * (len(numbers) > 6)
            text = f"{len(numbers):,} at {places}: {self._kept[numbers[0]].report.problems[0]}"
            lines.append(textwrap.fill(text, 100, initial_indent="  ! ", subsequent_indent="    "))
        return "\n".join(lines + [f"  and {len(causes) - CAUSES_SHOWN} other causes"] * (len(causes) > CAUSES_SHOWN))


def _gathered(each: list[Result], num_draws: int, tolerance: float, done: Host) -> Results:
    results = Results(len(each), num_draws, tolerance)
    for number in np.flatnonzero(done).tolist():
        results.put(number, each[number] if each[number].report.num_draws else each[number].report.problems[0])
    return results


class _Rows(list[dict[str, Any]]):
    def __repr__(self) -> str:
        shown = [list(row) for row in self[:1]] + [list(row.values()) for row in self[:ROWS_SHOWN]]
        cells = [[f"{cell:.4g}" if isinstance(cell, float) else printable(str(cell)) for cell in row] for row in shown]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "\n".join([*("  ".join(map(str.rjust, row, widths)) for row in cells), f"{len(self):,} rows"])
