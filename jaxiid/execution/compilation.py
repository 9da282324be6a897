"""Compile each program once, quickly, and let go of those that belong to old densities."""

import functools
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxiid.execution.node import precision

OWNERS_KEPT = 16  # densities whose programs outlive their samplers: enough for a loop over models, at a few MB each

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
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
_HOT = {"xla_backend_optimization_level": 3, "xla_llvm_disable_expensive_passes": False}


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
def _unknown_options() -> frozenset[str]:
    """One empty program settles it, unless this XLA lacks some."""

    def known(options: dict[str, Any]) -> bool:
        try:
            return bool(jax.jit(lambda: None, compiler_options=options).lower().compile())
        except jax.errors.JaxRuntimeError:
            return False

    every = _CPU_OPTIONS | _HOT
    return frozenset(() if known(every) else (name for name, value in every.items() if not known({name: value})))


def _options(light: bool, hot: bool) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    wanted = _CPU_OPTIONS | (_UNOPTIMISED if light else {}) | (_HOT if hot else {})
    wanted |= _PLAIN_SUMS if precision() == np.float64 else {}
    return {name: value for name, value in wanted.items() if name not in _unknown_options()}


def _sharded(function: Callable[..., Any], mesh: Mesh) -> Callable[..., Any]:
    """Turn function(shared, task) into one that takes a stack of tasks, one for each device."""

    def on_device(shared: Any, tasks: Any) -> Any:
        return jax.tree.map(lambda a: a[None], function(shared, jax.tree.map(lambda a: a[0], tasks)))

    whole, split = PartitionSpec(), PartitionSpec("blocks")
    return jax.shard_map(on_device, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)


def mesh_of(devices: tuple[Any, ...]) -> Mesh:
    return Mesh(np.array(devices), ("blocks",))


def compiled(
    function: Callable[..., Any],
    owner: Hashable = None,
    *,
    light: bool = False,
    hot: bool = False,
    devices: tuple[Any, ...] = (),
    keep: bool = True,
) -> Callable[..., Any]:
    """`function` under `jax.jit`, kept (if `keep`) among the programs of its owner.

    A `light` program does so little work that optimising it would cost more than it saves. A `hot` one is run
    over and over.
    """
    if not keep:
        return jax.jit(function, compiler_options=_options(light, hot))
    with _lock:
        programs, key = programs_of(owner), (function, light, hot, precision(), devices)
        if key not in programs:
            # JAX keys its own cache on the function, so a private copy lets that entry die with this one.
            body = _sharded(function, mesh_of(devices)) if devices else functools.partial(function)
            programs[key] = jax.jit(body, compiler_options=_options(light, hot))
        return programs[key]


def blank_state(init: Callable[[Any], Any], like: Any) -> Any:
    """The all-zero first state of an optimiser. Calling `init` itself would compile a program for each array."""
    return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(init, like))
