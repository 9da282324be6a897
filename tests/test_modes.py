from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from laws import assert_evidence, assert_law, assert_share
from scipy import special, stats

import jaxiid
from jaxiid.endings.shells.checks import Family
from jaxiid.execution.course import Course
from jaxiid.execution.runner import running
from jaxiid.fitting import loop, revision
from jaxiid.fitting.terrain import Terrain
from jaxiid.latent import Base
from jaxiid.maps import Affine
from jaxiid.models.graph import trace
from jaxiid.rounds import Latent
from jaxiid.search.laplace import find_mode
from jaxiid.search.outside import Lead
from jaxiid.search.peaks import PeakSearch


def mixture(x, weights, locs, scales):
    squares = jnp.sum(((x - locs) / scales[:, None]) ** 2, axis=1)
    return logsumexp(jnp.log(weights) - squares / 2 - x.size * jnp.log(scales * np.sqrt(2 * np.pi)))


class Marginal:
    def __init__(self, weights, locs, scales):
        self.cdf = lambda x: stats.norm.cdf(x[:, None], locs[:, 0], scales) @ weights


def sample_mixture(weights, locs, scales, **options):
    parts = tuple(np.array(part, float) for part in (weights, locs, scales))
    result = jaxiid.sample(mixture, np.full(parts[1].shape[1], 0.1), 40_000, args=parts, **options)
    assert_law(result.draws[:, 0], Marginal(*parts))  # includes the test that modes come in random order
    assert_evidence(result.report, 0.0)
    return result


def assert_masses(result, weights):
    assert [mode.mass for mode in result.report.modes] == pytest.approx(sorted(weights, reverse=True), rel=0.02)


@pytest.mark.parametrize("method", ["rejection", "minorization"])
def test_three_modes_of_unequal_width(method):
    result = sample_mixture([0.5, 0.3, 0.2], [[0, 0], [15, 5], [-12, 8]], [2.0, 0.4, 1.0], method=method)
    assert_masses(result, [0.5, 0.3, 0.2])
    np.testing.assert_allclose(result.report.modes[1].location, [15, 5], atol=0.01)
    assert "modes" in str(result.report)


def test_a_one_per_cent_mode():
    result = sample_mixture([0.99, 0.01], [[0, 0], [10, -10]], [1, 1])
    assert_masses(result, [0.99, 0.01])
    assert_share(result.draws[:, 0] > 5, 0.01)


@pytest.mark.parametrize("method", ["rejection", "minorization"])
def test_overlapping_modes_count_nothing_twice(method):
    result = sample_mixture([0.6, 0.4], [[-1.5, 0], [1.5, 0]], [1, 1], method=method)
    assert [mode.mass for mode in result.report.modes] == pytest.approx([0.6, 0.4], abs=0.03)


def test_a_far_narrow_mode_is_found_from_a_start():
    result = sample_mixture([0.9, 0.1], [np.zeros(15), np.full(15, 8)], [1, 0.1], starts=[np.full(15, 7.9)])
    assert_masses(result, [0.9, 0.1])


def test_a_mode_that_only_the_survey_meets_is_added(monkeypatch):
    monkeypatch.setattr(PeakSearch, "explore", lambda *_: False)
    assert_masses(sample_mixture([0.7, 0.3], [[0, 0], [2, 2]], [1, 0.03]), [0.7, 0.3])


def test_the_mirror_modes_of_a_mixture_model():
    y = np.random.default_rng(0).normal(np.repeat([1.0, 5.0], 40))

    def posterior(means):
        return logsumexp(-((y[:, None] - means) ** 2) / 2, axis=1).sum() - means @ means / 200

    result = jaxiid.sample(posterior, np.array([0.0, 1.0]))
    assert result.report.symmetries == ("2 labels of x",)
    assert_share(result.draws[:, 0] < result.draws[:, 1], 0.5)


def test_a_spike_at_zero_under_either_ending():
    def logdensity(x):
        spike, slab = np.log(0.1) + norm.logpdf(x[0], 0, 0.01), np.log(0.9) + norm.logpdf(x[0], 2)
        return jnp.logaddexp(spike, slab) + norm.logpdf(x[1:]).sum()

    for method in ("rejection", "coupling"):
        x = jaxiid.sample(logdensity, np.ones(4), 4000, method=method, tolerance=0.02).draws
        assert_share(abs(x[:, 0]) < 0.04, 0.1 + 0.9 * np.ptp(stats.norm.cdf([-0.04, 0.04], 2)))


def test_a_target_whose_peaks_keep_coming_is_called_rugged(monkeypatch):
    monkeypatch.setattr("jaxiid.fitting.state.MAX_MODES", 8)  # that are fitted
    with pytest.warns(jaxiid.ReliabilityWarning, match="rugged"):
        result = jaxiid.sample(lambda x: 8 * jnp.cos(9 * x + np.arange(3)).sum() - x @ x / 2, np.ones(3), 200)
    assert result.report.tv_error > 0.1


