"""Coupled chains: the kernel, the bound on their error, and their life as a source of draws."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from laws import LEVEL, assert_law, assert_pulls_back_as_autodiff_does, assert_share, normal, skewed, skewed_sampler
from scipy import special, stats

import jaxiid
from jaxiid.execution.progress import Progress
from jaxiid.execution.runner import running
from jaxiid.fitting.plain import PlainRoute, _worth_a_dense_map
from jaxiid.fitting.start import plain_base
from jaxiid.latent.density import Piece
from jaxiid.latent.host import Latent
from jaxiid.maps.affine import Affine
from jaxiid.maps.base import Identity
from jaxiid.models.layout import Layout
from jaxiid.models.model import build_model
from jaxiid.chains import engines, kernel
from jaxiid.transports.low_rank.fit import fit_low_rank
from jaxiid.chains.engines import Chains, plain_orders, points_at
from jaxiid.chains.kernel import Settings, fresh_lanes
from jaxiid.endings.coupling.meetings import Meetings, Pairs
from jaxiid.endings.coupling.outside import Range, suspects
from jaxiid.chains.warmup import WINDOWS, WarmUp

matplotlib.use("Agg")


@pytest.fixture
def run(monkeypatch):
    monkeypatch.setattr(engines, "COMPILING_WORK", np.inf)  # chains with no map stay in NumPy
    with running(None, None, False, True) as runner, np.errstate(all="ignore"):
        yield runner


def unmapped(run, sampler, start, settings, lanes):
    """Chains on the sampler's density with no map, all from one point."""
    piece = sampler._fitted.sources[0].piece.through(Identity())
    return Chains(piece, settings, points_at(Latent(run, piece), np.array([start])), lanes, False)


@pytest.fixture(scope="module")
def normal_sampler():
    return jaxiid.fit(normal, np.zeros(1), method="coupling", tolerance=0.05)


def follower_against_plain(run, long=0, period=1):
    """The least p-value between the ends of chains that followed a leader, and of chains that ran alone."""
    count, rng = 20_000, np.random.default_rng(0)
    chains = unmapped(run, skewed_sampler("coupling"), [0.5, 2.0], Settings(0.4, 3, 0.1, long, period), count)
    alone = chains.from_pool(rng)
    at = points_at(Latent(run, chains.piece), np.r_[np.tile([1.2, 1.4], (count, 1)), alone.at.z])
    pairs = fresh_lanes(at)._replace(leader=np.tile(np.arange(count, dtype=np.int32), 2))
    moves = kernel.CYCLE if long else period
    ends = [
        chains.advanced(run, rng, [lanes], plain_orders(len(lanes.leader), moves)._replace(patience=9))[0].at.z[-count:]
        for lanes in (alone, pairs)
    ]
    return stats.ks_2samp(*ends).pvalue.min()


@pytest.mark.parametrize(("long", "period"), [(0, 1), (1, 1), (0, 4), (1, 2)])
def test_a_follower_moves_by_the_plain_kernel(run, long, period):
    assert follower_against_plain(run, long, period) > LEVEL / 2


def test_pairs_meet_only_at_the_moves_that_end_with_a_langevin_step(run, normal_sampler):
    chains = unmapped(run, normal_sampler, [3.0], Settings(0.4, 2, 0.04, 0, 4), 128)
    times = Pairs(run, np.random.default_rng(0), chains).meet(500)
    assert times.min() == 4 and times.max() < 60 and not (times % 4).any()


def test_long_moves_cross_a_wide_direction_sooner(run):
    sampler = jaxiid.fit(lambda x: normal(x / 8), np.zeros(1), method="coupling", tolerance=0.05)
    plain, long = (
        Pairs(run, np.random.default_rng(0), unmapped(run, sampler, [0.0], Settings(0.4, 3, 0.04, n), 128)).meet(1000)
        for n in (0, 1)
    )
    assert np.quantile(long, 0.95) < np.quantile(plain, 0.95) / 2


