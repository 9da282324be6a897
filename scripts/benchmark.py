"""Print the tables of docs/benchmarks.md. Every figure comes from a fresh process, pinned to its cores (Linux only).

usage: python scripts/benchmark.py regressions          twenty ordinary ones, beside NumPyro
       python scripts/benchmark.py pymc [MODEL...]      a first call, beside nutpie and NumPyro
       python scripts/benchmark.py stan DIRECTORY [POSTERIOR...]   posteriordb's programs, beside stanli's NUTS
       python scripts/benchmark.py many [STUDY...]      2,000 data sets, beside NumPyro and stanli
       python scripts/benchmark.py rates [TARGET...]    draws a second, beside NUTS, many-chain HMC and the ceiling
       python scripts/benchmark.py cores [TARGET...]    a first call on two cores, and on two ranks (mpi extra)
       python scripts/benchmark.py gpu [NAME...]        on JAX's default device, beside NUTS there and on cores
       python scripts/benchmark.py memory               of 2,000 and of 20,000 data sets
       python scripts/benchmark.py growth               time and memory against draws, rows and repeated fits

It needs the bench extra.
"""

import argparse
import functools
import importlib
import json
import os
import shutil
import subprocess
import sys
from typing import Any

import jax
import numpy as np

SEEDS = 3  # of a first call, of which the slowest is shown


def fresh(measure: str, *arguments: Any, cores: int = 1, ranks: bool = False, **environment: str) -> Any:
    """What benchmark_MODULE.FUNCTION returns. Ranks get one core each."""
    allowed = list(map(str, sorted(os.sched_getaffinity(0))[:cores]))
    command = [sys.executable, __file__, "--measure", measure, *map(str, arguments)]
    if ranks:
        command = ["mpiexec", *(word for core in allowed for word in ("-n", "1", "taskset", "-c", core, *command, ":"))]
    command = ["taskset", "-c", ",".join(allowed), *(command[:-1] if ranks else command)]
    output = subprocess.check_output(command, text=True, timeout=3600, env=os.environ | environment)
    return json.loads(output.splitlines()[-1])


