"""A GPU's course, which a CPU takes here with fewer lanes; and what else can be shown of a GPU without one."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from laws import assert_evidence, assert_law, assert_share, skewed
from released import CENTRES, clusters
from scipy import stats
from test_belief import counts
from test_many import DATASETS, INIT, SHAPES, assert_log_gammas, log_gammas
from test_multilevel import DATA, assert_centred, centred

import jaxiid
from jaxiid.endings.shells.blocks import Task, blocking, run_blocks
from jaxiid.endings.shells.geometry import Geometry
from jaxiid.execution import compilation, course, ranks, runner
from jaxiid.execution.course import Course
from jaxiid.fitting import short, state
from jaxiid.latent import Piece, density
from jaxiid.latent.belief import Home
from jaxiid.many import call, gathering
from jaxiid.maps import Affine
from jaxiid.models.graph import trace
from jaxiid.rounds import Latent, engines
from jaxiid.rounds.noise import noise
from jaxiid.search.lbfgs import maximise
from jaxiid.sparse import newton
from jaxiid.transports.conditional import marginal

LANES = 512


@pytest.fixture
def programs(monkeypatch):
    """Takes a GPU's course, and lists each call of a program."""
    seen, call = [], runner._call
    monkeypatch.setenv("JAXIID_AS_GPU", "1")
    monkeypatch.setattr(course, "GPU_CHAINS", LANES)
    monkeypatch.setattr(runner, "_call", lambda *given: (seen.append((given[0], given[3])), call(*given))[1])
    return seen


def assert_lower_for_cuda(programs):
    for program, arguments in dict(programs).items():
        text = jax.jit(program).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
        assert "callback" not in text


def test_shells(programs):
    sampler = jaxiid.fit(skewed, np.zeros(2))
    assert_lower_for_cuda(programs)
    programs.clear()
    result = sampler.draw(100_000)
    assert result.report.method == "rejection" and len(programs) < 300
    assert_law(result.draws, stats.loggamma(4))
    assert_evidence(result.report, 2 * np.log(6))


def test_a_rehearsal_runs_all_that_a_small_fit_does(programs, monkeypatch):
    rehearsed = set()

    def at_once(run, work):
        work(run)
        rehearsed.update(program for program, _ in programs)

    monkeypatch.setattr(runner.Runner, "meanwhile", at_once)
    jaxiid.fit(skewed, np.zeros(2), transport="affine")
    assert {program for program, _ in programs} == rehearsed


def test_a_climb_in_each_precision(programs):
    for x64 in (False, True):
        with runner.running(None, None, False, x64) as run, np.errstate(all="ignore"):
            plain = Latent.plain(run, density.Base.of(trace(skewed, 2, "It"), None, run.course))
            np.testing.assert_allclose(maximise(plain, np.zeros((LANES, 2)), 30).points, np.log(4), atol=0.01)


def test_chains_stay_on_the_device(programs, monkeypatch):
    played, kinds = engines.played, set()

    def noted(*given, **key):
        kinds.add(isinstance((lanes := played(*given, **key)).at.z, jax.Array))
        return lanes

    monkeypatch.setattr("jaxiid.chains.chains.played", noted)
    result = jaxiid.sample(skewed, np.zeros(2), method="coupling")
    assert kinds == {True} and result._fitted.sources[0].chains.lanes == LANES
    assert_law(result.draws, stats.loggamma(4))
    assert_evidence(result.report, 2 * np.log(6), 0.12)
    assert_lower_for_cuda(programs)


@pytest.mark.parametrize("fused", [False, True], ids=["in pieces", "whole"])
def test_chains_through_hubs(programs, monkeypatch, fused):
    def only_conditional(*given, first=state._first_steps):
        return {"conditional": first(*given)["conditional"]}

    monkeypatch.setattr(state, "_first_steps", only_conditional)
    monkeypatch.setattr(marginal, "DEVICE_STEPS", np.inf)
    monkeypatch.setattr("jaxiid.chains.chains.Chains.fused_for", lambda self, _: replace(self, fused=fused))
    seen = jaxiid.load(DATA / "format_2.jaxiid", centred)._fitted.plan.args
    result = jaxiid.sample(centred, np.zeros(62), args=seen, method="coupling", tolerance=0.01)
    assert result.report.transport == "conditional" and newton._tried in dict(programs)
    assert_centred(result)
    assert_lower_for_cuda(programs)


def test_a_file_from_a_cpu_draws_in_a_gpus_blocks(programs):
    assert_centred(jaxiid.load(DATA / "format_2.jaxiid", centred).draw())
    assert any(np.shape(arguments[-1]) == (8 * LANES, 62) for _, arguments in programs)


@pytest.mark.parametrize("method", ["rejection", "coupling"])
def test_labels(programs, method):
    init, constraints = {"means": CENTRES, "shares": np.full(4, 0.25)}, {"shares": jaxiid.constraints.simplex}
    result = jaxiid.sample(clusters, init, constraints=constraints, method=method, tolerance=0.01)
    assert result.report.symmetries and abs(result.report.log_evidence) < 4 * result.report.log_evidence_se
    assert_law(np.sort(result.draws["means"]) - CENTRES, stats.norm(0, 0.2))
    assert_share(result.draws["means"].argmax(axis=1) == 0, 0.25)


