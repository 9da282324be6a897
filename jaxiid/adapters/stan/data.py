"""A Stan program's data, checked against its declarations as CmdStan checks them. stanli only counts the entries."""

import math
import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxiid.adapters.stan.runtime import COMPILE_IT, built
from jaxiid.adapters.stan.source import Declaration, Program, names_in
from jaxiid.execution import Host


def checked_data(program: Program, given: Mapping[str, Any]) -> dict[str, Host]:
    """Arrays of the declared shapes. Entries that the program does not declare are left out, so may be anything."""
    data: dict[str, Host] = {}
    for declared in program.declared("data"):
        name, kind = declared.name, declared.kind
        if kind == "tuple" or kind.startswith("complex"):
            raise ValueError(f"The data variable {name!r} has the type {kind}. {COMPILE_IT}")
        shape = tuple(_size(size, program, data) for size in declared.sizes)
        if min(shape, default=0) < 0:
            raise ValueError(f"The size of {name!r}, [{', '.join(declared.sizes)}], is negative: {shape}.")
        if name not in given and all(shape):
            raise ValueError(f"The data have no {name!r}, which the program declares.")
        data[name] = _shaped(_numbers(given.get(name, []), name), declared, shape)
    return data


def _size(expression: str, program: Program, data: dict[str, Host]) -> int:
    if expression.isdigit() or expression in data:
        return int(data.get(expression, expression))
    used = [each for each in program.declared("data") if each.name in names_in(expression)]
    blocks = {
        "functions": program.blocks.get("functions", ""),
        "data": "".join(f"{_plain_type(each, data[each.name].shape)} {each.name};" for each in used),
        "generated quantities": f"int jaxiid_size = {expression};",
    }
    model = built(Program(blocks), {each.name: data[each.name] for each in used})
    return int(model.param_constrain(np.zeros(0), include_gq=True, rng=model.new_rng(0))[0])


def _plain_type(declared: Declaration, shape: tuple[int, ...]) -> str:
    kind, inner = declared.kind, 0
    if kind not in ("int", "real"):
        kind, inner = ("matrix", 2) if re.search("matrix|factor", kind) else (kind, 1)
    outer, sizes = list(shape[: len(shape) - inner]), list(shape[len(shape) - inner :])
    return f"array{outer} " * bool(outer) + kind + f"{sizes}" * bool(sizes)


def _numbers(value: Any, name: str) -> Host:
    if np.ma.is_masked(value):
        raise ValueError(f"{name} in the data has masked entries, and Stan has no missing values.")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} in the data has rows of unequal sizes, and Stan's arrays are rectangular.") from error
    for item in np.asarray(value, object).flat if array.dtype.kind not in "biuf" else ():
        special = isinstance(item, str) and re.fullmatch(r"[+-]?(nan|inf|infinity)", item, re.IGNORECASE)
        if not (special or isinstance(item, numbers.Real | np.bool_)):
            raise ValueError(
                f"{name} in the data must hold numbers, but it holds {item!r:.60}. Stan has no missing values or text."
            )
    return (np.array(value, object) if array.dtype.kind == "U" else array).astype(float)


def _shaped(array: Host, declared: Declaration, shape: tuple[int, ...]) -> Host:
    """An axis of length 1 may come or go, since that scrambles nothing."""
    if array.size != math.prod(shape) or (array.size and array.squeeze().shape != tuple(n for n in shape if n != 1)):
        hint = " Is it transposed?" * (array.shape == shape[::-1])
        raise ValueError(
            f"{declared.name} in the data has the shape {array.shape}, but the program declares {shape}.{hint}"
        )
    whole = (array == np.rint(array)) & (abs(array) < 2**31)
    if declared.kind == "int" and not whole.all():
        raise ValueError(f"{declared.name} in the data must hold Stan's integers, but it holds {array[~whole][0]}.")
    return array.reshape(shape).astype(int if declared.kind == "int" else float)
