"""Real threads, devices and ranks, in fresh processes. REQUIRE_MPI=1 turns a skip into a failure."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from laws import assert_law, normal
from scipy import stats

import jaxiid

WORKER = Path(__file__).with_name("parallel_worker.py")
MPIEXEC = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))

needs_mpi = pytest.mark.skipif(
    not (MPIEXEC and importlib.util.find_spec("mpi4jax")) and not os.environ.get("REQUIRE_MPI"),
    reason="needs mpiexec and the mpi extra: run `bash scripts/install_mpi.sh`",
)


def start(job, folder, devices=1, ranks=0):
    command = [sys.executable, WORKER, job, folder, str(devices)]
    if ranks:
        command = [MPIEXEC, "-n", str(ranks), *command, "mpi"]
    return subprocess.run(command, capture_output=True, text=True, timeout=400)


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    done = start("draws", folder)
    assert done.returncode == 0, done.stderr
    return dict(np.load(folder / "0.npz"))


@pytest.mark.parametrize(
    ("devices", "ranks"), [(3, 0), *(pytest.param(*case, marks=needs_mpi) for case in [(1, 1), (1, 3), (2, 2)])]
)
def test_one_seed_gives_the_same_draws_everywhere(devices, ranks, alone, tmp_path):
    done = start("draws", tmp_path, devices, ranks)
    assert done.returncode == 0, done.stderr
    for rank in range(max(ranks, 1)):
        found = np.load(tmp_path / f"{rank}.npz")
        for name, expected in alone.items():
            np.testing.assert_allclose(found[name], expected, rtol=1e-9, err_msg=name)
    assert done.stderr.count("| 0/150,001 00:00, about ? left") == 2  # one bar for each fit, from one rank


@needs_mpi
@pytest.mark.parametrize("job", ["hubs", "unlike"])
def test_a_conditional_transport_on_two_ranks_of_two_devices(job, tmp_path):
    done = start(job, tmp_path, devices=2, ranks=2)
    assert done.returncode == 0, done.stderr
    np.testing.assert_array_equal(draws := np.load(tmp_path / "0.npy"), np.load(tmp_path / "1.npy"))
    assert_law(draws[:, 0], stats.norm(0, 0.5**0.5))


@needs_mpi
def test_a_gpus_course_on_two_ranks_of_two_devices(tmp_path):
    done = start("as_gpus", tmp_path, devices=2, ranks=2)
    assert done.returncode == 0, done.stderr
    np.testing.assert_array_equal(draws := np.load(tmp_path / "0.npy"), np.load(tmp_path / "1.npy"))
    assert_law(draws, stats.loggamma(20))


@needs_mpi
def test_many_data_sets_get_the_same_draws_on_threads_and_on_ranks(tmp_path):
    assert (done := start("many", tmp_path)).returncode == 0, done.stderr
    alone = np.load(tmp_path / "0.npy")
    assert (done := start("many", tmp_path, devices=2, ranks=2)).returncode == 0, done.stderr
    np.testing.assert_array_equal(np.load(tmp_path / "1.npy"), alone)
    assert np.isnan(alone).all(axis=1).tolist() == [False] * 10 + [True]


@needs_mpi
def test_ranks_agree_on_a_symmetry_and_on_when_to_stop(tmp_path):
    done = start("limited", tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    np.testing.assert_array_equal(np.load(tmp_path / "0.npy"), np.load(tmp_path / "1.npy"))


@pytest.mark.parametrize("devices", [1, 2], ids=["threads", "devices"])
def test_a_cholesky_factorisation_and_a_solve_do_not_hang(devices, tmp_path):
    done = start("cholesky", tmp_path, devices)
    assert done.returncode == 0, done.stderr


@needs_mpi
def test_a_fault_on_one_rank_ends_them_all(tmp_path):
    done = start("failure", tmp_path, ranks=2)
    causes = {
        "seed": "disagree on seed",
        "shape": "disagree on the shape of init",
        "method": "disagree on method",
        "data": "disagree on the log-density or its data",
        "order": "disagree on the log-density or its data",
        "hidden": "disagree on the log-density or its data",
        "argument": "num_draws must be at least 1",
        "tracing": "only here",
        "apart": "gone different ways",
    }
    for name, cause in causes.items():
        assert all(cause in (tmp_path / f"{name} {rank}").read_text() for rank in (0, 1))
    assert done.returncode != 0
    assert "Rank 1 failed" in done.stderr and "in the middle of a block" in done.stderr


@needs_mpi
def test_a_repair_that_fails_on_the_leader_gives_every_rank_the_flagged_draws(tmp_path):
    done = start("repair", tmp_path, ranks=2)
    assert done.returncode == 0, done.stderr
    assert not np.load(tmp_path / "0.npy") and not np.load(tmp_path / "1.npy")


def test_asking_for_ranks_without_mpi_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4jax", None)
    with pytest.raises(ImportError, match=r"install_mpi\.sh"):
        jaxiid.sample(normal, 0.0, comm=object())
