"""The entry point for draws across models."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxiid.drawing.loop import draw
from jaxiid.endings.source import Source
from jaxiid.execution import Host, Rng, Runner, Seed, numerical_settings
from jaxiid.execution.runner import running
from jaxiid.fitting.fitted import Fitted
from jaxiid.fitting.plan import check_output_size, read_count
from jaxiid.fitting.start import suit_threads
from jaxiid.models.identity import digest
from jaxiid.models.packaged import Doubt
from jaxiid.results.across import JointResult, join
from jaxiid.results.assessment import raise_if_stopped, warned
from jaxiid.results.result import Result
from jaxiid.sampler import Sampler, fit_in

_WEIGHING = 2**20  # a branch of the seed that no attempt at the draws takes


def across_models(
    models: Mapping[str, Sampler | Result],
    prior: Mapping[str, float] | None = None,
    num_draws: int = 10_000,
    seed: Any = 0,
) -> JointResult:
    """Independent draws of a model together with its parameters.

    The densities must be normalised alike, constants included, and their priors proper.

    Args:
        models: Samplers or results, by name. The first one's devices, ranks and progress serve them all.
        prior: A weight for each model, by name. They need not sum to 1, and are equal by default.
        seed: An int or a JAX key.
    """
    _check_models(models)
    first, fits = next(iter(models.values())), [fit_in(each, f"Model {name!r}") for name, each in models.items()]
    first = first if isinstance(first, Sampler) else Sampler(fits[0], None, None, None)
    with running(first._devices, first._comm, first._progress, first._fitted.x64) as run:
        weights, count = _read_prior(prior, list(models)), read_count(num_draws, "num_draws")
        known = [(name, fit.salt, fit.salt or fit.peaks) for name, fit in zip(models, fits, strict=True)]
        salt = digest(known, weights)
        stream = Seed.read(seed).salted(salt)
        check_output_size(count, 8 * max(fitted.model.output_size + 1 for fitted in fits))
        run.require_same(lambda: {"num_draws": count, "the seed, the models or the prior": stream})
        for name, fitted in zip(models, fits, strict=True):
            _refuse_doubtful(name, fitted.model.doubts)
            with numerical_settings(fitted.x64):
                suit_threads(run, fitted.base)
        fits = [_among_models(run, stream.child(_WEIGHING, n).rng(), fitted, count) for n, fitted in enumerate(fits)]
        drawn = draw(run, fits, np.log(weights), count, stream)
        joint = join(list(models), drawn, weights, count)
        raise_if_stopped(drawn.stop, joint)
    return warned(joint)


def _among_models(run: Runner, rng: Rng, fitted: Fitted, count: int) -> Fitted:
    """A fit by chains has only a rough evidence, since its own draws need none."""
    plan = replace(fitted.plan, method="rejection") if fitted.plan.method == "minorization" else fitted.plan

    def weighed(run: Runner) -> list[Source]:
        sources = (source.among_models().reweighed(run, rng, plan.tolerance / 4, count) for source in fitted.sources)
        return [source.on_base(None) for source in sources]

    with (own := replace(run, x64=fitted.x64)).settings():
        return replace(fitted, plan=plan, sources=[source.on_base(fitted.base) for source in own.lead(weighed)])


def _check_models(models: Any) -> None:
    if not isinstance(models, Mapping):
        raise TypeError(f"models must be a dict of samplers by name, from jaxiid.fit, not a {type(models).__name__}.")
    if not models:
        raise ValueError("models is empty. Pass at least one sampler, by name.")
    for name in models:
        if not isinstance(name, str):
            raise TypeError(f"The name of a model must be a string, not {name!r}.")


def _read_prior(prior: Any, names: list[str]) -> Host:
    if prior is None:
        return np.full(len(names), 1 / len(names))
    if not isinstance(prior, Mapping):
        raise TypeError(f"prior must be a dict of weights by the models' names, not {prior!r}.")
    for name, weight in prior.items():
        if name not in names:
            raise ValueError(f"prior names {name!r}, which is not a model. The models are: {', '.join(names)}.")
        if isinstance(weight, bool) or not (isinstance(weight, numbers.Real) or getattr(weight, "shape", None) == ()):
            raise TypeError(f"The prior weight of {name!r} must be a number, not {weight!r}.")
        if not 0 <= float(weight) < np.inf:
            raise ValueError(f"The prior weight of {name!r} must be finite and not negative, but it is {weight}.")
    if missing := [name for name in names if name not in prior]:
        raise ValueError(f"prior has no weight for {', '.join(map(repr, missing))}. Give every model one, if only 0.")
    weights = np.array([float(prior[name]) for name in names])
    if not weights.any():
        raise ValueError("The prior weights are all 0. At least one must be positive.")
    return (weights := weights / weights.max()) / weights.sum()


def _refuse_doubtful(model: str, doubts: Sequence[Doubt]) -> None:
    for name, reason, mendable in doubts:
        if not mendable:
            raise ValueError(
                f"In model {model!r}, {name!r} {reason}, so the evidence is not a marginal likelihood and cannot be "
                "compared with another's. Use proper priors, and densities that keep their constants."
            )
