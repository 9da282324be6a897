"""Seeded properties of the pattern search, the colouring, the sparse factor and the quantile maps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, special, stats

from jaxiid.execution.course import Course
from jaxiid.execution.runner import running
from jaxiid.latent.density import Base
from jaxiid.maps.splines import KNOTS, bend, bend_each, knot_values, unbend
from jaxiid.models.graph import trace
from jaxiid.rounds import Latent
from jaxiid.sparse import kernels
from jaxiid.sparse.ordering import partition
from jaxiid.sparse.pattern import find_pattern
from jaxiid.transports.conditional.quantiles import PLACES, quantile_maps

rng = np.random.default_rng(0)


def edges_of(kind, size):
    n, side = np.arange(size), int(size**0.5)
    return {
        "blocks": (n, n // 3 * 3),
        "band": (np.r_[n[1:], n[2:]], np.r_[n[:-1], n[:-2]]),
        "nested": (np.r_[n, n], np.r_[n // 12, 0 * n]),
        "crossed": (np.r_[n, n], np.r_[n % 7, 7 + n % 11]),
        "panel": (np.repeat(n, 12), np.resize(np.arange(12), 12 * size)),
        "map": (np.r_[n[1:], n[side:]], np.r_[n[:-1], n[:-side]]),
        "dense": np.triu_indices(min(size, 40)),
    }[kind]


def precision_of(kind, size):
    rows, columns = edges_of(kind, size)
    half = sparse.csr_array((rng.uniform(0.2, 1, len(rows)), (rows, columns)), (size, size))
    return (half + half.T + sparse.diags_array(1 + (half + half.T).sum(axis=1))).tocsr()


KINDS = pytest.mark.parametrize("kind", ["blocks", "band", "nested", "crossed", "panel", "map", "dense"])


@KINDS
def test_the_pattern_is_found_in_few_gradients(kind):
    matrix = precision_of(kind, 3000).tocoo()
    with running(None, None, False, True) as run:
        density = trace(lambda x: -jnp.sum(matrix.data * x[matrix.row] * x[matrix.col]) / 2, 3000, "It")
        found = find_pattern(Latent.plain(run, Base.of(density, None, Course())), np.zeros(3000), np.ones(3000), rng)
    assert (found != matrix.astype(bool)).nnz == 0
    assert run.ledger.spent < 1200


@KINDS
def test_newtons_method_and_the_factor_agree_with_dense_algebra(kind):
    matrix, hubs = precision_of(kind, 65), np.array([[0.5, -2.0]])
    plan, _ = partition(matrix.astype(bool), np.array([64]), np.full(65, 100.0))
    whole = matrix.toarray()
    inner, y = whole[np.ix_(plan.rest, plan.rest)], rng.normal(size=(64, 2))

    def scorer(x):
        return x.sum(axis=1) - (x @ whole * x).sum(axis=1) / 2, 1 - x @ whole

    def factored(elimination, entries):
        factor = elimination.factor(entries)
        return (
            factor.log_det,
            elimination.colour(factor, y + 0 * entries[:1]),
            elimination.whiten(factor, y + 0 * entries[:1]),
        )

    found = plan.solve(scorer, hubs, np.zeros((64, 2)), 1e-8, 5)
    mode, (log_det, deviates, white) = found.point, factored(plan.elimination, found.entries)
    on_device = jax.jit(factored)(plan.elimination, found.entries)
    np.testing.assert_allclose(np.vstack(on_device), np.vstack([log_det, deviates, white]), atol=1e-9)
    np.testing.assert_allclose(white.T @ white, y.T @ np.linalg.solve(inner, y), rtol=1e-6)
    np.testing.assert_allclose(mode, np.linalg.solve(inner, 1 - whole[plan.rest, 64:] @ hubs), atol=1e-7)
    np.testing.assert_allclose(log_det, -np.linalg.slogdet(inner)[1] / 2, rtol=1e-7)
    np.testing.assert_allclose(deviates.T @ inner @ deviates, y.T @ y, rtol=1e-6)
    assert kind != "panel" or plan.elimination.border is not None
    assert plan.count <= {"blocks": 3, "band": 5, "nested": 8, "crossed": 19, "panel": 13, "map": 9, "dense": 40}[kind]


@pytest.mark.parametrize("transposed", [False, True])
def test_an_indefinite_matrix_is_factored_too_and_leaves_the_others_alone(transposed):
    random = np.random.default_rng(0)
    halves, columns = random.normal(size=(12, 5, 5)), random.normal(size=(5, 12))
    matrices = halves @ halves.transpose(0, 2, 1) + np.eye(5)
    matrices[3, 4, 0] = 40  # indefinite, so that its diagonal is raised
    roots = kernels.choleskys(np.tril(matrices))
    solved = kernels.triangular_solves(roots, columns, transposed)
    for n in range(12):
        np.testing.assert_allclose(alone := kernels.choleskys(matrices[[n]]), roots[[n]], atol=1e-9)
        np.testing.assert_allclose((alone[0].T if transposed else alone[0]) @ solved[:, n], columns[:, n], atol=1e-9)
    assert np.isfinite(roots).all()


def test_a_spline_its_inverse_and_its_vectorised_form_agree():
    slopes, z = rng.uniform(0.2, 3, len(KNOTS)), np.linspace(-8, 8, 301) + 0.003
    values = knot_values(0.0, slopes)
    y, slope = bend(values, slopes, z, np)
    np.testing.assert_allclose(unbend(values, slopes, y), [z, slope], atol=1e-9)
    np.testing.assert_allclose((bend(values, slopes, z + 1e-7, np)[0] - y) / 1e-7, slope, rtol=1e-5)
    growth = (bend(values, slopes, z + 1e-7, np)[1] - slope) / 1e-7
    for vectorised in (bend_each, jax.jit(bend_each)):
        found = vectorised(np.outer(slopes, np.ones(len(z))), z)
        np.testing.assert_allclose(found[:2], [y, slope], atol=1e-9)
        np.testing.assert_allclose(found[2], growth, atol=1e-6)


@pytest.mark.parametrize("shape", [1.0, 4.0, 50.0])
def test_a_sweep_gives_the_quantile_map_of_a_skewed_axis(shape):
    with np.errstate(all="ignore"):
        found = quantile_maps(-(shape**0.5) * np.expm1(PLACES / shape**0.5)[None])
    inner, law = abs(KNOTS) <= 3.5, stats.loggamma(shape, -(shape**0.5) * np.log(shape), shape**0.5)
    np.testing.assert_allclose(
        knot_values(found.middles, found.slopes)[0, inner], law.ppf(special.ndtr(KNOTS[inner])), atol=0.03
    )
    assert found.log_mass.item() == pytest.approx(-law.logpdf(0), abs=0.005)
