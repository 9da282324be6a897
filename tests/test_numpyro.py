import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from laws import assert_evidence, assert_law, assert_share
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from scipy import stats

import jaxiid
from jaxiid.adapters.numpyro import supports

rng = np.random.default_rng(0)
X = np.c_[np.ones(40), rng.normal(size=40)]
Y = X @ [1.0, -2.0] + rng.normal(size=40)


def regression(x, y=None):
    variance = numpyro.sample("variance", dist.InverseGamma(3.0, 2.0))
    beta = numpyro.sample("beta", dist.Normal(0, 2 * jnp.sqrt(variance)), sample_shape=(2,))
    numpyro.deterministic("sigma", jnp.sqrt(variance))
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", dist.Normal(x @ beta, jnp.sqrt(variance)), obs=y)


def test_a_conjugate_regression_and_its_predictions(tmp_path):
    model = jaxiid.from_numpyro(regression, X, y=Y)
    sampler = jaxiid.fit(model, starts=[{"variance": 2.0}])
    result = sampler.draw()
    covariance = np.linalg.inv(X.T @ X + np.eye(2) / 4)
    mean = covariance @ X.T @ Y
    shape, rate = 3 + 20, 2 + (Y @ Y - Y @ X @ mean) / 2
    assert_law(result.draws["variance"], stats.invgamma(shape, scale=rate))
    assert_law((result.draws["beta"] - mean) / np.sqrt(rate / shape * np.diag(covariance)), stats.t(2 * shape))
    assert_evidence(result.report, stats.multivariate_t(np.zeros(40), 2 / 3 * (np.eye(40) + 4 * X @ X.T), 6).logpdf(Y))
    np.testing.assert_allclose(result.draws["sigma"] ** 2, result.draws["variance"])
    predicted = Predictive(regression, result.draws)(jax.random.key(0), X)["y"]
    np.testing.assert_allclose(predicted.mean(axis=0), X @ mean, atol=0.06)
    sampler.save(tmp_path / "model.jaxiid")
    np.testing.assert_array_equal(
        jaxiid.load(tmp_path / "model.jaxiid", model).draw().draws["beta"], result.draws["beta"]
    )


@pytest.mark.parametrize("centred", [False, True])
def test_a_hierarchy_against_quadrature(centred):
    """The centred form has no peak: its density grows without end as tau falls. It is given sharper data."""
    effect, error = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    error /= 4 if centred else 1

    def schools():
        mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5))
        with numpyro.plate("schools", 8):
            z = numpyro.sample("z", dist.Normal(mu, tau) if centred else dist.Normal())
            numpyro.sample("y", dist.Normal(z if centred else mu + tau * z, error), obs=effect)

    with jax.enable_x64(False):
        result = jaxiid.sample(jaxiid.from_numpyro(schools))
    logs = np.linspace(-14, 8, 2000)
    likelihood = [stats.multivariate_normal(cov=np.diag(error**2 + np.exp(2 * t)) + 25).pdf(effect) for t in logs]
    mass = likelihood * stats.halfcauchy(scale=5).pdf(np.exp(logs)) * np.exp(logs) * (logs[1] - logs[0])
    assert_law(np.interp(np.log(result.draws["tau"]), logs, (np.cumsum(mass) - mass / 2) / mass.sum()), stats.uniform())
    assert_evidence(result.report, np.log(mass.sum()))
    assert result.report.evaluations_per_draw < 10


def test_a_dirichlet():
    counts, prior = np.array([12, 30, 7, 21]), np.array([1.0, 2.0, 3.0, 1.0])

    def model():
        numpyro.sample("counts", dist.Multinomial(70, numpyro.sample("p", dist.Dirichlet(prior))), obs=counts)

    result = jaxiid.sample(jaxiid.from_numpyro(model))
    for column, alpha in zip(result.draws["p"].T, prior + counts, strict=True):
        assert_law(column, stats.beta(alpha, 77 - alpha))
    assert_evidence(result.report, stats.dirichlet_multinomial.logpmf(counts, prior, 70))


