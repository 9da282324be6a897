"""MPI ranks. Every message opens with one kind of all-gather, so a rank that fails can answer the others' next call."""

import functools
import os
import pickle
import platform
import socket
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy

from jaxiid.execution.compilation import compiled
from jaxiid.execution.course import host_device
from jaxiid.execution.errors import SamplingError
from jaxiid.execution.node import Host

_FIRST_PART = 4096  # bytes sent with the length, so that a short message needs one collective


def allowed_cores() -> frozenset[int]:
    return frozenset(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))


def _arithmetic(devices: tuple[Any, ...]) -> str:
    """What decides the rounding of the host. A GPU may add up in any order, so each of its rounds is run only once."""
    about = Path("/proc/cpuinfo")
    lines = about.read_text().split("\n\n")[0].splitlines() if about.exists() else []
    processor = [line for line in lines if line.startswith(("model", "flags", "Features", "CPU part"))]
    versions = jax.__version__, np.__version__, scipy.__version__, platform.libc_ver()
    return repr((processor or socket.gethostname(), versions, devices[0].platform, os.environ.get("XLA_FLAGS")))


def _visible_gpus(devices: tuple[Any, ...]) -> str:
    """The same for the ranks of one node that see the same GPUs. A scheduler may have given each its own."""
    masks = [os.environ.get(f"{maker}_VISIBLE_DEVICES") for maker in ("CUDA", "ROCR", "HIP")]
    return "" if devices[0].platform == "cpu" else repr((masks, [device.id for device in devices]))


