"""Densities as people write them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from laws import assert_evidence, assert_law, assert_share, normal
from scipy import stats

import jaxiid
from jaxiid.execution.course import Course


def by_while_loop(x):
    return jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] - x**2 / 6), (0, 0.0))[1]


def by_callback(x):
    return jax.pure_callback(lambda v: -abs(v), jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")


ORDINARY = {
    "a huge offset": (lambda x: normal(x) - 1e9, 0.0, stats.norm()),
    "overflow on the way": (lambda x: 5 * x - jnp.exp(x), 600.0, stats.loggamma(5)),
    "a mode on ten edges": (lambda x: jnp.where((x >= 0).all(), normal(x), -jnp.inf), np.zeros(10), stats.halfnorm()),
    "a huge negative number": (lambda x: jnp.where(x > 2, -x, -1e30), 3.0, stats.expon(2)),
    "a flat box": (lambda x: jnp.where((abs(x) < 1).all(), 0, -1e10), np.zeros(20), stats.uniform(-1, 2)),
    "a pole on the edge": (lambda x: -jnp.log(x) / 2 - x, 1.0, stats.gamma(0.5)),
    "a pole on each edge": (lambda x: -jnp.log(x * (1 - x)) / 2, 0.3, stats.beta(0.5, 0.5)),
    "steps": (lambda x: -jnp.floor(abs(x)), 0.0, None),
    "a NaN gradient": (lambda x: normal(x) + jnp.where(x > 50, jnp.sqrt(x - 50), 0), 1.0, stats.norm()),
    "a zero gradient": (lambda x: normal(jax.lax.stop_gradient(x) - 40), 0.0, stats.norm(40)),
    "a while loop": (by_while_loop, 1.0, stats.norm()),
    "a callback": (by_callback, 1.0, stats.laplace()),
}


class Staircase:
    @staticmethod
    def cdf(x):
        beyond = np.exp(-np.floor(abs(x))) * (1 - (abs(x) % 1) * (1 - np.exp(-1))) / 2
        return np.where(x < 0, beyond, 1 - beyond)


@pytest.mark.parametrize("name", ORDINARY)
def test_it_simply_works(name):
    logdensity, init, law = ORDINARY[name]
    assert_law(jaxiid.sample(logdensity, init).draws, law or Staircase)


def test_scales_far_apart():
    loc, scale = np.array([1e10, 0]), np.array([1e9, 1e-8])
    assert_law((jaxiid.sample(lambda x: normal((x - loc) / scale), np.zeros(2)).draws - loc) / scale, stats.norm())


def test_a_boundary_that_is_not_along_an_axis():
    result = jaxiid.sample(lambda x: jnp.where(x[0] < x[1], normal(x), -jnp.inf), np.array([0.0, 1.0]))
    assert_law((result.draws[:, 1] - result.draws[:, 0]) / 2**0.5, stats.halfnorm())
    assert_evidence(result.report, np.log(np.pi))


def test_mass_behind_a_wall_is_not_lost():
    result = jaxiid.sample(lambda x: jnp.where((abs(x - 0.5) < 0.5) | (abs(x - 5.5) < 0.5), 0.0, -jnp.inf), 0.5)
    assert_share(result.draws > 3, 0.5)


def test_nan_outside_the_support_is_counted_and_not_printed():
    result = jaxiid.sample(lambda p: 2 * jnp.log(p["rate"]) - p["rate"], {"rate": 1.0})
    assert_law(result.draws["rate"], stats.gamma(3))
    assert result.report.nan_count > 0 and result.report.nan_example["rate"] < 0
    assert result.report.reliable and "NaN" not in str(result.report)


@pytest.mark.parametrize(
    ("logdensity", "init", "message"),
    [
        (lambda x: jnp.where(abs(x - 0.5) < 0.05, jnp.nan, normal(x)), 0.0, "NaN in the midst.*x = 0.[45]"),
        (lambda x: jnp.where(abs(x - 0.5) < 0.05, jnp.inf, normal(x)), 0.0, r"\+inf"),
        (lambda p: normal(p["a"] + p["b"]), {"a": 0.0, "b": 0.0}, r"improper.*1·a .*1·b"),
        (lambda p: normal(p["a"]), {"a": 0.0, "unused": 0.0}, "improper.*unused"),
        (lambda x: jax.nn.log_sigmoid(x), 0.0, r"improper.*\+1·x"),
        (lambda x: -jnp.log1p(x @ x), np.zeros(3), "improper"),
        (lambda x: -5 * (x[0] - 1) ** 2 * jnp.exp(-2 * x[1]) - 9 * x[1] - jnp.exp(x[1]), np.zeros(2), "fit the data"),
        (lambda x: normal(x) - 0.9 * jnp.log(abs(x)), 1.0, "pole"),
        (lambda x: -normal(x), np.ones(2), "Check its sign"),
    ],
    ids=["NaN inside", "+inf", "ridge", "unused", "plateau", "slow decay", "exact fit", "pole", "wrong sign"],
)
def test_it_is_flagged_with_its_cause(logdensity, init, message):
    with pytest.raises((jaxiid.SamplingError, jaxiid.ReliabilityWarning), match=message):
        jaxiid.sample(logdensity, init, 500, transport="affine")


@pytest.mark.parametrize(
    ("logdensity", "init"),
    [(lambda x: normal(x).astype(np.float32) - 1e6, 0.0), (lambda x: normal((x - 1e4) / 0.01), 1e4)],
)
def test_rounding_in_float32_is_flagged_with_the_remedy(logdensity, init):
    with (
        jax.enable_x64(False),
        pytest.raises((jaxiid.SamplingError, jaxiid.ReliabilityWarning), match="jax_enable_x64"),
    ):
        jaxiid.sample(logdensity, init)


def test_a_density_that_float32_spoils_is_fitted_in_float64(tmp_path):
    def logdensity(x):
        return normal(x) - 1e6

    with jax.enable_x64(False):
        result, sampler = jaxiid.sample(logdensity, 0.0), jaxiid.fit(logdensity, 0.0)
        sampler.save(tmp_path / "fit")
        for again in (sampler, jaxiid.load(tmp_path / "fit", logdensity)):
            np.testing.assert_array_equal(again.draw().draws, result.draws)
        assert jax.numpy.zeros(1).dtype == np.float32
    assert result.draws.dtype == np.float64 and "jax_enable_x64" in result.report.notes[0]
    assert_law(result.draws, stats.norm())


def test_many_rows_are_evaluated_a_few_points_at_a_time():
    from jaxiid.latent.density import Base
    from jaxiid.models.layout import Layout
    from jaxiid.models.model import build_model

    model = build_model(lambda x, y: normal(y - x), Layout.of(0.0), (np.zeros(10**6),))
    assert Base.of(model.density, None, Course()).lanes == 1
