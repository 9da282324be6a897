"""The draws and their report."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxiid.execution import Host, PyTree
from jaxiid.models.layout import leaf_name
from jaxiid.models.observations import Observations
from jaxiid.results.arviz import Wanted, to_arviz
from jaxiid.results.plots import plot_draws
from jaxiid.results.report import Report
from jaxiid.results.summary import Summary, chosen, summarise


def by_name(draws: PyTree, count: int) -> dict[str, Host]:
    named: dict[str, Host] = {}
    for path, leaf in jax.tree.leaves_with_path(draws):
        if not isinstance(leaf, np.ndarray) or leaf.shape[:1] != (count,):
            continue  # a fixed part of init
        name = leaf_name(path)
        while name in named:  # {"a.b": …} and {"a": {"b": …}} spell the same
            name += "_"
        named[name] = leaf
    return named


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
    _observations: Observations = field(default_factory=Observations)
    _fitted: Any = None  # for `reuse`; a pickle cannot hold it
    _aligned: "Callable[[], Result] | Result | None" = None

    def aligned(self) -> "Result":
        """The same draws with one labelling and one sign throughout, if the report lists any `symmetries`.

        Derived quantities are computed, and generated ones and discrete sites drawn, afresh for that labelling.
        """
        return self._aligned() if callable(self._aligned) else self._aligned or self

    def summary(
        self, quantiles: Sequence[float] = (0.05, 0.5, 0.95), names: Sequence[str] | str | None = None
    ) -> Summary:
        """Mean, standard deviation and quantiles, with their Monte Carlo errors, of the named parameters or of all."""
        draws = self._by_name() if names is None else chosen(self._by_name(), names)
        return summarise(draws, quantiles, self.report.verdict, self._observations.labels(draws))

    def to_arviz(
        self,
        *,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        log_likelihood: bool = False,
        posterior_predictive: Sequence[str] | str = (),
        observed_data: Sequence[str] | str = (),
        var_names: Sequence[str] | str | None = None,
    ) -> Any:
        """One chain, as an InferenceData (ArviZ 0.x) or a DataTree (1.x), with the report in its attributes.

        Args:
            coords: Labels, by the name of a plate or dimension.
            dims: Names for the axes of parameters, beyond those that the model gives.
            log_likelihood: Whether to add that of each observation, for `arviz.loo` and `arviz.compare`.
            posterior_predictive: Drawn quantities, such as Stan's `y_rep`, that belong in that group.
            observed_data: The model's data that belong in that group.
            var_names: What to keep in the posterior. The default is all that is in no other group.
        """
        wanted = Wanted(coords, dims, log_likelihood, posterior_predictive, observed_data, var_names)
        report = self.report
        fields = report.scalars() | {"reliable": report.reliable, "problems": "\n".join(report.problems)}
        return to_arviz(self._by_name(), self.log_density, fields, self._observations, wanted)

    def plot(self, names: Sequence[str] | str | None = None) -> Any:
        """A Matplotlib figure of marginals and pairs, of the named parameters or entries, or else the first six."""
        return plot_draws(self._by_name(), names, self.report)

    def _by_name(self) -> dict[str, Host]:
        return by_name(self.draws, len(self.log_density))

    def __reduce__(self) -> Any:
        kept = self._observations.without_code(self._by_name(), len(self.log_density))
        return Result, (self.draws, self.log_density, self.report, kept, None, self._aligned and self.aligned())

    def __copy__(self) -> "Result":
        return replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Result":
        """The model's code and data never change, so a copy shares them."""
        draws, log_density, report = copy.deepcopy((self.draws, self.log_density, self.report), memo)
        return replace(self, draws=draws, log_density=log_density, report=report)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name} {leaf.shape}" for name, leaf in self._by_name().items())
        return f"{self.report}\n  {'draws':13} {shapes}"
