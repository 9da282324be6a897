"""What a saved sampler holds, and how it is joined to its density again.

The names in `CLASSES`, most of them the classes' own, and those classes' field names are the file format. To
change one, raise `archive.FORMAT`, convert older files in `older.py`, and add a fixture beside those in tests/data.
"""

import os
from dataclasses import fields, replace
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

from jaxiid.chains.chains import Chains
from jaxiid.endings.coupling.meetings import Meetings
from jaxiid.endings.coupling.source import Coupled
from jaxiid.endings.shells.checks import Family
from jaxiid.endings.shells.envelope import Envelope
from jaxiid.endings.shells.geometry import Geometry
from jaxiid.endings.shells.masses import Masses
from jaxiid.endings.shells.minorization import Minorization
from jaxiid.endings.shells.radii import Shells
from jaxiid.endings.shells.rejection import Rejection
from jaxiid.endings.shells.tally import Tally
from jaxiid.endings.source import Source
from jaxiid.execution import Host, PyTree, precision
from jaxiid.execution.runner import Cost, Runner
from jaxiid.fitting.fitted import Fitted
from jaxiid.fitting.loop import repaired
from jaxiid.fitting.plan import Plan
from jaxiid.fitting.start import identity, suit_threads
from jaxiid.latent.belief import Home
from jaxiid.latent.density import Base, Piece, Share
from jaxiid.maps import Affine, Box
from jaxiid.maps.base import Composed
from jaxiid.maps.radial import Radial
from jaxiid.maps.terms import Terms
from jaxiid.models.layout import Layout
from jaxiid.models.model import build_model
from jaxiid.models.packaged import Hosted, Wrapped
from jaxiid.models.supports import Bounded, Ordered, Simplex, Support
from jaxiid.rounds import Latent
from jaxiid.rounds.walk import Points, Settings
from jaxiid.search.frames import framed
from jaxiid.search.laplace import Mode
from jaxiid.sparse.factor import Elimination
from jaxiid.sparse.newton import Partition
from jaxiid.storage import archive
from jaxiid.storage.older import OlderFamily, OlderMeetings, as_in_format_1, migrated
from jaxiid.storage.tilted import Tilted
from jaxiid.symmetry.copy import Copy, Side, Slots
from jaxiid.symmetry.groups import Carrier, Labels, Mirror
from jaxiid.transports.conditional.map import Conditional, Features, Regressed, Solved
from jaxiid.transports.conditional.structure import Structure
from jaxiid.transports.flow.map import Bend, Coupling, Flow, Tails, Triangle
from jaxiid.transports.low_rank.map import LowRank
from jaxiid.transports.triangular.map import Triangular
from jaxiid.version import __version__

_NAMED = (
    *(Affine, Box, Composed, Radial, Terms, Bounded, Ordered, Simplex, Cost, Home, Mode, Piece, Share),
    *(Envelope, Family, OlderFamily, Geometry, Masses, Shells, Tally, Minorization, Rejection),
    *(Chains, Coupled, LowRank, Meetings, OlderMeetings, Points, Settings),
    *(Conditional, Elimination, Features, Partition, Regressed, Solved, Structure),
    *(Bend, Coupling, Flow, Tails, Tilted, Triangle, Triangular, Carrier, Copy, Labels, Mirror, Side, Slots),
)
CLASSES: dict[str, type] = {
    **{cls.__name__.lower(): cls for cls in _NAMED},
    **dict.fromkeys(("plainroute", "hubroute"), SimpleNamespace),  # of format 3
    "options": Plan,
    "real": Support,
}
CODE = "<code>"  # stands for what a file cannot hold, and `load` must be given again
REFIT = "Load it with the same model and data. To fit others from it, pass it to fit or sample as reuse=."
PROBES = 64  # for each mode


def _savable(value: Any) -> Any:
    try:
        archive.encode(value, CLASSES, [])
    except archive.UnsavableError:
        return CODE
    return value


def _fingerprint(run: Runner, sources: list[Source]) -> tuple[Host, Host]:
    """Latent and model log-densities at points from each mode's bulk, and three times as far out."""
    alone = replace(run, ranks=None)  # each rank tests its own density
    parts = [Latent(alone, s.piece).evaluate(np.r_[s.typical[:PROBES], 3 * s.typical[:PROBES]]) for s in sources]
    return np.concatenate([part.log_density for part in parts]), np.concatenate([part.value for part in parts])


