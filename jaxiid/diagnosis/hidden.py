"""Faults that a source's own tests cannot see."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxiid.diagnosis.failures import heavy_tail, spread_of, typical_points
from jaxiid.endings.source import Source
from jaxiid.execution import Host, Rng, Runner, compiled
from jaxiid.latent import Base, Decoder
from jaxiid.maps import Box
from jaxiid.maps.base import Composed, TracedFunction, Transport
from jaxiid.rounds import Latent
from jaxiid.search.walls import leaks

NEARBY = 0.3  # deviations. About this share of the mass beyond an edge is met by stepping so far from the draws
INFINITE = (
    "The log-density is +inf at some proposals near the mass, which were rejected. Look for an overflow or a division "
    "by zero, and add on the log scale, with a log-sum-exp."
)


def walls_leak(run: Runner, rng: Rng, plain: Base, sources: list[Source]) -> bool:
    """Whether there is density behind a wall, judged from points of the target."""
    if not sources:
        return False
    box, x = sources[0].piece.base.frame, np.concatenate([typical_points(run, f) for f in sources])
    assert isinstance(box, Box)
    walls = np.array([box.lower, box.upper])
    tries = max(32, plain.effort.wall_probes // np.isfinite(walls).sum())
    return bool(leaks(Latent.plain(run, plain), walls, x, spread_of(x), rng, tries).any())


def hidden_problems(
    run: Runner, rng: Rng, sources: list[Source], shares: Host, decoder: Decoder, tolerance: float
) -> list[str]:
    found = [_undefined_inside(run, rng, source, decoder, tolerance) for source in sources]
    found += [_failing_nearby(run, rng, source, decoder, tolerance) for source in sources]
    found += [
        heavy_tail(Latent(run, source.piece), source.typical, decoder)
        for source, share in zip(sources, shares, strict=True)
        if share * source.tail_share > tolerance / 3
    ]
    found.append(_not_a_bijection(run, rng, sources[0]))
    return list(dict.fromkeys(problem for problem in found if problem))


def _failing_nearby(run: Runner, rng: Rng, source: Source, decoder: Decoder, tolerance: float) -> str | None:
    """An overflow or a failed solver far from the mass does no harm. A short step from the draws, it may hide some."""
    raises = decoder.model.raises and run.ledger.nan_count
    if not (raises or source.infinities[0]):
        return None
    piece, count = source.piece, min(source.piece.effort.hole_probes, 2**22 // decoder.model.dim)
    x = Latent(run, piece).free_points(z := source.resample(run, rng, count))
    u = Latent(run, piece).free_points(z + NEARBY * rng.standard_normal(z.shape) / max(1, piece.base.dim / 16) ** 0.5)
    if piece.base.frame is not None:  # a wall that the pilot found may be where the solver fails
        u[::2] = (x + NEARBY * (x - rng.permutation(x)))[::2]
    value = Latent.plain(run, replace(piece.base, frame=None)).evaluate(u).value
    if (value == np.inf).mean() > NEARBY * tolerance:
        return INFINITE
    if raises and np.isnan(value).mean() > NEARBY * tolerance:
        point, cause = u[np.isnan(value)][0], ""
        try:
            decoder.model.replay(point)
        except Exception as error:
            cause = f" ({' '.join(str(error).split())[:200]})"
        return (
            f"The log-density raises an error beside the mass, as at {decoder.describe(point)}{cause}. That counts as "
            "zero density, so the draws may be cut short there. Mend the error, or allow a solver more steps; or give "
            "zero density outright if the support ends there."
        )
    return None


def _undefined_inside(run: Runner, rng: Rng, source: Source, decoder: Decoder, tolerance: float) -> str | None:
    """NaN at the edge of the support is harmless. NaN between two nearby draws is a hole in the density."""
    if not run.ledger.nan_count:
        return None
    base = source.piece.base
    latent, walled = Latent(run, source.piece), isinstance(base.frame, Box)
    # A map onto walls bends straight lines, and could take one between two draws out of a convex support.
    whole = Latent.plain(run, replace(base, frame=None) if walled else base)
    u = latent.free_points(source.typical) if walled else latent.base_points(source.typical)
    one, other = u[rng.integers(len(u), size=(2, min(base.effort.hole_probes, 2**23 // base.dim)))]
    _, x, value = whole.evaluate(one + rng.random((len(one), 1)) * (other - one))
    if np.isnan(value).mean() <= tolerance / 3:
        return None
    return (
        f"The log-density is NaN in the midst of the mass, for instance at {decoder.describe(x[np.isnan(value)][0])}. "
        "That counts as zero density, so the draws have a hole there. Mend the formula, or give minus infinity if the "
        "hole is meant."
    )


def _functions(transport: Transport | None) -> int:
    if isinstance(transport, Composed):
        return _functions(transport.outer) + _functions(transport.inner)
    return isinstance(transport, TracedFunction)


def _round_trip(frame: Transport, u: Host, x: Host) -> Any:
    def one(pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        def image(z: jax.Array) -> jax.Array:
            return frame.forward(z)[0]

        whole = TracedFunction(image, jax.jacfwd(image))  # type: ignore[arg-type]
        return image(whole.solve(pair[1], pair[0])), jax.numpy.linalg.slogdet(whole.jacobian(pair[0]))[0]

    return jax.lax.map(one, (u, x))


def _not_a_bijection(run: Runner, rng: Rng, source: Source) -> str | None:
    """A user's function may miss part of the support, or fold, and no test in latent space could tell."""
    base = source.piece.base
    if not _functions(base.frame):
        return None
    latent = Latent(run, source.piece)
    u, (_, x, value) = latent.base_points(source.typical), latent.evaluate(source.typical)
    moved = x + spread_of(x) * rng.standard_normal(x.shape) / base.dim**0.5
    plausible = Latent.plain(run, replace(base, frame=None)).values(moved) > value - 2
    reached, signs = jax.device_get(compiled(_round_trip, base.graph)(base.frame, u, moved))
    missed = ~(abs(reached - moved) < 0.01 * spread_of(x)).all(axis=1) & plausible
    if missed.sum() < 3 and not (signs.min() < 0 < signs.max()):
        return None
    return (
        "The transport is not a bijection onto the model's support: it folds, or it misses points that have mass. "
        "Use a function that is one to one and reaches every parameter value, or leave out transport=."
    )
