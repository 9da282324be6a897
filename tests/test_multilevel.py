"""The conditional transport: against known laws, with its parts spoilt, and through saving."""

import functools
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from laws import assert_evidence, assert_law, assert_pulls_back_as_autodiff_does, assert_share, normal
from released import ERRORS, centred
from scipy import sparse, special, stats

import jaxiid
from jaxiid.execution.course import Course
from jaxiid.execution.runner import running
from jaxiid.fitting import exploring, state
from jaxiid.latent.density import Base
from jaxiid.maps import Affine
from jaxiid.models.layout import Layout
from jaxiid.models.model import build_model
from jaxiid.rounds import Latent
from jaxiid.search.variational import find_bulk
from jaxiid.transports.conditional import hierarchy, structure, way
from jaxiid.transports.conditional.blind_spots import lost_mass
from jaxiid.transports.conditional.marginal import Solver

DATA = Path(__file__).parent / "data"
SEEN = 1 + np.hypot(ERRORS, 0.3) * special.ndtri((np.arange(60) * 37 % 60 + 0.5) / 60)


@functools.cache
def centred_sampler(method="rejection"):
    return jaxiid.fit(centred, np.zeros(62), args=(SEEN,), method=method)


def assert_centred(result, seen=SEEN, within=0.05):
    logs = np.linspace(-18, 2, 1500)
    weights = 1 / (ERRORS**2 + np.exp(2 * logs)[:, None])
    precision = weights.sum(axis=1) + 1 / 25
    log_mass = (np.log(weights / (2 * np.pi)).sum(axis=1) - weights @ seen**2 + (weights @ seen) ** 2 / precision) / 2
    log_mass += stats.halfnorm.logpdf(np.exp(logs)) + logs - np.log(25 * precision) / 2
    mass, x = special.softmax(log_mass), result.draws
    assert_law(np.interp(x[:, -1], logs, np.cumsum(mass) - mass / 2), stats.uniform())
    shrunk = 1 / (1 + ERRORS[:4] ** 2 * np.exp(-2 * x[:, -1:]))
    assert_law((x[:, :4] - x[:, -2:-1] - shrunk * (seen[:4] - x[:, -2:-1])) / (ERRORS[:4] * shrunk**0.5), stats.norm())
    assert_evidence(result.report, special.logsumexp(log_mass) + np.log(logs[1] - logs[0]), within)


@pytest.mark.parametrize("method", ["rejection", "minorization"])
def test_a_centred_hierarchy_down_to_its_neck(method):
    result = centred_sampler(method).draw(20_000)
    assert_centred(result)
    assert result.report.transport == "conditional" and "given x[61]" in str(result.report)
    assert "60 blocks of 1" in result.report.structure


def test_in_float32_rounding_makes_up_no_mass_in_the_neck():
    with jax.enable_x64(False):
        sampler = jaxiid.fit(centred, np.zeros(62), args=(SEEN,))
        piece, z = sampler._fitted.sources[0].piece, np.ones((1, 62))
        z[0, 0] = -12
        with running(None, None, False, False) as run:
            assert Latent(run, piece).values(z)[0] == -np.inf
        assert_centred(sampler.draw())


@pytest.mark.parametrize("rows", [60, 60_000])
def test_non_centred_effects_that_data_in_their_own_units_pin_down(rows):
    """The start is far off, up a ridge, and the spread can hardly move while the effects stay still."""
    means, error = 5000 + 800 * special.ndtri((np.arange(25) + 0.5) / 25), 300 / rows**0.5

    def logdensity(x):
        prior = norm.logpdf(x[0], 0, 1e4) + norm.logpdf(x[1], 6, 2) + norm.logpdf(x[2:]).sum()
        return prior + norm.logpdf(means, x[0] + jnp.exp(x[1]) * x[2:], error).sum()

    result = jaxiid.sample(logdensity, np.zeros(27))
    assert result.report.structure.startswith("given x[1]:") and result.report.evaluations_per_draw < 2
    logs = np.linspace(5, 9, 800)
    laws = (stats.multivariate_normal(cov=1e8 + (np.exp(2 * log) + error**2) * np.eye(25)) for log in logs)
    log_mass = stats.norm.logpdf(logs, 6, 2) + [law.logpdf(means) for law in laws]
    mass = special.softmax(log_mass)
    assert_law(np.interp(result.draws[:, 1], logs, np.cumsum(mass) - mass / 2), stats.uniform())
    assert_evidence(result.report, special.logsumexp(log_mass) + np.log(logs[1] - logs[0]))


