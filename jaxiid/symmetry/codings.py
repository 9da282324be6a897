"""The ways in which K weights, or K effects that sum to zero, are written as K − 1 free coordinates.

Each expands to K numbers that sum to zero, and those swap as the labels do. Nobody says which coding a parameter has:
each is tried, and the density decides.
"""

import functools
from typing import Any

import numpy as np

from jaxiid.execution import Host, module_of

CODINGS = ("sticks", "even sticks", "helmert", "last is the rest", "last is zero", "householder")


@functools.cache
def _basis(coding: str, count: int) -> tuple[Host, Host]:
    """Of a linear coding, and its inverse."""
    rows, columns = np.ogrid[1:count, :count]
    basis = {
        "helmert": ((columns < rows) - rows * (columns == rows)) / np.sqrt(rows * (rows + 1)),  # Stan's
        "last is the rest": np.eye(count - 1, count) - (columns == count - 1),  # PyMC's simplex
        "last is zero": np.eye(count - 1, count) - 1 / count,  # logits
        "householder": np.eye(count - 1, count) - 1 / np.where(columns < count - 1, count + count**0.5, count**0.5),
    }[coding]
    return basis, np.linalg.pinv(basis)


def _offsets(coding: str, count: int) -> Host:
    """NumPyro's sticks are all of one length at zero."""
    return np.log(np.arange(count - 1, 0, -1)) * (coding == "even sticks")


def expanded(coding: str, free: Any) -> Any:
    """Along the last axis."""
    if not coding.endswith("sticks"):
        return free @ _basis(coding, free.shape[-1] + 1)[0]
    xp, free = module_of(free), free - _offsets(coding, free.shape[-1] + 1)
    zero = xp.zeros_like(free[..., :1])
    left = xp.concatenate([zero, -xp.logaddexp(0, free).cumsum(axis=-1)], axis=-1)
    logs = left + xp.concatenate([-xp.logaddexp(0, -free), zero], axis=-1)
    return logs - logs.mean(axis=-1, keepdims=True)


def coded(coding: str, whole: Any) -> Any:
    if not coding.endswith("sticks"):
        return whole @ _basis(coding, whole.shape[-1])[1]
    rest = module_of(whole).logaddexp.accumulate(whole[..., :0:-1], axis=-1)[..., ::-1]
    return whole[..., :-1] - rest + _offsets(coding, whole.shape[-1])
