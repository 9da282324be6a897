"""Far from the mass, rounding must not pass for a peak."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from laws import assert_law
from scipy import special, stats

import jaxiid
from jaxiid.execution.runner import running
from jaxiid.fitting.terrain import single
from jaxiid.latent import Base
from jaxiid.latent.belief import Home, noisy
from jaxiid.maps import Affine
from jaxiid.models.graph import trace

COUNTS = np.random.default_rng(0).poisson(5, 100).astype(float)


def counts(log_shape, xp=np, gammaln=special.gammaln):
    """A negative binomial, with a prior so wide that its shape can overflow the digits."""
    shape = xp.exp(log_shape)
    terms = gammaln(COUNTS + shape) - gammaln(shape) - shape * xp.log1p(5 / shape) - COUNTS * xp.log(shape + 5)
    return terms.sum(axis=-1) - xp.sum((log_shape - 1) ** 2, axis=-1) / 8


def test_noise_is_unmasked_and_a_true_far_peak_is_not():
    home, x = Home.around(np.zeros((1, 1)), 5.0, -1e4), np.linspace(38, 42, 50)[:, None]
    x = x[home.doubts(x, counts(x))]
    assert len(noisy(x, counts(x), counts)) >= 0.9 * len(x) > 0

    def narrow(x):
        return -(((x[:, 0] - 40) / 0.05) ** 2)

    assert not len(noisy(x, narrow(x), narrow))


def test_a_free_shape():
    result, grid = jaxiid.sample(lambda x: counts(x, jnp, gammaln), np.zeros(1)), np.linspace(-3, 16, 4000)
    mass = special.softmax(counts(grid[:, None]))
    assert_law(np.interp(result.draws[:, 0], grid, np.cumsum(mass) - mass / 2), stats.uniform())
    assert result.report.evaluations_per_draw < 5


def beta_binomial(x):
    half, hits = jnp.exp(x[0]), np.minimum(COUNTS, 10)
    terms = gammaln(hits + half) + gammaln(10 - hits + half) - gammaln(10 + 2 * half)
    return jnp.sum(terms + gammaln(2 * half) - 2 * gammaln(half))


def student(x):
    half = jnp.exp(x[0]) / 2
    constant = gammaln(half + 0.5) - gammaln(half) - x[0] / 2
    return jnp.sum(constant - (half + 0.5) * jnp.log1p((COUNTS - 5) ** 2 / (2 * half)))


@pytest.mark.parametrize("density", [beta_binomial, student])
def test_rounding_that_no_neighbour_shows_is_computed(density):
    def phantoms(density):
        return list(noisy(x, np.array([density(row) for row in x]), None, trace(density, 1, "It")))

    x = np.array([[5.0], [60.0], [200.0], [8.0]])
    assert phantoms(density) == [1, 2] and not phantoms(lambda x: -jnp.log1p(((x[0] - 60) / 0.01) ** 2))


def robust(x):
    """Where rounding sinks the Student's part, the other hides it, and the slopes with it."""
    return jnp.logaddexp(student(x), -400.0)


def truncated(x):
    shape = jnp.exp(x[0])
    return -100 * jnp.log1p(-jax.scipy.special.betainc(shape, 1.0, shape / (shape + 3)))


@pytest.mark.parametrize("density", [robust, truncated])
def test_a_value_that_another_rounding_does_not_repeat_is_noise(density):
    x, traced = np.linspace(33.5, 36, 200)[:, None], trace(density, 1, "It")
    luckiest = np.nanmax(jax.vmap(density)(x))
    assert luckiest > density(np.array([15.0])) + 20
    assert all(len(noisy(row[None], np.array([luckiest]), None, traced)) for row in x)


@pytest.mark.parametrize("density", [beta_binomial, student])
def test_a_wide_normal_does_not_stretch_trust_over_rounding(density):
    def logdensity(x):
        return density(x[:1]) - jnp.logaddexp(x[0], -x[0]) - jnp.log1p(x[1] ** 2)

    with running(None, None, False, True) as run, np.errstate(all="ignore"):
        base = Base.of(trace(logdensity, 2, "It"), None, run.course)
        home = single(base, Affine(np.zeros(2), np.full(2, 8.0)), 1e-3).at_home(run, np.random.default_rng(0)).base.home
    assert home.upper[0] < 25 and home.upper[1] >= 80
