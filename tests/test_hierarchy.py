"""The parts from which a conditional transport is fitted: the hubs' marginal, the design and the regressions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from laws import assert_law, assert_pulls_back_as_autodiff_does
from scipy import sparse, special, stats
from test_multilevel import assert_log_determinant, centred_sampler

import jaxiid
from jaxiid.execution.course import Course
from jaxiid.execution.runner import running
from jaxiid.latent.density import Base, Piece
from jaxiid.models.layout import Layout
from jaxiid.models.model import build_model
from jaxiid.sparse.ordering import partition
from jaxiid.transports.conditional import hierarchy
from jaxiid.transports.conditional.map import Features
from jaxiid.transports.conditional.marginal import Solutions, Solver
from jaxiid.transports.conditional.normals import Design, regressed
from jaxiid.transports.conditional.structure import Structure
from jaxiid.transports.triangular.map import Triangular


@pytest.fixture
def run():
    with running(None, None, False, True) as runner:
        yield runner


def test_a_steep_wall_in_each_group_adds_no_mass_to_the_marginal(run):
    """Each group's mass is a half at any steepness, so a higher value at a steep one would be a false mode."""

    def logdensity(x):
        return (norm.logpdf(x[1:]) + jax.nn.log_sigmoid(jnp.exp(x[0]) * x[1:])).sum()

    base = Base.of(build_model(logdensity, Layout.of(np.zeros(21)), ()).density, None, Course())
    planned = partition(sparse.eye_array(21, dtype=bool).tocsr(), np.array([0]), np.ones(21))
    structure = Structure(*planned, np.zeros(21), np.ones(21), False, np.zeros(0, int), np.arange(-1, 20))
    errors = Solver(run, base, structure).solve(np.linspace(-2, 4, 25)[:, None]).values / 20 - np.log(0.5)
    assert abs(errors[0]) < 1e-3 and np.nanmax(errors) < 0.1


def test_a_costly_design_still_reaches_into_the_neck(run, monkeypatch):
    monkeypatch.setattr(hierarchy, "DESIGN_WORK", 0)
    fitted, rng = centred_sampler()._fitted, np.random.default_rng(0)
    piece, start = Piece(fitted.base, fitted.modes[0].bulk), Triangular.like(fitted.modes[0].bulk, np.arange(1))
    design = hierarchy.Hierarchy(run, rng, piece, fitted.hubs, start, 1.0)._design
    assert design.hubs.min() < -12  # three millionths of the mass lie deeper


def test_one_poor_solve_does_not_spoil_the_regression():
    rng, elimination = np.random.default_rng(0), partition(sparse.eye_array(9).tocsr(), np.arange(2), np.ones(9))[0]
    hubs, loadings = rng.normal(0, 0.4, (400, 2)), rng.normal(size=(2, 7))
    entries, modes = 2 + np.exp(hubs @ loadings / 2), np.sin(hubs @ loadings)
    entries[1] *= 5
    none = np.zeros(400)
    design = Design(hubs, none + 1 / 400, Solutions(none, none, modes, entries, none))
    ones = np.ones((2, 2, 1))
    features = Features(0 * ones[0], 0.4 * ones[0], 5 * ones * [[[-1]], [[1]]], 1e-3 * ones, None, None)
    fitted = regressed(elimination.elimination, features, design).terms(features.powers(hubs.T, np))[7:]
    assert np.median(abs(fitted.T / entries - 1)) < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_correlated_effects_get_a_precision_that_holds_far_past_the_design(seed):
    """Non-centred intercepts and slopes. The hubs are the noise, the two scales and their correlation."""
    rng, centre, spreads = np.random.default_rng(seed), np.array([3.3, 3.0, 1.6, 0]), np.array([0.06, 0.4, 0.25, 0.5])

    def entries(hubs):
        (noise, one, other), cos, sin = np.exp(hubs.T[:3]), np.tanh(hubs.T[3]), 1 / np.cosh(hubs.T[3])
        day = np.arange(10.0)[:, None]
        first, second = (one + other * cos * day) / noise, other * sin * day / noise
        return np.array([1 + (first**2).sum(0), 1 + (second**2).sum(0), (first * second).sum(0)]).T

    elimination = partition(sparse.csr_array(np.ones((6, 6))), np.arange(4), np.ones(6))[0].elimination
    hubs, far = centre + spreads * np.array([1.5, 5])[:, None, None] * rng.normal(size=(2, 500, 4))
    none, ones = np.zeros(500), np.ones((2, 4, 1))
    design = Design(hubs, none + 1 / 500, Solutions(none, none, np.zeros((500, 2)), entries(hubs), none))
    features = Features(centre[:, None], spreads[:, None], 5 * ones * [[[-1]], [[1]]], 1e-3 * ones, None, None)
    fitted = regressed(elimination, features, design).terms(features.powers(far.T, np))[2:]
    assert np.quantile(abs(fitted.T / entries(far) - 1), 0.9) < 1e-3


def test_groups_with_the_same_data_share_a_quantile_map():
    shapes = np.resize([2.0, 3.0, 6.0], 45)

    def logdensity(x):
        logs = x[1:] * jnp.exp(-x[0])
        return norm.logpdf(x[0], 0, 0.3) + jnp.sum(shapes * logs - jnp.exp(logs) - special.gammaln(shapes) - x[0])

    sampler = jaxiid.fit(logdensity, np.zeros(46))
    piece, draws = sampler._fitted.sources[0].piece, sampler.draw().draws
    assert len(piece.transport.axes) == 45 and 3 <= piece.transport.slopes.shape[1] < 20
    assert_law(special.gammainc(shapes[:3], np.exp(draws[:, 1:4] * np.exp(-draws[:, :1]))), stats.uniform())
    assert_pulls_back_as_autodiff_does(piece.transport, np.random.default_rng(0).normal(size=(16, 46)))
    assert_log_determinant(piece, np.random.default_rng(1).normal(size=46))
