"""Whether a Stan program's evidence is a marginal likelihood. It is vouched for only where that can be shown."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxiid.adapters.stan.source import Declaration, Program, names_in, outline, split
from jaxiid.models.packaged import Doubt

DROPS = (
    "gets a density by `~` or `_lupdf`, which drop constants (write `target += normal_lpdf(y | mu, sigma);` instead)"
)
_POSITIVE = r"gamma|inv_gamma|exponential|lognormal|weibull|frechet|rayleigh|loglogistic|(scaled_)?(inv_)?chi_square"
_ON_KIND = {
    "simplex": "dirichlet",
    "corr_matrix": "lkj_corr",
    "cholesky_factor_corr": "lkj_corr_cholesky",
    "cov_matrix": "(inv_)?wishart",
    "cholesky_factor_cov": "(inv_)?wishart_cholesky",
}
_TOTALS = "real jaxiid_total(real x) { return x; }" + "".join(
    f"real jaxiid_total({kind} x) {{ return sum(x); }}"
    f"real jaxiid_total(array[] {kind} x) {{ real total = 0; for (each in x) total += sum(each); return total; }}"
    for kind in ("vector", "row_vector", "matrix")
) + "real jaxiid_total(array[] real x) { return sum(x); }"  # fmt: skip


def doubts_about(program: Program | None, build: Callable[[Program], Any] | None) -> list[Doubt]:
    """`build` makes a model of another program on the same data, if stanli can."""
    if program is None:
        return [Doubt("the program", "may drop constants by `~`, and its text is not beside the compiled model")]
    code = program.text
    dropping = re.findall(r"(\w+)(?:\[[^;~]*\])?[\s)']*~", code) or re.findall(r"_lup[dm]f\s*\(\s*(\w+)", code)
    if dropping or re.search(r"~|_lup[dm]f\b", code):
        return [Doubt(next(iter(dropping), "a variable"), DROPS)]
    if build is None or re.search(r"\breject\s*\(|\bjacobian\s*\+=|_(lp|jacobian)\s*\(", code):
        return [Doubt("the program", "has terms or rejections that could not be checked", True)]
    doubts: list[Doubt] = []
    counting = re.sub(r"\btarget\s*\+=([^;]*);", lambda m: "".join(_counted(program, m[1], doubts)), _model(program))
    return doubts or list(_without_one_prior(program, counting, build))


def _model(program: Program) -> str:
    return program.blocks.get("model", "")


def _counted(program: Program, terms: str, doubts: list[Doubt]) -> Iterator[str]:
    """A statement that adds up the parameters to which these terms give a prior. Any other term is doubted."""
    parameters = {each.name: each for each in program.declared("parameters")}
    known = {each.name for each in program.declared("data", "transformed data")}
    known |= set(re.findall(r"\bfor\s*\(\s*(\w+)\s+in\s[^;{]*?:", _model(program)))
    yield "target += 0"
    for term in split(terms, r"\+"):
        call = re.fullmatch(r"(\w+)_lp[dm]f\s*\(( *)\)", outline(term))
        if not call or re.search(rf"\b{call[1]}_lp[dm]f\b", program.blocks.get("functions", "")):
            doubts.append(Doubt(" ".join(term.split())[:40], "is a term of your own", True))
            continue
        subject, *arguments = split(term[slice(*call.span(2))], r"[|,]")
        whole = re.sub(r"^to_(?:vector|row_vector|array_1d)\s*\((.*)\)$", r"\1", subject, flags=re.S)
        name = re.sub(r"\[ *\]|['\s]", "", outline(whole))
        if name in parameters and _fills(parameters[name], call[1], arguments):
            yield f" + jaxiid_total({subject})"
        elif name in parameters:
            doubts.append(Doubt(name, "is constrained in a way that may cut off part of its prior", True))
        elif names_in(subject) - known:
            doubts.append(Doubt(subject[:40], "gets a density, but is neither data nor a parameter", True))
    yield ";"


def _fills(declared: Declaration, family: str, arguments: list[str]) -> bool:
    """Whether the declaration leaves a prior all of its mass."""
    bounds = [declared.limits.get(side) for side in ("lower", "upper")]
    if declared.kind not in ("real", "vector", "row_vector", "matrix"):
        return bool(re.fullmatch(_ON_KIND.get(declared.kind, ""), family))
    supports: dict[str, Any] = {"beta": ["0", "1"], "uniform": arguments, "pareto": [*arguments[:1], None]}
    support = supports.get(family, ["0" if re.fullmatch(_POSITIVE, family) else None, None])
    return all(bound in (None, end) for bound, end in zip(bounds, support, strict=True))


def _without_one_prior(program: Program, counting: str, build: Callable[[Program], Any]) -> Iterator[Doubt]:
    """By the runtime: if each entry gets one prior, the counting program's value moves as their sum does."""
    blocks = {"functions": program.blocks.get("functions", "") + _TOTALS}
    try:
        whole = Program(blocks | program.blocks | blocks).up_to("model")
        model, jacobian = (build(whole.up_to("model", body)) for body in (counting, ""))
        x = np.random.default_rng(0).uniform(0.1, 0.5, model.param_unc_num())
        owners = np.array([label.partition(".")[0] for label in model.param_unc_names()])
        for name in dict.fromkeys(owners.tolist()):
            ends = x, x * (1 + (owners == name))
            gaps = [model.log_density(z) - jacobian.log_density(z) - model.param_constrain(z).sum() for z in ends]
            if not np.ptp(gaps) < 1e-7 or not re.search(rf"total\([^|;]*?\b{name}\b", counting):
                yield Doubt(name, "is not seen to have one prior for each of its entries", True)
    except (ValueError, RuntimeError):
        yield Doubt("the program", "has priors that could not be checked", True)
