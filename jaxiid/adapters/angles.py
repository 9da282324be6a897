"""Angles. A density that repeats every 2π has no finite integral, so one period is made the whole space."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import minimize
from scipy.special import logit

from jaxiid.execution import compiled, precision
from jaxiid.models.audit import Auditor
from jaxiid.models.guards import guarded
from jaxiid.models.packaged import Natural, Packaged, Split, Values

GRID = np.pi / 4  # centres are rounded to this, so that every machine finds the same


def wrapped(angle: Any) -> Any:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def _centres(model: Packaged, names: Collection[str]) -> Values:
    """Near a peak, so that the cut falls opposite the mass. A poor centre only splits a mode in two."""
    near = {name: np.full(np.shape(zeros), 0.3, precision()) for name, zeros in model.init.items()}
    start, unravel = ravel_pytree(near)
    both = compiled(guarded(jax.value_and_grad(lambda x: -model.logdensity(unravel(x)))), light=True, keep=False)
    options = {"jac": True, "method": "L-BFGS-B", "options": {"maxiter": 200}}
    found = minimize(lambda x: jax.tree.map(np.float64, both(x)), start, **options)
    peak = unravel(np.nan_to_num(found.x).astype(precision()))
    return {name: GRID * np.round(wrapped(np.asarray(peak[name], float)) / GRID) for name in names}


def on_one_period(model: Packaged, names: Collection[str]) -> Packaged:
    """`model` takes each of these free values as a real number, and is periodic in it."""
    if not names:
        return model
    centres = _centres(model, names)

    def angles(free: Values) -> tuple[Values, Any]:
        slopes = (np.log(np.pi / 2) - 2 * (jnp.logaddexp(free[n] / 2, -free[n] / 2) - np.log(2)) for n in names)
        log_det = sum(map(jnp.sum, slopes))
        return free | {name: centres[name] + np.pi * jnp.tanh(free[name] / 2) for name in names}, log_det

    def freed(point: Values) -> Values:
        turns = {name: wrapped(np.asarray(point[name]) - centres[name]) / (2 * np.pi) + 0.5 for name in names}
        return point | {name: logit(np.clip(turn, 1e-6, 1 - 1e-6)) for name, turn in turns.items()}

    def logdensity(free: Values) -> Any:
        point, log_det = angles(free)
        return model.logdensity(point) + log_det

    def constrain(free: Values, key: Any) -> Natural:
        point, log_det = angles(free)
        natural = model.constrain(point, key)
        return natural._replace(log_det=natural.log_det + log_det)

    def auditor(split: Split, dim: int) -> Auditor:
        def unwound(x: Any) -> tuple[Values, Any]:
            free, log_det = split(x)
            point, more = angles(free)
            return point, log_det + more

        return model.auditor(unwound, dim)

    return replace(
        model,
        logdensity=logdensity,
        constrain=constrain,
        auditor=auditor,
        start=model.start and freed(model.start),
        unconstrain=lambda values: freed(model.unconstrain(values)),
        prior=lambda rng, count: list(map(freed, model.prior(rng, count))),
    )
