"""Coupled chains: the kernel, the bound on their error, and their life as a source of draws."""

import warnings
from dataclasses import replace

import cover_error
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from laws import LEVEL, assert_law, assert_pulls_back_as_autodiff_does, assert_share, normal, skewed, skewed_sampler
from released import two_wells
from scipy import special, stats

import jaxiid
from jaxiid.chains.chains import Chains, points_at
from jaxiid.chains.warmup import WINDOWS, WarmUp
from jaxiid.endings.coupling import ending
from jaxiid.endings.coupling.evidence import annealed_mass
from jaxiid.endings.coupling.meetings import Meetings, Pairs
from jaxiid.endings.coupling.source import Coupled
from jaxiid.endings.coupling.tails import tail_leads
from jaxiid.endings.source import Source
from jaxiid.endings.step import Request
from jaxiid.execution.progress import Progress
from jaxiid.execution.runner import running
from jaxiid.fitting.start import plain_base
from jaxiid.latent.density import Piece
from jaxiid.maps.affine import Affine
from jaxiid.maps.base import Identity
from jaxiid.models.layout import Layout
from jaxiid.models.model import build_model
from jaxiid.rounds import Latent
from jaxiid.rounds import walk as kernel
from jaxiid.rounds.walk import Settings, fresh_lanes
from jaxiid.search.locate import nearly_normal
from jaxiid.search.outside import Lead, leads
from jaxiid.search.variational import find_bulk
from jaxiid.transports.low_rank.fit import fit_low_rank

matplotlib.use("Agg")


@pytest.fixture
def run():
    with running(None, None, False, True) as runner, np.errstate(all="ignore"):
        yield runner


def unmapped(run, sampler, start, settings, lanes, fused=False):
    """Chains on the sampler's density with no map, all from one point."""
    piece = sampler._fitted.sources[0].piece.through(Identity())
    return Chains(piece, settings, points_at(Latent(run, piece), np.array([start])), lanes, fused)


@pytest.fixture(scope="module")
def normal_sampler():
    return jaxiid.fit(normal, np.zeros(1), method="coupling", tolerance=0.05)


def met(run, chains, count, patience, lead=40):
    rng, pairs = np.random.default_rng(0), Pairs.of(chains, count, lead, patience)
    while not pairs.done:
        pairs = pairs.advanced(run, rng)
    return pairs.meetings()


def follower_against_plain(run, long=0, period=1, fine=0):
    """The least p-value between the ends of chains that followed a leader, and of chains that ran alone."""
    count, rng = 20_000, np.random.default_rng(0)
    settings = Settings(0.4, 3, 0.1, long, period, fine=fine)
    chains = unmapped(run, skewed_sampler("coupling"), [0.5, 2.0], settings, count)
    alone = chains.from_pool(rng)
    at = points_at(Latent(run, chains.piece), np.r_[np.tile([1.2, 1.4], (count, 1)), alone.at.z])
    pairs = fresh_lanes(at)._replace(leader=np.tile(np.arange(count, dtype=np.int32), 2))
    moves = settings.cycle
    ends = [chains.advanced(run, rng, [lanes], moves)[0].at.z[-count:] for lanes in (alone, pairs)]
    return stats.ks_2samp(*ends).pvalue.min()


@pytest.mark.parametrize(("long", "period", "fine"), [(0, 1, 0), (1, 1, 0), (0, 4, 0), (1, 2, 0), (0, 2, 3)])
def test_a_follower_moves_by_the_plain_kernel(run, long, period, fine):
    assert follower_against_plain(run, long, period, fine) > LEVEL / 2


def test_pairs_meet_only_at_the_moves_that_end_with_a_langevin_step(run, normal_sampler):
    chains = unmapped(run, normal_sampler, [3.0], Settings(0.4, 2, 0.04, 0, 4), 128)
    times = met(run, chains, 500, 1000).times
    assert times.min() == 4 and times.max() < 60 and not (times % 4).any()


