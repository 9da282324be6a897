"""The draws and their report."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax

from jaxiid.execution.node import Host, PyTree
from jaxiid.models.layout import leaf_name
from jaxiid.results.arviz import to_arviz
from jaxiid.results.plots import plot_draws
from jaxiid.results.report import Report
from jaxiid.results.summary import Summary, summarise


@dataclass(frozen=True, eq=False)
class Result:
    """Independent draws, in the order in which they were proposed.

    Attributes:
        draws: Shaped like `init`, with a leading axis of draws. The leaves are NumPy arrays.
        log_density: The model's log-density at each draw, on the natural scale.
        report: The checks. Read `report.reliable` first.
    """

    draws: PyTree
    log_density: Host
    report: Report

    def summary(self, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> Summary:
        """Mean, standard deviation and quantiles of each parameter, with their Monte Carlo errors."""
        return summarise(self._by_name(), quantiles, self.report)

    def to_arviz(self) -> Any:
        """One chain, as an InferenceData (ArviZ 0.x) or a DataTree (1.x), with the report in its attributes."""
        return to_arviz(self._by_name(), self.log_density, self.report)

    def plot(self, names: Sequence[str] | str | None = None) -> Any:
        """A Matplotlib figure of marginals and pairs, of the named parameters or entries, or else the first six."""
        return plot_draws(self._by_name(), names, self.report)

    def _by_name(self) -> dict[str, Host]:
        named: dict[str, Host] = {}
        for path, leaf in jax.tree.leaves_with_path(self.draws):
            name = leaf_name(path)
            while name in named:  # {"a.b": …} and {"a": {"b": …}} spell the same
                name += "_"
            named[name] = leaf
        return named

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name} {leaf.shape}" for name, leaf in self._by_name().items())
        return f"{self.report}\n  {'draws':13} {shapes}"
