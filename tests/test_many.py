"""Many data sets in one call. Most share two parameters, so that the rounds are compiled once."""

import itertools
import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pymc
import pytest
from laws import LEVEL, assert_law, assert_share
from scipy import special, stats

import jaxiid
from jaxiid.endings.coupling import source
from jaxiid.endings.shells import tally
from jaxiid.fitting import short
from jaxiid.many import call
from jaxiid.rounds import propose
from jaxiid.search.outside import Lead
from jaxiid.search.peaks import PeakSearch
from jaxiid.transports.led.map import Led

SHAPES = np.random.default_rng(0).uniform(1, 8, (24, 2))
DATASETS, INIT = [(shape,) for shape in SHAPES], np.zeros(2)
COUNTS = [np.random.default_rng(n).poisson([3.0, 6.0], (rows, 2)) for n, rows in enumerate([4, 4, 7, 4])]


def log_gammas(x, shape):
    return jnp.sum(shape * x - jnp.exp(x))


def assert_log_gammas(draws, shapes):
    assert_law(special.gammainc(shapes[:, None], np.exp(draws)).reshape(-1, 2), stats.uniform())


@pytest.fixture(scope="module")
def results():
    return jaxiid.sample_many(log_gammas, DATASETS, INIT)


@pytest.fixture
def no_loop(monkeypatch):
    monkeypatch.setattr(call, "by_loop", lambda *_: pytest.fail("a data set left its batch"))


def test_each_data_set_has_its_own_law_and_evidence(results):
    assert results.draws.shape == (24, 1000, 2) and results.reliable.all() and (results.tv_error <= 1e-3).all()
    assert_log_gammas(results.draws, SHAPES)
    scores = (results.log_evidence - special.gammaln(SHAPES).sum(axis=1)) / results.log_evidence_se
    assert stats.chi2(24).sf((scores**2).sum()) > LEVEL
    np.testing.assert_allclose(results[5].log_density, jax.vmap(log_gammas, (0, None))(results.draws[5], SHAPES[5]))


def test_a_batch_that_rejects_nothing_fails_that_check(monkeypatch):
    monkeypatch.setattr(
        tally, "tallied", lambda block, *rest: propose.tallied(block._replace(uniform=0 * block.uniform), *rest)
    )
    with pytest.raises(AssertionError, match="wrong"):
        assert_log_gammas(jaxiid.sample_many(log_gammas, DATASETS, INIT).draws, SHAPES)


@pytest.fixture
def by_chains(monkeypatch):
    monkeypatch.setattr(short, "MOST_COST", 0)


def test_chains_in_a_batch_have_the_law_and_the_evidence(by_chains, no_loop):
    found = jaxiid.sample_many(log_gammas, DATASETS, INIT)
    assert found.reliable.all() and {result.report.method for result in found} == {"coupling"}
    assert_log_gammas(found.draws, SHAPES)
    scores = (found.log_evidence - special.gammaln(SHAPES).sum(axis=1)) / found.log_evidence_se
    assert stats.chi2(24).sf((scores**2).sum()) > LEVEL and (found.log_evidence_se < 0.03).all()
    np.testing.assert_array_equal(jaxiid.sample_many(log_gammas, DATASETS[:1], INIT).draws[0], found.draws[0])


def test_chains_that_stay_at_their_starts_fail_that_check(by_chains, monkeypatch):
    def unmoved(self, *given, draws=source.Coupled.draws):
        for made, _ in draws(replace(self, meetings=replace(self.meetings, length=0)), *given):
            yield made, self

    monkeypatch.setattr(source.Coupled, "draws", unmoved)
    with pytest.raises(AssertionError, match="wrong"):
        assert_log_gammas(jaxiid.sample_many(log_gammas, DATASETS[:6], INIT, 8000, tolerance=0.01).draws, SHAPES[:6])


def test_draws_ignore_the_other_data_sets_and_compile_nothing_for_them(results, compilations, no_loop):
    others = jaxiid.sample_many(log_gammas, [DATASETS[7], DATASETS[1], DATASETS[7]], INIT)
    np.testing.assert_array_equal(others.draws[1], results.draws[1])
    assert stats.pearsonr(others.draws[0, :, 0], others.draws[2, :, 0]).pvalue > LEVEL
    assert len(compilations) <= 1  # which fills a data set into the model


@pytest.mark.parametrize("tolerance", [0.02, 0.3])
def test_a_loose_tolerance_stays_in_the_batches(tolerance, no_loop):
    assert jaxiid.sample_many(log_gammas, DATASETS, INIT, 100, tolerance=tolerance).reliable.all()


