"""Models as people already write them, in JAX's default float32."""

import os
import pickle

import arviz
import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas
import pymc
import pytest
from laws import assert_evidence, assert_law, assert_share, normal
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import CircularReparam
from scipy import special, stats

import jaxiid


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def test_an_obs_mask_pandas_data_and_arviz():
    frame = pandas.DataFrame({"y": [1.0, np.nan, 2.5, 3.0, 1.5]})

    def model(frame):
        mu = numpyro.sample("mu", dist.Normal(0.0, 5.0))
        with numpyro.plate("row", 5):
            numpyro.sample(
                "y", dist.Normal(mu, 1.0), obs=frame.y.fillna(0), obs_mask=jnp.asarray(frame.y.notna().values)
            )

    result, seen = jaxiid.sample(jaxiid.from_numpyro(model, frame)), frame.y.dropna().values
    assert_law(result.draws["y"][:, 1], stats.norm(8 / 4.04, (1 + 1 / 4.04) ** 0.5))
    assert_evidence(result.report, stats.multivariate_normal(cov=np.eye(4) + 25).logpdf(seen))
    data = result.to_arviz(coords={"row": list("abcde")}, log_likelihood=True)
    assert (data.posterior["y"].sel(row="c") == 2.5).all()
    np.testing.assert_allclose(data.observed_data["y_observed"], seen)
    terms = stats.norm(result.draws["mu"][:, None]).logpdf(seen)
    np.testing.assert_allclose(data.log_likelihood["y_observed"][0], terms, rtol=1e-4)
    assert arviz.loo(data) is not None
    assert "row" in pickle.loads(pickle.dumps(result)).to_arviz().posterior.dims
    with pytest.raises(ValueError, match="2 labels for 'row'"):
        result.to_arviz(coords={"row": ["a", "b"]})


def test_numpy_observations_within_a_latent_bound():
    def model():
        top = numpyro.sample("top", dist.Pareto(2.0, 3.0))
        numpyro.sample("y", dist.Uniform(0, top), obs=np.array([0.5, 1.5, 1.0]))

    assert_law(jaxiid.sample(jaxiid.from_numpyro(model)).draws["top"], stats.pareto(6, scale=2))


@pytest.mark.parametrize("reparametrised", [True, False])
def test_angles_around_the_cut_have_one_mode(reparametrised):
    def model():
        numpyro.sample("turn", dist.VonMises(jnp.array([3.1, -3.0]), 4.0))

    config = {"turn": CircularReparam()} if reparametrised else {}
    result = jaxiid.sample(jaxiid.from_numpyro(numpyro.handlers.reparam(model, config)))
    assert_law((result.draws["turn"] - [3.1, -3.0] + np.pi) % (2 * np.pi) - np.pi, stats.vonmises(4.0))
    assert_evidence(result.report, 0.0)
    assert len(result.report.modes) == 1 and abs(result.draws["turn"]).max() <= np.float32(np.pi)