def test_long_moves_cross_a_wide_direction_sooner(run):
    sampler = jaxiid.fit(lambda x: normal(x / 8), np.zeros(1), method="coupling", tolerance=0.05)
    chains = (unmapped(run, sampler, [0.0], Settings(0.4, 3, 0.04, n), 512, fused=True) for n in (0, 1))
    plain, long = (met(run, each, 1000, 3000, 400).times for each in chains)
    assert np.quantile(long, 0.95) < np.quantile(plain, 0.95) / 2


def test_a_warm_up_does_not_end_while_its_chains_drift(run, normal_sampler):
    rng = np.random.default_rng(0)
    warm = WarmUp.starting(run, rng, normal_sampler._fitted.sources[0].piece)
    while not warm.settled:
        warm = warm.window(run, rng, "hmc", None)
    assert warm.windows < len(WINDOWS) and not replace(warm, ends=(warm.ends[0] + 2, *warm.ends[1:])).settled


def test_a_coupling_that_always_shifts_is_caught(run, monkeypatch):
    monkeypatch.setattr(kernel, "coupled_momenta", lambda xp, normals, shift, uniform: (normals + shift, uniform < 2))
    assert follower_against_plain(run) < LEVEL / 2


def test_chains_cut_to_a_third_are_caught(run, normal_sampler):
    rng = np.random.default_rng(0)
    chains = unmapped(run, normal_sampler, [4.0], Settings(0.3, 1, 1e-9), 1024, fused=True)
    meetings = cover_error.tested_chains(run, rng, chains, 1e-3)
    short, chains = replace(meetings, length=meetings.length // 3), replace(chains, lanes=100_000)

    def ends(length):
        return chains.advanced(run, rng, [chains.from_pool(rng)], length)[0].at.z

    assert meetings.error <= 1e-3 < short.error
    assert_law(ends(meetings.length), stats.norm())
    with pytest.raises(AssertionError, match="wrong"):
        assert_law(ends(short.length), stats.norm())


@pytest.mark.parametrize("seed", range(3))
def test_the_low_rank_map_is_a_transport(run, seed):
    rng = np.random.default_rng(seed)
    log_scale, effects = rng.normal(size=(2000, 1)), rng.normal(size=(2000, 7))
    mixing = np.eye(7) + 3 * np.outer(*[rng.normal(size=7)] * 2)
    x = np.c_[log_scale, np.exp(log_scale) * effects @ mixing]
    by_effects = -effects @ np.linalg.inv(mixing).T * np.exp(-log_scale)
    g = np.c_[(effects**2).sum(axis=1, keepdims=True) - 7 - log_scale, by_effects]
    transport, z = fit_low_rank(run, x, g, np.r_[0, np.ones(7, int)], 1e4, True), rng.normal(size=(5, 8))
    assert 0 in transport.parents and len(transport.directions)
    pushed = transport.on_host(z, None)
    np.testing.assert_allclose(np.c_[*transport.pull_back(pushed[0])], np.c_[z, pushed[1]], atol=1e-8)
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda row: transport.forward(row)[0])))(z)
    np.testing.assert_allclose(np.linalg.slogdet(jacobians)[1], pushed[1], atol=1e-8)
    assert_pulls_back_as_autodiff_does(transport, z)
    np.testing.assert_allclose(np.c_[*transport.padded().forward_rows(z)], np.c_[*pushed[:2]], atol=1e-8)


def test_fewer_points_than_dimensions_freeze_no_direction(run):
    x = np.log(np.random.default_rng(0).gamma(4, size=(32, 400))).repeat(2, axis=0).reshape(32, 2, -1)
    x = x.transpose(1, 0, 2).reshape(64, -1)  # chains that stayed put for a move
    transport = fit_low_rank(run, x, 4 - np.exp(x), np.zeros(400, int), 1e6, False)
    assert len(transport.directions) and abs(transport.stretches).max() < 3


