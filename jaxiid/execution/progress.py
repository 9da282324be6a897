"""A progress bar on a terminal or in a notebook, and silence elsewhere."""

import sys
import warnings

from tqdm import tqdm


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class Progress:
    """One line that shows the current stage. `show=None` decides by where the output goes."""

    def __init__(self, show: bool | None) -> None:
        self._show = show if show is not None else _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
        self._bar: tqdm | None = None

    def start(self, label: str, unit: str, total: int | None = None) -> None:
        self.close()
        if self._show:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # without ipywidgets it warns, and falls back on text
                from tqdm.auto import tqdm as best_bar

            self._bar = best_bar(desc=f"jaxiid: {label}", total=total, unit=f" {unit}", unit_scale=True, leave=False)

    def advance(self, count: int) -> None:
        if self._bar is not None:
            self._bar.update(count)

    def count_evaluations(self, count: int) -> None:
        """Advance a bar that has no total: the set-up cannot know its own length."""
        if self._bar is not None and self._bar.total is None:
            self._bar.update(count)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
