"""Fit a flow to stored points, values and gradients of the target. Training never calls the density."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxiid.chains.warmup import Examples
from jaxiid.execution import Host, Rng
from jaxiid.execution.compilation import blank_state, compiled
from jaxiid.rounds.score import pulled, pushed
from jaxiid.transports.flow.map import Bend, Coupling, Flow, Tails, Triangle, conditioning_sets

STEPS_PER_CALL = 50  # short calls keep Ctrl-C prompt
OUTLIER = 10.0  # beyond this multiple of the typical squared gap, a point pulls less and less

_optimiser = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99))


def _loss(flow: Flow, batch: tuple[jax.Array, ...], use_values: bool) -> tuple[jax.Array, jax.Array]:
    """The log of the mean squared gap between the latent score and a standard normal's, and each point's gap."""
    points, target_scores, values = batch
    (_, log_det), pull = pushed(flow, z := flow.inverse(points))
    z, scores = z.T, pulled(pull, target_scores).T
    gaps, likelihood = ((scores + z) ** 2).sum(axis=0) + 1e-4, jnp.zeros(())
    if use_values:
        # Scores cannot see a step or a boundary. Elsewhere these terms only add noise, which grows with dimension.
        log_weights = values + log_det + (z**2).sum(axis=0) / 2
        gaps += 2 * (log_weights - jax.lax.stop_gradient(log_weights.mean())) ** 2 / len(z)
        likelihood = 4 * log_weights.mean() / len(z)
    knee = OUTLIER * jax.lax.stop_gradient(jnp.sqrt(gaps).mean() ** 2)
    return jnp.log((knee * jnp.log1p(gaps / knee)).mean()) + likelihood, gaps


def _unravel(like: Flow, flat: Any) -> Flow:
    leaves, treedef = jax.tree.flatten(like)
    ends = np.cumsum([leaf.size for leaf in leaves])
    parts = (flat[end - a.size : end].reshape(a.shape) for a, end in zip(leaves, ends, strict=True))
    return jax.tree.unflatten(treedef, parts)


def _ravel(flow: Flow, like: Flow) -> Host:
    leaves = jax.tree.leaves(jax.tree.map(lambda a, b: np.broadcast_to(a, b.shape).ravel(), flow, like))
    return np.concatenate(leaves, dtype=np.float32)


def _rules(flow: Flow) -> Host:
    """For each weight: its relative step size, which is zero if it must stay zero, and its least and greatest value."""
    dim = len(flow.triangle.lower)
    given = conditioning_sets(dim)
    feeds, follows = given[:, None, :], np.tile(1 - given, 2)[:, :, None]
    # Many weights that feed one output must each move less.
    inward = feeds / np.sqrt(np.maximum(feeds.sum(axis=2, keepdims=True), 1))
    couplings = Coupling(inward, 1.0, follows * 0.25 * min(1.0, (10 / dim) ** 0.5), follows)
    paces = Flow(Triangle(np.tri(dim, k=-1) / dim**0.5, 1.0, 1.0), couplings, Bend(0.5, 1.0, 1.0), Tails(0.4, 0.4))
    least = Flow(Triangle(*[-np.inf] * 3), Coupling(*[-np.inf] * 4), Bend(-0.95, -np.inf, 0.1), Tails(0.05, 0.05))
    most = Flow(Triangle(*[np.inf] * 3), Coupling(*[np.inf] * 4), Bend(0.95, np.inf, np.inf), Tails(4.0, 4.0))
    return np.array([_ravel(rule, flow) for rule in (paces, least, most)])


@functools.cache
def _descent(use_values: bool) -> Callable[..., Any]:
    def descend(like: Flow, rules: jax.Array, state: Any, rates: jax.Array, batches: tuple[jax.Array, ...]) -> Any:
        # On one flat vector, Adam compiles to a few loops rather than a few for each array.
        paces, least, most = rules

        def step(state: Any, inputs: tuple[jax.Array, tuple[jax.Array, ...]]) -> tuple[Any, jax.Array]:
            (flat, moments), (rate, batch) = state, inputs
            gradients, gaps = jax.grad(_loss, has_aux=True)(_unravel(like, flat), batch, use_values)
            gradient = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(gradients)]) * paces
            update, moments = _optimiser.update(jnp.where(abs(gradient) < 1e12, gradient, 0.0), moments)
            return (jnp.clip(flat - rate * paces * update, least, most), moments), gaps

        return jax.lax.scan(step, state, (rates, batches))

    return descend


def train(flow: Flow, examples: Examples, rng: Rng, steps: int, use_values: bool, pace: float = 1.0) -> Flow:
    """Adam, warmed up and then decayed to nothing. In float32: the result is a valid transport whatever its weights.

    Points that fit badly are picked more often, since it is the worst fit that sets an envelope's height.
    """
    columns = examples.points, examples.scores, examples.values - np.median(examples.values)
    points, scores, values = (column.astype(np.float32) for column in columns)
    count, dim = points.shape
    batch, rate = (128, 0.03) if dim <= 16 else (64, 0.02) if dim <= 64 else (32, 0.015)  # a point is dim equations
    progress = (np.arange(steps - steps % STEPS_PER_CALL) + 0.5) / steps
    rates = (pace * rate * np.minimum(progress / 0.05, 1) * np.cos(progress * np.pi / 2) ** 2).astype(np.float32)
    last_gaps = np.ones(count)
    with jax.enable_x64(False):
        descend, flat = compiled(_descent(use_values), ("flow", dim)), _ravel(flow, flow)
        state, fixed = (flat, blank_state(_optimiser.init, flat)), jax.device_put((_unravel(flow, flat), _rules(flow)))
        for some_rates in rates.reshape(-1, STEPS_PER_CALL):
            chances = np.sqrt(np.clip(last_gaps / np.median(last_gaps), 1, 1000))
            rows = rng.choice(count, (STEPS_PER_CALL, batch), p=chances / chances.sum())
            batches = points[rows], scores[rows], values[rows]
            state, gaps = jax.device_get(descend(*fixed, state, some_rates, batches))
            last_gaps[rows] = np.where(np.isfinite(gaps), gaps, 1e-4)
    return _unravel(flow, state[0].astype(float))