def test_the_slope_on_a_latent_covariate_is_a_hub():
    """It is all but collinear with the intercept, so along its own axis it has no room to show its influence."""
    noise = special.ndtri((np.outer([1, 7, 19], np.arange(50)) % 50 + 0.5) / 50)
    measured, response = 25 + 2 * noise[0] + noise[1], 10 - 2.4 * noise[0] + 1.5 * noise[2]

    def logdensity(x):
        prior = norm.logpdf(x[:2], 0, 100).sum() + norm.logpdf(x[2:], 25, 2).sum()
        return prior + norm.logpdf(measured, x[2:]).sum() + norm.logpdf(response, x[0] + x[1] * x[2:], 1.5).sum()

    result = jaxiid.sample(logdensity, np.zeros(52))
    assert result.report.structure.startswith("given x[1]:") and result.report.evaluations_per_draw < 2
    slopes, means = np.linspace(-3, 0.5, 800), 25 + 0.8 * (measured - 25)
    laws = (stats.multivariate_normal(b * means, 1e4 + (2.25 + 0.8 * b**2) * np.eye(50)) for b in slopes)
    mass = special.softmax(stats.norm.logpdf(slopes, 0, 100) + [law.logpdf(response) for law in laws])
    assert_law(np.interp(result.draws[:, 1], slopes, np.cumsum(mass) - mass / 2), stats.uniform())


def test_new_args_and_a_saved_sampler(tmp_path):
    sampler = jaxiid.fit(centred, np.zeros(62), args=(2 * SEEN,))
    assert_centred(sampler.draw(), 2 * SEEN)
    sampler.save(tmp_path / "groups")
    np.testing.assert_array_equal(jaxiid.load(tmp_path / "groups", centred).draw(99).draws, sampler.draw(99).draws)


@pytest.mark.parametrize("name", ["format_2", "format_2_solved"])
def test_a_file_of_format_2_still_opens(name):
    """Conditional transports, of which the second solves for each proposal. Never regenerate them."""
    assert_centred(jaxiid.load(DATA / f"{name}.jaxiid", centred).draw())


@pytest.mark.parametrize("name", ["format_2", "format_2_solved"])
def test_the_conditional_transports_log_determinant(name):
    piece = jaxiid.load(DATA / f"{name}.jaxiid", centred)._fitted.sources[0].piece
    assert_log_determinant(piece, np.random.default_rng(0).normal(size=62))


def assert_log_determinant(piece, z):
    """By differences of the whole map; and by autodiff, where JAX can trace it, with the hubs' gradient let through."""
    with running(None, None, False, True) as run:
        scorer, steps = Latent(run, piece).base_scores, 1e-4 * np.eye(len(z))
        x, log_det, _ = piece.transport.on_host(np.r_[z[None], z + steps, z - steps], scorer)
        np.testing.assert_allclose(Latent(run, piece).latent_points(x[:1])[0], z, atol=1e-6)
    assert np.linalg.slogdet(np.subtract(*np.split(x[1:], 2)) / 2e-4)[1] == pytest.approx(log_det[0], abs=1e-3)
    if piece.transport.compiles:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(jax.lax, "stop_gradient", lambda value: value)
            jacobian = jax.jit(lambda t: jax.jacfwd(lambda z: t.forward(z)[0])(z))(piece.transport)
        assert np.linalg.slogdet(jacobian)[1] == pytest.approx(log_det[0], abs=1e-6)


def test_skewed_blocks_whose_hub_has_two_modes():
    shapes = np.linspace(2, 6, 40)

    def logdensity(p):
        logs = p["effects"] - 0.3 * p["level"]
        modes = jnp.logaddexp(np.log(0.7) + norm.logpdf(p["level"], -4), np.log(0.3) + norm.logpdf(p["level"], 4))
        return modes + jnp.sum(shapes * logs - jnp.exp(logs) - special.gammaln(shapes))

    sampler = jaxiid.fit(logdensity, {"level": 0.5, "effects": np.zeros(40)})
    result = sampler.draw()
    assert result.report.transport == "conditional" and result.report.evaluations_per_draw < 3
    assert_share(result.draws["level"] > 0, 0.3)
    assert_law(result.draws["effects"][:, 0] - 0.3 * result.draws["level"], stats.loggamma(2))
    assert_evidence(result.report, 0.0)
    transport = sampler._fitted.sources[0].piece.transport
    assert_pulls_back_as_autodiff_does(transport, np.random.default_rng(0).normal(size=(16, 41)))
    assert_log_determinant(sampler._fitted.sources[0].piece, np.random.default_rng(1).normal(size=41))


