"""Stan programs: their draws, their data as people save them, and their errors."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import sweep_stan
from laws import LEVEL, assert_evidence, assert_law, assert_share
from scipy import special, stats

import jaxiid
from jaxiid.adapters.stan.fast import Fast

COUNTS = """
data { int<lower=0> N; array[N] int<lower=0> y; }
parameters { real<lower=0> rate; matrix[2, 3] m; }
transformed parameters { real twice = 2 * rate; }
model {
  print("rate is ", rate);
  target += gamma_lpdf(rate | 2, 1) + poisson_lpmf(y | rate);
  for (i in 1:2) for (j in 1:3) target += normal_lpdf(m[i, j] | 10 * i + j, 1);
}
generated quantities {
  int next = poisson_rng(rate);
  real noise = normal_rng(0, 1);
  vector[N] log_lik;
  for (n in 1:N) log_lik[n] = poisson_lpmf(y[n] | rate);
}
"""
DATA = {"N": 3, "y": [1, 4, 2]}
ONE = "parameters { real x; } model { target += std_normal_lpdf(x); }"
ECHO = """
data { int N; vector[N] v; }
parameters { real x; }
model { x ~ normal(N + v[1] + is_nan(v[2]) + is_inf(v[3]), 1); }
"""


@pytest.fixture(scope="module")
def sampler():
    return jaxiid.fit(jaxiid.from_stan(COUNTS, DATA))


def test_draws_come_by_name_in_stans_shapes(sampler):
    result = sampler.draw(5000)
    draws = result.draws
    assert result.report.reliable and draws["m"].shape == (5000, 2, 3) and draws["next"].dtype.kind == "i"
    assert_law(draws["rate"], stats.gamma(9, scale=1 / 4))
    assert_law(draws["m"] - [[11, 12, 13], [21, 22, 23]], stats.norm())
    assert_law(draws["noise"], stats.norm())
    np.testing.assert_allclose(draws["twice"], 2 * draws["rate"])
    np.testing.assert_array_equal(draws["next"], sampler.draw(5000).draws["next"])
    assert stats.pearsonr(draws["noise"], sampler.draw(5000, seed=1).draws["noise"]).pvalue > LEVEL
    assert_evidence(result.report, special.gammaln(9) - 9 * np.log(4) - np.log(48))
    assert result.to_arviz().log_likelihood["log_lik"].shape == (1, 5000, 3)


def test_it_is_saved_and_other_data_are_refused(sampler, tmp_path):
    sampler.save(tmp_path / "fit")
    loaded = jaxiid.load(tmp_path / "fit", jaxiid.from_stan(COUNTS, DATA))
    np.testing.assert_equal(loaded.draw(50).draws, sampler.draw(50).draws)
    with pytest.raises(ValueError, match="different density"):
        jaxiid.load(tmp_path / "fit", jaxiid.from_stan(COUNTS, DATA | {"y": [1, 4, 3]}))


def test_a_predictive_check_gets_its_groups(sampler):
    result = sampler.draw(50)
    data = result.to_arviz(posterior_predictive=["next"], observed_data=["y"], var_names=["rate"])
    assert list(data.posterior.data_vars) == ["rate"] and data.observed_data["y"].values.tolist() == DATA["y"]
    np.testing.assert_array_equal(data.posterior_predictive["next"][0], result.draws["next"])
    with pytest.raises(ValueError, match="observed_data names 'z'"):
        result.to_arviz(observed_data=["z"])


def test_a_pickled_model_has_the_same_density():
    model, x = jaxiid.from_stan(COUNTS, DATA), np.random.default_rng(0).normal(size=(3, 7))
    np.testing.assert_equal(pickle.loads(pickle.dumps(model)).density.scores(x), model.density.scores(x))


def test_the_fast_mode_serves_until_it_differs_from_the_plain_one():
    program = "data { vector[400] y; } parameters { real m; real<lower=0> s; } model { y ~ normal(m, s); }"
    model, x = jaxiid.from_stan(program, {"y": np.tile([0.1, 0.7], 200)}), np.array([[0.4, -1.2], [2.0, 0.5]])
    density, plain = model.density, model.plain().density
    np.testing.assert_allclose(np.c_[*density.scores(x)], np.c_[*plain.scores(x)], rtol=1e-9, atol=1e-9)
    assert density.fast and not plain.fast
    density._fast = Fast(density._fast._build, lambda x: plain.values(x) + 1e-3)
    np.testing.assert_equal(density.scores(x), plain.scores(x))
    assert not density.fast


@pytest.mark.parametrize("method", ["rejection", "minorization", "coupling"])
def test_nothing_is_compiled_or_printed_and_reject_is_zero_density(method, compilations, capfd):
    program = 'parameters { real x; } model { print(x); if (x < 0) reject("negative"); target += -x ^ 2 / 2; }'
    result = jaxiid.sample(jaxiid.from_stan(program), num_draws=3000, method=method, tolerance=0.005)
    assert result.report.reliable and not compilations and not capfd.readouterr().out
    assert_law(result.draws["x"], stats.halfnorm())


def test_dropped_constants_are_said_and_refused_across_models(sampler):
    tilde = jaxiid.fit(jaxiid.from_stan("parameters { real x; } model { x ~ normal(0, 2); }"), tolerance=0.01)
    assert "marginal likelihood" in str(tilde.report)
    with pytest.raises(ValueError, match=r"target \+="):
        jaxiid.across_models({"tilde": tilde, "whole": sampler})


def test_an_include_beside_a_file_saved_on_windows(tmp_path):
    (tmp_path / "more.stan").write_text("real shape(real x) { return -square(x - 3) / 2; }\n")
    text = "functions {\n#include more.stan\n}\nparameters { real x; }\nmodel { target += shape(x); }\n"
    (tmp_path / "model.stan").write_text(text, encoding="utf-8-sig", newline="\r\n")
    assert jaxiid.from_stan(tmp_path / "model.stan").density.values(np.array([[1.0]])) == -2


@pytest.mark.parametrize(
    "name", ["poisson_rng", "multi_normal_rng", "wishart_rng", "matrix", "corr_matrix", "complex_vector", "tuple"]
)
def test_a_function_or_a_type_is_right_or_refused_by_name(name):
    assert sweep_stan.outcome(name) in ("right", "refused by name")


def test_the_sweep_catches_a_wrong_law(monkeypatch):
    monkeypatch.setitem(sweep_stan.FUNCTIONS, "poisson", ("int", "3", stats.poisson(3.3)))
    assert sweep_stan.outcome("poisson_rng") == "WRONG"


def test_a_failed_generated_quantity_leaves_the_parameters_whole():
    result = jaxiid.sample(
        jaxiid.from_stan(ONE + "generated quantities { real y = normal_rng(0, x); }"), num_draws=3000
    )
    assert_law(result.draws["x"], stats.norm())
    np.testing.assert_array_equal(np.isnan(result.draws["y"]), result.draws["x"] <= 0)


def test_a_bad_index_in_the_model_is_not_taken_for_zero_density():
    program = "data { vector[2] v; } parameters { real x; } model { target += -x ^ 2 / 2 + v[x > 0.5 ? 3 : 1]; }"
    with pytest.raises((ValueError, jaxiid.ReliabilityWarning), match=r"index|range"):
        jaxiid.sample(jaxiid.from_stan(program, {"v": [0, 0]}), num_draws=100)


def test_a_flat_prior_disowns_the_evidence():
    program = "parameters { real x; } model { target += normal_lpdf(1 | x, 1); }"
    assert "marginal likelihood" in str(jaxiid.fit(jaxiid.from_stan(program), tolerance=0.05).report)
    assert "marginal likelihood" not in str(jaxiid.fit(jaxiid.from_stan(ONE), tolerance=0.05).report)


def test_random_transformed_data_follow_the_seed_and_are_saved(tmp_path):
    model = jaxiid.from_stan(
        "transformed data { real c = normal_rng(0, 1); }" + ONE + "generated quantities { real y = c; }"
    )
    first, second = (jaxiid.fit(model, seed=seed, tolerance=0.05) for seed in (1, 2))
    first.save(tmp_path / "fit")
    loaded = jaxiid.load(tmp_path / "fit", model)
    assert loaded.draw(1).draws["y"] == first.draw(1).draws["y"] != second.draw(1).draws["y"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_data_read_alike_however_they_come(encoding, tmp_path):
    entries = {"N": 3.0, "v": [0.5, "NaN", "Inf"], "label": "unused"}
    (tmp_path / "data.json").write_text(json.dumps(entries, indent=1), encoding=encoding, newline="\r\n")
    columns = {"N": np.int64(3), "v": pd.Series([0.5, np.nan, np.inf])}
    for data in (tmp_path / "data.json", str(tmp_path / "data.json"), json.dumps(entries), columns):
        assert jaxiid.from_stan(ECHO, data).density.scores(np.zeros((1, 1)))[1] == 5.5


@pytest.mark.parametrize(
    ("program", "data", "message"),
    [
        ("parameters { real x }\nmodel { }", None, "line 1"),
        (COUNTS, {"N": 3}, "no 'y'"),
        (COUNTS, {"N": 2, "y": [1, 4, 2]}, r"\by\b"),
        (COUNTS, {"N": 3, "y": [1, -4, 2]}, "-4"),
        (COUNTS, {"N": 3, "y": [1, None, 2]}, "missing values"),
        (COUNTS, '{"N": 3, "y": [1, 4', "not valid JSON"),
        ("data { matrix[2, 3] m; }" + ONE, {"m": np.zeros((3, 2))}, r"\bm\b"),
        ("nowhere.stan", None, "cannot be read"),
        ("data { } model { }", None, "no parameters"),
    ],
    ids=["syntax", "missing", "misshapen", "bound", "null", "cut short", "transposed", "no file", "no parameters"],
)
def test_errors_name_their_cause(program, data, message):
    with pytest.raises(ValueError, match=message):
        jaxiid.from_stan(program, data)


LOOPING = """
parameters {{ real x; }}
model {{
  real counted = 0;
  while (counted < {steps}) counted += 1;
  target += log_mix(0.3, normal_lpdf(x | 0, 1), normal_lpdf(x | {far}, 1)) + 1e-12 * counted;
}}"""


@pytest.mark.parametrize(("steps", "far"), [("x > 20 ? 150 : 1", 60), ("x < -40 ? 150 : 1", -300)])
def test_a_far_mode_whose_loop_is_long_is_found(steps, far, monkeypatch):
    monkeypatch.setattr("jaxiid.adapters.stan.density.FAR_STEPS", ((100, 100), (10_000, 10_000)))
    model = jaxiid.from_stan(LOOPING.format(steps=f"({steps})", far=far))
    draws = jaxiid.sample(model, {"x": 0.0}, 2000, tolerance=0.01).draws["x"]
    assert_share(abs(draws) > 30, 0.7)


def test_a_density_that_rises_to_the_last_limit_on_steps_is_refused():
    with pytest.raises(jaxiid.SamplingError, match="still rising"):
        jaxiid.sample(jaxiid.from_stan(LOOPING.format(steps="exp(x / 4)", far=70)), {"x": 0.0}, 100)


def test_a_loop_without_end_where_there_is_no_mass_does_no_harm():
    model = jaxiid.from_stan(LOOPING.format(steps="(abs(x) > 25 ? 1e30 : 1)", far=0))
    assert_law(jaxiid.sample(model, {"x": 0.0}, 2000, tolerance=0.01).draws["x"], stats.norm())