def row(*cells: Any) -> None:
    texts = (f"{float(f'{cell:.2g}'):,g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


def header(*cells: str) -> None:
    row(*cells)
    row(*["---"] * len(cells))


def first_calls(module: str, peers: list[str], names: list[str], *given: str) -> None:
    """Ratios are to the faster peer: 1,000 draws over its usual run, and 10,000 over as many effective draws."""
    header("model", "jaxiid, 1,000", "10,000", *(cell for peer in peers for cell in (f"{peer}, usual", "10,000")))
    ratios = []
    for name in names:
        runs = [[fresh(f"{module}.ours", *given, name, n, seed) for seed in range(SEEDS)] for n in (1000, 10_000)]
        ours, every = [max(run["seconds"] for run in some) for some in runs], runs[0] + runs[1]
        theirs = [fresh(f"{module}.{peer.lower()}", *given, name) for peer in peers]
        times = np.array([[peer["usual"], peer["effective"]] for peer in theirs])
        marks = " (chains)" * any(run["method"] == "coupling" for run in every)
        row(
            name.split("-")[-1] + marks + " (flagged)" * (not all(run["reliable"] for run in every)), *ours, *times.flat
        )
        ratios.append(ours / times.min(axis=0))
    row("**over NUTS, geometric mean**", *np.exp(np.log(ratios).mean(axis=0)), *[""] * times.size)
    row("**over NUTS, at worst**", *np.max(ratios, axis=0), *[""] * times.size)


def regressions() -> None:
    header("predictor", "reliable", "by chains", "jaxiid, s", "NUTS, s", "ratio", "at worst")
    module, every = importlib.import_module("benchmark_regressions"), []
    for label in [*module.PREDICTORS, "**all**"]:
        names = [name for name in module.NAMES if name.endswith(f", {label}")]
        runs = [(fresh("regressions.ours", name), fresh("regressions.nuts", name)) for name in names]
        runs, every = runs or every, every + runs
        times = np.array([(ours["seconds"], nuts, ours["seconds"] / nuts) for ours, nuts in runs])
        counts = sum(ours["reliable"] for ours, _ in runs), sum(ours["method"] == "coupling" for ours, _ in runs)
        row(label, f"{counts[0]} of {len(runs)}", counts[1], *np.exp(np.log(times).mean(axis=0)), times[:, 2].max())


def pymc(*names: str) -> None:
    first_calls("pymc", ["nutpie", "NumPyro"], list(names or importlib.import_module("benchmark_pymc").MODELS))


def stan(folder: str, *names: str) -> None:
    first_calls("stan", ["Stan"], list(names or importlib.import_module("benchmark_stan").HEADLINE), folder)


def many(*names: str) -> None:
    header("study", "reliable", "jaxiid, ms", "NumPyro", "Stan", "jaxiid over the faster")
    for name in names or ("counts", "curve"):
        ours, *peers = (fresh(f"many.{sampler}", name, 2000) for sampler in ("ours", "numpyro", "stan"))
        row(name, f"{ours['reliable']:.1%}", *1000 * np.r_[ours["each"], peers], ours["each"] / min(peers))


def rates(*names: str) -> None:
    header("target", "jaxiid", "NumPyro's NUTS", "many-chain HMC", "ceiling")
    for name in names or ("challenger", "eight_schools", "groups_200"):
        row(name, *np.r_[fresh("ours.rate", name), fresh("peers.rates", name)] / 1000)


def cores(*names: str) -> None:
    header("target", "one core, s", "two cores", "two ranks")
    for name in names or ("eight_schools", "patients_200"):
        on_ranks = fresh("ours.first_call", name, "mpi", cores=2, ranks=True) if shutil.which("mpiexec") else "no MPI"
        row(name, *(fresh("ours.first_call", name, cores=count) for count in (1, 2)), on_ranks)


def gpu(*names: str) -> None:
    """Each run may use every core."""
    run, studies = functools.partial(fresh, cores=len(os.sched_getaffinity(0))), ("counts", "curve")
    names = names or ("logistic, linear", "student, plateau", "poisson, sites and raters", "counts")
    print(f"On {run('gpu.device')}: seconds to 10,000 independent or effective draws, or for each of 500 data sets\n")
    header("model", "jaxiid", "NUTS, four chains on cores", "NUTS, many chains on the device")
    for name in names:
        if name in studies:
            ours = run("many.ours", name, 500)
            row(f"{name} ({ours['reliable']:.1%} reliable)", ours["each"], "", run("gpu.study", name, 500))
        else:
            ours = run("regressions.ours", name, 10_000)
            peers = run("gpu.on_cores", name, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="4"), run("gpu.vectorised", name)
            row(name + " (flagged)" * (not ours["reliable"]), ours["seconds"], *peers)


def memory() -> None:
    header("data sets", "results, MiB", "the process's peak")
    for count in (2000, 20_000):
        row(f"{count:,}", *map(round, fresh("ours.memory", count, cores=2)))


def growth() -> None:
    for name, value in fresh("ours.growth", cores=len(os.sched_getaffinity(0))).items():
        row(name, value)


def main() -> None:
    tables = {table.__name__: table for table in (regressions, pymc, stan, many, rates, cores, gpu, memory, growth)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("table", choices=tables)
    parser.add_argument("names", nargs="*")
    given = parser.parse_args()
    if given.table == "stan" and not given.names:
        parser.error("stan needs the directory of a checkout of posteriordb")
    tables[given.table](*given.names)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        jax.config.update("jax_enable_x64", True)
        module, function = sys.argv[2].split(".")
        found = getattr(importlib.import_module(f"benchmark_{module}"), function)(*sys.argv[3:])
        os.write(1, f"\n{json.dumps(found)}\n".encode())  # at once, since each rank writes
    else:
        main()