def test_a_funnels_neck_and_the_peak_of_its_bulk_are_one_mode():
    y = np.linspace(-3, 3, 12)

    def centred(x):
        return -(x[0] ** 2) / 2 - 12 * x[0] - ((x[1:] * jnp.exp(-x[0])) ** 2).sum() / 2 - ((y - x[1:]) ** 2).sum()

    with running(None, None, False, True) as run:
        latent, rng = Latent.plain(run, Base.of(trace(centred, 13, "it"), None, Course())), np.random.default_rng(0)
        neck = find_mode(latent, Affine.diagonal(np.r_[-3, 0 * y], np.full(13, 0.1)), rng)
        assert neck.peak.loc[0] < -10
        bulk = find_mode(latent, Affine.diagonal(np.r_[0.5, y], np.full(13, 0.1)), rng)
        search = PeakSearch(latent, rng, [replace(neck, bulk=bulk.bulk, log_mass=bulk.log_mass)], 1e-3, None)
        search.add_guesses(np.r_[0.5, y][None])
    assert [mode.peak.loc[0] > 0 for mode in search.modes] == [True]


def test_a_slight_bump_is_not_credited_with_its_neighbours_mass():
    parts = ([1, 1e-9], [[0.0], [9.0]], [1.0, 3.0])
    parts = tuple(np.array(part, float) for part in parts)
    report = jaxiid.fit(mixture, np.zeros(1), args=parts, starts=np.array([[9.0]])).report
    assert report.reliable and len(report.modes) == 1


@pytest.mark.parametrize("weight", [1e-3, 8e-3, 0.05])
def test_a_mode_that_only_the_shells_lead_to_is_drawn_from(weight, monkeypatch):
    far, width, climbed_from = np.array([900.0, -700.0, 500.0]), 0.01, Terrain.climbed_from

    def logdensity(x):
        return jnp.logaddexp(-(x @ x) / 2, jnp.log(weight / width**3) - ((x - far) ** 2).sum() / (2 * width**2))

    def with_the_far_mode(terrain, run, rng, u, most=0):
        (search := terrain.search(run, rng)).add_guesses(far[None])
        return climbed_from(replace(terrain, seen=search.seen), run, rng, u, most)

    monkeypatch.setattr(Terrain, "climbed_from", with_the_far_mode)
    with jax.enable_x64(True):
        report = jaxiid.sample(logdensity, np.zeros(3), 100, tolerance=0.01).report
    assert report.reliable and len(report.modes) == 2


def test_a_fit_that_a_false_mode_spoils_gives_way_to_the_one_that_had_passed(monkeypatch):
    errors, hill = Family.errors.func, 30 + np.random.default_rng(0).normal(size=(64, 2))
    once = [[Lead(hill, np.full(64, 1e-4 / 64), True)]]
    monkeypatch.setattr(revision, "leads_of", lambda *_: once.pop() if once else [])
    spoilt = property(lambda family: {"envelope": 0.5} if family.envelope.piece.share else errors(family))
    monkeypatch.setattr(Family, "errors", spoilt)
    monkeypatch.setattr(Family, "estimate", property(lambda family: 0.125 * bool(family.envelope.piece.share)))
    report = jaxiid.fit(lambda x: -(x**2).sum() / 2, np.ones(2), method="rejection", transport="affine").report
    assert not once and len(report.modes) == 1 and not report.reliable and 0.002 < report.tv_error < 0.005


def test_tops_on_a_ripple_are_one_mode():
    def rippled(x):
        return -x @ x / 2 + 0.5 * jnp.cos(8 * x[0])

    result = jaxiid.sample(rippled, np.zeros(2), 2000, tolerance=0.01)
    assert len(result.report.modes) == 1
    assert_share(np.cos(8 * result.draws[:, 0]) > 0, 0.5 + special.modstruve(0, 0.5) / 2 / special.i0(0.5))


@pytest.mark.parametrize("method", ["rejection", "coupling"])
def test_a_mode_that_was_weighed_too_lightly_is_tested_at_its_true_weight(method, monkeypatch):
    def slighted(*given):
        terrain = explored(*given)
        main, other = terrain.modes
        return replace(terrain, seen=[main, replace(other, log_mass=other.log_mass - 6)])

    explored = loop.explored
    monkeypatch.setattr(loop, "explored", slighted)
    result = jaxiid.sample(
        lambda x: jnp.logaddexp(-(x**2) / 2, -((x - 20) ** 2) / 2 - 1), 0.0, starts=[20.0], method=method
    )
    assert_share(result.draws > 10, 1 / (1 + np.e))