def test_a_density_may_hold_a_random_key(no_loop):
    key = jax.random.key(0)
    found = jaxiid.sample_many(
        lambda x, a: log_gammas(x, a) + jax.random.normal(key), DATASETS[:3], INIT, tolerance=0.02
    )
    assert_log_gammas(found.draws, SHAPES[:3])


def test_a_bad_data_set_is_marked_and_costs_the_others_nothing(results):
    def picked(x, shape, index):
        return log_gammas(x, shape) + 1e-3 * jnp.sin(x[index])

    datasets = [(SHAPES[0], 0), (np.array([np.nan, 1]), 0), (np.array([0.0, 1]), 0), (SHAPES[3], 5), (SHAPES[4], 1)]
    with pytest.warns(jaxiid.ReliabilityWarning, match="5 data sets.*2 reliable") as seen:
        found = jaxiid.sample_many(picked, datasets, INIT)
    assert len(seen) == 1 and found.reliable.tolist() == [True, False, False, False, True]
    for number, cause in {1: "nan", 2: "improper", 3: "index"}.items():
        assert cause in found[number].report.problems[0].lower()
    assert np.isnan(found.draws[1:3]).all()
    assert pickle.loads(pickle.dumps(found)).reliable.tolist() == found.reliable.tolist()


@pytest.mark.parametrize(
    ("datasets", "error", "message"),
    [
        ([(SHAPES[0],), (np.ones(3),)], TypeError, "Data set 1.*shapes"),
        ([(SHAPES[0],), (np.ones((2, 1)),)], ValueError, r"Data set 1.*\(2, 1\)"),
        ([SHAPES[0]], TypeError, "Data set 0.*tuple"),
        ([], ValueError, "empty"),
    ],
)
def test_a_wrong_shape_raises_with_its_position(datasets, error, message):
    with pytest.raises(error, match=message):
        jaxiid.sample_many(log_gammas, datasets, INIT)


def two(x, far):
    return jnp.logaddexp(np.log(0.8) - x @ x / 2, np.log(0.8) - 2 * ((x - far) ** 2).sum())


@pytest.mark.parametrize("most_cost", [short.MOST_COST, 0], ids=["shells", "chains"])
def test_a_second_mode_is_not_lost(most_cost, monkeypatch):
    monkeypatch.setattr(short, "MOST_COST", most_cost)
    found = jaxiid.sample_many(two, [(np.array([9.0, 0]),), (np.array([12.0, -14]),)], INIT, tolerance=0.01)
    assert_share(found.draws[..., 0].ravel() > 5, 0.2)


def test_a_mode_at_which_the_other_parameters_must_shift_is_not_left_to_luck(monkeypatch):
    """A daughter's two rates of decay may trade places if the amount changes too. Random starts mostly find that."""
    days, rng, seen = np.geomspace(0.2, 20, 12), np.random.default_rng(5), []

    def log_activity(x):
        born, lost = jnp.exp(x[:2])
        return x[2] + jnp.log(born * (jnp.exp(-born * days) - jnp.exp(-lost * days)) / (lost - born))

    def decay(x, y):
        fit = jax.scipy.stats.norm.logpdf(y, log_activity(x), jnp.exp(x[3]))
        return fit.sum() - x[:3] @ x[:3] / 18 - (x[3] + 2) ** 2

    monkeypatch.setattr(PeakSearch, "_spread", lambda search, origin, count: origin[None])
    monkeypatch.setattr(short, "_far_tops", lambda plain, rng, peak: peak.loc[None])
    monkeypatch.setattr(call, "by_loop", lambda *given: seen.append(given[-1]) or "left out")
    datasets = [(rng.normal(log_activity(rng.normal([0.5, -2.3, 1], 0.3)), 0.1),) for _ in range(60)]
    with pytest.warns(jaxiid.ReliabilityWarning):
        jaxiid.sample_many(decay, datasets, np.array([0.5, -2, 1, -2]), tolerance=0.01)
    assert [sorted(place[0] < place[1] for place in places) for places in seen] == [[False, True]] * 60


def test_mass_that_one_try_saw_is_not_forgotten(monkeypatch):
    """Only the first search sees the far mode. The later ones must set out from it, or the loop must."""
    far, search, calls = np.array([400.0, -900]), short.leads_of, []

    def once(*given):
        calls.append(1)
        return search(*given) if calls[1:] else [Lead(far[None], np.array([0.1]), False)]

    monkeypatch.setattr(short, "leads_of", once)
    needle = lambda x, far: jnp.logaddexp(-x @ x / 2, -(jnp.abs(x - far).sum() ** 2) - 1e6 * (abs(x - far) > 9).any())  # noqa: E731
    draws = jaxiid.sample_many(needle, [(far,)], INIT, tolerance=0.01).draws[0]
    assert_share(draws[:, 0] > 200, 2 / (2 + 2 * np.pi))


