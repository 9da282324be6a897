"""Limits on the wait, and fits that start from others. The clock is one that work drives, so nothing here is timed."""

import pickle
import re
import time
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from laws import LEVEL, assert_law, assert_share, banana, normal, skewed, skewed_sampler
from released import centred, two_wells
from scipy import stats
from test_multilevel import SEEN, assert_centred, centred_sampler

import jaxiid
from jaxiid.execution import ledger, runner
from jaxiid.execution.errors import OutOfTimeError
from jaxiid.execution.runner import Runner


@pytest.fixture
def clock(monkeypatch):
    """Seconds, as the model of cost reckons them."""
    now, charge = [0.0], Runner.charge

    def ticking(self, evaluations, work=0.0):
        now[0] += work / 1e9
        charge(self, evaluations, work)

    monkeypatch.setattr(Runner, "charge", ticking)
    for module in (ledger, runner):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: now[0], perf_counter=time.perf_counter))
    return now


def evaluations(report):
    return sum(stage.evaluations for stage in report.stages.values())


@pytest.mark.parametrize("limit", [0.001, 0.3, 1.0])
def test_hasty_draws_own_up_to_their_error(limit, clock):
    with pytest.warns(jaxiid.ReliabilityWarning, match="time limit"):
        result = jaxiid.sample(skewed, np.zeros(100), 500, time_limit=limit, method="coupling")
    assert clock[0] < 1.2 * limit + 0.2
    assert re.search(r"about \d+ seconds", said := " ".join(result.report.problems)) and "parametri" not in said
    gap = stats.kstest(result.draws[:, 0], stats.loggamma(4).cdf).statistic
    assert gap < result.report.tv_error + stats.kstwo.isf(LEVEL, len(result.draws))


@pytest.mark.parametrize("limit", [0.15, 0.2, 0.3])
def test_a_limit_that_passes_among_several_modes_ends_the_call(limit, clock):
    with pytest.warns(jaxiid.ReliabilityWarning, match="time limit"):
        jaxiid.sample(two_wells, np.zeros(20), 100, time_limit=limit, method="coupling", starts=[np.full(20, -6.0)])


def test_a_limit_that_is_not_reached_costs_no_reliability(clock):
    assert_law(jaxiid.sample(banana, np.zeros(2), time_limit=1000).draws[:, 0], stats.norm())


def test_draws_that_run_out_of_time_are_the_first_of_those_asked_for(clock):
    sampler = skewed_sampler("rejection")
    with pytest.warns(jaxiid.ReliabilityWarning, match="partial"):
        result = sampler.draw(10**7, time_limit=0.05)
    assert result.report.partial
    np.testing.assert_array_equal(result.draws[:1000], sampler.draw(1000).draws)


@pytest.mark.parametrize("limit", [0, -1, np.nan, "soon", True])
def test_a_bad_limit_is_refused(limit):
    with pytest.raises((TypeError, ValueError), match="time_limit"):
        jaxiid.sample(normal, 0.0, time_limit=limit)


@pytest.mark.parametrize("stage", ["modes", "pilot", "checks"])
def test_ctrl_c_in_the_set_up_leaves_flagged_draws_to_carry_on_from(stage, monkeypatch):
    enter = Runner.stage

    def pressed(self, name, *rest):
        if name == stage:
            raise KeyboardInterrupt
        return enter(self, name, *rest)

    with monkeypatch.context() as patch, pytest.raises(jaxiid.Interrupted) as caught:
        patch.setattr(Runner, "stage", pressed)
        jaxiid.sample(skewed, np.zeros(2))
    result = caught.value.result
    assert len(result.draws) >= 32 and not result.report.reliable and result.report.tv_error > 0.01
    assert_law(jaxiid.sample(skewed, np.zeros(2), reuse=result).draws, stats.loggamma(4))


def test_a_spent_budget_raises_with_draws():
    with pytest.raises(jaxiid.SamplingError, match="max_evaluations") as caught:
        jaxiid.sample(skewed, np.zeros(2), max_evaluations=20_000)
    assert len(caught.value.result.draws) and not caught.value.result.report.reliable


def test_a_smaller_request_takes_fewer_evaluations():
    usual, rough = (
        jaxiid.sample(skewed, np.zeros(5), *request[:1], tolerance=request[1])
        for request in ((10_000, 1e-3), (500, 0.02))
    )
    assert evaluations(rough.report) < evaluations(usual.report) / 2


def test_an_earlier_fit_serves_new_data():
    result = jaxiid.sample(centred, np.zeros(62), args=(1.02 * SEEN,), reuse=centred_sampler())
    assert_centred(result, 1.02 * SEEN)


def test_a_stale_fit_misleads_nothing():
    def logdensity(x, y):
        return -50 * (x[0] ** 2 + 0.01 * x[0] - y) ** 2 - (x[1] - y) ** 2 / 2

    first = jaxiid.fit(logdensity, jnp.ones(2), args=(-1.0,))
    draws = jaxiid.sample(logdensity, jnp.ones(2), args=(9.0,), reuse=first).draws
    assert_share(draws[:, 0] > 0, 0.5)
    assert_law(draws[:, 1], stats.norm(9))


def test_only_a_fit_of_the_same_parameters_can_be_reused():
    sampler = skewed_sampler("rejection")
    for earlier, message in (
        (sampler, "same parameters"),
        (pickle.loads(pickle.dumps(sampler.draw(5))), "pickled"),
        ({}, "Sampler"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            jaxiid.fit(skewed, np.zeros(3), reuse=earlier)


def test_a_limit_that_ends_in_the_only_test_gives_flagged_draws(monkeypatch):
    def too_slow(*_):
        raise OutOfTimeError

    monkeypatch.setattr("jaxiid.endings.shells.checks.proposed", too_slow)
    with pytest.warns(jaxiid.ReliabilityWarning, match="time limit"):
        result = jaxiid.sample(lambda x: -(x**2) / 2, 0.0, 100, transport="affine", time_limit=600)
    assert len(result.draws) == 100


def test_a_search_that_the_clock_ends_leaves_a_large_error(monkeypatch):
    def too_slow(*_):
        raise OutOfTimeError

    monkeypatch.setattr("jaxiid.search.peaks.PeakSearch.explore", too_slow)
    with pytest.warns(jaxiid.ReliabilityWarning, match="time limit"):
        assert jaxiid.sample(two_wells, np.full(2, 6.0), 100, time_limit=600).report.tv_error > 0.3 / 1.3
