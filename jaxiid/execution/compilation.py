"""Compile each program once, quickly, and let go of those that belong to old densities."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

OWNERS_KEPT = 16

# A first call is mostly compilation, and these about halve it. One that this XLA does not know is left out.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner", "xla_cpu_multi_thread_eigen": False}

_programs: OrderedDict[Hashable, dict[Hashable, Callable[..., Any]]] = OrderedDict()
_lock = threading.Lock()


@functools.cache
def _unknown_options() -> frozenset[str]:
    """One empty program settles it, unless this XLA lacks some."""

    def known(options: dict[str, Any]) -> bool:
        try:
            return bool(jax.jit(lambda: None, compiler_options=options).lower().compile())
        except jax.errors.JaxRuntimeError:
            return False

    every = _CPU_OPTIONS | _ONE_THREAD
    return frozenset(() if known(every) else (name for name, value in every.items() if not known({name: value})))


def _options(light: bool, threaded: bool) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    wanted = _CPU_OPTIONS | (_UNOPTIMISED if light else {}) | ({} if threaded else _ONE_THREAD)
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
    threaded: bool = True,
    devices: tuple[Any, ...] = (),
    keep: bool = True,
) -> Callable[..., Any]:
    """`function` under `jax.jit`, kept (if `keep`) until `OWNERS_KEPT` other owners have been used.

    A `light` program does so little work that optimising it would cost more than it saves. One that is not
    `threaded` keeps its loops on one core, which is quicker when copies of it already fill the others.
    """
    if not keep:
        return jax.jit(function, compiler_options=_options(light, threaded))
    with _lock:
        programs = _programs.setdefault(owner, {})
        _programs.move_to_end(owner)
        while len(_programs) > OWNERS_KEPT:
            _programs.popitem(last=False)
        key = (function, light, threaded, devices)
        if key not in programs:
            # JAX keys its own cache on the function, so a private copy lets that entry die with this one.
            body = _sharded(function, mesh_of(devices)) if devices else functools.partial(function)
            programs[key] = jax.jit(body, compiler_options=_options(light, threaded))
        return programs[key]


def blank_state(init: Callable[[Any], Any], like: Any) -> Any:
    """The all-zero first state of an optimiser. Calling `init` itself would compile a program for each array."""
    return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(init, like))