def numpyro_counts():
    def model(y):
        numpyro.sample("y", dist.Poisson(numpyro.sample("rate", dist.Gamma(2, 1).expand([2]))), obs=y)

    return jaxiid.from_numpyro(model, y=COUNTS[0])


def pymc_counts():
    with pymc.Model() as model:
        y = pymc.Data("y", COUNTS[0])
        pymc.Poisson("seen", pymc.Gamma("rate", 2, 1, shape=2), observed=y, shape=y.shape)
    return jaxiid.from_pymc(model)


def stan_counts():
    program = """data { int N; array[N, 2] int y; } parameters { vector<lower=0>[2] rate; }
    model { rate ~ gamma(2, 1); for (n in 1:N) y[n] ~ poisson(rate); }"""
    return jaxiid.from_stan(program, {"N": 4, "y": COUNTS[0]})


@pytest.mark.parametrize("make", [numpyro_counts, pymc_counts, stan_counts])
def test_named_data_of_a_wrapped_model_may_differ_in_rows(make, no_loop):
    model, datasets = make(), [{"y": y} | ({"N": len(y)} if make is stan_counts else {}) for y in COUNTS]
    rates = jaxiid.sample_many(model, datasets, tolerance=0.01).draws["rate"]
    scaled = np.log(rates * np.array([1 + len(y) for y in COUNTS])[:, None, None])
    assert_log_gammas(scaled, np.array([2 + y.sum(axis=0) for y in COUNTS]))
    with pytest.raises(ValueError, match=r"Data set 1.*no data named 'z'"):
        jaxiid.sample_many(model, [{}, {"z": 1}])


def test_tables_and_arviz(results):
    table = pd.DataFrame(results.summary())
    assert len(table) == 48 and table.dataset.tolist()[:4] == [0, 0, 1, 1] and table.reliable.all()
    np.testing.assert_allclose(table["mean"], results.draws.mean(axis=1).ravel())
    np.testing.assert_array_equal(results.to_arviz().posterior["x"].sel(dataset=3, chain=0), results.draws[3])
    assert repr(results) == "24 data sets, 1,000 draws each: 24 reliable"


def test_a_time_limit_keeps_those_that_are_done(results):
    with pytest.warns(jaxiid.ReliabilityWarning, match="not reached"):
        found = jaxiid.sample_many(log_gammas, DATASETS * 200, INIT, time_limit=2)
    assert not found.done[-1] and found[-1].report.partial and (found.reliable == found.done).all()
    np.testing.assert_array_equal(found.draws[:24][found.done[:24]], results.draws[found.done[:24]])


def test_so_does_ctrl_c(results, monkeypatch):
    def interrupted(*given, fit=call.shortly):
        yield from itertools.islice(fit(*given), 8)
        raise KeyboardInterrupt

    monkeypatch.setattr(call, "shortly", interrupted)
    with pytest.raises(jaxiid.Interrupted) as stop:
        jaxiid.sample_many(log_gammas, DATASETS, INIT)
    done = stop.value.result.done
    assert done.sum() == 8
    np.testing.assert_array_equal(stop.value.result.draws[done], results.draws[done])


@pytest.mark.parametrize("dim", [1, 6])
def test_the_batches_map_has_an_inverse_and_the_jacobian_of_autodiff(dim):
    rng = np.random.default_rng(dim)
    led = Led.like(rng.normal(size=dim), np.eye(dim) + rng.normal(0, 0.2, (dim, dim)), *rng.normal(size=(2, 32, dim)))
    steps, needs = np.arange(dim)[:, None], np.searchsorted([1, 6, 16], np.arange(led.weights.shape[2]), "right")
    bent = np.float32(rng.normal(0, 0.02, led.weights.shape) * (needs <= steps))
    led = replace(led, weights=led.weights + bent, rises=np.float32(rng.uniform(-0.1, 0.4, led.rises.shape)))

    @jax.jit
    def both(z):
        x, log_det = led.pushed(z.T)
        jacobians = jax.vmap(jax.jacfwd(lambda z: led.pushed(z[:, None])[0][0]))(z)
        return log_det, jnp.linalg.slogdet(jacobians)[1], *led.inverse_rows(x)

    log_det, by_autodiff, back, by_inverse = both(z := np.float32(rng.normal(0, 2, (20, dim))))
    np.testing.assert_allclose(np.c_[back, by_autodiff, by_inverse], np.c_[z, log_det, log_det], atol=2e-4)