def own_devices(devices: tuple[Any, ...], place: int, sharing: int) -> tuple[Any, ...]:
    """For the rank at this place among those that see the same devices. Each gets as many, and at least one."""
    each = max(1, len(devices) // sharing)
    return devices[place * each % len(devices) :][:each]


@dataclass(frozen=True)
class _Failure:
    kind: type[BaseException]
    message: str


class _Channel:
    """A duplicate of the user's communicator, so that our messages never meet theirs. It is freed with theirs."""

    def __init__(self, mpi4jax: Any, comm: Any) -> None:
        self.comm = comm.Dup()
        self.gather = functools.partial(mpi4jax.allgather, comm=self.comm)
        self.broadcast = functools.cache(lambda root: functools.partial(mpi4jax.bcast, root=root, comm=self.comm))


@functools.cache
def _channel_key(mpi: Any) -> int:
    return mpi.Comm.Create_keyval(delete_fn=lambda comm, key, channel: channel.comm.Free())


class Ranks:
    """One call's use of a communicator."""

    def __init__(self, comm: Any) -> None:
        try:
            import mpi4jax  # late, because importing it starts MPI
            from mpi4py import MPI
        except ImportError as error:
            raise ImportError(
                "comm= needs the mpi extra (mpi4py and mpi4jax). In a clone of jaxiid, with your environment active, "
                "run `bash scripts/install_mpi.sh`; or, where MPI is already set up, `pip install mpi4py mpi4jax`."
            ) from error
        if not isinstance(comm, MPI.Intracomm):
            raise TypeError(f"comm must be an mpi4py communicator, such as MPI.COMM_WORLD, not {comm!r}.")
        self.rank: int = comm.Get_rank()
        self.size: int = comm.Get_size()
        self.least_threads = 1  # of any rank; all must cut a list of jobs at the same places
        self.alike = False  # whether all of them compute the very same numbers
        self._failed = False
        if comm.Get_attr(_channel_key(MPI)) is None:
            comm.Set_attr(_channel_key(MPI), _Channel(mpi4jax, comm))
        self._channel: Any = comm.Get_attr(_channel_key(MPI))

    def exchange(self, message: Any) -> list[Any]:
        """Every rank's message, in rank order. Raises if one of them reports a failure."""
        messages = self._all_gather(message)
        for rank, failure in enumerate(messages):
            if isinstance(failure, _Failure):
                self._failed = True
                raise failure.kind(f"Rank {rank} failed with {failure.message}")
        return messages

    def outcomes(self, work: Callable[[], Any], place: Any = None) -> list[Any]:
        """What `work` returns on every rank. A caller may catch a `SamplingError`, so all ranks raise it here alike.

        `place` tells how far the call has got, and must be the same on all.
        """
        try:
            mine = work()
        except SamplingError as error:
            mine = error
        places, outcomes = zip(*self.exchange((place, mine)), strict=True)
        if len(set(places)) > 1:
            self._failed = True  # every rank sees this
            raise RuntimeError(
                "The ranks have gone different ways, so the log-density does not give the same value at the same point "
                "on all of them. Remove any randomness from it."
            )
        for outcome in outcomes:
            if isinstance(outcome, SamplingError):
                raise outcome
        return list(outcomes)

    def report_failure(self, error: BaseException) -> None:
        """Make the other ranks raise at their next exchange, unless the failure came from them."""
        if not self._failed:
            self._failed = True
            kinds = (SamplingError, ValueError, TypeError, KeyboardInterrupt)
            kind = next((kind for kind in kinds if isinstance(error, kind)), RuntimeError)
            self._all_gather(_Failure(kind, f"{type(error).__name__}: {error}"))

    def require_same(self, settings: dict[str, Any]) -> None:
        first, *others = self.exchange(settings)
        for rank, theirs in enumerate(others, start=1):
            for name in first | theirs:
                if first.get(name) != theirs.get(name):
                    self._failed = True  # every rank sees this, so there is nobody left to tell
                    raise ValueError(
                        f"The ranks disagree on {name}: rank 0 has {first.get(name)!r} and rank {rank} has "
                        f"{theirs.get(name)!r}. Every rank must make the same call, with the very same numbers: "
                        "prepare the data on one rank, and send them round with comm.bcast."
                    )

    def survey(self, devices: tuple[Any, ...], may_choose: bool) -> tuple[int, tuple[Any, ...]]:
        """This rank's share of the cores, and its devices. A core counts by the number of ranks that may use it."""
        host, mine, gpus = socket.gethostname(), allowed_cores(), _visible_gpus(devices)
        everyone = self.exchange((host, mine, gpus))
        neighbours = [cores for name, cores, _ in everyone if name == host]
        threads = max(1, int(sum(1 / sum(core in cores for cores in neighbours) for core in mine) + 1e-9))
        if gpus and may_choose:
            sharing = [rank for rank, (name, _, seen) in enumerate(everyone) if (name, seen) == (host, gpus)]
            devices = own_devices(devices, sharing.index(self.rank), len(sharing))
        counts, kinds = zip(*self.exchange((threads, _arithmetic(devices))), strict=True)
        self.least_threads, self.alike = min(counts), len(set(kinds)) == 1
        return threads, devices

    def _all_gather(self, message: Any) -> list[Any]:
        payload = pickle.dumps(message, protocol=5)
        heads = self._send(None, len(payload).to_bytes(8, "little") + payload[:_FIRST_PART], 8 + _FIRST_PART)
        lengths = [int.from_bytes(head[:8].tobytes(), "little") for head in heads]
        rows, long = list(heads[:, 8:]), [rank for rank, length in enumerate(lengths) if length > _FIRST_PART]
        width = 1 << (max(lengths) - 1).bit_length()  # each shape compiles, so round up to a power of two
        if len(long) == 1:
            rows[long[0]] = self._send(long[0], payload, width)
        elif long:
            rows = list(self._send(None, payload, width))
        return [
            message if rank == self.rank else pickle.loads(row[:length].data)
            for rank, (row, length) in enumerate(zip(rows, lengths, strict=True))
        ]

    def _send(self, root: int | None, payload: bytes, width: int) -> Host:
        """From the `root` to all, or else from all to all."""
        row, channel = np.zeros(width, np.uint8), self._channel
        row[: len(payload)] = np.frombuffer(payload, np.uint8)
        if (device := host_device()) is None:  # mpi4jax could send only from a GPU, which few builds of it can
            return np.array(channel.comm.allgather(row) if root is None else channel.comm.bcast(row, root))
        with jax.default_device(device):
            return np.asarray(
                compiled(channel.gather if root is None else channel.broadcast(root), channel, light=True)(row)
            )
