"""Audit the model at its start, and at points of the target."""

from collections.abc import Sequence

import numpy as np

from jaxiid.endings.source import Source
from jaxiid.execution import Host, Runner
from jaxiid.latent import Decoder
from jaxiid.models.audit import extremes
from jaxiid.models.indices import describe_stray, index_sites, is_write, stray_indices
from jaxiid.models.model import Model
from jaxiid.rounds import Latent

AUDITED = "The audit found this at"
NEIGHBOURS = 3  # of the start, which is often a special point: a rate of 0 there, or a term that vanishes


def audit_start(latent: Latent, start: Host, model: Model) -> None:
    """Refuse a model that has a fault wherever it is tried."""
    near = start + 0.3 * np.random.default_rng(0).standard_normal((NEIGHBOURS, len(start)))
    x = near[np.isfinite(latent.values(near))]
    x, faults = x if len(x) else start[None], []
    for point, value in zip(x, latent.evaluate(x).value, strict=True):
        if not (fault := model.auditor and model.auditor.fault(point, value)):
            break
        faults.append(fault)
    else:
        raise ValueError(faults[0])
    if fault := derived_fault(model, start):
        raise ValueError(fault)


def derived_fault(model: Model, x: Host) -> str | None:
    if model.natural and (sites := index_sites(model.natural.graph.jaxpr)):
        for number in stray_indices(model.natural, np.resize(x, model.natural.graph.dim)):
            if not is_write(sites[number]):
                return f"A quantity that the model derives is wrong. {describe_stray(sites[number])}"
    return None


def audit_points(decoder: Decoder, x: Host, values: Host) -> list[str]:
    """The first fault at some of these points of the target, the most extreme among them."""
    if (auditor := decoder.model.auditor) and len(x):
        for n in extremes(x, values, decoder.effort.audit_work / auditor.work):
            if fault := auditor.fault(x[n], values[n]):
                return [f"{fault} {AUDITED} {decoder.describe(x[n])}."]
    return []


def audit_sources(run: Runner, sources: Sequence[Source], decoder: Decoder) -> list[str]:
    parts = [Latent(run, source.piece).evaluate(source.typical) for source in sources]
    _, x, values = map(np.concatenate, zip(*parts, strict=True))
    return audit_points(decoder, x, values)
