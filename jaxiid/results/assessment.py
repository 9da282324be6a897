"""Add up the errors of a fitted sampler into a report."""

import warnings
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from jaxiid.diagnosis.hidden import INFINITE
from jaxiid.diagnosis.rounding import bounds_problem
from jaxiid.drawing.loop import Made
from jaxiid.endings.error import TERMS
from jaxiid.execution import Seed, numerical_settings
from jaxiid.execution.errors import Interrupted, OutOfTimeError, ReliabilityWarning, SamplingError
from jaxiid.fitting.fitted import Fitted
from jaxiid.latent import proposal_work
from jaxiid.models.identity import digest
from jaxiid.models.wording import TURN_ON_FLOAT64
from jaxiid.results.report import ModeReport, Report
from jaxiid.results.result import Result
from jaxiid.transports.conditional.map import Conditional
from jaxiid.transports.conditional.messages import describe_structure

Reported = TypeVar("Reported", bound=Any)

PROMOTED = (
    "Rounding in float32 would have spoilt the tolerance, so the fit began again in float64, and the draws are "
    f"float64. To start there, {TURN_ON_FLOAT64}."
)


def as_result(made: Made, shortfall: str | None = None) -> Result:
    (rows, log_density), tested, count = made.draws, made.tested, max(made.count, 1)
    with numerical_settings(tested.x64):
        report = assess(tested, made.count, made.evaluations / count, made.chained / count, shortfall)
    free = made.free[: made.count]

    def aligned() -> Result:
        with numerical_settings(tested.x64):
            natural = tested.decoder.rows(tested.base.copy.folded(free), Seed((0,)).salted(digest(free)))[0]
            draws = tested.model.unpack(natural.astype(rows.dtype))
        return Result(draws, log_density, replace(report, aligned=True), tested.model.observations, tested)

    draws = tested.model.unpack(rows)
    return Result(draws, log_density, report, tested.model.observations, tested, aligned if len(free) else None)


def warned(result: Reported) -> Reported:
    """For the entry points, whose callers the warning names."""
    if not result.report.reliable:
        message = "These draws are not reliable. " + " ".join(result.report.problems)
        warnings.warn(message, ReliabilityWarning, stacklevel=3)
    return result


def interruption(made: int, asked: int, stop: BaseException) -> str:
    cause = "The time limit was reached" if isinstance(stop, OutOfTimeError) else "Drawing was interrupted"
    return (
        f"{cause}, so these are a partial result: {made:,} of {asked:,} draws. They are the first that the fit gives."
    )


def raise_if_stopped(stop: BaseException | None, result: Any) -> None:
    """By Ctrl-C or the budget. A time limit is no error."""
    if isinstance(stop, KeyboardInterrupt):
        raise Interrupted(result)
    if stop and not isinstance(stop, OutOfTimeError):
        error = SamplingError(f"{stop} The draws so far are in this exception's `result`.")
        error.result = result
        raise error


def _advice(fitted: Fitted, num_draws: int) -> tuple[str, ...]:
    """Whether so many draws would have repaid a better transport, or compiling more."""
    source = fitted.sources[0]
    waste = num_draws * (fitted.cost - 1.5) * proposal_work(source.piece)
    repays = waste > 4 * fitted.base.course.compiling and num_draws > 4 * fitted.plan.expected_draws
    better = fitted.plan.automatic and repays
    if num_draws <= fitted.plan.expected_draws or not (better or source.would_refit(num_draws * fitted.shares[0])):
        return ()
    return (
        f"The fit expected {fitted.plan.expected_draws:,.0f} draws. "
        f"For this many, a new fit with expected_draws={num_draws:_} would likely pay.",
    )


