"""Figures of the draws, and of the shells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import logsumexp

from jaxiid.endings.shells.plots import ACCENT, ALARM, INK
from jaxiid.endings.source import Source
from jaxiid.execution import Host
from jaxiid.execution.errors import import_extra
from jaxiid.results.report import Report
from jaxiid.results.summary import chosen, columns_of, printable

DEFAULT_PANELS, MAX_PANELS, POINTS_SHOWN = 6, 16, 4000  # what stays legible in one figure


def _pyplot() -> Any:
    return import_extra("matplotlib.pyplot", "plot", "plot()")


def _chosen(draws: dict[str, Host], names: Sequence[str] | str | None) -> dict[str, Host]:
    if names is None:
        return dict(list(columns_of(draws).items())[:DEFAULT_PANELS])
    columns = columns_of(chosen(draws, names))
    if not 1 <= len(columns) <= MAX_PANELS:
        raise ValueError(f"A plot shows 1 to {MAX_PANELS} entries, not {len(columns)}. Name some, such as 'x[0]'.")
    return columns


def _limits(column: Host) -> tuple[float, float]:
    """Most of the draws, but not so much of a heavy tail that the bulk is squeezed into one bar."""
    least, low, high, most = np.quantile(column, [0.0005, 0.1, 0.9, 0.9995])
    least, most = max(least, low - 3 * (high - low)), min(most, high + 3 * (high - low))
    return (least, most) if least < most else (least - 0.5, most + 0.5)


def plot_draws(draws: dict[str, Host], names: Sequence[str] | str | None, report: Report) -> Any:
    columns = {name: column.astype(float) for name, column in _chosen(draws, names).items()}
    count, limits = len(columns), [_limits(column) for column in columns.values()]
    side = max(4.0, 1.7 * count + 0.6)
    figure, axes = _pyplot().subplots(count, count, figsize=(side, side), squeeze=False, layout="constrained")
    for row, (row_name, y) in enumerate(columns.items()):
        for column, (column_name, x) in enumerate(columns.items()):
            panel = axes[row, column]
            if column > row:
                panel.set_visible(False)
                continue
            if column == row:
                panel.hist(x, bins=40, range=limits[row], color=INK, histtype="stepfilled")
                panel.set_yticks([])
                panel.spines["left"].set_visible(False)
            else:
                panel.plot(x[:POINTS_SHOWN], y[:POINTS_SHOWN], ".", color=INK, ms=2, alpha=0.25, rasterized=True)
                panel.set_ylim(limits[row])
                panel.set_ylabel(row_name if column == 0 else "", parse_math=False)
            panel.set_xlim(limits[column])
            panel.set_xlabel(column_name if row == count - 1 else "", parse_math=False)
            panel.spines[["top", "right"]].set_visible(False)
            panel.tick_params(labelbottom=row == count - 1, labelleft=column == 0, labelsize=8)
    if not report.reliable:
        figure.suptitle("Not reliable: see result.report", color=ALARM)
    return figure


def plot_probabilities(
    chances: dict[str, float], errors: dict[str, float], prior: dict[str, float], report: Report
) -> Any:
    figure, panel = _pyplot().subplots(figsize=(6.0, 1.4 + 0.35 * len(chances)), layout="constrained")
    rows = np.arange(len(chances))
    panel.barh(rows, [*chances.values()], xerr=2 * np.array([*errors.values()]), color=INK, label="posterior")
    panel.plot([*prior.values()], rows, "|", color=ACCENT, ms=16, mew=2, label="prior")
    panel.set_yticks(rows, list(map(printable, chances)), parse_math=False)
    panel.set(xlabel="probability", xlim=(0, 1), ylim=(len(rows) - 0.4, -0.6))
    panel.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, ncols=2, loc="outside lower center")
    if not report.reliable:
        figure.suptitle("Not reliable: see the report", color=ALARM)
    return figure


def plot_sources(sources: Sequence[Source]) -> Any:
    """One column for each mode."""
    size = (3.0 + 4.0 * len(sources), 7.5)
    figure, axes = _pyplot().subplots(3, len(sources), figsize=size, squeeze=False, layout="constrained")
    log_total = logsumexp([source.log_mass for source in sources])
    for n, (source, panels) in enumerate(zip(sources, axes.T, strict=True)):
        source.plot(panels, log_total)
        panels[0].set_title(f"mode {n + 1}" if len(sources) > 1 else "")
    return figure
