"""Compile each program once, quickly, and let go of those that belong to old densities."""

import functools
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxiid.execution.course import current_device
from jaxiid.execution.node import precision

OWNERS_KEPT = 20  # densities and dimensions whose programs outlive their samplers: enough for a loop over models

# A first call is mostly compilation, and these about halve it. One that this XLA does not know is left out.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
    "xla_cpu_parallel_codegen_split_count": 2,
    # Left to itself, XLA's kernel library also takes reductions, and drops NaN from the maxima of large batches.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # A sum that XLA splits between cores rounds by their number, and a fit would follow. Our jobs use the cores.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}
# XLA sums in a tree, by way of whole arrays in memory. Only float32 needs the digits that this saves.
_PLAIN_SUMS = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter"}
# On a GPU, trying out kernels for each matrix product takes seconds, and gains none back.
_GPU_OPTIONS = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
_HOT = {"xla_cpu_use_fusion_emitters": True}  # half as long again to compile, and half the time for most gradients


class Programs(dict[Hashable, Callable[..., Any]]):
    """Of one owner. They last for as long as anything holds this."""


_programs: weakref.WeakValueDictionary[Hashable, Programs] = weakref.WeakValueDictionary()
_recent: OrderedDict[Hashable, Programs] = OrderedDict()  # held for a later fit of the same code to new data
_lock = threading.RLock()


def programs_of(owner: Hashable) -> Programs:
    with _lock:
        programs = _recent[owner] = _programs.setdefault(owner, Programs())
        _recent.move_to_end(owner)
        while len(_recent) > OWNERS_KEPT:
            _recent.popitem(last=False)
        return programs


@functools.cache
def _known(*options: tuple[str, Any]) -> dict[str, Any]:
    """One empty program settles it, unless this XLA lacks some."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {name: value for name, value in options if len(options) > 1 and _known((name, value))}
    return dict(options)


def _options(platform: str, light: bool, hot: bool) -> dict[str, Any]:
    if platform != "cpu":
        return _known(*_GPU_OPTIONS.items())
    wanted = _CPU_OPTIONS | (_UNOPTIMISED if light else {}) | (_HOT if hot else {})
    wanted |= _PLAIN_SUMS if precision() == np.float64 else {}
    return {name: wanted[name] for name in _known(*_CPU_OPTIONS.items())}


def compiled(
    function: Callable[..., Any], owner: Hashable = None, *, light: bool = False, hot: bool = False, keep: bool = True
) -> Callable[..., Any]:
    """`function` under `jax.jit`, kept (if `keep`) among the programs of its owner.

    A `light` program does so little work that optimising it would cost more than it saves. A `hot` one is run
    over and over.
    """
    platform = current_device().platform
    if not keep:
        return jax.jit(function, compiler_options=_options(platform, light, hot))
    with _lock:
        programs, key = programs_of(owner), (function, light, hot, precision(), platform)
        if key not in programs:
            # JAX keys its own cache on the function, so a private copy lets that entry die with this one.
            programs[key] = jax.jit(functools.partial(function), compiler_options=_options(platform, light, hot))
        return programs[key]


def blank_state(init: Callable[[Any], Any], like: Any) -> Any:
    """An all-zero first state, as of an optimiser. Calling `init` itself would compile a program for each array."""
    return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(init, like))