def _too_large(fitted: Fitted) -> str:
    errors = fitted.errors
    cause, error = max(errors.items(), key=lambda item: item[1])
    opening = (
        f"The estimated error, {fitted.tv_error:.2g}, is above the tolerance, {fitted.plan.tolerance:g}. Its largest "
        f"term, {error:.2g}, is for {TERMS[cause]}."
    )
    if fitted.hurried:
        return opening
    if cause == "masses":
        return f"{opening} Use method='rejection', which needs no masses, or raise max_evaluations."
    if cause == "rounding" or errors["rounding"] > fitted.plan.tolerance:
        if sum(fitted.at_bounds.values()) > fitted.rounding / 4:
            return f"{opening} {bounds_problem(fitted.at_bounds, fitted.x64)}"
        rescale = "centre and rescale the parameters and drop large constants from the log-density"
        remedy = rescale.capitalize() if fitted.x64 else f"To use float64, {TURN_ON_FLOAT64}; or {rescale}"
        return (
            f"{opening} Rounding in float{64 if fitted.x64 else 32}, of the parameters or of the log-density's value, "
            f"adds {errors['rounding']:.2g} to it. {remedy}."
        )
    if cause == "weights" or errors["weights"] > fitted.tv_error / 4:
        return (
            f"{opening} No chain crosses between the {len(fitted.sources)} modes, so they are weighted by estimates of "
            f"their masses, whose errors add {errors['weights']:.2g} to it. Loosen the tolerance, or raise "
            "max_evaluations."
        )
    if cause not in ("envelope", "beyond"):
        return opening  # the set-up has said why
    return (
        f"{opening} Part of the target stands above the envelope, and the draws hold too little of it. Loosen the "
        "tolerance if that error is acceptable, pass starts= near any region you suspect, or reparametrise."
    )


def assess(fitted: Fitted, num_draws: int, evaluations: float, chain_share: float, shortfall: str | None) -> Report:
    problems, tv_error, shares, decoder = list(fitted.problems), fitted.tv_error, fitted.shares, fitted.decoder
    names, terms = fitted.model.layout.coordinate_names, fitted.errors
    if tv_error > fitted.plan.tolerance:
        problems.insert(0, _too_large(fitted))
    if any(source.infinities[1] for source in fitted.sources) and INFINITE not in problems:
        problems.append(INFINITE)
    if not fitted.hurried:
        problems += [text for source in fitted.sources for text in source.problems(names, fitted.plan.tolerance)]
    problems += [shortfall] if shortfall else []
    errors = np.array([source.evidence[1] for source in fitted.sources])
    # Mass that proposals seldom reach biases the evidence down, and their own variance does not show it.
    unseen = (terms.get("beyond", terms.get("envelope", 0.0)) + fitted.outside) / 2 + fitted.rounding
    hubs = fitted.hubs if any(isinstance(source.piece.transport, Conditional) for source in fitted.sources) else None
    example = fitted.nan_example
    return Report(
        problems=tuple(problems),
        tv_error=tv_error,
        terms={name: term for name, term in terms.items() if term},
        tolerance=fitted.plan.tolerance,
        log_evidence=fitted.log_mass,
        log_evidence_se=float(np.hypot(np.linalg.norm(shares * errors), unseen)),
        evaluations_per_draw=evaluations,
        chain_share=chain_share,
        num_draws=num_draws,
        method=" + ".join(dict.fromkeys(source.method for source in fitted.sources)),
        transport=fitted.transport,
        modes=tuple(ModeReport(decoder.point(fitted.peaks[n]), float(shares[n])) for n in np.argsort(-shares)),
        symmetries=fitted.base.copy.names,
        structure=describe_structure(hubs, names) if hubs else "",
        stages=dict(fitted.costs),
        nan_count=fitted.nan_count,
        nan_example=None if example is None else decoder.point(example),
        notes=(*[PROMOTED] * fitted.model.promoted, *fitted.model.notes, *_advice(fitted, num_draws)),
        partial=bool(shortfall),
        _nan_text="" if example is None else decoder.describe(example),
    )
