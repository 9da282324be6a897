"""The model that is sampled is the one that the user wrote, or the call says why not."""

import copy
import pickle

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc
import pytest
import sweep_distributions
from laws import assert_law, normal
from scipy import stats

import jaxiid
from jaxiid.adapters.pymc.translation import to_jax

CODES, SEEN = np.repeat([1, 2, 3], 4), np.arange(12.0)
PYMC = tuple(map(int, pymc.__version__.split(".")[:2]))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("library", "name", "as_prior", "expected"),
    [
        ("pymc", "Exponential", False, "agrees"),
        ("pymc", "TruncatedNormal", False, "agrees"),
        ("pymc", "Censored", False, "agrees"),
        ("pymc", "Dirichlet", True, "agrees; vouched"),
        ("pymc", "LKJCorr", True, "agrees; vouched" if PYMC >= (6, 5) else "agrees; not vouched"),
        ("pymc", "HurdleGamma", True, "refused"),
        ("numpyro", "Beta", False, "agrees"),
        ("numpyro", "VonMises", True, "agrees; vouched"),
        ("numpyro", "ImproperUniform", True, "agrees; not vouched"),
        ("numpyro", "LeftCensoredDistribution", True, "refused"),
    ],
)
def test_a_sample_of_the_sweep(library, name, as_prior, expected):
    assert sweep_distributions.outcome(library, name, as_prior).startswith(expected)


def test_the_sweep_catches_an_evidence_that_is_wrongly_vouched_for(monkeypatch):
    monkeypatch.setattr("jaxiid.adapters.pymc.wrap.doubts_in", lambda *_: [])
    assert "FAULT: it is vouched for" in sweep_distributions.outcome("pymc", "HalfFlat", True)


def negative_rate():
    with pymc.Model() as model:
        pymc.Poisson("none", pymc.Normal("rate", 1, 1, initval=2.0), observed=[0, 0])
    return model


def test_pymcs_parameter_checks_hold():
    assert_law(jaxiid.sample(jaxiid.from_pymc(negative_rate())).draws["rate"], stats.truncnorm(1, np.inf, -1))


def test_the_audit_names_a_variable_whose_check_was_lost(monkeypatch):
    monkeypatch.setattr("jaxiid.adapters.pymc.wrap.to_jax", lambda inputs, outputs, _: to_jax(inputs, outputs, False))
    with pytest.warns(jaxiid.ReliabilityWarning, match=r"difference lies in 'none'\."):
        jaxiid.sample(jaxiid.from_pymc(negative_rate()))


def test_scalar_pymc_data_keep_their_shape_for_arviz():
    with pymc.Model() as model:
        pymc.Normal("y", pymc.Normal("mean"), pymc.Data("noise", 0.5), observed=[1.0])
    assert jaxiid.sample(jaxiid.from_pymc(model), num_draws=10).to_arviz().constant_data["noise"].shape == ()


def test_pymc_data_reach_arviz_and_are_read_when_the_fit_begins():
    with pymc.Model() as model:
        pymc.Normal("y", pymc.Normal("mu", pymc.Data("guess", 0.0), 1), 1, observed=pymc.Data("seen", [0.0]))
    wrapped = jaxiid.from_pymc(model)
    pymc.set_data({"guess": 3.0, "seen": [6.0, 6.0]}, model)
    sampler = jaxiid.fit(wrapped)
    pymc.set_data({"guess": -9.0}, model)
    assert_law((result := sampler.draw()).draws["mu"], stats.norm(5, 3**-0.5))
    assert result.to_arviz().constant_data["guess"] == 3


def grouped_in_pymc():
    with pymc.Model() as model:
        pymc.Normal("y", pymc.Normal("mu", shape=3)[pymc.Data("codes", CODES)], observed=SEEN)
    return [jaxiid.from_pymc(model)]


def grouped_in_numpyro(derived=False):
    def model():
        mu = numpyro.sample("mu", dist.Normal().expand([3]))
        numpyro.deterministic("own", mu[CODES]) if derived else numpyro.sample("y", dist.Normal(mu[CODES]), obs=SEEN)

    return [jaxiid.from_numpyro(model)]