def test_a_mirror_image_that_no_diagonal_normal_fits_is_suspected(run):
    """In one mode neighbours move together, and in the other they move apart."""

    def hill(x, sign):
        one, other = (x - 3 * sign).reshape(2, -1)
        return normal(one + sign * other) + normal(4 * (one - sign * other))

    rng, start = np.random.default_rng(0), np.full(60, 3.0)
    model = build_model(lambda x: jnp.logaddexp(hill(x, 1), hill(x, -1)), Layout.of(start), ())
    latent = Latent(run, Piece(plain_base(run, model), Affine(start, np.full(60, 0.2))))
    found = leads(latent, rng, rng.normal(size=(64, 60)), 0.0, lambda z, *_: np.ones(len(z)), [], start[None], 5e-5)
    assert any((lead.points.mean(axis=0) < -2).all() for lead in found)


def test_draws_evidence_and_plot():
    sampler = skewed_sampler("coupling")
    result = sampler.draw(20_000)
    report = result.report
    assert report.reliable and report.method == "coupling" and "by coupling" in str(report)
    assert_law(result.draws, stats.loggamma(4))
    assert abs(report.log_evidence - 2 * special.gammaln(4)) < 4 * report.log_evidence_se < 0.12
    assert any("moves" in panel.get_xlabel() for panel in sampler.plot().axes)


def test_a_model_that_no_envelope_fits_goes_to_chains_unasked():
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 60))).Q
    result = jaxiid.sample(lambda x: skewed(mixing @ x), np.zeros(60), 2000, tolerance=0.005)
    assert result.report.reliable and result.report.method == "coupling"
    assert_law(result.draws @ mixing[:5].T, stats.loggamma(4))


def test_walls_constraints_and_two_modes():
    def logdensity(p):
        modes = jnp.logaddexp(normal(p["place"] - 6), normal(p["place"] + 6) + np.log(3))
        return jnp.where(p["wait"] > 0, modes + 2 * jnp.log(p["rate"]) - p["rate"] - p["wait"], -jnp.inf)

    init, constraints = {"place": 5.0, "wait": 1.0, "rate": 1.0}, {"rate": jaxiid.constraints.positive}
    result = jaxiid.sample(logdensity, init, 4000, constraints=constraints, method="coupling", tolerance=0.02)
    assert result.report.reliable and len(result.report.modes) == 2
    assert_share(result.draws["place"] > 0, 0.25)
    assert_law(result.draws["rate"], stats.gamma(3))
    assert_law(result.draws["wait"], stats.expon())


@pytest.mark.parametrize(("value", "words"), [(np.nan, "NaN in the midst"), (np.inf, r"is \+inf")])
def test_chains_notice_a_hole(value, words):
    with pytest.warns(jaxiid.ReliabilityWarning, match=words):
        holed = lambda x: jnp.where(abs(x[1] + 0.7) < 0.04, value, normal(x))  # noqa: E731
        jaxiid.sample(holed, np.zeros(2), 200, method="coupling", tolerance=0.01)


def test_the_evidence_counts_each_point_of_the_pool_once(run):
    chains = skewed_sampler("coupling")._fitted.sources[0].chains
    chains = replace(chains, pool=chains.pool.take(slice(64)), fused=False)
    few, many = (annealed_mass(run, np.random.default_rng(0), replace(chains, lanes=n), 0, 0)[1] for n in (128, 4096))
    assert many > few / 2


def test_a_numpy_density_needs_a_gradient(compilations):
    def logdensity(x):
        return (4 * x - np.exp(x)).sum(axis=-1)

    with pytest.raises(ValueError, match="needs the gradient"):
        jaxiid.fit(jaxiid.from_numpy(logdensity), np.zeros(2), method="coupling")
    model = jaxiid.from_numpy(logdensity, gradient=lambda x: 4 - np.exp(x), vectorized=True)
    compilations.clear()
    result = jaxiid.sample(model, np.zeros(2), 2000, method="coupling", tolerance=0.01)
    assert result.report.reliable and not compilations
    assert_law(result.draws, stats.loggamma(4))


