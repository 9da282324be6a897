"""jaxiid alone, on the targets that are plain JAX functions: rates, cores and memory."""

import resource
import time
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from benchmark_targets import logistic, target

import jaxiid


def _seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _peak_mib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def rate(name: str) -> float:
    """Draws a second, after a fit that expects very many."""
    sampler = jaxiid.fit(*target(name), expected_draws=10**8)
    count = int(30_000 / _seconds(lambda: sampler.draw(30_000))) + 1000  # about a second
    return count / float(np.median([_seconds(lambda seed=seed: sampler.draw(count, seed)) for seed in range(1, 4)]))


def first_call(name: str, ranks: str = "") -> float:
    comm, model = None, target(name)
    if ranks:
        from mpi4py.MPI import COMM_WORLD as comm
    return _seconds(lambda: jaxiid.sample(*model, comm=comm))


def growth() -> dict[str, float]:
    sampler = jaxiid.fit(*target("gaussian_10"))
    before = _peak_mib()
    few, many = (np.median([_seconds(lambda n=n: sampler.draw(n)) for _ in range(3)]) for n in (10**6, 10**7))
    found = {"time for 10x draws": many / few, "MiB for 1e7 draws, of which output is 839": _peak_mib() - before}
    short, long = (_seconds(lambda rows=rows: jaxiid.sample(*logistic(3, rows))) for rows in (10**4, 10**5))
    found["time for 10x rows"] = long / short
    rng, resident = np.random.default_rng(0), []
    for _ in range(200):
        jaxiid.fit(lambda x, y: -((y - x) ** 2).sum() / 2, 0.0, args=(rng.normal(size=50),))
        with open("/proc/self/statm") as pages:
            resident.append(int(pages.read().split()[1]) * resource.getpagesize() / 2**20)
    return found | {"MiB gained from fit 20 to fit 200": resident[-1] - resident[19]}


def memory(count: str) -> list[float]:
    """MiB for so many data sets of two parameters: of their draws and log-densities, and at the process's peak."""
    datasets = [(shape,) for shape in np.random.default_rng(0).uniform(20, 50, (int(count), 2))]
    results = jaxiid.sample_many(lambda x, a: jnp.sum(a * x - jnp.exp(x)), datasets, np.zeros(2), tolerance=0.05)
    return [1.5 * results.draws.nbytes / 2**20, _peak_mib()]
