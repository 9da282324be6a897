"""A table of the posterior's moments and quantiles."""

import html
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from jaxiid.execution import Host
from jaxiid.models.layout import entry_names

ROWS_SHOWN = 60  # about one screen
AT_ONCE = 2**19  # numbers, which stay in the cache while they are sorted


def printable(name: str) -> str:
    return name if name.isprintable() else repr(name)


def columns_of(draws: dict[str, Host]) -> dict[str, Host]:
    """One vector of draws for each scalar entry."""
    return {
        entry: column
        for name, leaf in draws.items()
        for entry, column in zip(entry_names(name, leaf.shape[1:]), leaf.reshape(len(leaf), -1).T, strict=True)
    }


def chosen(draws: dict[str, Host], names: Sequence[str] | str) -> dict[str, Host]:
    """Whole parameters, or single entries such as "x[0]"."""
    found: dict[str, Host] = {}
    for name in [names] if isinstance(names, str) else names:
        whole = str(name).rpartition("[")[0]
        known = draws if name in draws or whole not in draws else columns_of({whole: draws[whole]})
        if name not in known:
            raise ValueError(f"There is no parameter {name!r}. The parameters are: {', '.join(draws)}.")
        found[name] = known[name]
    if not found:
        raise ValueError("names is empty. Leave it out to get all the parameters.")
    return found


class Summary(Mapping[str, dict[str, float]]):
    """Prints as a table. `summary["a"]["mean"]` reads a cell, and `pandas.DataFrame(dict(summary)).T` converts it."""

    def __init__(
        self,
        rows: dict[str, dict[str, float]],
        footer: str,
        formatted: Callable[[dict[str, float]], list[str]],
        labels: Mapping[str, str] | None = None,
    ) -> None:
        self._rows, self._footer, self._formatted, self._labels = rows, footer, formatted, labels or {}

    def __getitem__(self, name: str) -> dict[str, float]:
        return self._rows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def _cells(self, most: int | None) -> list[list[str]]:
        header = ["", *next(iter(self._rows.values()))]
        names = list(self)
        shown = [*names[: most // 2], None, *names[-most // 2 :]] if most and len(names) > most else names
        # A control character in a name would break the table, or drive the terminal.
        label = {n: printable(self._labels.get(n, n)) for n in shown if n is not None}
        body = (["…"] * len(header) if n is None else [label[n], *self._formatted(self[n])] for n in shown)
        return [header, *body]

    def _text(self, most: int | None) -> str:
        cells = self._cells(most)
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells)
        cut = f"; {most} of {len(self):,} rows" if most and len(self) > most else ""
        return "\n".join([*lines, self._footer + cut])

    def to_string(self) -> str:
        """Every row. Printing shows only the first and last of many."""
        return self._text(None)

    def __repr__(self) -> str:
        return self._text(ROWS_SHOWN)

    def _repr_html_(self) -> str:
        def line(cells: list[str], tag: str) -> str:
            first, *rest = map(html.escape, cells)
            return f"<tr><th>{first}</th>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in rest) + "</tr>"

        header, *body = self._cells(ROWS_SHOWN)
        rows = "".join(line(cells, "td") for cells in body)
        return (
            f"<table><thead>{line(header, 'th')}</thead><tbody>{rows}</tbody></table><p>{html.escape(self._footer)}</p>"
        )


def _formatted(row: dict[str, float]) -> list[str]:
    """To about the digits that the draws support."""
    error = min(row["mcse_mean"], row.get("mcse_quantile") or np.inf)
    decimals = int(-np.floor(np.log10(error))) if 0 < error < np.inf else 3

    def cell(name: str, value: float) -> str:
        if name.startswith("mcse"):
            return f"{value:.2g}"
        if -3 <= decimals <= 7 or not np.isfinite(value) or not value:
            return f"{value:.{np.clip(decimals, 0, 7)}f}"
        return f"{value:.{int(np.clip(np.log10(abs(value)) + decimals, 1, 15))}e}"

    return [cell(name, value) for name, value in row.items()]


def _rows(columns: Host, levels: Host) -> list[dict[str, float]]:
    x, count = np.array(columns.T, float, order="C"), len(columns)
    x.sort(axis=1)
    squares = (x - (mean := x.mean(axis=1))[:, None]) ** 2
    sd = np.sqrt(squares.sum(axis=1) / (count - 1))
    # A sample quantile's level is off by a binomial error; the largest resulting error is reported.
    slack = np.sqrt(levels * (1 - levels) / count)
    below, past = np.divmod(np.clip([levels - slack, levels, levels + slack], 0, 1) * (count - 1), 1)
    left, right = x.T[below.astype(int)], x.T[np.minimum(below.astype(int) + 1, count - 1)]
    low, quantiles, high = left + past[..., None] * (right - left)
    table = {"mean": mean, "sd": sd} | {f"{100 * level:g}%": q for level, q in zip(levels, quantiles, strict=True)}
    table |= {"mcse_mean": sd / count**0.5, "mcse_sd": np.where(sd > 0, squares.std(axis=1) / (2 * sd * count**0.5), 0)}
    if len(levels):
        table["mcse_quantile"] = (high - low).max(axis=0) / 2
    return [dict(zip(table, row, strict=True)) for row in np.array([*table.values()]).T.tolist()]


def summarise(draws: dict[str, Host], quantiles: Sequence[float], footer: str, labels: Mapping[str, str]) -> Summary:
    levels = np.atleast_1d(np.asarray(quantiles, float))
    if not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"quantiles must lie between 0 and 1, such as (0.025, 0.975), not {quantiles!r}.")
    if any(len(leaf) < 2 for leaf in draws.values()):
        raise ValueError("A summary needs at least two draws.")
    rows: dict[str, dict[str, float]] = {}
    for name, leaf in draws.items():
        flat, entries = leaf.reshape(len(leaf), -1), entry_names(name, leaf.shape[1:])
        step = max(1, AT_ONCE // len(leaf))
        for first in range(0, len(entries), step):
            with np.errstate(all="ignore"):
                some = slice(first, first + step)
                rows.update(zip(entries[some], _rows(flat[:, some], levels), strict=True))
    return Summary(rows, footer, _formatted, labels)