def test_a_mode_that_lies_little_along_any_one_axis_is_kept():
    def logdensity(x):
        return jnp.logaddexp(np.log(0.85) + normal(x), np.log(0.15) + normal(x - 1.2))

    result = jaxiid.sample(logdensity, np.zeros(50), 2000, method="coupling", tolerance=0.02, starts=[np.full(50, 1.2)])
    assert stats.binomtest(int((result.draws.mean(axis=1) > 0.6).sum()), 2000, 0.15).pvalue > LEVEL


def test_a_tail_that_chains_cannot_cover_gives_flagged_draws_that_name_the_parameter():
    def logdensity(p):
        return normal(p["calm"]) - 0.6 * jnp.log1p(p["wild"] ** 2)

    with pytest.warns(jaxiid.ReliabilityWarning):
        result = jaxiid.sample(logdensity, {"calm": 0.0, "wild": 0.0}, 200, method="coupling", max_evaluations=4e7)
    assert len(result.draws["wild"]) == 200 and result.report.tv_error > 1e-3
    assert "wild" in (said := " ".join(result.report.problems)) and "calm" not in said


def test_a_fit_whose_heaviest_mode_is_hopeless_ends_at_once(monkeypatch):
    monkeypatch.setattr(ending.Testing, "meetings", lambda self: Meetings.none(1))
    with pytest.warns(jaxiid.ReliabilityWarning, match="had not met"):
        result = jaxiid.sample(two_wells, np.zeros(1), 100, method="coupling", tolerance=0.05, starts=[-6 * np.ones(1)])
    assert result.report.tv_error == 1 and len(result.report.modes) == 1 and "A tolerance" not in str(result.report)


def test_chains_join_an_envelope_across_models(monkeypatch):
    models = {"a": skewed_sampler("coupling"), "b": skewed_sampler("rejection")}
    with monkeypatch.context() as patch, pytest.warns(jaxiid.ReliabilityWarning, match="picked by its estimated"):
        patch.setattr(Coupled, "reweighed", Source.reweighed)
        rough = jaxiid.across_models(models, num_draws=100)
    with warnings.catch_warnings(action="ignore"):  # its error lies about at the tolerance
        joint = jaxiid.across_models(models, num_draws=2000)
    assert joint.standard_errors["a"] < rough.standard_errors["a"] / 4
    assert abs(joint.probabilities["a"] - 0.5) < 4 * joint.standard_errors["a"]
    assert_law(joint.draws["a"], stats.loggamma(4))


def test_ctrl_c_keeps_the_chains_that_had_ended(monkeypatch):
    def press(self, count):
        raise KeyboardInterrupt

    sampler = skewed_sampler("coupling")
    with monkeypatch.context() as patch, pytest.raises(jaxiid.Interrupted) as caught:
        patch.setattr(Progress, "advance", press)
        sampler.draw(10**5)
    draws = caught.value.result.draws
    np.testing.assert_array_equal(draws, sampler.draw(len(draws)).draws)


@pytest.mark.parametrize(
    ("logdensity", "worth"),
    [(lambda x: -(x @ x + jnp.diff(x) @ jnp.diff(x)) / 2, True), (lambda x: jnp.sum(x / 2 - jnp.exp(x)), False)],
)
def test_a_large_model_gets_a_dense_map_only_if_it_is_nearly_normal(run, logdensity, worth):
    rng = np.random.default_rng(0)
    latent = Latent.plain(run, plain_base(run, build_model(logdensity, Layout.of(np.zeros(400)), ())))
    assert nearly_normal(latent, rng, Affine(*find_bulk(latent, np.zeros(400), rng))) == worth


