"""Draws across models, the models' probabilities, and one report on the whole."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from jaxiid.drawing.loop import Drawn
from jaxiid.endings.error import share_errors, weights_error
from jaxiid.execution import Host, PyTree
from jaxiid.execution.runner import Cost
from jaxiid.models.packaged import evidence_note
from jaxiid.results.assessment import as_result, interruption
from jaxiid.results.plots import plot_probabilities
from jaxiid.results.report import Report
from jaxiid.results.result import Result
from jaxiid.results.summary import Summary

# An unreliable model's evidence may be far too low, so its probability must be this far below the tolerance to be moot.
MOOT = 1e-6


@dataclass(frozen=True, eq=False)
class JointResult:
    """Independent draws of a model and its parameters.

    Attributes:
        model: The name of each draw's model, in the order drawn.
        results: By name, a `Result` with that model's draws in that order, and its own report.
        prior: By name, scaled to sum to 1.
        probabilities: By name, from the evidences, so a model that was never drawn has one too.
        standard_errors: Of those probabilities.
        report: On the whole. Read `report.reliable` first.
    """

    model: Host
    results: dict[str, Result]
    prior: dict[str, float]
    probabilities: dict[str, float]
    standard_errors: dict[str, float]
    report: Report

    @property
    def draws(self) -> dict[str, PyTree]:
        """By name."""
        return {name: result.draws for name, result in self.results.items()}

    def summary(self) -> Summary:
        """A row for each model, likeliest first. Bayes factors are against the model of the highest evidence."""
        reports = {name: result.report for name, result in self.results.items()}
        best = max(report.log_evidence for report in reports.values())
        rows = {
            name: {
                "prior": self.prior[name],
                "probability": self.probabilities[name],
                "probability_se": self.standard_errors[name],
                "draws": reports[name].num_draws,
                "log_evidence": reports[name].log_evidence,
                "log_evidence_se": reports[name].log_evidence_se,
                "bayes_factor": float(np.exp(reports[name].log_evidence - best)),
            }
            for name in sorted(reports, key=lambda name: -self.probabilities[name])
        }
        return Summary(rows, self.report.verdict, _formatted)

    def plot(self) -> Any:
        """A Matplotlib figure of the probabilities, beside the prior."""
        return plot_probabilities(self.probabilities, self.standard_errors, self.prior, self.report)

    def __repr__(self) -> str:
        return f"{self.report}\n\n{self.summary()}"


def _formatted(row: dict[str, float]) -> list[str]:
    styles = {"draws": ",", "log_evidence": ".3f", "probability_se": ".1e", "log_evidence_se": ".1e"}
    return [format(value, styles.get(name, ".4g")) for name, value in row.items()]


def _picked_by_estimates(tv_error: float, picking: float) -> str:
    return (
        f"The estimated error is {tv_error:.2g}, and the errors of the models' evidences add {picking:.2g} of it, "
        "since a model that chains draw is picked by its estimated evidence. Each model's own draws, and the "
        "probabilities with their standard errors, still hold. Loosen the tolerance, or fit with method='rejection'."
    )


def join(names: list[str], drawn: Drawn, prior: Host, asked: int) -> JointResult:
    results = {name: as_result(made) for name, made in zip(names, drawn.made, strict=True)}
    reports = [result.report for result in results.values()]
    stages = [made.tested.costs["draws"] for made in drawn.made]
    models = drawn.models if len(names) > 1 else np.zeros(drawn.made[0].count, int)
    log_masses = np.log(prior) + [report.log_evidence for report in reports]
    chances, errors = softmax(log_masses), np.array([report.log_evidence_se for report in reports])
    spreads = np.nan_to_num(chances * errors)
    standard_errors, fits = share_errors(chances, errors), [made.tested for made in drawn.made]
    # Where chains draw a model, its estimated evidence decides how often it is picked.
    picking = weights_error(chances, np.array([np.linalg.norm(f.shares * f.rate_errors) for f in fits]))
    tv_error = min(1.0, float(chances @ [report.tv_error for report in reports]) + picking)
    tolerance = max(report.tolerance for report in reports)
    doubtful = [
        not report.reliable and weight > 0 and (chance > MOOT * tolerance or report.tv_error > 0.5)
        for report, weight, chance in zip(reports, prior, chances, strict=True)
    ]
    problems = [f"Model {name!r}: {text}" for name, each in zip(names, reports, strict=True) for text in each.problems]
    doubts = [
        f"Model {name!r}: {evidence_note(made.tested.model.doubts)}"
        for name, made in zip(names, drawn.made, strict=True)
        if made.tested.model.doubts
    ]
    modes = [
        mode._replace(location={name: mode.location}, mass=float(chance * mode.mass))
        for name, report, chance in zip(names, reports, chances, strict=True)
        for mode in report.modes
    ]
    report = replace(
        next((report for report in reports if report.nan_count), reports[0]),
        problems=(
            *(problems if any(doubtful) else ()),
            *[_picked_by_estimates(tv_error, picking)] * (tv_error > tolerance and picking > tolerance / 20),
            *([interruption(len(models), asked, drawn.stop)] if drawn.stop else []),
        ),
        partial=bool(drawn.stop),
        notes=(
            *doubts,
            *(() if any(doubtful) else (f"{text} That model is too unlikely to matter." for text in problems)),
        ),
        tv_error=tv_error,
        terms={"models": tv_error - picking, "weights": picking},
        tolerance=tolerance,
        log_evidence=float(logsumexp(log_masses)),
        log_evidence_se=float(np.linalg.norm(spreads)),
        evaluations_per_draw=sum(made.evaluations for made in drawn.made) / max(len(models), 1),
        num_draws=len(models),
        transport=", ".join(sorted({report.transport for report in reports})),
        structure="",
        symmetries=(),
        modes=tuple(sorted(modes, key=lambda mode: -mode.mass)),
        stages={"draws": Cost(sum(stage.evaluations for stage in stages), stages[0].seconds)},
        method=" + ".join(dict.fromkeys(report.method for report in reports)),
        nan_count=sum(report.nan_count for report in reports),
    )

    def by_name(column: Host) -> dict[str, float]:
        return dict(zip(names, column.tolist(), strict=True))

    columns = by_name(prior), by_name(chances), by_name(standard_errors)
    return JointResult(np.array(names)[models], results, *columns, report)