def test_a_sparse_dirichlet_keeps_the_mass_beside_its_bounds():
    counts = np.array([9, 4, 0])

    def model():
        numpyro.sample("y", dist.Multinomial(13, numpyro.sample("p", dist.Dirichlet(np.full(3, 0.1)))), obs=counts)

    result = jaxiid.sample(jaxiid.from_numpyro(model))
    assert_law(result.draws["p"][:, 2], stats.beta(0.1, 13.2))
    assert_evidence(result.report, stats.dirichlet_multinomial.logpmf(counts, [0.1] * 3, 13))


def test_a_beta_that_rounds_onto_its_bound_is_flagged():
    with (
        jax.enable_x64(False),
        pytest.warns(jaxiid.ReliabilityWarning, match="where p rounds onto its bound in float32"),
    ):
        jaxiid.sample(jaxiid.from_numpyro(lambda: numpyro.sample("p", dist.Beta(3.0, 0.2))), transport="affine")


def test_sites_inside_a_scan_have_a_value_for_each_step():
    seen = np.array([-3.0, -1, 1, 3])

    def step(previous, y):
        level = numpyro.sample("level", dist.Normal(previous, 1.0))
        numpyro.sample("rate", dist.LogNormal(0.0, 0.5))
        numpyro.sample("y", dist.Normal(level, 1.0), obs=y)
        return level, None

    model = jaxiid.from_numpyro(lambda: scan(step, 0.0, jnp.asarray(seen)))
    result = jaxiid.sample(model, {"level": seen})
    prior = np.minimum.outer(*[np.arange(1.0, 5)] * 2)
    posterior = np.linalg.inv(np.linalg.inv(prior) + np.eye(4))
    assert_law((result.draws["level"] - posterior @ seen) / np.diag(posterior) ** 0.5, stats.norm())
    assert_law(result.draws["rate"], stats.lognorm(0.5))
    assert_evidence(result.report, stats.multivariate_normal(cov=prior + np.eye(4)).logpdf(seen))


def test_a_wrapped_density_that_differs_from_numpyros_is_refused(monkeypatch):
    monkeypatch.setattr(supports, "constrain", lambda bijection, _, free: (bijection(free), 0 * free))
    with pytest.raises(ValueError, match=r"cannot represent.*lies in 'variance'\."):
        jaxiid.fit(jaxiid.from_numpyro(regression, X, y=Y))


def test_prior_draws_lead_to_a_mode_that_nothing_else_visits():
    far = np.random.default_rng(0).normal(0, 8, 12)

    def model():
        parts = dist.Normal(np.array([0 * far, far]), np.array([[1.0], [0.05]])).to_event(1)
        numpyro.sample("x", dist.MixtureSameFamily(dist.Categorical(np.array([0.8, 0.2])), parts))

    assert_share(abs(jaxiid.sample(jaxiid.from_numpyro(model)).draws["x"] - far).max(axis=1) < 1, 0.2)


def test_a_start_is_found_when_the_origin_has_no_density():
    def model():
        top = numpyro.sample("top", dist.Exponential(0.1))
        numpyro.factor("seen", jnp.where(top > 20, 0.0, -jnp.inf))

    assert_law(jaxiid.sample(jaxiid.from_numpyro(model)).draws["top"], stats.expon(20, 10))


def test_the_constant_entries_of_a_cholesky_factor_are_not_taken_for_rounding():
    result = jaxiid.sample(jaxiid.from_numpyro(lambda: numpyro.sample("root", dist.LKJCholesky(2, 5.0))))
    assert_law(result.draws["root"][:, 1, 0], stats.beta(5, 5, -1, 2))


def test_a_discrete_latent_site_is_refused():
    with pytest.raises(ValueError, match=r"'coin' is a discrete latent.*Sum it out"):
        jaxiid.from_numpyro(lambda: numpyro.sample("coin", dist.Bernoulli(0.5)))


def test_a_start_outside_its_support_is_named():
    with pytest.raises(ValueError, match="start of variance"):
        jaxiid.fit(jaxiid.from_numpyro(regression, X, y=Y), {"variance": -1.0})