def test_a_few_meetings_far_beyond_the_rest_vouch_for_nothing(run, normal_sampler, monkeypatch):
    rng = np.random.default_rng(0)
    pairs = Pairs(run, rng, unmapped(run, normal_sampler, [0.0], Settings(0.4, 3, 0.04), 128))
    pairs.survey(1e-3)
    times = rng.geometric(0.1, 5000)
    monkeypatch.setattr(pairs, "meet", lambda count: times)
    assert pairs.test(1e-3).error <= 1e-3
    times[:4] = 600, 616, 628, 656
    assert pairs.test(1e-3).error > 1e-3


def test_a_warm_up_does_not_end_while_its_chains_drift(run, normal_sampler):
    rng = np.random.default_rng(0)
    warm = WarmUp(normal_sampler._fitted.sources[0].piece, rng, [])
    warm.finished(run, 100)
    assert warm.done and warm.windows < len(WINDOWS)
    warm._ends[0] = warm._ends[0] + 1
    assert not warm.done


def test_a_warm_up_is_longer_before_more_draws(run, normal_sampler):
    few, many = (WarmUp(normal_sampler._fitted.sources[0].piece, np.random.default_rng(0), []) for _ in range(2))
    few.prolong(run, 100), many.prolong(run, 10**7)
    assert few.windows < many.windows == len(WINDOWS)


def test_a_coupling_that_always_shifts_is_caught(run, monkeypatch):
    monkeypatch.setattr(kernel, "coupled_momenta", lambda xp, normals, shift, uniform: (normals + shift, uniform < 2))
    assert follower_against_plain(run) < LEVEL / 2


def test_the_bound_covers_the_true_error_of_short_chains(run, normal_sampler):
    """On a standard normal each half of a move is a rotation, so given its angles a chain's end is normal."""
    rng, start, settings = np.random.default_rng(0), 4.0, Settings(0.4, 2, 1e-9)
    chains = unmapped(run, normal_sampler, [start], settings, 128)
    pairs = Pairs(run, rng, chains)
    pairs.meet(2000)  # the leaders forget their start
    times, grid = pairs.meet(6000), np.linspace(-7, 9, 801)
    for length in (1, 3, 6, 12):
        angles = settings.step * rng.uniform(*kernel.ORDINARY, (2000, length, 2)) * [settings.leaps, 1]
        kept = np.cos(angles).prod(axis=(1, 2))[:, None]
        ends = stats.norm.pdf(grid, start * kept, np.sqrt(1 - kept**2)).mean(axis=0)
        truth = np.trapezoid(abs(ends - stats.norm.pdf(grid)), grid) / 2
        assert 0 < truth <= Meetings(times, 200, length, np.zeros(1), 0.0, False).error


def test_chains_cut_to_a_third_are_caught(run, normal_sampler):
    rng = np.random.default_rng(0)
    chains = unmapped(run, normal_sampler, [4.0], Settings(0.3, 1, 1e-9), 128)
    pairs = Pairs(run, rng, chains)
    pairs.survey(1e-3)
    meetings = pairs.test(1e-3)
    short, chains = replace(meetings, length=meetings.length // 3), replace(chains, lanes=100_000)

    def ends(length):
        return chains.advanced(run, rng, [chains.from_pool(rng)], plain_orders(chains.lanes, length))[0].at.z

    assert meetings.error <= 1e-3 < short.error
    assert_law(ends(meetings.length), stats.norm())
    with pytest.raises(AssertionError, match="wrong"):
        assert_law(ends(short.length), stats.norm())


@pytest.mark.parametrize("seed", range(3))
def test_the_low_rank_map_is_a_transport(seed):
    rng = np.random.default_rng(seed)
    log_scale, effects = rng.normal(size=(2000, 1)), rng.normal(size=(2000, 7))
    mixing = np.eye(7) + 3 * np.outer(*[rng.normal(size=7)] * 2)
    x = np.c_[log_scale, np.exp(log_scale) * effects @ mixing]
    by_effects = -effects @ np.linalg.inv(mixing).T * np.exp(-log_scale)
    g = np.c_[(effects**2).sum(axis=1, keepdims=True) - 7 - log_scale, by_effects]
    transport, z = fit_low_rank(x, g, np.r_[0, np.ones(7, int)], 1e4, True), rng.normal(size=(5, 8))
    assert 0 in transport.parents and len(transport.directions)
    pushed = transport.on_host(z, None)
    np.testing.assert_allclose(np.c_[*transport.pull_back(pushed[0])], np.c_[z, pushed[1]], atol=1e-8)
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda row: transport.forward(row)[0])))(z)
    np.testing.assert_allclose(np.linalg.slogdet(jacobians)[1], pushed[1], atol=1e-8)
    assert_pulls_back_as_autodiff_does(transport, z)


