"""Rows reach the density in batches, padded and shared out, and with our own logarithms. None of that may show."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxiid.execution.course import Course
from jaxiid.execution.runner import running
from jaxiid.execution.threads import borrowed_threads
from jaxiid.latent.density import Base
from jaxiid.models.graph import trace
from jaxiid.models.identity import digest
from jaxiid.models.indices import stray_indices
from jaxiid.models.logarithms import MANY, with_quick_logs, with_whole_powers
from jaxiid.models.rewriting import under
from jaxiid.rounds import Latent


@pytest.mark.parametrize("name", ["log", "log1p"])
@pytest.mark.parametrize("seed", range(3))
def test_quick_logs_are_right_to_the_last_digits(name, seed):
    rng, edges = np.random.default_rng(seed), [0.0, 1.0, -1.0, -2.0, np.inf, -np.inf, np.nan, 1.7e308, 2**0.5, 0.5**0.5]
    small = rng.choice([-1, 1], MANY) * np.exp(rng.uniform(-40, 0, MANY))
    x = np.r_[np.exp(rng.uniform(-700, 700, MANY)), small, 1 + small, edges]
    with jax.enable_x64(True), np.errstate(all="ignore"):
        quick = with_quick_logs(getattr(jnp, name))
        assert "bitcast" in str(jax.make_jaxpr(quick)(x))
        np.testing.assert_allclose(jax.jit(quick)(x), getattr(np, name)(x), rtol=1e-15)
        slopes = jax.grad(lambda x: quick(x).sum())(x[:MANY])
    np.testing.assert_allclose(slopes, 1 / (x[:MANY] + (name == "log1p")), rtol=1e-15)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("name", "right"), [("lgamma", special.gammaln), ("digamma", special.digamma)])
def test_so_are_the_quick_log_gamma_and_its_slope(name, right, seed):
    rng = np.random.default_rng(seed)
    x = np.r_[np.exp(rng.uniform(-100, 100, 500)), rng.uniform(-30, 30, 500), 0, -2, np.inf, np.nan]
    quick = with_quick_logs(getattr(jax.lax, name))
    assert f"= {name} " not in str(jax.make_jaxpr(quick)(x))
    np.testing.assert_allclose(jax.jit(quick)(x), right(x), rtol=1e-13, atol=1e-13 if name == "lgamma" else 1e-11)


@pytest.mark.parametrize("power", [2.0, -1.0, 3.0, 0.0, 2.5])
def test_a_whole_power_takes_no_log_and_keeps_its_value_and_slope(power):
    x = np.random.default_rng(0).normal(size=5)
    with jax.enable_x64(True), np.errstate(invalid="ignore"):
        whole = under(with_whole_powers, lambda x: x**power)
        assert ("= pow " in str(jax.make_jaxpr(whole)(x))) == (power == 2.5)
        np.testing.assert_allclose(jax.jvp(whole, (x,), (np.ones(5),)), (x**power, power * x ** (power - 1)))


@pytest.mark.parametrize("spelling", ["ij,j->i", "ij,i->j", "i,j->ij", "ij,j->ij", "ij,k->ijk", "i,i->"])
def test_products_with_a_vector_keep_their_axes(spelling):
    rng = np.random.default_rng(0)
    data, x = rng.normal(size=(3,) * spelling.index(",")), rng.normal(size=3)
    with jax.enable_x64(True):
        product = trace(lambda x: jnp.einsum(spelling, data, x), 3, "It")
        np.testing.assert_allclose(product(x), np.einsum(spelling, data, x))


@pytest.mark.parametrize("count", [0, 1, 9, 64, 333])
def test_any_number_of_rows_gives_each_its_own_value_on_any_number_of_threads(count):
    rng = np.random.default_rng(count)
    design, x = rng.normal(size=(3000, 5)), rng.normal(size=(count, 5))
    x[1:2] = np.nan
    with running(None, None, False, True) as run, borrowed_threads(3) as threads:
        density = trace(lambda b: -jnp.log1p(jnp.exp(design @ b)).sum(), 5, "The density")
        latent, found = Latent.plain(run, Base.of(density, None, Course())), []
        for run.threads in (None, threads):
            found.append((latent.values(x), *latent.scores(x)))
    jax.tree.map(np.testing.assert_array_equal, *found)
    expected = np.nan_to_num(-np.log1p(np.exp(x @ design.T)).sum(axis=1), nan=-np.inf)
    np.testing.assert_allclose(found[0][:2], [expected, expected], rtol=1e-12)
    np.testing.assert_allclose(found[0][2], np.nan_to_num(-1 / (1 + np.exp(-x @ design.T)) @ design), atol=1e-9)


def test_code_inside_a_library_call_changes_the_digest():
    def root(power):
        return lambda x: jax.lax.custom_root(jnp.sin, 1.0, lambda *_: x[0] ** power, lambda g, y: y / g(1.0))

    def place(side):
        return lambda x: x[0] * jnp.searchsorted(jnp.arange(3.0), x[0], side=side)

    functions = root(2), root(3), place("left"), place("right")
    assert len({digest(jax.make_jaxpr(function)(np.ones(1))) for function in functions}) == 4


def test_jaxs_own_dropped_writes_are_no_stray_indices():
    assert not stray_indices(trace(lambda x: x.reshape(2, 2)[jnp.tril_indices(2)].sum(), 4, "It"), np.ones(4))
