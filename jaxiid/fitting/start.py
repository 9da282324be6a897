"""The user's start, and what is readied before the set-up begins."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxiid.diagnosis.audit import audit_start
from jaxiid.execution import Host, Rng, Runner
from jaxiid.latent import Base, Decoder
from jaxiid.models.model import Model
from jaxiid.rounds import Latent
from jaxiid.search.probes import with_traceable_gradient

WIDE = 100  # parameters, from which NumPy spends most of its time outside the interpreter


def _trials(rng: Rng, plain: Base, model: Model) -> Iterator[Host]:
    """Points about the origin, then the library's own start, and then draws from the prior."""
    spreads = np.r_[0, np.geomspace(0.5, 20, plain.effort.start_trials)][:, None]
    yield spreads * rng.standard_normal((len(spreads), plain.dim))
    if model.packaged:
        yield np.r_[model.flat([model.packaged.unconstrain({})]), model.prior_points(rng, len(spreads))]


def checked_starts(run: Runner, rng: Rng, plain: Base, points: Host, decoder: Decoder) -> Host:
    """`points` are init and then any starts. An init of NaN means that the model was given none, and one is sought."""
    latent = Latent.plain(run, plain)
    if np.isnan(points[0]).all():
        found = (x for trials in _trials(rng, plain, decoder.model) for x in trials[np.isfinite(latent.values(trials))])
        points = np.r_[[next(found, np.zeros(plain.dim))], points[1:]]
    if decoder.model.host:
        decoder.model.replay(points[0])
    outside = np.flatnonzero(~np.isfinite(latent.values(points)))
    if len(outside) and decoder.model.raises:
        decoder.model.replay(points[outside[0]])
    audit_start(latent, points[0], decoder.model)
    for n in outside[:1]:
        value = latent.evaluate(points[n : n + 1]).value[0]
        terms = decoder.model.observations.terms_at(decoder.rows(points[n : n + 1])[0]).items()
        impossible = ", ".join(repr(name) for name, term in terms if not np.isfinite(term).all())
        cause = f" The data of {impossible} are impossible there." if impossible else ""
        raise ValueError(
            f"The log-density is {value} at {f'starts[{n - 1}]' if n else 'init'} ({decoder.describe(points[n])}), "
            f"where it must be finite.{cause} Start inside the support (a scale of 0 is the usual cause), and check "
            "that the data hold no NaN, and no index that is out of range."
        )
    return points


def suit_threads(run: Runner, base: Base) -> None:
    """To the density. One that batches its own factorisations could deadlock beside itself, so it gets only one."""
    run.wide = base.dim >= WIDE and not base.on_host
    if base.course.cpu and base.lanes == 1 and base.factorises_in_batches(1):
        run.one_at_a_time()


def plain_base(run: Runner, model: Model) -> Base:
    return with_traceable_gradient(Base.of(model.density, None, run.course))


def identity(run: Runner, model: Model, points: Host) -> str:
    """A digest of what the user gave. A callback hides its data, so a few digits of its values stand for them."""
    if not model.density.graph.calls_back:
        return model.digest(points)
    alone, start = replace(run, ranks=None), np.nan_to_num(points[0])
    probes = start + np.r_[0, np.geomspace(1e-3, 1, 7)][:, None] * np.random.default_rng(0).normal(size=(8, model.dim))
    values = Latent.plain(alone, plain_base(run, model)).evaluate(probes).value
    return model.digest(points, [f"{value:.9g}" for value in values])
