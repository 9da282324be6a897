"""The one place that asks which device there is. All else reads the shapes and prices of a `Course`."""

import os
from dataclasses import dataclass, replace
from typing import Any

import jax

GPU_CHAINS = 2048  # on each. With more, 10,000 draws would leave most of the last block unused


@dataclass(frozen=True)
class Course:
    """The defaults are a CPU's. Its memory is the host's, so NumPy runs a round until compiling it would repay."""

    cpu: bool = True  # whether a CPU really runs the programs, whatever their shapes
    speed: int = 1  # evaluations that it makes in the time of one core's one
    working_set: int = 2**18  # numbers in the largest array of a vmapped density
    lanes: int = 512  # vmapped at most. On a CPU, short sums over many more are slower, and far slower on two cores
    compiling: float = 2e9  # rough nanoseconds that it costs to compile a round together with the density
    # Where JAX runs every round, each has a fixed number of rows. Otherwise these are 0, and the cache decides.
    rows: int = 0  # of a small call
    chains: int = 0  # in a group, and the rows of a large call
    block: int = 0  # proposals
    groups: int = 1  # of chains that warm up side by side: one for each GPU
    slots: int = 0  # data sets that share each program, in a study of many

    @classmethod
    def of(cls, devices: tuple[Any, ...], ranks: int = 1) -> "Course":
        if (cpu := devices[0].platform == "cpu") and os.environ.get("JAXIID_AS_GPU") != "1":
            return cls()
        shapes = {"rows": 64, "chains": GPU_CHAINS, "block": 8 * GPU_CHAINS, "groups": len(devices) * ranks}
        room = {} if cpu else {"working_set": 2**25, "lanes": 8 * GPU_CHAINS}  # a CPU still loops within its cache
        return cls(cpu, speed=50, **shapes, **room)

    @property
    def resident(self) -> bool:
        """Whether arrays stay on the device between rounds."""
        return self.speed > 1 and not self.slots

    def for_study(self, slots: int) -> "Course":
        """Programs serve thousands of data sets, so compiling is free. A GPU's memory is shared by so many of them."""
        study = replace(self, compiling=0.0, rows=384, chains=384, block=2048, groups=1, slots=1)
        if not self.resident:
            return replace(study, lanes=128)
        return replace(study, working_set=self.working_set // (1 if self.cpu else slots), slots=slots)

    def for_callbacks(self) -> "Course":
        """For a density that Python evaluates, which no device makes faster."""
        return Course(self.cpu).for_study(1) if self.slots else Course(self.cpu)


def current_device() -> Any:
    """The one on which a program would now run."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def host_device() -> Any:
    """None if JAX was started without its CPU back end, as `numpyro.set_platform("cuda")` does."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None
