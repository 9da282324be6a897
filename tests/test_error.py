"""The error figure: its limits, and that it covers errors that are known."""

from dataclasses import replace
from types import SimpleNamespace

import calibrate
import cover_error
import jax.numpy as jnp
import numpy as np
import pytest
from laws import LEVEL, assert_law, skewed, skewed_sampler
from scipy import stats

import jaxiid
from jaxiid.endings.error import TERMS, pairs_needed, unmet, upper_mean
from jaxiid.endings.shells import checks
from jaxiid.endings.shells.ending import ByShells
from jaxiid.endings.shells.tally import Tally
from jaxiid.fitting import revision
from jaxiid.search.outside import Lead


@pytest.mark.parametrize("case", cover_error.CASES)
def test_the_figure_covers_the_true_error(case):
    assert cover_error.covers(cover_error.figures(case, 30), LEVEL)


def test_a_sampler_that_halves_its_figure_is_caught():
    assert not cover_error.covers(cover_error.figures("shells, a little low in most", 30) / [2, 1], LEVEL)


def test_the_calibration_calls_anything_over_the_tolerance_wrong():
    row = {"reliable": True, "evidence_miss": 0, "evidence_se": 1, "p": 0.5, "missed_mode": False, "true_tv": 9e-4}
    assert calibrate.verdict(row) == "right"
    for fault in ({"true_tv": 1.1e-3}, {"missed_mode": True}, {"unmet": 0.004}):
        assert calibrate.verdict(row | fault) == "silently wrong"


@pytest.mark.parametrize("expected", [1, 3, 5, 10, 100])
def test_the_limit_on_a_rare_event_holds_wherever_the_sample_stops(expected):
    counts, sizes = np.random.default_rng(0).poisson(expected / 6, (2000, 18)).cumsum(axis=1), 1000 * np.arange(1, 19)
    least = [min(upper_mean(k / n, k / n**2, 1 / n) for k, n in zip(row, sizes, strict=True)) for row in counts]
    assert stats.binom.sf(np.sum(np.array(least) < expected / 6000) - 1, 2000, 0.05) > LEVEL


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_one_limit_holds_for_the_sum_of_both_sides(share):
    """Rare hits, of which this share falls to the proposals. There are half as many chains, so each weighs double."""
    rng, truth, family = np.random.default_rng(0), 1e-3, skewed_sampler("rejection")._fitted.sources[0].family

    def limit(hits, missed):
        tally = SimpleNamespace(excess=lambda _: (hits / 8000, hits / 8000**2, 1 / 8000))
        return replace(family, tally=tally, missed=missed / 4000, margin=(missed / 4000**2, 1 / 4000), tries=1).excess

    limits = np.array(
        [limit(*pair) for pair in rng.poisson(truth * np.array([8000 * share, 4000 * (1 - share)]), (2000, 2))]
    )
    assert stats.binom.sf(np.sum(limits < truth) - 1, 2000, 0.05) > LEVEL
    assert stats.binom.sf(np.sum(limits / 2 < truth) - 1, 2000, 0.05) < LEVEL


def short_tests(monkeypatch):
    """So short that only their margin fails them, with no other envelope to turn to."""
    usual = checks.checked_draws
    monkeypatch.setattr(checks, "checked_draws", lambda *given: np.divide(usual(*given), 40))
    monkeypatch.setattr(ByShells, "raised", lambda *_: None)
    return jaxiid.fit(skewed, np.zeros(2), method="rejection", transport="affine")


def test_a_test_that_fails_by_its_margin_is_carried_on(monkeypatch):
    sampler = short_tests(monkeypatch)
    assert sampler.report.reliable and sampler._fitted.sources[0].tries == 1


def test_a_later_look_of_a_test_replaces_a_kinder_one(monkeypatch):
    excess = Tally.excess

    def worsening(tally, envelope):
        sizes.append(tally.counts.sum())
        return np.add(excess(tally, envelope), [0.3 * (sizes[-1] > 8 * sizes[0]), 0, 0])

    sizes = []
    monkeypatch.setattr(Tally, "excess", worsening)
    assert short_tests(monkeypatch).report.tv_error > 0.3


def test_a_few_meetings_far_beyond_the_rest_vouch_for_nothing():
    times = np.minimum(np.random.default_rng(0).geometric(0.1, pairs_needed(1e-3)), 100)
    assert unmet(times, 1000, 20, 100, 120, 1) <= 1e-3
    times[:4] = 600, 616, 628, 656
    assert unmet(times, 1000, 20, 100, 120, 1) > 2e-3


@pytest.mark.parametrize("method", ["rejection", "minorization", "coupling"])
def test_the_figure_is_the_sum_of_named_terms(method):
    report = skewed_sampler(method).report
    assert report.terms.keys() <= TERMS.keys() and sum(report.terms.values()) == pytest.approx(report.tv_error)


def funnel(x):
    return -(x[0] ** 2) / 2 - (x[1:] ** 2).sum() * jnp.exp(-x[0]) / 2 - (len(x) - 1) * x[0] / 2


def hiding(monkeypatch, mass, maps):
    """The first so many maps are said to hide this much. Returns those that were asked about."""
    seen, leads_of = [], revision.leads_of

    def with_hidden(run, rng, state, sources, number):
        seen.append(sources[number].piece.transport)
        points = np.resize(sources[number].typical, (40_000, state.terrain.base.dim))
        hidden = Lead(points, np.full(40_000, mass / 40_000), hill=False, tail=True)
        return [hidden] if len(seen) <= maps else leads_of(run, rng, state, sources, number)

    monkeypatch.setattr(revision, "leads_of", with_hidden)
    return seen


@pytest.mark.parametrize("method", ["rejection", "coupling"])
def test_a_test_goes_on_until_there_is_room_for_the_mass_outside(method, monkeypatch):
    hiding(monkeypatch, 0.007, 1)
    target = jaxiid.from_numpy(lambda x: -(x @ x) / 2, gradient=lambda x: -x)
    report = jaxiid.sample(target, np.ones(2), 100, method=method, tolerance=0.01).report
    assert report.reliable and report.terms["outside"] == pytest.approx(0.007, rel=0.02)


def test_a_map_that_hides_mass_gives_way_to_a_better_one(monkeypatch):
    seen = hiding(monkeypatch, 0.05, 1)
    result = jaxiid.sample(funnel, np.ones(30), 2000, tolerance=0.01)
    assert result.report.reliable and result.report.transport == "conditional" and len(seen) == 2
    assert_law(result.draws[:, 0], stats.norm())


def test_mass_that_every_map_hides_is_counted(monkeypatch):
    hiding(monkeypatch, 0.05, np.inf)
    monkeypatch.setattr("jaxiid.fitting.steps.ByPairs._remedies", lambda *_: {})  # other moves through the same maps
    with pytest.warns(jaxiid.ReliabilityWarning, match="where the draws do not go"):
        assert jaxiid.sample(funnel, np.ones(30), 100, tolerance=0.01).report.terms["outside"] > 0.04
