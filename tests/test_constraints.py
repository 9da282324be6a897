import jax.numpy as jnp
import numpy as np
import pytest
from laws import assert_evidence, assert_law, normal
from scipy import special, stats

import jaxiid
from jaxiid import constraints

ALPHA = np.array([2.0, 3.0, 5.0])
CASES = {
    "positive": (constraints.positive, 1.0, lambda x: 2 * jnp.log(x) - x, stats.gamma(3), np.log(2)),
    "lower": (constraints.greater_than(2), 3.0, lambda x: -x, stats.expon(2), -2.0),
    "upper": (constraints.less_than(-1), -3.0, lambda x: x, stats.weibull_max(1, -1), -1.0),
    "interval": (constraints.interval(1, 3), 2.0, lambda x: jnp.log(x - 1), stats.beta(2, 1, 1, 2), np.log(2)),
}


@pytest.mark.parametrize("name", CASES)
def test_bounds(name):
    constraint, init, logdensity, law, log_evidence = CASES[name]
    result = jaxiid.sample(logdensity, init, 20_000, constraints=constraint)
    assert_law(result.draws, law)
    assert_evidence(result.report, log_evidence)
    np.testing.assert_allclose(result.log_density, logdensity(result.draws), atol=1e-9)


def test_a_simplex_in_a_partial_dict():
    def logdensity(p):
        return (ALPHA - 1) @ jnp.log(p["shares"]) + normal(p["free"])

    init = {"free": 0.0, "shares": np.ones(3) / 3}
    result = jaxiid.sample(logdensity, init, 20_000, constraints={"shares": constraints.simplex})
    np.testing.assert_allclose(result.draws["shares"].sum(axis=1), 1)
    for column, alpha in zip(result.draws["shares"].T, ALPHA, strict=True):
        assert_law(column, stats.beta(alpha, 10 - alpha))
    assert_evidence(result.report, special.gammaln(ALPHA).sum() - special.gammaln(10) + np.log(2 * np.pi) / 2)


def test_an_ordered_pair():
    result = jaxiid.sample(normal, np.array([0.0, 1.0]), 20_000, constraints=constraints.ordered)
    assert_law(stats.norm.cdf(result.draws[:, 0]), stats.beta(1, 2))
    assert_law(stats.norm.cdf(result.draws[:, 1]), stats.beta(2, 1))
    assert_evidence(result.report, np.log(np.pi))


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"a": {"sigma": constraints.positive}}, ValueError, "a.sigma in init must be strictly between 0"),
        ({"a": constraints.positive}, ValueError, "a.sigma in init"),
        ({"w": constraints.simplex}, ValueError, "w in init must be positive and sum to 1"),
        ({"w": constraints.ordered}, ValueError, "w in init must be strictly increasing"),
        ({"a": constraints.simplex}, ValueError, "a.sigma.*vector"),
        ({"w": constraints.interval(np.zeros(3), 9)}, ValueError, "constraint on w"),
        ({"tau": constraints.positive}, ValueError, "tau, which is not in init"),
        ({"w": "positive"}, TypeError, "jaxiid.constraints"),
    ],
)
def test_errors_name_the_parameter(given, error, message):
    with pytest.raises(error, match=message):
        jaxiid.sample(lambda p: 0.0, {"a": {"sigma": 0.0}, "w": np.ones(2)}, constraints=given)