def in_a_scan(mu):
    return normal(mu) + jax.lax.scan(lambda total, code: (total + mu[code], None), 0.0, CODES)[0]


@pytest.mark.parametrize(
    "call",
    [
        grouped_in_pymc,
        grouped_in_numpyro,
        lambda: grouped_in_numpyro(derived=True),
        lambda: [lambda mu: normal(mu) + normal(mu[CODES] - SEEN), np.zeros(3)],
        lambda: [in_a_scan, np.zeros(3)],
    ],
    ids=["pymc", "numpyro", "derived", "plain", "scan"],
)
def test_codes_that_count_from_one_are_refused(call):
    with pytest.raises(ValueError, match=r"index.*count from 0"):
        jaxiid.fit(*call())


def test_indices_that_are_meant_pass_and_a_dropped_write_gets_a_note():
    def meant(mu):
        masked = jnp.where(CODES < 3, mu[CODES], 0.0) + (CODES < 3) * mu[CODES]
        return normal(mu) + normal(masked + mu[-CODES] + jnp.take(mu, CODES, mode="clip"))

    assert not jaxiid.fit(meant, np.zeros(3)).report.notes
    report = jaxiid.fit(lambda x: normal(x) + normal(jnp.zeros(3).at[CODES[::4]].add(x)), np.zeros(3)).report
    assert report.reliable and "drops that write" in report.notes[0]


def test_numpyros_validation_is_not_bypassed():
    def chances():
        shares = numpyro.sample("shares", dist.Beta(2.0, 2.0).expand([3]).to_event())
        numpyro.sample("y", dist.Categorical(probs=shares), obs=CODES - 1)

    def rate():
        numpyro.sample("y", dist.Poisson(numpyro.sample("rate", dist.Normal(1.0, 1.0)) + 1), obs=0)

    with pytest.raises(ValueError, match="'y' has an invalid parameter: probs"):
        jaxiid.fit(jaxiid.from_numpyro(chances))
    with pytest.warns(jaxiid.ReliabilityWarning, match="'y' has an invalid parameter: rate"):
        jaxiid.sample(jaxiid.from_numpyro(rate))


def test_a_masked_prior_has_no_evidence():
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("level", dist.Normal().mask(False))), obs=1.0)

    sampler = jaxiid.fit(jaxiid.from_numpyro(model))
    assert "not a marginal likelihood" in sampler.report.notes[0]
    with pytest.raises(ValueError, match="'level' has an improper"):
        jaxiid.across_models({"masked": sampler})


@pytest.mark.parametrize(
    "term",
    [
        lambda rates: -jnp.max(jnp.sqrt(rates)),
        lambda rates: jnp.mean(jnp.maximum(jnp.log(rates), -20) - jnp.log1p(rates**2)),
    ],
    ids=["reduced", "elementwise"],
)
def test_no_draw_lands_where_a_maximum_holds_nan(term):
    places = np.linspace(0, 1, 600)
    draws = jaxiid.sample(lambda x: normal(x - np.array([0, 2])) + term(x[0] + x[1] * places), np.ones(2)).draws
    assert draws[:, 0].min() > 0 and draws.sum(axis=1).min() > 0


def test_copies_pickles_and_scoped_names(tmp_path):
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal())), obs=SEEN)

    result = jaxiid.sample(jaxiid.from_numpyro(numpyro.handlers.scope(model, "north")), num_draws=50)
    copy.deepcopy(result).to_arviz(log_likelihood=True).to_netcdf(tmp_path / "draws.nc")
    terms = arviz.from_netcdf(tmp_path / "draws.nc").log_likelihood["north.y"][0]
    np.testing.assert_allclose(terms, stats.norm(result.draws["north/mu"][:, None]).logpdf(SEEN))
    pickled = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(pickled.to_arviz().observed_data["north.y"], SEEN)
    with pytest.raises(ValueError, match="was pickled"):
        pickled.to_arviz(log_likelihood=True)
