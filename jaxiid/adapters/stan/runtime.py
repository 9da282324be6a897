"""Build a program with stanli, which needs no compiler, and mend the places where it departs from Stan."""

import functools
import json
import math
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxiid.adapters.stan.source import Program, outline, split, with_calls
from jaxiid.execution import Host
from jaxiid.execution.errors import import_extra

COMPILE_IT = (
    "stanli, which runs Stan programs with no compiler, lacks that. Compile the program instead, and pass "
    "jaxiid.from_stan(bridgestan.StanModel('model.stan', data))."
)
FIRST_SEED = 1234  # BridgeStan's default, under which files of format 3 were fitted
# Of a solver and of a loop, far from the posterior: as a rule, and in a few climbs. Stan's own limit takes seconds.
FAR_STEPS = (10_000, 10_000), (100_000, 1_000_000)
OUT_OF_STEPS = "jaxiid allows no more steps so far from the posterior"
_RUNNING = "functions", "transformed parameters", "model"


def stanli() -> Any:
    import_extra("bridgestan", "stan", "from_stan()")
    return import_extra("stanli", "stan", "from_stan()")


def refusal(error: Any) -> ValueError:
    message = str(error).strip()
    lacking = re.search(r"^stanli.*(unsupported|not supported|runtime-control|must be int data)", message, re.I | re.S)
    return ValueError(message + f". {COMPILE_IT}" * bool(lacking))


def as_json(data: Mapping[str, Host]) -> str:
    def plain(array: Host) -> Any:
        if np.isfinite(array).all():
            return array.tolist()
        spelt = np.where(np.isnan(array), "NaN", np.where(array > 0, "Inf", "-Inf")).astype(object)
        return np.where(np.isfinite(array), array.astype(object), spelt).tolist()

    return json.dumps({name: plain(array) for name, array in data.items()})


def addresses(rows: Host) -> range:
    """Of each row. A loop over these stays in C, apart from the calls themselves."""
    first = rows.__array_interface__["data"][0]
    return range(first, first + rows.nbytes, max(rows.itemsize * math.prod(rows.shape[1:]), 1))


@functools.lru_cache(32)
def _translated(text: str, fast: bool) -> str:
    return stanli().stan_to_mir(text, fast_math=fast)


def built_fast(program: Program, data: Mapping[str, Host], seed: int) -> Any:
    """A `stanli.Model`."""
    mir = _translated(_without_empty(program, data).text, True)
    return stanli().Model(mir=mir, data=as_json(data), seed=seed, fast_math=True)


def built(program: Program, data: Mapping[str, Host], seed: int = FIRST_SEED) -> Any:
    """A BridgeStan model. The seed is that of any random numbers in the transformed data."""
    try:
        mir = _translated(_without_empty(program, data).text, False)
        return stanli().bridgestan_model(mir=mir, data=as_json(data), seed=seed)
    except RuntimeError as error:
        for each in program.declared("parameters"):
            if re.search("complex|tuple|stochastic", each.kind):
                raise ValueError(f"The parameter {each.name!r} is a {each.kind}. {COMPILE_IT}") from error
        raise refusal(error) from error


def _without_empty(program: Program, data: Mapping[str, Host]) -> Program:
    """stanli takes an empty array of integers for reals, and refuses its probability, which is 1."""
    empty = [name for name, array in data.items() if array.shape == (0,) and array.dtype.kind == "i"]

    def rewrite(body: str) -> str:
        body = re.sub(rf"(?<![\w.])(?:{'|'.join(empty)})\s*~[^;]*;", "{}", body)
        return with_calls(body, r"\w+_lu?pmf", lambda f, of: "0" if split(of, r"\|")[0] in empty else f"{f}({of})")

    return program.rewritten(["model", "transformed parameters", "generated quantities"], rewrite) if empty else program


def require_outputs(program: Program, data: Mapping[str, Host], model: Any) -> None:
    """Where stanli cannot run the later blocks, it drops all that they declare."""
    later = [each.name for each in program.declared("transformed parameters", "generated quantities")]
    if not later or model.param_num(include_tp=True, include_gq=True) > model.param_num():
        return
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        stanli().Model(stan_code=_without_empty(program, data).text, data=as_json(data))
    if cause := re.search(r"every probe point \((.*)\), so", " ".join(str(each.message) for each in said), re.S):
        raise ValueError(f"{', '.join(later[:8])} cannot be computed: {refusal(cause[1])}")


def impatient(program: Program, most: int, in_loops: int) -> Program:
    """With a limit on the steps of each `while` loop, and of each ODE solver that the program leaves to its default."""

    def solver(name: str, arguments: str) -> str:
        parts, limits = split(arguments, ","), ["1e-10" if "bdf" in name or "adams" in name else "1e-6"] * 2
        if name.startswith("ode"):
            return f"{name}_tol({', '.join([*parts[:4], *limits, str(most), *parts[4:]])})"
        return f"{name}({', '.join([*parts[:9], *limits[: 9 - len(parts[:9])], *(parts[9:] or [str(most)])])})"

    solvers = r"(?:integrate_)?ode_(?:rk45|bdf|adams|ckrk)"
    return program.rewritten(_RUNNING, lambda body: _counting(with_calls(body, solvers, solver), in_loops))


def _counting(code: str, most: int) -> str:
    for number, match in enumerate(reversed(list(re.finditer(r"\bwhile\s*(?=\()", code)))):
        rest, steps = code[match.end() :], f"jaxiid_steps_{number}"
        if loop := re.match(r"(\( *\))\s*(\{ *\}|(?!\s|if\b)[^;{]*;)", outline(rest)):
            check = f'{steps} += 1; if ({steps} > {most}) reject("{OUT_OF_STEPS}");'
            counted = f"{{ int {steps} = 0; while {rest[: loop.end(1)]} {{ {check} {rest[slice(*loop.span(2))]} }} }}"
            code = code[: match.start()] + counted + rest[loop.end() :]
    return code
