"""The tilted normal that saved files may hold, and the many Laplace priors that it was for."""

import jax
import numpy as np
from laws import assert_evidence, assert_law
from released import NOISE, lasso
from scipy import stats

import jaxiid
from jaxiid.maps.splines import KNOTS, knot_values
from jaxiid.storage.tilted import MEANS, Tilted

DIM, COUNT = 4, 44


def test_round_trip_and_log_determinant():
    rng = np.random.default_rng(0)
    slopes = rng.uniform(0.5, 1.5, (DIM, len(MEANS), len(KNOTS)))
    maps = knot_values(rng.normal(0, 0.2, (DIM, len(MEANS))), slopes), slopes
    linear = np.tril(rng.normal(size=(DIM, DIM)), -1)
    transport = Tilted(rng.normal(size=DIM), rng.uniform(1, 2, DIM), rng.permutation(DIM), linear, *maps)
    z = rng.normal(size=(40, DIM)) * np.linspace(0.1, 5, 40)[:, None]
    x, log_det = map(np.asarray, jax.jit(Tilted.forward_rows)(transport, z))
    np.testing.assert_allclose(np.c_[*transport.pull_back(x)], np.c_[z, log_det], atol=1e-7)
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda transport, z: transport.forward(z)[0], 1), (None, 0)))(transport, z)
    np.testing.assert_allclose(np.linalg.slogdet(jacobians)[1], log_det, atol=1e-7)


def test_many_laplace_priors():
    rng = np.random.default_rng(0)
    prior = rng.laplace(size=(1_000_000, COUNT))
    chances = np.exp(-((prior.sum(axis=1) / NOISE) ** 2) / 2)
    exact = prior[rng.random(len(prior)) < chances]
    result = jaxiid.sample(lasso, np.ones(COUNT), 2000, tolerance=0.01)
    for view in (lambda x: x[:, 0], lambda x: x[:, -1], lambda x: x.sum(axis=1), lambda x: abs(x).sum(axis=1)):
        assert_law(stats.ecdf(view(exact)).cdf.evaluate(view(result.draws)), stats.uniform())
    assert_evidence(result.report, np.log(chances.mean()), 0.15)
