"""One set-up for all the ranks. Its course depends on rounding, so every rank takes the leader's outcome."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

from jaxiid.execution import Runner
from jaxiid.fitting.fitted import Fitted
from jaxiid.fitting.plan import Plan
from jaxiid.fitting.start import suit_threads
from jaxiid.latent import Base
from jaxiid.models.model import Model
from jaxiid.search.frames import framed

Outcome: TypeAlias = tuple[Fitted, BaseException | None]  # and whatever stopped it early


def led(run: Runner, model: Model, plan: Plan, work: Callable[[Runner], Outcome]) -> Outcome:
    def without_code(run: Runner) -> Any:
        fitted, stop = work(run)
        base, sources = fitted.base, [source.on_base(None) for source in fitted.sources]
        content = vars(replace(fitted, sources=sources)) | {"model": None, "plan": None}
        known = {"home": base.home, "copy": base.copy}
        return content, fitted.model.promoted, None if plan.frame else base.frame, base.gradient, known, stop

    if run.ranks is None:
        return work(run)
    content, promoted, walls, gradient, known, stop = run.lead(without_code)
    with run.settings():
        model = replace(model.retraced(), promoted=True) if promoted > model.promoted else model
        frame = plan.frame.bind(model.layout) if plan.frame else walls
        base = replace(framed(Base.of(model.density, None, run.course), frame, gradient), **known)
        suit_threads(run, base)
    sources = [source.on_base(base) for source in content["sources"]]
    return Fitted(**content | {"model": model, "plan": replace(plan, starts=None), "sources": sources}), stop
