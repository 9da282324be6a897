"""Each fault is put into the real sampler, and the check that passes in test_methods.py must fail."""

from dataclasses import replace

import numpy as np
import pytest
from laws import assert_law, skewed, skewed_sampler
from scipy import stats

import jaxiid
from jaxiid.diagnosis.failures import rugged_problem
from jaxiid.drawing import loop
from jaxiid.endings.shells import ending, minorization
from jaxiid.endings.shells.blocks import Task, run_blocks
from jaxiid.endings.shells.checks import check_envelope
from jaxiid.endings.shells.rejection import Rejection
from jaxiid.endings.shells.tally import Tally
from jaxiid.endings.source import Draws
from jaxiid.execution.runner import running
from jaxiid.fitting import steps
from jaxiid.fitting.verdict import UNFINISHED

pytestmark = pytest.mark.filterwarnings("ignore::jaxiid.ReliabilityWarning")


def with_bounds(sampler, change):
    (source,) = sampler._fitted.sources
    family = source.family
    envelope = replace(family.envelope, bounds=change(family.envelope))
    return replace(sampler, _fitted=replace(sampler._fitted, sources=[Rejection(replace(family, envelope=envelope))]))


def assert_wrong(sampler):
    result = sampler.draw(200_000, seed=1)
    with pytest.raises(AssertionError, match="wrong"):
        assert_law(result.draws, stats.loggamma(4))
    return result


def test_t_residual_steps(monkeypatch):
    sampler = skewed_sampler("minorization")
    monkeypatch.setattr(minorization, "coalescence_times", lambda rng, chances: rng.geometric(chances) + 1)
    assert_wrong(sampler)


def test_a_cut_tail(monkeypatch):
    def cut(envelope):
        beyond = np.cumsum(np.exp(envelope.log_masses - np.log(36))[::-1])[::-1]
        return np.where(beyond < 0.01, envelope.bounds - 60, envelope.bounds)

    monkeypatch.setattr(loop, "MAX_REPAIRS", 0)
    assert_wrong(with_bounds(skewed_sampler("rejection"), cut))


def understated():
    return with_bounds(skewed_sampler("rejection"), lambda envelope: envelope.bounds - 0.5)


def test_an_understated_bound_is_wrong_and_reported(monkeypatch):
    monkeypatch.setattr(loop, "MAX_REPAIRS", 0)
    report = assert_wrong(understated()).report
    assert not report.reliable and report.tv_error > 0.01


def test_an_understated_bound_is_mended_and_the_draws_made_afresh():
    result = understated().draw(200_000, seed=1)
    assert result.report.reliable
    assert_law(result.draws, stats.loggamma(4))


def test_a_repair_keeps_the_earlier_costs_and_the_nan_count():
    sampler = understated()
    sampler = replace(sampler, _fitted=replace(sampler._fitted, nan_count=7, nan_example=np.zeros(2)))
    before, after = sampler.report, sampler.draw(50_000).report
    assert after.nan_count >= 7 and after.stages["pilot"] == before.stages["pilot"]
    assert after.stages["checks"].evaluations > before.stages["checks"].evaluations


def test_a_repair_keeps_the_flags_and_the_level_that_earlier_tests_spent():
    sampler, rugged = understated(), rugged_problem(True)
    result = replace(sampler, _fitted=replace(sampler._fitted, problems=(rugged, UNFINISHED))).draw(50_000)
    assert result.report.tv_error < 1e-3 and result.report.problems == (rugged, UNFINISHED)
    assert result._fitted.sources[0].tries > 1


@pytest.mark.parametrize("method", ["rejection", None])
def test_a_new_map_gets_only_what_is_left_of_the_level(method, monkeypatch):
    numbers = []

    def failing_once(*given):
        numbers.append(given[5])
        family, seen = check_envelope(*given)
        return (family, seen) if numbers[1:] else (replace(family, missed=0.1), seen._replace(missed=seen.missed + 0.1))

    monkeypatch.setattr(ending, "check_envelope", failing_once)
    monkeypatch.setattr(ending, "MAX_TRIES", 1)
    monkeypatch.setattr(steps, "triangular_way", steps.triangular_way if method else lambda *_: None)
    sampler = jaxiid.fit(skewed, np.zeros(2), method=method, tolerance=0.01)
    assert sampler.report.reliable and sampler.report.transport != "affine" and sampler._fitted.sources[0].tries > 1


def test_a_retry_within_the_same_shell(monkeypatch):
    def retrying(self, run, seed, expected, decode):
        envelope, size = self.family.envelope, self.family.envelope.block_size
        for index in range(10**6):
            shells = (
                seed.child(index)
                .rng()
                .choice(len(envelope.bounds), size, p=np.exp(envelope.log_weights - envelope.log_weight))
            )
            x = np.full((size, 2), np.nan)
            for attempt in range(20):
                task = Task(seed.child(index, attempt).key(), shells)
                (block,) = run_blocks(
                    run, envelope.piece, envelope.table, envelope.blocks, lambda _, t=task: t, range(1), lambda _, b: b
                )
                taken = np.isnan(x[:, 0]) & (block.uniform < np.exp(Tally.of(envelope, block, size)[1]))
                x[taken] = block.x[taken]
            x = x[~np.isnan(x[:, 0])]
            yield Draws.decoded(decode, seed, x, (4 * x - np.exp(x)).sum(axis=1), *np.zeros((2, len(x)))), self

    sampler = skewed_sampler("rejection")
    monkeypatch.setattr(Rejection, "draws", retrying)
    assert_wrong(sampler)


@pytest.mark.parametrize("spoil", [np.sort, lambda x: np.repeat(x[::2], 2)], ids=["sorted", "sticky"])
def test_dependent_draws(spoil):
    with pytest.raises(AssertionError, match="wrong"):
        assert_law(spoil(np.random.default_rng(0).normal(size=10_000)), stats.norm())


def test_the_targets_side_sees_mass_that_proposals_never_reach():
    def thin_tail(envelope):
        return np.where(envelope.geometry.edges[:-1] > np.log(2.8), envelope.bounds - 40, envelope.bounds)

    envelope = with_bounds(skewed_sampler("rejection"), thin_tail)._fitted.sources[0].family.envelope
    with running(None, None, False, True) as run:
        family, _ = check_envelope(run, np.random.default_rng(0), envelope, 1e-3, "hmc", 1)
    lost = np.exp(envelope.log_masses[envelope.geometry.edges[:-1] > np.log(2.8)] - np.log(36)).sum()
    assert lost > 0.003 and family.excess > 0.8 * lost