def test_discrete_sites_are_drawn_jointly_given_each_draw():
    def model():
        mu = numpyro.sample("mu", dist.Normal())
        first = numpyro.sample("first", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
        second = numpyro.sample("second", dist.Bernoulli(0.1 + 0.8 * first), infer={"enumerate": "parallel"})
        numpyro.deterministic("total", first + second)
        numpyro.sample("y", dist.Normal(mu + second, 1.0), obs=1.5)

    draws = (result := jaxiid.sample(jaxiid.from_numpyro(model))).draws
    joint = np.array([[0.63, 0.07], [0.03, 0.27]]) * stats.norm([0, 1], 2**0.5).pdf(1.5)
    for (first, second), chance in np.ndenumerate(joint / joint.sum()):
        assert_share((draws["first"] == first) & (draws["second"] == second), chance)
    assert_law(draws["mu"] - (1.5 - draws["second"]) / 2, stats.norm(0, 0.5**0.5))
    assert_evidence(result.report, np.log(joint.sum()))
    np.testing.assert_array_equal(draws["total"], draws["first"] + draws["second"])


def test_a_hidden_markov_chain():
    moves, seen = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([0.2, 1.0, 0.6, 0.4])

    def step(state, y):
        state = numpyro.sample("state", dist.Categorical(jnp.asarray(moves)[state]), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(state, 0.5), obs=y)
        return state, None

    def model():
        numpyro.sample("other", dist.Normal())
        scan(step, 0, jnp.asarray(seen))

    paths = np.array(list(np.ndindex(2, 2, 2, 2)))
    chances = (moves[np.c_[0 * paths[:, :1], paths[:, :-1]], paths] * stats.norm(paths, 0.5).pdf(seen)).prod(axis=1)
    drawn = jaxiid.sample(jaxiid.from_numpyro(model)).draws["state"]
    for path in chances.argsort()[-4:]:
        assert_share((drawn == paths[path]).all(axis=1), chances[path] / chances.sum())


def test_a_change_point_and_labels_in_a_plate():
    def model():
        numpyro.sample("other", dist.Normal())
        with numpyro.plate("row", 2):
            label = numpyro.sample("label", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
        day = numpyro.sample("day", dist.DiscreteUniform(0, 1), infer={"enumerate": "parallel"})
        with numpyro.plate("row", 2):
            numpyro.sample("y", dist.Normal(label - day, 0.15), obs=np.zeros(2))

    draws = jaxiid.sample(jaxiid.from_numpyro(model)).draws
    assert_share(draws["day"] == 1, 0.5)
    assert (draws["label"] == draws["day"][:, None]).all()


def test_a_site_that_cannot_be_enumerated_is_refused():
    with pytest.raises(ValueError, match="'count' is a discrete latent"):
        jaxiid.from_numpyro(lambda: numpyro.sample("count", dist.Poisson(numpyro.sample("rate", dist.Exponential()))))
    with pytest.raises(ValueError, match=r"'day'.*do not start at 0"):
        jaxiid.from_numpyro(lambda: numpyro.sample("day", dist.DiscreteUniform(1, 5)))


def test_overflow_far_outside_the_mass_is_no_fault():
    assert_law(jaxiid.sample(lambda x: jnp.where(x > 7, jnp.inf, normal(x)), 0.0).draws, stats.norm())


def checked(x, limit):
    return normal(equinox.error_if(x, x > limit, "out of range"))


def test_an_error_counts_as_nan_and_is_flagged_only_beside_the_mass():
    result = jaxiid.sample(checked, 0.0, args=(7.0,), tolerance=0.01)
    assert_law(result.draws, stats.norm())
    assert result.report.nan_count > 0
    with pytest.warns(jaxiid.ReliabilityWarning, match="raises an error beside the mass"):
        jaxiid.sample(checked, 0.0, args=(1.5,), tolerance=0.01, transport="affine")
    with pytest.raises(equinox.EquinoxRuntimeError, match="out of range"):
        jaxiid.sample(checked, 0.0, args=(-1.0,))


def test_a_solver_that_runs_out_of_steps():
    def logdensity(log_rate):
        term, control = diffrax.ODETerm(lambda t, y, _: -jnp.exp(log_rate) * y), diffrax.PIDController(1e-6, 1e-6)
        end = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, stepsize_controller=control, max_steps=16).ys[
            0
        ]
        return normal(log_rate / 0.2) + 1e-6 * end

    result = jaxiid.sample(logdensity, 0.0, 3000, tolerance=0.01)
    assert_law(result.draws, stats.norm(0, 0.2))
    assert result.report.nan_count > 0


class Line(equinox.Module):
    slope: jax.Array
    link: callable
    power: int


def test_a_module_with_leaves_that_are_no_parameters():
    result = jaxiid.sample(lambda m: normal(m.link(m.slope) ** m.power - 2), Line(jnp.zeros(2), jnp.negative, 1))
    assert isinstance(result.draws, Line) and result.draws.link is jnp.negative and result.draws.power == 1
    assert_law(result.draws.slope, stats.norm(-2))
    assert list(result.summary()) == ["slope[0]", "slope[1]"]


@pytest.mark.parametrize(("vectorized", "with_gradient"), [(False, True), (True, False)])
def test_a_numpy_density(vectorized, with_gradient):
    def logdensity(p, counts):
        return special.xlogy(counts.sum(), p["rate"]) - len(counts) * p["rate"]

    def gradient(p, counts):
        return {"rate": counts.sum() / p["rate"] - len(counts)}

    model = jaxiid.from_numpy(logdensity, gradient if with_gradient else None, vectorized)
    result = jaxiid.sample(model, {"rate": 1.0}, args=(np.array([3, 5]),), constraints=jaxiid.constraints.positive)
    assert_law(result.draws["rate"], stats.gamma(9, scale=0.5))
    assert_evidence(result.report, special.gammaln(9) - 9 * np.log(2))
    assert vectorized or sum(cost.evaluations for cost in result.report.stages.values()) < 100_000


def test_a_numpy_densitys_faults_reach_the_user():
    with pytest.raises(ZeroDivisionError):
        jaxiid.sample(jaxiid.from_numpy(lambda x: 1 / 0), 0.0)
    with pytest.raises(ValueError, match="one real scalar"):
        jaxiid.sample(jaxiid.from_numpy(lambda x: -(x**2)), np.zeros(2))
    with pytest.raises(TypeError, match="from_numpy"):
        jaxiid.sample(lambda x: stats.norm.logpdf(x), 0.0)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_pymc_model_with_dims_a_simplex_an_angle_and_missing_data():
    counts, flags = np.array([12, 30, 7]), os.environ.get("XLA_FLAGS")
    with pymc.Model(coords={"kind": ["a", "b", "c"]}) as model:
        shares = pymc.Dirichlet("shares", np.ones(3), dims="kind")
        pymc.Multinomial("counts", 49, shares, observed=counts, dims="kind")
        pymc.Deterministic("odds", shares[0] / shares[1])
        pymc.VonMises("turn", 3.1, 6.0)
        pymc.Normal("y", 1.0, 2.0, observed=np.array([0.5, np.nan]))
    result = jaxiid.sample(jaxiid.from_pymc(model), {"shares": np.array([0.3, 0.5, 0.2])})
    data = result.to_arviz(log_likelihood=True)
    assert_law(data.posterior["shares"].sel(kind="b").values[0], stats.beta(31, 21))
    assert_law(result.draws["odds"], stats.betaprime(13, 31))
    assert_law(result.draws["y"][:, 1], stats.norm(1, 2))
    assert_evidence(
        result.report, stats.dirichlet_multinomial.logpmf(counts, np.ones(3), 49) + stats.norm(1, 2).logpdf(0.5)
    )
    np.testing.assert_allclose(
        data.log_likelihood["counts"][0, :5],
        stats.multinomial(49, result.draws["shares"][:5]).logpmf(counts),
        rtol=1e-5,
    )
    assert os.environ.get("XLA_FLAGS") == flags and not jax.config.jax_enable_x64


def test_a_discrete_pymc_variable_is_refused():
    with pymc.Model(), pytest.raises(ValueError, match="'coin' is discrete"):
        pymc.Bernoulli("coin", pymc.Beta("chance", 1, 1))
        jaxiid.from_pymc()