def test_fewer_points_than_dimensions_freeze_no_direction():
    x = np.log(np.random.default_rng(0).gamma(4, size=(32, 400))).repeat(2, axis=0).reshape(32, 2, -1)
    x = x.transpose(1, 0, 2).reshape(64, -1)  # chains that stayed put for a move
    transport = fit_low_rank(x, 4 - np.exp(x), np.zeros(400, int), 1e6, False)
    assert len(transport.directions) and abs(transport.stretches).max() < 3


def test_a_mirror_image_that_no_diagonal_normal_fits_is_suspected(run):
    """In one mode neighbours move together, and in the other they move apart."""

    def hill(x, sign):
        one, other = (x - 3 * sign).reshape(2, -1)
        return normal(one + sign * other) + normal(4 * (one - sign * other))

    rng, start = np.random.default_rng(0), np.full(60, 3.0)
    model = build_model(lambda x: jnp.logaddexp(hill(x, 1), hill(x, -1)), Layout.of(start), ())
    warm = WarmUp(Piece(plain_base(run, model), Affine(start, np.full(60, 0.2))), rng, [])
    chains, none = warm.finished(run, 1), np.zeros((0, 60))
    found = suspects(run, rng, chains, Range.of(run, chains.piece, warm.points), [], none, none, 5e-5)
    assert found and (found[0].normal.loc < -2).all()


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


def test_pairs_that_never_meet_give_flagged_draws_that_name_the_parameter():
    def logdensity(p):
        return normal(p["calm"]) - 0.6 * jnp.log1p(p["wild"] ** 2)

    with pytest.warns(jaxiid.ReliabilityWarning):
        result = jaxiid.sample(logdensity, {"calm": 0.0, "wild": 0.0}, 200, method="coupling")
    assert len(result.draws["wild"]) == 200 and result.report.tv_error > 1e-3
    assert "slowest parameters are wild" in " ".join(result.report.problems)


def test_chains_join_an_envelope_across_models():
    models = {"a": skewed_sampler("coupling"), "b": skewed_sampler("rejection")}
    with pytest.warns(jaxiid.ReliabilityWarning, match="picked by its estimated evidence"):
        joint = jaxiid.across_models(models, num_draws=2000)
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


def test_an_envelope_that_has_passed_is_not_given_up_for_what_it_cost(monkeypatch):
    look = PlainRoute.look_outside

    def dear(self, run, *given):
        run.charge(0, 1e13)
        return look(self, run, *given)

    monkeypatch.setattr(PlainRoute, "look_outside", dear)
    report = jaxiid.fit(lambda x: -(x**2).sum() / 2, np.zeros(2), tolerance=0.01).report
    assert report.method == "rejection" and "pairs" not in report.stages


@pytest.mark.parametrize(
    ("logdensity", "worth"),
    [(lambda x: -(x @ x + jnp.diff(x) @ jnp.diff(x)) / 2, True), (lambda x: jnp.sum(x / 2 - jnp.exp(x)), False)],
)
def test_a_large_model_gets_a_dense_map_only_if_it_is_nearly_normal(run, logdensity, worth):
    latent = Latent.plain(run, plain_base(run, build_model(logdensity, Layout.of(np.zeros(400)), ())))
    assert _worth_a_dense_map(latent, np.random.default_rng(0), np.zeros(400)) == worth