def test_blocks_on_the_device_do_not_take_rounding_for_mass(programs):
    def believed(home):
        piece = Piece(replace(base, home=home), Affine(np.array([40.0]), np.eye(1)))
        task, table = Task(np.arange(4, dtype=np.uint32), np.zeros(1024, int)), geometry.table()
        (block,) = run_blocks(run, piece, table, blocking(piece, 0), lambda _: task, range(1), lambda _, block: block)
        return np.sum(block.log_ratio > -1e4)  # where the truth is about -22,000

    geometry = Geometry.rounded(1, np.array([-np.inf, 0.0, np.inf]), np.array([1.0, -1.0]), np.zeros(2))
    with runner.running(None, None, False, True) as run:
        base = density.Base.of(trace(lambda x: counts(x, jnp, gammaln), 1, "It"), None, run.course)
        assert believed(Home.around(np.zeros((1, 1)), 5.0, -1e4)) < believed(Home.everywhere(1)) / 10


def test_a_numpy_density_takes_a_cpus_course(programs):
    model = jaxiid.from_numpy(lambda x: -(x**2).sum(axis=-1) / 2, gradient=np.negative, vectorized=True)
    assert_law(jaxiid.sample(model, np.zeros(2), 2000, tolerance=0.01).draws, stats.norm())
    assert not programs


def test_many_data_sets_on_one_core():
    """On two, the batched factorisations of that course can hang a CPU."""
    if not shutil.which("taskset"):
        pytest.skip("needs taskset")
    command = [sys.executable, "-m", "pytest", __file__, "-o", "python_functions=pinned_", "-p", "no:cacheprovider"]
    done = subprocess.run(
        ["taskset", "-c", str(max(os.sched_getaffinity(0))), *command], capture_output=True, timeout=400
    )
    assert done.returncode == 0, done.stdout.decode()


def pinned_the_like_calls_of_many_data_sets_are_one_program(programs, monkeypatch):
    calls, compiled = [], gathering.compiled

    def spied(program, owner):
        return lambda *given: (calls.append((program, given)), compiled(program, owner)(*given))[1]

    monkeypatch.setattr(gathering, "compiled", spied)
    monkeypatch.setattr(call, "by_loop", lambda *_: pytest.fail("a data set left the short policy"))
    assert_log_gammas(jaxiid.sample_many(log_gammas, DATASETS[:8], INIT).draws, SHAPES[:8])
    assert not programs and len(calls) < 4 * 150  # one data set alone makes about 150
    assert len({id(given[0]) for _, given in calls}) == 1  # the data are stacked once
    monkeypatch.setattr(short, "MOST_COST", 0)
    found = jaxiid.sample_many(log_gammas, DATASETS[:8], INIT, tolerance=0.01)
    assert {result.report.method for result in found} == {"coupling"}
    assert_log_gammas(found.draws, SHAPES[:8])
    assert_lower_for_cuda(calls)


def test_each_task_of_one_program_follows_its_own_key():
    keys = np.arange(8, dtype=np.uint32).reshape(2, 4)
    together = jax.vmap(lambda key: noise(key, 3, 2, 50, 4))(keys)
    jax.tree.map(lambda both, one: np.testing.assert_array_equal(both[1], one), together, noise(keys[1], 3, 2, 50, 4))


@pytest.mark.parametrize("slots", [2, 64])
def test_the_data_sets_of_one_program_share_one_working_set(slots):
    design, gpu = np.ones((10_000, 5)), Course.of((SimpleNamespace(platform="gpu"),))
    base = density.Base.of(trace(lambda b: jnp.logaddexp(0, design @ b).sum(), 5, "It"), None, gpu.for_study(slots))
    assert gpu.working_set / 4 < slots * base.lanes * base.graph.footprint <= gpu.working_set


def test_compiler_options_follow_the_device_that_is_used(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    rows = np.r_[np.nan, np.ones(2**20 - 1)].reshape(4096, -1)
    with jax.default_device(jax.devices("cpu")[0]):
        assert np.isnan(compilation.compiled(lambda x: x.max(axis=1), keep=False)(rows)[0])
    assert all(name.startswith("xla_gpu") for name in compilation._options("gpu", False, False))


def test_with_no_cpu_back_end_a_callback_is_refused_and_a_numpy_density_works(monkeypatch):
    monkeypatch.setattr(density, "host_device", lambda: None)
    shape = jax.ShapeDtypeStruct((), float)
    with pytest.raises(ValueError, match="JAX_PLATFORMS=cuda,cpu"):
        jaxiid.sample(lambda x: jax.pure_callback(lambda x: -(x**2), shape, x, vmap_method="expand_dims"), 0.0)
    assert jaxiid.sample(jaxiid.from_numpy(lambda x: -(x**2)), 0.0, 10, tolerance=0.05).report.reliable


@pytest.mark.parametrize(
    ("count", "sharing", "expected"), [(4, 4, "0 1 2 3"), (4, 2, "01 23"), (2, 4, "0 1 0 1"), (4, 3, "0 1 2")]
)
def test_ranks_on_one_node_take_their_own_gpus(count, sharing, expected):
    found = [ranks.own_devices(tuple("0123"[:count]), place, sharing) for place in range(sharing)]
    assert " ".join(map("".join, found)) == expected
