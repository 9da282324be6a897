"""The benchmark's targets. Each takes one flat vector, as the peers need."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
import challenger
import eight_schools
import salmonella

Target = tuple[Callable[[jax.Array], jax.Array], np.ndarray]


def flattened(logdensity: Callable[[Any], jax.Array], init: Any) -> Target:
    start, unravel = ravel_pytree(init)
    return (lambda x: logdensity(unravel(x))), np.zeros(len(start))


def schools() -> Target:
    return flattened(lambda p: eight_schools.logdensity(p | {"tau": jnp.exp(p["tau"])}) + p["tau"], eight_schools.INIT)


def gaussian(dim: int) -> Target:
    """A first-order autoregression, with a correlation of 0.8 between neighbours."""
    return (lambda x: -(x[0] ** 2 + jnp.sum((x[1:] - 0.8 * x[:-1]) ** 2) / 0.36) / 2), np.ones(dim)


def logistic(dim: int, rows: int | None = None) -> Target:
    """By default with 50 rows for each coefficient."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows or 50 * dim, dim))
    signed = design * np.sign(design @ rng.normal(size=dim) / dim**0.5 + rng.logistic(size=len(design)))[:, None]
    return (lambda x: jax.nn.log_sigmoid(signed @ x).sum() - x @ x / 2), np.zeros(dim)


def hierarchy(dim: int) -> Target:
    """Non-centred normal effects, each seen once with unit noise, with an unknown mean and scale."""
    seen = np.random.default_rng(0).normal(1, 2**0.5, dim - 2)

    def logdensity(x: jax.Array) -> jax.Array:
        return -(jnp.sum((seen - x[0] - jnp.exp(x[1]) * x[2:]) ** 2) + x[1:] @ x[1:] + x[0] ** 2 / 25) / 2

    return logdensity, np.zeros(dim)


def groups(dim: int) -> Target:
    """Centred normal effects, each seen once with unit noise. Their spread is small, so the posterior is a funnel."""
    seen = np.random.default_rng(0).normal(1, 1.25**0.5, dim - 2)

    def logdensity(x: jax.Array) -> jax.Array:
        squares = jnp.sum((x[2:] - x[0]) ** 2) * jnp.exp(-2 * x[1]) + jnp.sum((seen - x[2:]) ** 2)
        return -(squares + x[0] ** 2 / 25 + jnp.exp(2 * x[1])) / 2 - (dim - 3) * x[1]

    return logdensity, np.zeros(dim)


def patients(dim: int) -> Target:
    """A logistic regression with an intercept for each patient, who has eight visits."""
    rng = np.random.default_rng(0)
    dose = rng.normal(size=(dim - 3, 8))
    signs = np.sign(rng.normal(-0.5, 1, (dim - 3, 1)) + 0.8 * dose + rng.logistic(size=dose.shape))

    def logdensity(x: jax.Array) -> jax.Array:
        squares = jnp.sum((x[3:] - x[0]) ** 2) * jnp.exp(-2 * x[2]) + (x[:2] @ x[:2] + jnp.exp(2 * x[2])) / 4
        return jax.nn.log_sigmoid(signs * (x[3:, None] + x[1] * dose)).sum() - squares / 2 - (dim - 4) * x[2]

    return logdensity, np.zeros(dim)


def skewed(dim: int) -> Target:
    return (lambda x: jnp.sum(2 * x - jnp.exp(x))), np.zeros(dim)


def target(name: str) -> Target:
    """A name such as `challenger`, or a family and its dimension, such as `logistic_20`."""
    examples = {
        "challenger": lambda: flattened(challenger.logdensity, challenger.INIT),
        "salmonella": lambda: flattened(salmonella.logdensity, salmonella.INIT),
        "eight_schools": schools,
    }
    if name in examples:
        return examples[name]()
    family, _, dim = name.partition("_")
    families = {make.__name__: make for make in (gaussian, logistic, hierarchy, groups, patients, skewed)}
    if family not in families or not dim.isdigit():
        raise SystemExit(
            f"Unknown target {name}. Use {', '.join(examples)}, or one of {', '.join(families)} with _DIM."
        )
    return families[family](int(dim))
