"""A progress bar on a terminal or in a notebook, and silence elsewhere."""

import sys
import warnings

from tqdm import tqdm

_SHAPE = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, about {remaining} left"


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class Progress:
    """One line, with the current step and the time that is likely left. `show=None` decides by where output goes."""

    def __init__(self, show: bool | None) -> None:
        self._show = show if show is not None else _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
        self._bar: tqdm | None = None
        self._counts_work = True

    def start(self, label: str, total: int | None = None) -> None:
        """With a `total`, it counts so many things afresh. Otherwise it goes on counting the set-up's work."""
        if total is not None or not self._counts_work:
            self.close()
        self._counts_work = total is None
        if self._bar is not None:
            self._bar.set_description_str(f"jaxiid: {label}")
        elif self._show:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # without ipywidgets it warns, and falls back on text
                from tqdm.auto import tqdm as best_bar
            shape = "{desc} {elapsed}" if total is None else _SHAPE.replace("|{bar}|", "|{bar}| {n:,}/{total:,}")
            self._bar = best_bar(desc=f"jaxiid: {label}", total=total, leave=False, bar_format=shape, smoothing=0)

    def advance(self, count: int) -> None:
        if self._bar is not None:
            self._bar.update(count)

    def worked(self, work: float) -> None:
        if self._bar is not None and self._counts_work:
            self._bar.total = self._bar.total and max(self._bar.total, 1.1 * (self._bar.n + work))  # if it was hopeful
            self._bar.update(work)

    def foresee(self, work: float, most_seconds: float) -> None:
        """So much more work lies ahead, at the pace so far, unless a time limit ends it."""
        if self._bar is not None:
            pace = self._bar.n / max(self._bar.format_dict["elapsed"], 1e-3)
            self._bar.total, self._bar.bar_format = self._bar.n + min(work, most_seconds * max(pace, 1.0)), _SHAPE

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
