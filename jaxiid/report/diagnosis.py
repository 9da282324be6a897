"""Say why an envelope fails, and look for faults that its tests cannot see."""

from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp, ndtri

from jaxiid.decoding import Decoder
from jaxiid.execution.compilation import compiled
from jaxiid.execution.runner import Runner
from jaxiid.latent import Base, Latent
from jaxiid.node import Host, Rng
from jaxiid.pilot.laplace import Mode
from jaxiid.pilot.probes import axis_scales
from jaxiid.pilot.walls import leaks
from jaxiid.report.wording import combination
from jaxiid.shells.checks import Family
from jaxiid.shells.envelope import UNCONTAINED
from jaxiid.transport.base import Composed, Transport
from jaxiid.transport.box import Box
from jaxiid.transport.function import TracedFunction


def _typical_points(run: Runner, family: Family) -> Host:
    return Latent(run, family.envelope.piece).free_points(family.typical)


def _spread(x: Host) -> Host:
    return np.median(abs(x - np.median(x, axis=0)), axis=0) / 0.67 + 1e-300


def failure(run: Runner, rng: Rng, attempt: Any, mode: Mode, decoder: Decoder, asked: Any) -> str:
    """Name the parameters in which an envelope fails, and a remedy."""
    envelope, latent = attempt.envelope, Latent(run, attempt.envelope.piece)
    points, values = attempt.visits.points, attempt.visits.values
    if len(points) < 64:
        points = rng.standard_normal((256, latent.dim))
        values = latent.values(points)
    shell, log_ratio = envelope.geometry.locate(points, values)
    heights = log_ratio - envelope.log_masses[shell] + envelope.geometry.log_volumes[shell]  # above the shell's mean
    x, worst = latent.free_points(points), np.argsort(-heights)[: max(16, len(points) // 100)]
    whole = Latent.plain(run, latent.base)
    widths = axis_scales(whole, mode.peak.loc) / _spread(latent.base_points(points))
    if widths.min() < 1e-5 and mode.height > np.median(whole.values(latent.base_points(points[:64]))) + 5:
        peak = decoder.describe(whole.free_points(mode.peak.loc[None])[0])
        return (
            f"The density has a pole, or a neck that narrows without end, near {peak}, and no envelope covers that. "
            "Put a scale on the log scale (constraints=), write a hierarchy in non-centred form, or use a prior whose "
            "density is bounded."
        )
    if envelope.tail_share > UNCONTAINED:
        return _heavy_tail(latent, np.r_[points, attempt.suspects[:1]], decoder)
    scores = ndtri((x.argsort(axis=0).argsort(axis=0)[worst] + 0.5) / len(x))
    extremity, side = (scores**2).mean(axis=0), scores.mean(axis=0) / np.sqrt((scores**2).mean(axis=0))
    names = decoder.model.layout.coordinate_names
    places = [
        f"{names[n]} is {'high' if side[n] > 0.6 else 'low' if side[n] < -0.6 else 'far out on either side'}"
        for n in np.argsort(-extremity)[:3]
        if extremity[n] >= 0.6 * extremity.max()
    ]
    remedy = (
        "Leave out transport= so that jaxiid can learn one, or reparametrise" if asked is not None else "Reparametrise"
    )
    return (
        f"The envelope does not cover the target where {' and '.join(places)}: the target is too curved or its tails "
        f"too heavy there. {remedy}: write hierarchical effects in non-centred form, put scales and heavy-tailed "
        "parameters on a log or arcsinh scale, or tighten their priors."
    )


def uncovered_problem(run: Runner, rng: Rng, family: Family, component: Mode, decoder: Decoder) -> str:
    """Name the parameters along which mass lies outside the envelope."""
    x, whole = _typical_points(run, family), Latent.plain(run, family.envelope.piece.base)
    found = whole.free_points(component.bulk.colour(rng.standard_normal((64, whole.dim))))
    reach = np.median(abs(found - np.median(x, axis=0)), axis=0) / _spread(x)
    names = [decoder.model.layout.coordinate_names[n] for n in np.argsort(-reach)[:6] if reach[n] > reach.max() / 3]
    return (
        f"Some mass lies outside the envelope, where {', '.join(names)} "
        "reach further than in the draws. If a prior is a mixture of a spike and a slab, fit each case as a model of "
        "its own; otherwise reparametrise these parameters, or tighten their priors."
    )


def walls_leak(run: Runner, rng: Rng, plain: Base, families: list[Family]) -> bool:
    """Whether there is density behind a wall, judged from points of the target."""
    if not families:
        return False
    box, x = families[0].envelope.piece.base.frame, np.concatenate([_typical_points(run, f) for f in families])
    assert isinstance(box, Box)
    walls = np.array([box.lower, box.upper])
    tries = max(32, plain.by_cost(16384, 4096, 512) // np.isfinite(walls).sum())
    return bool(leaks(Latent.plain(run, plain), walls, x, _spread(x), rng, tries).any())


def hidden_problems(
    run: Runner, rng: Rng, families: list[Family], shares: Host, decoder: Decoder, tolerance: float
) -> list[str]:
    found = [_undefined_inside(run, rng, family, decoder, tolerance) for family in families]
    found += [
        _heavy_tail(Latent(run, family.envelope.piece), family.typical, decoder)
        for family, share in zip(families, shares, strict=True)
        if share * family.envelope.tail_share > tolerance / 3
    ]
    found.append(_not_a_bijection(run, rng, families[0]))
    return list(dict.fromkeys(problem for problem in found if problem))


def infinite_density(family: Family) -> bool:
    """Whether a proposal met +inf, other than so far out that overflow is the likely cause."""
    log_masses = family.envelope.log_masses
    beyond = np.logaddexp.accumulate(log_masses[::-1])[::-1] - logsumexp(log_masses)
    return bool(family.tally.infinities[:-1][np.r_[0, beyond[:-2]] > -40].any())


def _undefined_inside(run: Runner, rng: Rng, family: Family, decoder: Decoder, tolerance: float) -> str | None:
    """NaN at the edge of the support is harmless. NaN between two nearby draws is a hole in the density."""
    if not run.ledger.nan_count:
        return None
    base = family.envelope.piece.base
    whole, u = Latent.plain(run, base), Latent(run, family.envelope.piece).base_points(family.typical)
    one, other = u[rng.integers(len(u), size=(2, base.by_cost(16384, 4096, 1024)))]
    _, x, value = whole.evaluate(one + rng.random((len(one), 1)) * (other - one))
    if np.isnan(value).mean() <= tolerance / 3:
        return None
    return (
        f"The log-density is NaN in the midst of the mass, for instance at {decoder.describe(x[np.isnan(value)][0])}. "
        "That counts as zero density, so the draws have a hole there. Mend the formula, or return -jnp.inf if the "
        "hole is meant."
    )


def _heavy_tail(latent: Latent, z: Host, decoder: Decoder) -> str:
    x = latent.free_points(z)[np.argsort(np.linalg.norm(z, axis=1))]
    direction = (x[-1] - np.median(x, axis=0)) / _spread(x)
    direction *= abs(direction) > abs(direction).max() / 10
    return (
        "The mass does not die away however far the shells reach, for instance in the direction "
        f"{combination(direction, decoder.model.layout.coordinate_names)}, so the posterior is improper or "
        "has extremely heavy tails. Give the parameters proper priors, or put them on a log scale."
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


def _not_a_bijection(run: Runner, rng: Rng, family: Family) -> str | None:
    """A user's function may miss part of the support, or fold, and no test in latent space could tell."""
    base = family.envelope.piece.base
    if not _functions(base.frame):
        return None
    latent = Latent(run, family.envelope.piece)
    u, (_, x, value) = latent.base_points(family.typical), latent.evaluate(family.typical)
    moved = x + _spread(x) * rng.standard_normal(x.shape) / base.dim**0.5
    plausible = Latent.plain(run, Base.of(base.density, None, run.devices[0].platform)).values(moved) > value - 2
    reached, signs = jax.device_get(compiled(_round_trip, base.graph)(base.frame, u, moved))
    missed = ~(abs(reached - moved) < 0.01 * _spread(x)).all(axis=1) & plausible
    if missed.sum() < 3 and not (signs.min() < 0 < signs.max()):
        return None
    return (
        "The transport is not a bijection onto the model's support: it folds, or it misses points that have mass. "
        "Use a function that is one to one and reaches every parameter value, or leave out transport=."
    )
