"""A Stan program and its data, as a model."""

import os
import re
from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxiid.adapters.stan.data import checked_data
from jaxiid.adapters.stan.density import StanDensity, variables
from jaxiid.adapters.stan.evidence import doubts_about
from jaxiid.adapters.stan.files import read_data, read_text
from jaxiid.adapters.stan.runtime import FIRST_SEED, built, built_fast, impatient, refusal, require_outputs, stanli
from jaxiid.adapters.stan.source import Program
from jaxiid.adapters.stan.work import Work, data_size
from jaxiid.execution import Host
from jaxiid.models.layout import Layout
from jaxiid.models.packaged import Hosted

START_RADIUS, START_TRIES = 2.0, 100  # Stan's own, for the free coordinates
STARTS_COMPARED = 16  # of those that work. The best is taken, since a poor one can lead to a poor mode


def from_stan(program: Any, data: Any = None) -> Hosted:
    """Wrap a Stan program and its data, to pass to `sample`, `fit` or `load` in place of a log-density.

    Draws come by name and in Stan's shapes: parameters, transformed parameters and generated quantities.
    `init` and `starts` are optional, and take dicts of constrained values for some or all of the parameters.

    Args:
        program: The path of a `.stan` file, Stan code, or a BridgeStan model.
        data: A dict of lists, NumPy arrays or pandas columns; JSON text; or the path of a JSON file.

    Raises:
        ValueError: With Stan's own message, if it refuses the program or the data.
    """
    if isinstance(program, str | os.PathLike):
        return _interpreted(read := _read(program), checked_data(read, read_data(data)), FIRST_SEED)
    if not hasattr(program, "log_density_gradient"):
        raise TypeError(f"program must be a path, Stan code or a BridgeStan model, not {program!r:.80}.")
    if data is not None:
        raise ValueError("A BridgeStan model already holds its data, so pass none here.")
    hosted = _hosted(program, _beside(Path(program.lib_path)), None, program.data.count(","))
    return replace(hosted, recipe=(_compiled, (type(program), program.lib_path, program.data, program.seed)))


def _compiled(kind: type, library: str, data: str, seed: int) -> Hosted:
    return from_stan(kind(library, data, seed=seed, warn=False))


def _read(program: str | os.PathLike[str]) -> Program:
    if isinstance(program, str) and re.search(r"[{;\n]|#include", program):
        text, folder = program.lstrip("\ufeff"), Path.cwd()
    else:
        text, folder = read_text(Path(program), "The Stan file"), Path(program).expanduser().resolve().parent
    try:
        stanli().stan_to_mir(text, include_paths=[folder])  # as it was written, so that errors give its lines
    except RuntimeError as error:
        raise refusal(error) from error
    return Program.read(text, folder)


def _beside(library: Path) -> Program | None:
    """BridgeStan compiles `name.stan` into `name_model.so`, in the same folder."""
    path = library.with_name(library.stem.removesuffix("_model") + ".stan")
    current = path.is_file() and path.stat().st_mtime <= library.stat().st_mtime
    try:
        return Program.read(read_text(path, "The Stan file"), path.parent) if current else None
    except ValueError:  # an include that was found by a path of the compiler's own
        return None


def _interpreted(program: Program, data: Mapping[str, Host], seed: int, fast: bool = True) -> Hosted:
    require_outputs(program, data, model := built(program, data, seed))
    size = data_size(program, data)
    hosted = _hosted(model, program, lambda other: model if other == program else built(other, data, seed), size)
    if fast and isinstance(density := hosted.density, StanDensity):
        own = Program({name: code for name, code in program.blocks.items() if name not in _AFTER["model"]})
        start = np.concatenate([np.ravel(leaf) for leaf in (hosted.start or {}).values()])
        density.hasten(lambda: built_fast(own, data, seed), start + np.linspace(-0.1, 0.1, 7)[:, None])
    random = re.search(r"_rng\s*\(", program.blocks.get("transformed data", ""))
    return replace(
        hosted,
        seeded=(lambda seed: _interpreted(program, data, seed, fast)) if random else None,
        plain=lambda: _interpreted(program, data, seed, False),
        recipe=(_interpreted, (program, data, seed, fast)),
        data=data,
        with_data=lambda new: _interpreted(program, checked_data(program, {**data, **new}), seed),
    )


