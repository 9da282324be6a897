import jax
import jax.numpy as jnp
import numpy as np
import pytest
from laws import LEVEL, assert_evidence, assert_law, cauchy, normal, skewed, skewed_sampler
from scipy import special, stats

import jaxiid
from jaxiid.endings.shells.minorization import coalescence_times, final_states, residual_log_uniforms

METHODS = pytest.mark.parametrize("method", ["rejection", "minorization"])


@METHODS
def test_a_skewed_target(method):
    result = skewed_sampler(method).draw(200_000, seed=1)
    assert_law(result.draws, stats.loggamma(4))
    assert_evidence(result.report, 2 * np.log(6))
    assert result.report.reliable and not result.report.problems
    assert 0 < result.report.tv_error <= 1e-3
    assert result.report.chain_share > 0.8 if method == "minorization" else result.report.chain_share == 0
    np.testing.assert_allclose(result.log_density[:50], jax.vmap(skewed)(result.draws[:50]))


@METHODS
def test_a_correlated_cauchy_in_thirty_dimensions(method):
    loc, root = np.arange(30.0), np.linalg.cholesky(0.8 ** abs(np.subtract.outer(np.arange(30), np.arange(30))))
    whiten = np.linalg.inv(root)
    result = jaxiid.sample(
        lambda x: -15.5 * jnp.log1p(jnp.sum((whiten @ (x - loc)) ** 2)), 0 * loc, 50_000, method=method
    )
    white = (result.draws - loc) @ whiten.T
    assert_law(white[:, :3], stats.cauchy())
    assert_law((white**2).mean(axis=1), stats.f(30, 1))
    assert_evidence(result.report, 15.5 * np.log(np.pi) - special.gammaln(15.5) + np.log(np.diag(root)).sum())
    assert result.report.evaluations_per_draw < 1.3
    assert result.report.transport == "affine" and "transport" not in result.report.stages


@METHODS
def test_hand_set_radii_that_stop_short_cut_nothing_off(method):
    """These end at 6, beyond which a Cauchy has a tenth of its mass."""
    shells = jaxiid.Shells(first=1.0, step=0.5, count=11, size=1000)
    result = jaxiid.sample(cauchy, 0.0, 50_000, method=method, shells=shells, transport=jaxiid.Affine(0.0, 1.0))
    assert_law(result.draws, stats.cauchy())
    assert_evidence(result.report, np.log(np.pi))


def test_the_papers_radii_make_long_chains():
    shells, transport = jaxiid.Shells(4.0, 0.5, 8), jaxiid.Affine(0.0, 1.0)
    result = jaxiid.sample(normal, 0.0, 2000, method="minorization", shells=shells, transport=transport, tolerance=0.01)
    assert_law(result.draws, stats.norm())
    assert result.report.evaluations_per_draw == pytest.approx(np.exp(8), rel=0.15)


def test_tmcmc_as_the_pilot():
    result = jaxiid.sample(skewed, np.zeros(2), pilot="tmcmc")
    assert_law(result.draws, stats.loggamma(4))
    assert result.report.evaluations_per_draw < 2.5


def test_the_residual_chains_end_where_a_plain_loop_does():
    rng = np.random.default_rng(0)
    lengths = rng.geometric(0.04, 700)
    starts, (ratios, uniforms) = np.cumsum(lengths) - lengths, -rng.exponential(size=(2, lengths.sum()))
    expected = starts.copy()
    for n, (start, length) in enumerate(zip(starts, lengths, strict=True)):
        for slot in range(start + 1, start + length):
            if uniforms[slot] < ratios[slot] - ratios[expected[n]]:
                expected[n] = slot
    np.testing.assert_array_equal(final_states(ratios, uniforms, starts, lengths), expected)


def test_the_loop_free_residual_step_has_the_law_of_the_residual_kernel():
    """On a finite space, p Σ (1 − p)ᵏ Q Rᵏ is the target. Here jaxiid's own times and steps make the draws."""
    rng = np.random.default_rng(0)
    w = rng.uniform(0.2, 1, 6)
    p = w.min() / w.max()

    def p_value(extra_steps):
        lengths = coalescence_times(rng, np.full(100_000, p)) + extra_steps
        proposed = rng.integers(6, size=lengths.sum())
        log_uniforms = residual_log_uniforms(p, rng.random(len(proposed)))
        ends = final_states(np.log(w)[proposed], log_uniforms, np.cumsum(lengths) - lengths, lengths)
        return stats.chisquare(np.bincount(proposed[ends]), len(ends) * w / w.sum()).pvalue

    assert p_value(0) > LEVEL > p_value(1)  # one step more, as the paper has it