def write_fitted(run: Runner, fitted: Fitted, path: str | os.PathLike[str]) -> None:
    layout, options = fitted.model.layout, fitted.plan
    suit_threads(run, fitted.base)
    content = {each.name: getattr(fitted, each.name) for each in fields(fitted) if each.name not in ("model", "plan")}
    content |= {
        "options": replace(options, args=(), constraints=None, transport=None),
        "asked_transport": _savable(options.transport),
        "sources": [source.on_base(None) for source in fitted.sources],
        "args": _savable(options.args),
        "structure": _savable(layout.treedef.unflatten(range(len(layout.names)))),
        "layout": (layout.names, layout.shapes, layout.supports),
        "frame": _savable(fitted.base.frame),
        "home": fitted.base.home,
        "copy": fitted.base.copy,
        "own_seed": fitted.model.seed,
        "fast": bool(fitted.model.host and fitted.model.host.fast),
        "gradient": fitted.base.gradient,
        "fingerprint": _fingerprint(run, fitted.sources),
        "identity": identity(replace(run, ranks=None), fitted.model, fitted.starts),
        "versions": {"jaxiid": __version__, "jax": jax.__version__},
    }
    archive.write(path, content, CLASSES)


def _given(saved: Any, given: Any, name: str) -> Any:
    if given is None and isinstance(saved, str) and saved == CODE:
        raise ValueError(
            f"This sampler's {name} held code or classes of your own, so pass it again: load(…, {name}=…)."
        )
    return saved if given is None else given


def read_fitted(
    run: Runner, path: str | os.PathLike[str], logdensity: Any, args: Any, init: PyTree, transport: Any
) -> Fitted:
    version, content = archive.read(path, CLASSES, ("x64", "options", "layout", "fingerprint"))
    content = migrated(content, version)
    run.x64 = content["x64"]
    if isinstance(logdensity, Wrapped):
        logdensity = logdensity.current() or logdensity
        logdensity = as_in_format_1(logdensity) if content["clipped"] else logdensity
        if isinstance(logdensity, Hosted) and logdensity.plain and not content.get("fast"):
            logdensity = logdensity.plain()
        if logdensity.seeded and content["own_seed"] is not None:
            logdensity = logdensity.seeded(content["own_seed"])
        init = logdensity.init
    options = replace(
        content["options"],
        args=_given(content["args"], args, "args"),
        transport=_given(content["asked_transport"], transport, "transport"),
    )
    names, shapes, supports = content["layout"]
    layout = Layout(jax.tree.structure(_given(content["structure"], init, "init")), names, shapes, supports)
    if init is not None:
        found = Layout.of(init)
        if (found.names, found.shapes) != (names, shapes):
            raise ValueError(f"The sampler was saved for other parameters: {dict(zip(names, shapes, strict=True))}.")
        layout = replace(layout, treedef=found.treedef)
    with run.settings():
        try:
            model = replace(build_model(logdensity, layout, options.args), seed=content["own_seed"])
            saved = (
                model if args is None or content["args"] == CODE else build_model(logdensity, layout, content["args"])
            )
        except (TypeError, ValueError, KeyError, IndexError, AttributeError) as error:
            raise ValueError(f"This is a different density: it fails on the saved parameters ({error}).") from error
        frame = options.frame.bind(layout) if options.frame else content["frame"]
        base = framed(Base.of(model.density, None, run.course), frame, content["gradient"])
        base = replace(base, home=content["home"] or base.home, copy=content["copy"])
        suit_threads(run, base)
        content |= {"model": model, "plan": options, "sources": [source.on_base(base) for source in content["sources"]]}
        now = identity(run, model, content["starts"])
        run.require_same(lambda: {"the log-density or its data": now})
        if saved is not model and identity(run, saved, content["starts"]) != now:
            raise ValueError(f"These args are not the saved ones, so this is a different density. {REFIT}")
        _compare(content["fingerprint"], _fingerprint(run, content["sources"]))
        fitted = Fitted(**{field.name: content[field.name] for field in fields(Fitted)})
        saved_code = content.get("identity", fitted.salt)  # format 1 has none
        changed, unseen = saved_code not in (now, ""), model.density.graph.calls_back or not saved_code
        if not (changed or unseen) or fitted.problems or fitted.tv_error > options.tolerance:
            return fitted
        # Other code may agree at the stored points and differ elsewhere. Code that cannot be seen is only searched.
        again = repaired(run, np.random.default_rng(0), fitted, changed)
        holds = not changed and again.modes == fitted.modes and again.tv_error <= options.tolerance
        return fitted if holds and not again.problems else replace(again, costs=fitted.costs)


def _compare(saved: tuple[Host, Host], now: tuple[Host, Host]) -> None:
    """Allow for another machine's rounding, and for more of it far out, where the density is ill conditioned."""
    (before, values), (after, _) = saved, now
    top, eps = before.max(), np.finfo(precision()).eps
    fall = np.minimum(top - before, 60)
    slack = (eps**0.5 + 16 * eps * abs(values[before.argmax()])) * (1 + fall) ** 2
    change = abs(np.maximum(after, top - 60) - np.maximum(before, top - 60))
    if (change > slack).any():
        raise ValueError(
            "This is a different density from the one that was saved: at the stored points its log differs by up to "
            f"{change.max():.3g}. {REFIT}"
        )
