"""Targets with known laws, and the statistical checks that the tests share.

Every statistical test is seeded and has level LEVEL, split among its comparisons by Bonferroni's rule.
test_wrong_samplers.py shows that the same checks reject samplers that are wrong.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxiid

LEVEL = 1e-4


def normal(x):
    return -jnp.sum(x**2) / 2


def cauchy(x):
    return -jnp.log1p(x**2)


def skewed(x):
    """Logs of Gamma(4) variables."""
    return jnp.sum(4 * x - jnp.exp(x))


def banana(x):
    return -(x[0] ** 2) / 2 - (x[1] - x[0] ** 2) ** 2 / 2


@functools.cache
def skewed_sampler(method, expected_draws=10_000):
    return jaxiid.fit(skewed, np.zeros(2), method=method, expected_draws=expected_draws)


def p_values(x, law):
    """Of the whole law, of each tail, and of dependence between neighbours, for each column."""
    found = {}
    for n, column in enumerate(np.reshape(x, (len(x), -1)).T):
        u = law.cdf(column.astype(float))
        found[f"law of {n}"] = stats.kstest(u, "uniform").pvalue
        found[f"dependence in {n}"] = stats.pearsonr(u[1:], u[:-1]).pvalue
        for side, count in (("lower", (u < 0.002).sum()), ("upper", (u > 0.998).sum())):
            found[f"{side} tail of {n}"] = stats.binomtest(int(count), len(u), 0.002).pvalue
    return found


def assert_law(x, law):
    found = p_values(x, law)
    worst = min(found, key=found.get)
    assert found[worst] > LEVEL / len(found), f"wrong {worst}: p = {found[worst]:.1g}"


def assert_share(hits, share):
    assert stats.binomtest(int(np.sum(hits)), len(hits), share).pvalue > LEVEL, f"share {np.mean(hits)}, not {share}"


def assert_evidence(report, truth, within=0.05):
    assert abs(report.log_evidence - truth) < 4 * report.log_evidence_se < within


def assert_pulls_back_as_autodiff_does(transport, z):
    """The map's NumPy form, with its derivatives written out, against its JAX form."""
    gradients, pushed = np.random.default_rng(0).normal(size=z.shape), transport.on_host(z, None)

    @jax.jit
    def by_autodiff(transport):
        both, transpose = jax.vjp(transport.forward_rows, z)
        return *both, transpose((gradients, np.ones(len(z))))[0]

    np.testing.assert_allclose(np.c_[*pushed[:2], pushed.pull(gradients)], np.c_[*by_autodiff(transport)], atol=1e-6)
