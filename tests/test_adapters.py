"""What a library says of its own model may be wrong or incomplete, so the adapters go by what the model does."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc
import pymc.dims
import pytest
from laws import assert_law
from scipy import optimize, stats

import jaxiid
from jaxiid.models.graph import trace


def jittered():
    numpyro.sample("seen", dist.Normal(numpyro.sample("mu", dist.Normal())), obs=jax.random.normal(numpyro.prng_key()))


def two_floors():
    numpyro.sample(
        "size", dist.MixtureGeneral(dist.Categorical(np.ones(2) / 2), [dist.Pareto(3, 2), dist.Pareto(1, 2)])
    )


@pytest.mark.parametrize(
    ("model", "cause"),
    [(jittered, "'seen' depends on .*prng_key"), (two_floors, "'size'.*support=")],
)
def test_a_density_that_numpyro_itself_gets_wrong_is_refused(model, cause):
    with pytest.raises(ValueError, match=cause):
        jaxiid.sample(jaxiid.from_numpyro(model))


def test_each_draw_has_its_own_noise_and_a_factors_rows_are_scored():
    def model():
        mu = numpyro.sample("mu", dist.Normal())
        numpyro.factor("rows", dist.Normal(mu).log_prob(np.zeros(3)))
        numpyro.deterministic("next", mu + jax.random.normal(numpyro.prng_key()))

    result = jaxiid.sample(jaxiid.from_numpyro(model), num_draws=2000)
    assert_law(result.draws["next"], stats.norm(0, 1.25**0.5))
    terms = result.to_arviz(log_likelihood=True).log_likelihood["rows"][0, :, 0]
    np.testing.assert_allclose(terms, stats.norm.logpdf(result.draws["mu"]))


def test_a_potentials_rows_are_scored_and_pairs_serve_as_labels():
    with pymc.Model(coords={"cell": [("a", 1), ("b", 2)]}) as model:
        rate = pymc.Gamma("rate", 2, 1, dims="cell")
        pymc.Exponential("failed", rate, observed=[1.0, 2.0])
        pymc.Potential("survived", -3 * rate)
    data = jaxiid.sample(jaxiid.from_pymc(model), num_draws=50).to_arviz(log_likelihood=True)
    np.testing.assert_allclose(data.log_likelihood["survived"][..., 1], -3 * data.posterior["rate"].sel(cell="b, 2"))


def test_named_dims_hide_no_atom_and_no_flat_prior():
    with pymc.Model() as model:
        pymc.dims.HalfFlat("free"), pymc.dims.Beta("chance", 2, 3)
        assert [doubt.name for doubt in jaxiid.from_pymc(model).doubts] == ["free"]
        pymc.dims.Censored("capped", pymc.dims.Exponential.dist(1), upper=2)
    with pytest.raises(ValueError, match=r"'capped'.*atom"):
        jaxiid.from_pymc(model)


def test_impossible_data_are_named():
    with pymc.Model() as model:
        pymc.Normal("height", mu := pymc.Normal("mu"), observed=1.0)
        pymc.Binomial("hits", 5, pymc.math.invlogit(mu), observed=[2, 7])
    with pytest.raises(ValueError, match="data of 'hits' are impossible"):
        jaxiid.sample(jaxiid.from_pymc(model))


def test_with_no_init_a_start_is_drawn_from_the_prior():
    def model():
        numpyro.factor("floor", jnp.where(numpyro.sample("year", dist.Normal(2000, 5)) > 1900, 0.0, -jnp.inf))

    assert_law(jaxiid.sample(jaxiid.from_numpyro(model), num_draws=1000).draws["year"], stats.norm(2000, 5))


def test_wrapping_a_pymc_model_leaves_a_fresh_process_in_float32():
    code = "import jax, jaxiid, pymc\nwith pymc.Model(): pymc.Normal('x'), jaxiid.from_pymc()\n"
    code += "print(jax.numpy.ones(1).dtype)"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=200).stdout == "float32\n"
    )


def test_a_censored_student_has_a_gradient_in_its_degrees_of_freedom():
    def censored(x):
        return jnp.log(dist.StudentT(jnp.exp(x[0]), x[1]).cdf(1.0))

    expected = optimize.approx_fprime([1.0, 0.2], lambda x: stats.t.logcdf(1, np.exp(x[0]), x[1]))
    np.testing.assert_allclose(jax.grad(trace(censored, 2, "It"))(jnp.array([1.0, 0.2])), expected, rtol=1e-5)
