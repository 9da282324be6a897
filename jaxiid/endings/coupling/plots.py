"""A picture of the pairs' meeting times, and of the coordinates that held them apart."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxiid.endings.coupling.meetings import Meetings
from jaxiid.endings.shells.plots import ACCENT, ALARM, INK


def plot_meetings(meetings: Meetings, panels: Sequence[Any]) -> None:
    counts, apart, lags = panels
    moves = np.arange(1, max(meetings.times.max(), meetings.length) + 1)
    counts.hist(meetings.times, bins=np.arange(0.5, moves[-1] + 1, 1 + len(moves) // 60), color=INK)
    counts.set(ylabel="pairs", xlabel="moves until a pair met")
    shares = 1 - np.searchsorted(np.sort(meetings.times), moves, "right") / len(meetings.times)
    apart.semilogy(moves, shares, color=INK, drawstyle="steps-post")
    apart.axhline(meetings.error, color=ALARM, linestyle=":", label="upper limit at that length")
    apart.set(ylabel="share of the pairs still apart", xlabel="moves")
    for panel in (counts, apart):
        panel.axvline(meetings.length, color=ACCENT, label="length of a draw's chain")
    apart.legend(frameon=False, fontsize=8)
    lags.plot(meetings.lag / max(meetings.lag.sum(), 1e-300), ".", color=INK)
    lags.set(ylabel="share of the slow pairs' gaps", xlabel="free coordinate", ylim=(0, None))