def test_the_hubs_of_a_small_gaussian_process_where_everything_touches_everything():
    gaps = np.subtract.outer(np.arange(10.0), np.arange(10.0))

    def root(logs):
        return jnp.linalg.cholesky(jnp.exp(2 * logs[0] - (gaps / jnp.exp(1 + logs[1])) ** 2 / 2) + 0.05 * np.eye(10))

    def logdensity(x):
        white = jax.scipy.linalg.solve_triangular(factor := root(x), x[2:], lower=True)
        return norm.logpdf(x[:2], 0, 0.2).sum() + norm.logpdf(white).sum() - jnp.log(jnp.diag(factor)).sum()

    result = jaxiid.sample(logdensity, np.zeros(12))
    assert result.report.transport == "conditional" and "1 block of 10" in result.report.structure
    white = np.linalg.solve(jax.vmap(root)(result.draws), result.draws[:, 2:, None])[..., 0]
    assert_law(np.c_[result.draws[:, :2] / 0.2, white], stats.norm())
    assert_evidence(result.report, 0.0)


def test_the_scales_of_a_small_model_where_everything_touches_everything():
    """Crossed effects under wide means, whose sum alone is well known. Only their scales curve the rest."""
    cells = np.random.default_rng(0).normal(size=(4, 6))

    def crossed(p):
        rows, columns, means, scales = p["rows"], p["columns"], p["means"], jnp.exp(p["scales"])
        priors = norm.logpdf(rows, means[0], scales[0]).sum() + norm.logpdf(columns, means[1], scales[1]).sum()
        priors += norm.logpdf(means, 0, 10).sum() + normal(p["scales"])
        return priors + norm.logpdf(cells, rows[:, None] + columns, scales[2]).sum()

    hubs = hubs_of(crossed, jax.tree.map(np.zeros, {"rows": 4, "columns": 6, "means": 2, "scales": 3}))
    assert {name for name in hubs if not name.startswith("means")} == {"scales[0]", "scales[1]", "scales[2]"}


def hubs_of(logdensity, init, *args, rng=None):
    model, rng = build_model(logdensity, layout := Layout.of(init), args), rng or np.random.default_rng(0)
    with running(None, None, False, True) as run:
        latent = Latent.plain(run, Base.of(model.density, None, Course()))
        bulk = Affine(*find_bulk(latent, np.zeros(latent.dim), rng))
        found = structure.find_structure(latent, bulk, rng, layout.groups)
    return {layout.coordinate_names[n] for n in found.partition.hubs}


def few_regions(p, counts):
    """The regions' effects are well known given their sum, so at one point their scale seems to move nothing."""
    means = p["level"] + p["towns"] + p["regions"][np.arange(len(counts)) % 4]
    priors = sum(norm.logpdf(p[name], 0, jnp.exp(p[f"{name}_sd"])).sum() for name in ("towns", "regions"))
    return (
        priors + counts @ means - 15 * jnp.exp(means).sum() + normal(jnp.r_[p["level"], p["towns_sd"], p["regions_sd"]])
    )


