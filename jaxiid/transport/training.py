"""Fit a flow to stored points, values and gradients of the target. Training never calls the density."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxiid.execution.compilation import compiled
from jaxiid.node import Host, Rng
from jaxiid.transport.flow import Flow, Pulled

BATCH = 128
STEPS_PER_CALL = 50  # short calls keep Ctrl-C prompt
import os
OUTLIER = float(os.environ.get("OUT",10.0))  # beyond this multiple of the typical squared gap, a point pulls less and less
VW=float(os.environ.get("VW",2.0))
ML=float(os.environ.get("ML",1.0))

_optimiser = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99))


@dataclass(frozen=True)
class Examples:
    """Rows of points, with the log-density and its gradient at each."""

    points: Host
    values: Host
    scores: Host

    def joined(self, newer: "Examples", keep: int) -> "Examples":
        pairs = zip((self.points, self.values, self.scores), (newer.points, newer.values, newer.scores), strict=True)
        return Examples(*(np.concatenate(pair)[-keep:] for pair in pairs))


def _loss(flow: Flow, batch: Pulled) -> jax.Array:
    """How far the latent density is from a standard normal, in its gradients and in its values."""
    z, scores, values = flow.pull(batch)
    log_weights = values + (z**2).sum(axis=0) / 2
    centre = jax.lax.stop_gradient(log_weights.mean())
    gaps = ((scores + z) ** 2).sum(axis=0) + VW * (log_weights - centre) ** 2 + 1e-4
    knee = OUTLIER * jax.lax.stop_gradient(jnp.sqrt(gaps).mean() ** 2)
    # Gaps alone would let the flow spill over a hard boundary; the likelihood term holds it inside.
    return jnp.log((knee * jnp.log1p(gaps / knee)).mean()) + ML * log_weights.mean() / len(z)


def _unravel(like: Flow, flat: Any) -> Flow:
    leaves, treedef = jax.tree.flatten(like)
    ends = np.cumsum([leaf.size for leaf in leaves])
    return treedef.unflatten(flat[end - a.size : end].reshape(a.shape) for a, end in zip(leaves, ends, strict=True))


def _ravel(flow: Flow) -> Host:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(flow)], dtype=np.float32)


def _descend(like: Flow, paces: jax.Array, state: Any, rates: jax.Array, batches: Pulled) -> Any:
    # On one flat vector, Adam compiles to a few loops rather than a few for each array.
    def step(state: Any, inputs: tuple[jax.Array, Pulled]) -> tuple[Any, None]:
        (flat, moments), (rate, batch) = state, inputs
        gradient = jax.grad(lambda flat: _loss(_unravel(like, flat), batch))(flat) * paces
        update, moments = _optimiser.update(jnp.clip(gradient, -1e12, 1e12), moments)
        return (flat - rate * paces * update, moments), None

    return jax.lax.scan(step, state, (rates, batches))[0]


def _paces(flow: Flow) -> Flow:
    """Relative step sizes. Many weights that feed one output must each move less."""
    ones = jax.tree.map(np.ones_like, flow)
    given, dim = flow.couplings.given, len(flow.triangle.lower)
    couplings = ones.couplings._replace(
        given=0 * given,
        weights_in=ones.couplings.weights_in / np.sqrt(np.maximum(given.sum(axis=1, keepdims=True), 1)),
        weights_out=ones.couplings.weights_out * 0.25 * min(1.0, (10 / dim) ** 0.5),
    )
    return Flow(ones.triangle._replace(lower=ones.triangle.lower / dim**0.5), couplings, ones.bends, ones.tails)


def train(flow: Flow, examples: Examples, rng: Rng, steps: int, rate: float) -> Flow:
    """Adam, warmed up and then decayed to nothing. In float32: the result is a valid transport whatever its weights."""
    columns = examples.points, examples.scores, examples.values - np.median(examples.values)
    points, scores, values = (column.astype(np.float32) for column in columns)
    progress = (np.arange(steps - steps % STEPS_PER_CALL) + 0.5) / steps
    rates = (rate * np.minimum(progress / 0.05, 1) * np.cos(progress * np.pi / 2) ** 2).astype(np.float32)
    with jax.enable_x64(False):
        flat = _ravel(flow)
        moments = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(_optimiser.init, flat))
        state, fixed = (flat, moments), jax.device_put((_unravel(flow, flat), _ravel(_paces(flow))))
        for some_rates in rates.reshape(-1, STEPS_PER_CALL):
            rows = rng.integers(len(points), size=(STEPS_PER_CALL, BATCH))
            batches = Pulled(points[rows].transpose(0, 2, 1), scores[rows].transpose(0, 2, 1), values[rows])
            state = jax.device_get(compiled(_descend, ("flow", flat.size))(*fixed, state, some_rates, batches))
    return _unravel(flow, state[0].astype(float)) if np.isfinite(state[0]).all() else flow