def _hosted(model: Any, program: Program | None, build: Callable[[Program], Any] | None, size: int) -> Hosted:
    """`build` makes the model of another program on the same data. A compiled model has none, and needs none."""
    if not model.param_unc_num():
        raise ValueError("The program has no parameters, so there is nothing to draw.")

    def variant(name: str | tuple[int, int]) -> Any:
        if not (program and build):
            return model
        if isinstance(name, str):
            return build(Program({k: v for k, v in program.blocks.items() if k not in _AFTER[name]}))
        try:
            return build(impatient(program, *name))
        except ValueError:  # the transformed data take more steps
            return model

    def through(name: str) -> Any:
        """With no parameter after this one, whose bounds it might break."""
        if not (program and build):
            return model
        end = next(each.end for each in program.declared("parameters") if each.name == name)
        return build(program.up_to("parameters", program.blocks["parameters"][:end]))

    generated = variables(model.param_names(include_gq=True)).keys() - variables(model.param_names())
    integers = {v.name for v in program.declared("generated quantities") if v.kind == "int"} if program else generated
    work = Work.of(program, size, model.param_unc_num())
    density = StanDensity(model, variant, work, integers)
    free = variables(model.param_unc_names())
    init = OrderedDict((name, np.zeros(len(places) if shape else ())) for name, (shape, places) in free.items())
    layout, start = Layout.of(init), _start(density)
    return Hosted(
        init=init,
        start=layout.split(start),
        unconstrain=lambda values: layout.split(_unconstrained(density, through, start, values)),
        doubts=doubts_about(program, build),
        float64=True,
        density=density,
        log_likelihood=[name for name in density.outputs if name == "log_lik"],
    )


_AFTER = {"model": ["generated quantities"], "parameters": ["transformed parameters", "model", "generated quantities"]}


def _start(density: StanDensity) -> Host:
    """At random, as in Stan, since 0 is often outside the support, or a saddle."""
    rng, radii = np.random.default_rng(0), START_RADIUS * np.geomspace(0.05, 1, 4)
    for count in (STARTS_COMPARED, 4 * START_TRIES):
        x = np.resize(radii, count)[:, None] * rng.uniform(-1, 1, (count, density.dim))
        values, gradients = density.scores(x)
        if (usable := np.isfinite(values) & np.isfinite(gradients).all(axis=1)).any():
            return x[usable][values[usable].argmax()]
    return x[0]  # the fit then refuses it with Stan's message, unless it is given an init


def _unconstrained(density: StanDensity, through: Callable[[str], Any], start: Host, values: Any) -> Host:
    """A parameter that is left out keeps its free coordinates, and so follows any bound that moves."""
    known, x = variables(density.model.param_names()), start.copy()
    if not isinstance(values, dict) or values.keys() - known.keys():
        raise ValueError(f"A start for this model must be a dict of values for some of: {', '.join(known)}.")
    for name in values:
        if np.shape(values[name]) != known[name][0]:
            raise ValueError(f"The start of {name} must have the shape {known[name][0]}, not {np.shape(values[name])}.")
    for name in filter(values.__contains__, known):
        model = through(name)
        try:
            with density.quietly():
                flat = model.param_constrain(x[: model.param_unc_num()])
                for other, (_, places) in variables(model.param_names()).items():
                    flat[places] = np.ravel(values.get(other, flat[places]))
                x[: model.param_unc_num()] = model.param_unconstrain(flat)
        except RuntimeError as error:
            raise ValueError(f"The start of {name} must lie inside its bounds: {error}") from error
    return x