def sparse_counts(p, counts):
    """So skewed that no few hubs leave a rest that an envelope would fit."""
    means = p["level"] + 3 * jnp.exp(p["towns_sd"]) * p["towns"]
    return (counts // 30) @ means - jnp.exp(means).sum() + normal(jnp.r_[p["towns"], p["level"], p["towns_sd"]])


@pytest.mark.parametrize(("logdensity", "groups"), [(few_regions, {"regions": 4}), (sparse_counts, {})])
def test_scales_that_stand_alone_are_hubs(logdensity, groups):
    rng, groups = np.random.default_rng(0), groups | {"towns": 40}
    counts = rng.poisson(15 * np.exp(0.7 * rng.normal(size=40) + np.resize([-1.5, 0, 0.5, 1.5], 40)))
    init = {"level": 0.0} | {f"{name}_sd": 0.0 for name in groups} | jax.tree.map(np.zeros, groups)
    hubs = hubs_of(logdensity, init, counts, rng=rng)
    assert {f"{name}_sd" for name in groups} <= hubs and not any(name.startswith("towns[") for name in hubs)


def walk(x):
    steps = jnp.diff(x[1:], prepend=0.0)
    return norm.logpdf(x[0], 0, 0.5) + norm.logpdf(steps, 0, jnp.exp(x[0])).sum()


def assert_walk(result):
    assert_law(result.draws[:, 0], stats.norm(0, 0.5))
    assert_law(np.diff(result.draws[:, -5:]) * np.exp(-result.draws[:, :1]), stats.norm())
    assert_evidence(result.report, 0.0)


def test_a_band_of_more_parameters_than_a_dense_map_may_have():
    result = jaxiid.sample(walk, np.zeros(5201), 1000, tolerance=0.01)
    assert_walk(result)
    assert "1 block of 5,200" in result.report.structure


def test_a_dense_model_past_the_limit_of_envelopes_is_refused():
    with pytest.raises(ValueError, match="limit is 5,000 unless"):
        jaxiid.sample(lambda x: -x @ x / 2 - x.sum() ** 2, np.zeros(5001), method="rejection")


def test_newtons_method_from_a_poor_start(monkeypatch):
    solved = hierarchy.Solved
    monkeypatch.setattr(way, "ROUNDS", 1)
    monkeypatch.setattr(hierarchy, "regression_matrix", lambda smooth, _: np.ones(smooth.shape[::-1]) / 50)
    sampler = jaxiid.fit(centred, np.zeros(62), args=(SEEN,), tolerance=0.01, method="rejection")
    assert isinstance(sampler._fitted.sources[0].piece.transport.source, solved)
    assert_centred(sampler.draw())


def test_a_wrong_pattern_is_flagged_and_the_parameters_named(monkeypatch):
    monkeypatch.setattr(state.Pilot, "work", np.inf)
    monkeypatch.setattr(way, "ROUNDS", 2)
    monkeypatch.setattr(structure, "find_pattern", lambda latent, *_: sparse.eye_array(latent.dim, dtype=bool).tocsr())
    with pytest.raises((jaxiid.SamplingError, jaxiid.ReliabilityWarning), match=r"x\["):
        jaxiid.sample(walk, np.zeros(31), tolerance=0.01, method="rejection")


def test_a_transport_that_loses_the_neck_is_caught(monkeypatch):
    """Its normal is right but for small spreads, so the mass there lies where no proposal and no chain goes."""
    fitted = centred_sampler()._fitted
    family, source = fitted.sources[0].family, fitted.sources[0].piece.transport.source

    def spoilt(self, transport, hubs, scorer):
        point, factor, white = type(source).normal(source, transport, hubs, scorer)
        return point + 5.0 * (hubs[0] < -4), factor, white

    kind = type("Spoilt", (type(source),), {"normal": spoilt})
    piece = family.envelope.piece.through(replace(family.envelope.piece.transport, source=kind(*source)))
    with running(None, None, False, True) as run, np.errstate(all="ignore"):
        shares = lost_mass(Solver(run, fitted.base, fitted.hubs), Latent(run, piece), np.random.default_rng(0), 500)[1]
    lost = np.mean(centred_sampler().draw().draws[:, -1] < -4)
    assert lost > 0.01 and shares.sum() > lost / 2


def test_chains_through_the_conditional_map():
    result = centred_sampler("coupling").draw(4000)
    assert result.report.transport == "conditional" and result.report.evaluations_per_draw < 200
    assert_centred(result, within=0.15)


def test_if_the_hubs_have_no_mode_all_the_parameters_are_searched(monkeypatch):
    def fails(*_):
        raise jaxiid.SamplingError("No mode.")

    monkeypatch.setattr(exploring, "first_hub_mode", fails)
    monkeypatch.setattr(exploring, "SMALL", 8)
    result = jaxiid.sample(walk, np.zeros(8))
    assert not result.report.structure
    assert_walk(result)


def test_a_flat_prior_on_the_log_of_a_spread_is_improper():
    def improper(x, seen):
        return centred(x, seen) - x[-1]

    with pytest.raises(jaxiid.SamplingError, match=r"improper.*-1·x\[61\]"):
        jaxiid.fit(improper, np.zeros(62), args=(SEEN,))


def test_a_skewed_parameter_is_taken_for_a_global_one_only_if_it_stands_out():
    touching, free, influence = sparse.csr_array(np.ones((60, 60), bool)), np.ones(60, bool), np.zeros(60)
    among_many, alone = np.r_[0.3, np.full(59, 0.15)], np.r_[0.15, np.full(59, 0.001)]
    assert not len(structure._next_hubs(touching, free, influence, among_many))
    assert structure._next_hubs(touching, free, influence, alone).tolist() == [0]