def test_fine_moves_leave_a_narrow_place_sooner(run, normal_sampler):
    model = build_model(lambda x: normal(x[0] / 2) + normal(x[1] * jnp.exp(-x[0])) - x[0], Layout.of(np.zeros(2)), ())
    piece, rng = Piece(plain_base(run, model), Identity()), np.random.default_rng(0)
    neck = points_at(Latent(run, piece), np.tile([-3.0, 0.05], (1000, 1)))
    plain, fine = (
        Chains(piece, Settings(0.7, 2, 0.04, fine=n), neck, 1000, False).moved(run, rng, neck, moves).z[:, 0] > -1
        for n, moves in ((0, 36), (3, 24))  # for about the same number of gradients
    )
    assert fine.mean() > 2 * plain.mean()


@pytest.mark.parametrize("radial", [False, True])
def test_a_heavy_tail_that_no_pair_enters_is_weighed(run, normal_sampler, radial):
    """Cauchy tails, along one axis or the radius. Chains of 20 short moves from the middle stay within about 40."""

    def logdensity(x):
        return -2.5 * jnp.log1p(x @ x) if radial else normal(x[1:]) - jnp.log1p(x[0] ** 2)

    piece = Piece(plain_base(run, build_model(logdensity, Layout.of(np.zeros(4)), ())), Identity())
    rng, meetings = np.random.default_rng(0), replace(normal_sampler._fitted.sources[0].meetings, length=20)
    chains = Chains(piece, Settings(0.3, 2, 0.04), points_at(Latent(run, piece), rng.normal(size=(64, 4))), 128, False)
    lost = max(lead.shares.sum() for lead in tail_leads(run, rng, Coupled.of(chains, meetings, (0, 0)), 1e-3))
    assert 2 * stats.cauchy.sf(40) < lost < 0.3
    assert not list(tail_leads(run, rng, normal_sampler._fitted.sources[0], 1e-3))


def test_the_last_few_pairs_leave_a_compiled_program_and_meet_as_soon(run, normal_sampler, monkeypatch):
    walked, widths = Chains.walked, set()
    monkeypatch.setattr(Chains, "walked", lambda self, *given: widths.add(self.fused) or walked(self, *given))
    monkeypatch.setattr(Chains, "move_work", property(lambda self: 1e4 * (1 + 3 * (not self.fused))))
    chains = unmapped(run, normal_sampler, [3.0], Settings(0.3, 2, 0.04), 1024, fused=True)
    mixed = met(run, chains, 512, 500).times
    assert widths == {False, True}
    assert stats.ks_2samp(mixed, met(run, replace(chains, fused=False), 512, 500).times).pvalue > LEVEL


@pytest.mark.parametrize(("place", "tested"), [(3.0, True), (300.0, False)])
def test_chains_are_not_tested_if_they_miss_mass_that_others_missed(run, place, tested):
    def logdensity(x):
        return jnp.logaddexp(normal(x), normal(x - 300) - 4)

    piece = Piece(plain_base(run, build_model(logdensity, Layout.of(np.zeros(1)), ())), Identity())
    rng = np.random.default_rng(0)
    chains = Chains(piece, Settings(0.1, 2, 0.04), points_at(Latent(run, piece), rng.normal(size=(64, 1))), 128, False)
    request = Request(draws=100, timed_draws=0, tolerance=0.01, patience=1e12, pilot="hmc", shells=None)
    scouts = ending.Testing.scouting(chains, request, 30).advanced(run, rng)
    sighted = Lead(rng.normal(place, 0.5, (100, 1)), np.full(100, 2e-4), hill=False)
    assert scouts.overlooks(run, rng, (sighted,)) != tested


@pytest.mark.parametrize(("gap", "modes"), [(3.0, 1), (12.0, 2)])
def test_peaks_are_modes_only_if_chains_do_not_pass_between_them(gap, modes):
    def logdensity(x):
        return jnp.logaddexp(normal(x[0]), normal(x[0] - gap) - 1) + normal(x[1])

    result = jaxiid.sample(logdensity, np.zeros(2), 4000)
    assert len(result.report.modes) == modes
    law = stats.Mixture([stats.Normal(), stats.Normal(mu=gap)], weights=special.softmax([0, -1]))
    assert_law(result.draws[:, 0], law)
