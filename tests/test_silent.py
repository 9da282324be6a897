"""Programs that could give wrong draws with no warning. Each must be right, or flagged with its true cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from laws import LEVEL, assert_evidence, assert_law, assert_share, banana, normal
from scipy import stats

import jaxiid
from jaxiid import constraints
from jaxiid.execution.course import Course
from jaxiid.execution.runner import running
from jaxiid.fitting import revision
from jaxiid.latent import Base, Piece
from jaxiid.models.graph import trace
from jaxiid.rounds import Latent
from jaxiid.search.outside import uncovered_at

FLAGGED = (jaxiid.SamplingError, jaxiid.ReliabilityWarning)


def spike_and_slab(x, share, whiten):
    slab = norm.logpdf(whiten @ x).sum() + jnp.linalg.slogdet(whiten)[1]
    return jnp.logaddexp(jnp.log1p(-share) + norm.logpdf(x).sum(), jnp.log(share) + slab)


SCATTERED = np.where(np.arange(16) % 2, 1 / 30, 1.0)
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(16, 16))).Q


@pytest.mark.parametrize(("share", "turn"), [(0.5, np.eye(16)), (0.03, TURN)], ids=["along the axes", "turned"])
def test_a_slab_that_no_climb_reaches(share, turn):
    result = jaxiid.sample(spike_and_slab, np.zeros(16), args=(share, SCATTERED[:, None] * turn))
    assert_share(np.linalg.norm(result.draws, axis=1) > 9, share)
    assert_evidence(result.report, 0.0)


def test_a_light_slab_that_chains_do_not_enter():
    """Nearly all that a wide normal weighs is the peak's own mass, which chains do reach."""
    with jax.enable_x64(True):
        result = jaxiid.sample(spike_and_slab, np.zeros(3), 4000, args=(0.02, np.eye(3) / 10), method="coupling")
    assert_share(np.linalg.norm(result.draws, axis=1) > 6, 0.02 * stats.chi(3).sf(0.6))


def test_a_slab_that_cannot_become_a_mode_is_counted_and_named(monkeypatch):
    monkeypatch.setattr(revision, "MAX_RESTARTS", 0)
    with pytest.warns(
        jaxiid.ReliabilityWarning, match=r"outside the draws, in another mode or a tail of x\[\d*[13579]\]"
    ):
        result = jaxiid.sample(spike_and_slab, np.zeros(16), 500, args=(0.5, np.diag(SCATTERED)), transport="affine")
    assert result.report.tv_error > 0.3


@pytest.mark.parametrize(
    ("logdensity", "options"),
    [
        (lambda p: -0.9 * jnp.log1p(-p), {"constraints": constraints.interval(0, 1)}),
        (lambda p: -0.9 * jnp.log(p - 0.25) - p, {"constraints": constraints.greater_than(0.25)}),
        (lambda p: -0.995 * jnp.log(p) - p, {"constraints": constraints.positive}),
        (lambda p: jnp.where(p > 0, -0.9 * jnp.log(1 - p), -jnp.inf), {}),
    ],
    ids=["interval", "shifted", "positive", "a wall"],
)
def test_mass_that_rounds_onto_a_bound_is_counted_and_named(logdensity, options):
    """Each loses about 2.5% of its mass."""
    with pytest.warns(jaxiid.ReliabilityWarning, match="where share rounds onto its bound in float64"):
        result = jaxiid.sample(lambda p: logdensity(p["share"]), {"share": 0.5}, transport="affine", **options)
    assert result.report.tv_error > 0.02


def with_jvp(c):
    f = jax.custom_jvp(jnp.sin)
    f.defjvp(lambda x, dx: (f(x[0]), c * dx[0]))
    return f


def with_vjp(c):
    f = jax.custom_vjp(jnp.sin)
    f.defvjp(lambda x: (f(x), None), lambda _, g: (c * g,))
    return f


@pytest.mark.parametrize("make", [with_jvp, with_vjp, lambda c: jax.jit(with_jvp(c))])
def test_a_program_is_reused_only_if_its_derivative_rules_agree(make):
    first, same, other = (trace(make(np.array([c])), 1, "It").graph for c in (1.0, 1.0, 2.0))
    assert first == same and first != other


def test_data_in_a_transports_derivative_rule():
    def bend(c):
        f = jax.custom_jvp(lambda z: z + c * jnp.tanh(z))
        f.defjvp(lambda z, dz: (f(z[0]), (1 + c / jnp.cosh(z[0]) ** 2) * dz[0]))
        return f

    for c in (0.1, 1.0):
        assert_law(jaxiid.sample(normal, np.zeros(1), 30_000, transport=bend(np.array([c]))).draws, stats.norm())


def staircase(b):
    return normal((np.float32(1e5 + 0.25) - (b + np.float32(1e5))) / 0.01)


@pytest.mark.parametrize(
    ("logdensity", "transport"),
    [(staircase, jaxiid.Affine(0.25, 0.01)), (lambda b: staircase(jax.lax.add(b, np.float32(0))), "affine")],
    ids=["traced in float64", "float32 alone"],
)
def test_a_staircase_made_by_rounding_is_flagged(logdensity, transport):
    with jax.enable_x64(False), pytest.raises(FLAGGED, match="Rounding in float32"):
        jaxiid.sample(logdensity, 0.25, transport=transport)


def test_a_staircase_is_smoothed_by_float64_where_that_is_possible():
    with jax.enable_x64(False):
        assert_law(jaxiid.sample(staircase, 0.25).draws, stats.norm(0.25, 0.01))


def test_matrix_products_are_traced_at_the_highest_precision():
    sampler = jaxiid.fit(lambda x: normal(np.eye(2) @ x), np.zeros(2))
    assert "HIGHEST" in str(sampler._fitted.model.density.graph.jaxpr)


@pytest.mark.parametrize(
    "fit",
    [
        lambda y: jaxiid.fit(lambda m, y: normal(m - y), 0.0, args=(np.array([y]),)),
        lambda y: jaxiid.fit(lambda m: normal(m - y), 0.0),
        lambda y: jaxiid.fit(jaxiid.from_numpy(lambda m: -((m - y) ** 2) / 2, lambda m: y - m, True), 0.0),
    ],
    ids=["args", "a literal", "a callback"],
)
def test_different_problems_get_unrelated_draws_from_one_seed(fit):
    first, again, second = (fit(y).draw().draws for y in (1.0, 1.0, 1.001))
    np.testing.assert_array_equal(first, again)
    assert stats.pearsonr(first, second).pvalue > LEVEL
    assert_law(second - first, stats.norm(0.001, 2**0.5))


def test_a_careful_users_settings_do_not_stop_a_correct_model():
    with jax.debug_nans(True), jax.debug_infs(True), jax.numpy_rank_promotion("raise"):
        sampler = jaxiid.fit(banana, np.zeros(2), transport="flow")
        assert sampler.report.reliable
        assert_law(sampler.draw().draws[:, 0], stats.norm())
        assert jax.config.jax_debug_nans


def test_mass_that_a_map_cannot_reach_is_not_taken_for_covered():
    """Under this one, 100 lies so far out that its latent point is cut off, and no density stands there."""
    with running(None, None, False, True) as run:
        latent = Latent(run, Piece(Base.of(trace(normal, 1, "It"), None, Course()), jaxiid.Radial(1.0, "heavier")))
        shares = uncovered_at(latent, lambda z, *_: np.zeros(len(z)), np.array([[1.0], [100.0]]), np.ones(2))
    assert shares.tolist() == [0, 1]
