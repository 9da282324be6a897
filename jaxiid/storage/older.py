"""Files of earlier formats. Their tests were too short for today's limits, so they keep the errors they passed with."""

from dataclasses import fields, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any

from jaxiid.adapters.numpyro.wrap import Adapter
from jaxiid.endings.coupling.meetings import Meetings
from jaxiid.endings.coupling.source import Coupled
from jaxiid.endings.error import upper_chance
from jaxiid.endings.shells.checks import Family
from jaxiid.endings.shells.minorization import Minorization
from jaxiid.endings.shells.rejection import Rejection
from jaxiid.endings.source import Source
from jaxiid.models.packaged import Wrapped
from jaxiid.symmetry.copy import Copy


class OlderFamily(Family):
    @cached_property
    def errors(self) -> dict[str, float]:
        mean, variance, unit = self.tally.excess(self.envelope)
        return {"envelope": min(1.0, max(mean + 2 * variance**0.5 + unit, self.missed))}


class OlderMeetings(Meetings):
    @property
    def error(self) -> float:
        return upper_chance(self.late, len(self.times))


class _OwnBijections(Adapter):
    """NumPyro's, also for simplexes and angles."""

    def bijection(self, site: Any) -> Any:
        return self.numpyro.distributions.biject_to(site["fn"].support)

    def constrained(self, site: Any, point: Any) -> tuple[Any, Any]:
        return (value := self.bijection(site)(point)), self.bijection(site).log_abs_det_jacobian(point, value)


def as_in_format_1(model: Wrapped) -> Wrapped:
    if not isinstance(now := model.adapter, Adapter):
        return model
    return _OwnBijections(now.numpyro, now.model, replace(now.sites, circular=[])).packaged()


def migrated(content: dict[str, Any], version: int) -> dict[str, Any]:
    for migration in (_from_format_1, _from_format_2, _from_format_3)[version - 1 :]:
        content = migration(content)
    return content | {"sources": list(map(_with_its_error, content["sources"]))}


def _with_its_error(source: Source) -> Source:
    """Before format 4, tests were not numbered and leaders had no fixed lead. Format 4 may hold such, saved again."""

    def cast(kind: type, old: Any) -> Any:
        return kind(**{field.name: getattr(old, field.name) for field in fields(old)} | {"tries": 1})

    if isinstance(source, Rejection) and not source.family.tries:
        return replace(source, family=cast(OlderFamily, source.family))
    if isinstance(source, Coupled) and not source.meetings.lead:
        return replace(source, meetings=cast(OlderMeetings, source.meetings))
    return source


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """It has no salt, and its draws came from NumPyro's own bijections."""
    return content | {"salt": "", "starts": content["peaks"], "at_bounds": {}, "clipped": True, "hierarchy": None}


def _from_format_2(content: dict[str, Any]) -> dict[str, Any]:
    """It has envelopes and their masses in place of sources, and a hierarchy in place of a route."""
    families, masses, hierarchy = content["families"], content["masses"], content["hierarchy"]
    sources = Minorization.of(families, masses, bool(content["options"].shells)) if masses else map(Rejection, families)
    return content | {"sources": list(sources), "route": SimpleNamespace(structure=hierarchy)}


def _from_format_3(content: dict[str, Any]) -> dict[str, Any]:
    """It believes every value, gives Stan's transformed data the default seed, and counts mass outside by source."""
    outside = max(getattr(source, "outside", 0.0) for source in content["sources"])
    return content | {
        "home": None,
        "copy": Copy(),
        "own_seed": None,
        "hubs": getattr(content["route"], "structure", None),
        "outside": outside,
    }
