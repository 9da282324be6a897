"""The few steps of a sparse factorisation that NumPy and JAX spell differently. Points lie in columns."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from scipy import sparse
from scipy.linalg import lapack

from jaxiid.execution import Array, Host, module_of

PAST_THE_END = 2**30  # pads the indices of a step
FEW_TARGETS = 8  # of a step, whose sums then take less time as a dense product
MAX_SHIFTS = 12  # of an indefinite matrix's diagonal, each ten times the last


def positive(pivots: Any) -> Any:
    return module_of(pivots).maximum(abs(pivots), np.finfo(pivots.dtype).tiny ** 0.5)


class HostStep(NamedTuple):
    indices: list[Host | slice]  # without the padding
    targets: Host | slice  # each once
    sums: Host | sparse.csr_array | None  # adds up the amounts that share a target, if any do


def host_steps(steps: Array, target: int) -> list[HostStep]:
    """Row `target` of each step holds the places that it writes to."""
    found = []
    for step in np.asarray(steps):
        indices = step[:, step[0] < PAST_THE_END].astype(np.intp)
        targets, which = np.unique(indices[target], return_inverse=True)
        sums = sparse.csr_array((np.ones(len(which)), (which, np.arange(len(which)))))
        sums = sums.toarray() if len(targets) <= FEW_TARGETS else sums
        targets, sums = (targets, sums) if len(targets) < len(which) else (indices[target], None)
        found.append(HostStep(list(map(_as_slice, indices)), _as_slice(targets), sums))
    return found


def _as_slice(indices: Host) -> Host | slice:
    """Where they are evenly spaced, as in like blocks and in bands. NumPy then copies nothing."""
    steps = np.unique(np.diff(indices))
    even = len(steps) == 1 and steps[0] > 0
    return slice(indices[0], indices[-1] + 1, steps[0]) if even else indices


def subtract_on_host(state: Host, steps: list[HostStep], amounts: Callable[..., Host]) -> Host:
    """Step by step, take amounts(state, *indices) from the targets. `state` is overwritten."""
    for indices, targets, sums in steps:
        each = amounts(state, *indices)
        state[targets] -= each if sums is None else sums @ each
    return state


def subtract_on_device(state: jax.Array, steps: Array, target: int, amounts: Callable[..., jax.Array]) -> jax.Array:
    """The same, with one step compiled however many there are."""

    def step(state: jax.Array, indices: jax.Array) -> tuple[jax.Array, None]:
        return state.at[indices[target]].add(-amounts(state, *indices), mode="drop"), None

    return jax.lax.scan(step, state, jnp.asarray(steps))[0] if steps.size else state


def _each(function: Callable[[Any], jax.Array], stacked: Any) -> jax.Array:
    """A CPU takes factorisations one at a time, since its batches of them can deadlock."""
    return jax.lax.platform_dependent(stacked, cpu=functools.partial(jax.lax.map, function), default=jax.vmap(function))


def choleskys(matrices: Any) -> Any:
    """From their lower triangles."""
    if not isinstance(matrices, np.ndarray):
        return _each(_device_cholesky, matrices)
    roots, diagonal = _host_choleskys(matrices), np.arange(matrices.shape[1])
    for number in range(1, MAX_SHIFTS):
        if not (failed := np.isnan(roots[:, -1, -1])).any():
            break
        shifted = matrices[failed]
        shifted[:, diagonal, diagonal] += 1e-7 * 10**number * positive(shifted[:, diagonal, diagonal])
        roots[failed] = _host_choleskys(shifted)
    return roots


def _host_choleskys(matrices: Host) -> Host:
    """That of an indefinite one ends in NaN."""
    found = (lapack.dpotrf(matrix, lower=True) for matrix in matrices)
    return np.reshape([root + np.nan if failed else root for root, failed in found], matrices.shape)


def _device_cholesky(matrix: jax.Array) -> jax.Array:
    diagonal = jnp.diag(positive(jnp.diagonal(matrix)))

    def attempt(state: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        shift = jnp.where(state[0] > 0, 1e-7 * 10 ** state[0], 0.0)
        return state[0] + 1, jax.lax.linalg.cholesky(matrix + shift * diagonal, symmetrize_input=False)

    start = jnp.zeros((), matrix.dtype), jnp.full_like(matrix, jnp.nan)
    return jax.lax.while_loop(lambda state: jnp.isnan(state[1][-1, -1]) & (state[0] < MAX_SHIFTS), attempt, start)[1]


def triangular_solves(roots: Any, columns: Any, transposed: bool) -> Any:
    if isinstance(columns, np.ndarray):
        pairs = zip(roots, columns.T, strict=True)
        solved = [lapack.dtrtrs(root.T, column, trans=not transposed)[0] for root, column in pairs]
        return np.reshape(solved, columns.shape[::-1]).T
    return _each(lambda p: solve_triangular(p[0], p[1], trans=int(transposed), lower=True), (roots, columns.T)).T
