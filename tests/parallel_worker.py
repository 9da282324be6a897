"""The program that test_parallel.py starts in fresh processes: parallel_worker.py JOB FOLDER DEVICES [mpi]"""

import os
import sys
import warnings
from pathlib import Path

import jax

job, folder, devices, *mpi = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", int(devices))
jax.config.update("jax_enable_x64", True)

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

import jaxiid  # noqa: E402
from jaxiid.chains.chains import Chains  # noqa: E402
from jaxiid.execution import course, ranks  # noqa: E402
from jaxiid.execution.runner import running  # noqa: E402
from jaxiid.fitting import revision  # noqa: E402

comm, rank = None, 0
if mpi:
    from mpi4py import MPI

    comm, rank = MPI.COMM_WORLD, MPI.COMM_WORLD.rank


def skewed(x):
    return jnp.sum(20 * x - jnp.exp(x))


def walk(x):
    return -(x[0] ** 2) - jnp.sum(jnp.diff(x[1:], prepend=0.0) ** 2) * jnp.exp(-2 * x[0]) / 2 - 12 * x[0]


def hubs():
    result = jaxiid.sample(walk, np.zeros(13), 30_000, comm=comm, tolerance=0.01)
    assert result.report.transport == "conditional"
    np.save(Path(folder) / f"{rank}.npy", result.draws)


def limited():
    """Mirrored wells, and then more draws than there is time for."""
    sampler = jaxiid.fit(lambda x: -2 * (x[0] ** 2 - 9) ** 2 - x[1] ** 2, np.ones(2), comm=comm, tolerance=0.01)
    with warnings.catch_warnings(action="ignore"):
        result = sampler.draw(10**8, time_limit=0.5)
    assert result.report.partial and result.report.symmetries
    np.save(Path(folder) / f"{rank}.npy", result.draws)


def many():
    datasets = [(shape,) for shape in np.r_[np.linspace(2, 9, 10), np.nan]]
    with warnings.catch_warnings(action="ignore"):
        results = jaxiid.sample_many(lambda x, a: a * x - jnp.exp(x), datasets, 0.0, 50, comm=comm, tolerance=0.01)
    np.save(Path(folder) / f"{rank}.npy", results.draws)


def unlike():
    """As on two kinds of processor, where the first rank does the set-up's searches alone."""
    ranks._arithmetic = lambda devices: str(rank)
    hubs()


def as_gpus():
    """Each device of each rank warms up chains of its own, and there is no CPU back end for the messages."""
    os.environ["JAXIID_AS_GPU"], course.GPU_CHAINS, ranks.host_device = "1", 128, lambda: None
    used, walked = set(), Chains.walked

    def noted(*given):
        used.update((lanes := walked(*given)).at.z.devices())
        return lanes

    Chains.walked = noted
    sampler = jaxiid.fit(skewed, np.zeros(2), comm=comm, method="coupling", tolerance=0.01)
    assert len(used) == int(devices)
    np.save(Path(folder) / f"{rank}.npy", sampler.draw(5000).draws)


def draws():
    found = {}
    for method, expected in (("rejection", 10**7), ("minorization", 10_000)):  # fused blocks, and the host's
        options = {"method": method, "expected_draws": expected, "tolerance": 0.005, "progress": True}
        sampler = jaxiid.fit(skewed, np.zeros(2), comm=comm, **options)
        for count in (1, 2, 150_001):
            result = sampler.draw(count, seed=count)
            found[f"{method} {count}"] = result.draws
        found[method] = [result.report.tv_error, result.report.log_evidence, result.report.evaluations_per_draw]
    found["coupling"] = jaxiid.sample(skewed, np.zeros(2), 1000, comm=comm, method="coupling", tolerance=0.02).draws
    np.savez(Path(folder) / f"{rank}.npz", **found)
    assert ("mpi4jax" in sys.modules) == bool(mpi)


def cholesky():
    distances = abs(np.subtract.outer(*[np.arange(160.0)] * 2))

    def logdensity(x):
        root = jnp.linalg.cholesky(jnp.exp(-jnp.exp(x[0]) * distances))
        white = jax.scipy.linalg.solve_triangular(root, np.sin(distances[0]), lower=True)
        return -jnp.log(root.diagonal()).sum() - white @ white / 2 - 50 * x[0] ** 2

    assert jaxiid.sample(logdensity, np.zeros(1), 2000, tolerance=0.01).report.reliable


def repair():
    """The leader alone meets a SamplingError while an envelope is mended. The user has a message in flight."""
    sampler = jaxiid.fit(skewed, np.zeros(2), comm=comm)
    (source,) = sampler._fitted.sources
    source.family.envelope.__dict__["bounds"] = source.family.envelope.bounds - 0.5

    def spent(*_):
        raise jaxiid.SamplingError("on the leader")

    revision.leads_of = spent
    pending = comm.Ibarrier() if rank == 0 else None
    with warnings.catch_warnings(action="ignore"):
        np.save(Path(folder) / f"{rank}.npy", sampler.draw(50_000).report.reliable)
    (pending or comm.Ibarrier()).Wait()


def failure():
    """Each must raise the same error on both ranks, and leave the communicator fit for the next."""

    def fails_on_rank_1(x):
        if rank == 1:
            raise ZeroDivisionError("only here")
        return skewed(x)

    calls = {
        "seed": {"seed": rank},
        "shape": {"init": np.zeros(2 + rank)},
        "method": {"method": ("rejection", "minorization")[rank]},
        "data": {"logdensity": lambda x, y: skewed(x + y), "args": (np.full(2, rank),)},
        "order": {"logdensity": lambda x, y: skewed(x + y), "args": (np.roll([1.0, -1.0], rank),)},
        "hidden": {"logdensity": jaxiid.from_numpy(lambda x: -((x - 2 * rank + 1) ** 2).sum())},
        "argument": {"num_draws": 10 - 10 * rank},
        "tracing": {"logdensity": fails_on_rank_1},
    }
    for name, changes in calls.items():
        try:
            jaxiid.sample(**{"logdensity": skewed, "init": np.zeros(2), "comm": comm} | changes)
        except Exception as error:
            (Path(folder) / f"{name} {rank}").write_text(str(error))

    try:
        with running(None, comm, False, True) as run:
            run.charge(rank)  # as when a random density sends one rank's search further
            list(run.jobs(lambda *_: None, range(2)))
    except RuntimeError as error:
        (Path(folder) / f"apart {rank}").write_text(str(error))

    def check(x):
        if rank == 1 and x.size > 1000:
            raise ZeroDivisionError("in the middle of a block")
        return np.zeros(x.shape[:-1])

    def fails_later(x):
        zero = jax.pure_callback(check, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")
        return skewed(x) + zero

    jaxiid.sample(fails_later, np.zeros(4), comm=comm, expected_draws=10**8)  # so that its blocks are large


globals()[job]()
