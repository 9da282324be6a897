"""Seeded properties of the widened proposals, and of the triangular map that is fitted through them."""

import numpy as np
import pytest

from jaxiid.execution.runner import running
from jaxiid.maps.affine import Affine
from jaxiid.search.widened import widened_normals
from jaxiid.transports.conditional.features import enriched, features_for, regression_matrix
from jaxiid.transports.triangular.importance import EXCESS, FAR_SHARE, Pool, Proposed
from jaxiid.transports.triangular.map import Triangular


@pytest.mark.parametrize("dim", [1, 3, 12])
@pytest.mark.parametrize("far", [0.0, FAR_SHARE])
def test_widened_normals_have_the_density_that_they_state(dim, far):
    z, log_proposal = widened_normals(np.random.default_rng(dim), 200_000, dim, far)
    weights = np.exp(-(z**2).sum(axis=1) / 2 - log_proposal)
    for terms in (weights, weights * z[:, 0] ** 2, weights * z[:, -1] ** 2):
        assert abs(terms.mean() - 1) < 4.5 * terms.std() / len(z) ** 0.5


def neck(x):
    """The log of a spread that may be 0, and a second parameter that follows the spread itself."""
    spread = np.exp(np.minimum(x[:, 0], 50))
    return x[:, 0] - (spread - 3) ** 2 / 2 - (x[:, 1] + spread) ** 2 / 2


def fitted_to_the_neck(rng):
    pool = Pool(Triangular.like(Affine(np.array([1.2, -3.3]), np.array([[0.3, 0], [-1, 1]])), np.arange(2)))
    costs = []
    for _ in range(5):
        proposed = Proposed.through(pool.transport, rng, 2000)
        costs.append(proposed.probes(values := neck(proposed.x)).cost(EXCESS))
        with running(None, None, False, True) as run:
            pool.refit(run, proposed, values)
    return pool.transport, costs


@pytest.mark.parametrize("seed", range(3))
def test_a_few_rounds_find_a_neck_that_the_peaks_normal_misses(seed):
    with np.errstate(all="ignore"):
        costs = fitted_to_the_neck(np.random.default_rng(seed))[1]
    assert costs[0] > 1000 and costs[-1] < 2


def test_the_features_follow_a_shrinkage_down_the_neck_far_better_than_a_quadratic():
    rng = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        hub_map = fitted_to_the_neck(rng)[0]
    features = enriched(features_for(hub_map, rng, 10), hub_map, rng, 10)
    seen, unseen = (hub_map.push(np.clip(w * rng.standard_normal((400, 2)), -4, 4))[0].T for w in (1.9, 1.3))

    def error(basis):
        weights = 1 / (1 + np.exp(2 * seen[0])) @ regression_matrix(basis(seen))
        return np.std(weights @ basis(unseen) - 1 / (1 + np.exp(2 * unseen[0])))

    assert error(lambda x: features.smooth(x, np)) < error(lambda x: x[0] ** np.arange(3)[:, None]) / 4
