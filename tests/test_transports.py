from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from laws import assert_evidence, assert_law, assert_pulls_back_as_autodiff_does, banana, normal
from scipy import stats

import jaxiid
from jaxiid.execution.course import Course
from jaxiid.latent.density import Base, Piece
from jaxiid.maps.base import as_transport
from jaxiid.maps.box import Box
from jaxiid.maps.splines import knot_values
from jaxiid.maps.terms import FACTORS, Terms
from jaxiid.models.bounds import box_coordinates
from jaxiid.models.layout import Layout
from jaxiid.models.model import build_model
from jaxiid.transports.flow.map import Flow
from jaxiid.transports.flow.training import _ravel, _rules, _unravel
from jaxiid.transports.triangular.map import FEATURES, TERMS, Triangular

DIM = 4
rng = np.random.default_rng(0)
MATRIX = rng.normal(size=(DIM, DIM)) + 2 * np.eye(DIM)
BOX = Box(np.array([-np.inf, 0.0, -np.inf, -1.0]), np.array([np.inf, np.inf, 2.0, 3.0]))


def random_flow(dim):
    rng = np.random.default_rng(dim)
    flow = Flow.starting_at(np.linalg.cholesky(np.eye(dim) + 0.5), rng)
    paces, least, most = _rules(flow)
    return _unravel(flow, np.clip(_ravel(flow, flow) + 0.2 * paces * rng.normal(size=len(paces)), least, most))


TRANSPORTS = {
    "diagonal": jaxiid.Affine(1.0, [1.0, 2.0, 3.0, 4.0]),
    "dense": jaxiid.Affine(np.arange(DIM), MATRIX),
    "lighter": jaxiid.Radial(0.6),
    "heavier": jaxiid.Radial(0.6, tails="heavier"),
    "box": BOX,
    "flow": random_flow(DIM),
    "function": lambda z: jnp.sinh(MATRIX @ z / 3),
    "composed": jnp.sinh @ jaxiid.Affine(0.5, 0.3) @ jaxiid.Radial(0.4),
}


@pytest.mark.parametrize("name", TRANSPORTS)
def test_round_trip_and_log_determinant(name):
    transport = as_transport(TRANSPORTS[name]).bind(Layout.of(np.zeros(DIM)))

    def check(z):
        x, log_det = transport.forward(z)
        jacobian = jax.jacfwd(lambda z: transport.forward(z)[0])(z)
        return x, log_det, jnp.linalg.slogdet(jacobian)[1]

    z = np.random.default_rng(1).normal(size=(30, DIM)) * np.linspace(0, 1.5, 30)[:, None]
    x, log_det, by_autodiff = map(np.asarray, jax.jit(jax.vmap(check))(z))
    back = box_coordinates(BOX.lower, BOX.upper, x) if name == "box" else transport.pull_back(x)[0]
    np.testing.assert_allclose(back, z, atol=1e-7)
    np.testing.assert_allclose(log_det, by_autodiff, atol=1e-7)


def test_a_triangular_map_agrees_with_its_host_forms_and_with_autodiff():
    rng = np.random.default_rng(2)
    z = rng.normal(size=(2000, DIM))
    start = Triangular.like(jaxiid.Affine(np.zeros(DIM), MATRIX), rng.permutation(DIM))
    steps = [rng.integers(1 + FEATURES * n, size=(2, TERMS, FACTORS), dtype=np.int32) for n in range(DIM)]
    shifts, log_scales = (Terms(f, rng.normal(0, 0.005, (DIM, TERMS))) for f in np.swapaxes(steps, 0, 1))
    slopes = rng.uniform(0.5, 1.5, start.slopes.shape)
    bent = replace(start, shifts=shifts, log_scales=log_scales, values=knot_values(0.1, slopes), slopes=slopes)
    transport, z = bent.cautious(), 1.5 * z[:30]
    x, log_det = transport.push(z)
    np.testing.assert_allclose(np.c_[*transport.pull_back(x)], np.c_[z, log_det], atol=1e-7)
    np.testing.assert_allclose(np.c_[*jax.jit(Triangular.forward_rows)(transport, z)], np.c_[x, log_det], atol=1e-7)
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda z: transport.forward(z)[0])))(z)
    np.testing.assert_allclose(np.linalg.slogdet(jacobians)[1], log_det, atol=1e-6)
    assert_pulls_back_as_autodiff_does(transport, z)


def test_transforming_the_proposal_too_would_leave_p_unchanged():
    """Why only the target is transformed: done to both, as in the paper, the Jacobians cancel."""
    radial, z = jaxiid.Radial(0.5, tails="heavier"), rng.normal(size=(50, DIM))
    base = Base.of(build_model(normal, Layout.of(np.zeros(DIM)), ()).density, None, Course())
    latent, x, target = Piece(base, radial).evaluate(z)
    log_det = np.linalg.slogdet(jax.vmap(jax.jacfwd(lambda z: radial.forward(z)[0]))(z))[1]
    np.testing.assert_allclose(target, jax.vmap(normal)(x))
    np.testing.assert_allclose(latent - log_det, target)  # over a proposal that is transformed too
    assert np.ptp(latent) != pytest.approx(np.ptp(target), rel=0.05)


def assert_banana(result):
    assert_law(np.c_[result.draws[:, 0], result.draws[:, 1] - result.draws[:, 0] ** 2], stats.norm())
    assert_evidence(result.report, np.log(2 * np.pi))


@pytest.mark.parametrize("method", ["rejection", "minorization"])
def test_a_flow_fits_a_curved_target(method):
    result = jaxiid.sample(banana, np.zeros(2), 30_000, method=method, transport="flow")
    assert result.report.transport == "affine + flow"
    assert result.report.stages["transport"].evaluations > 0
    assert result.report.evaluations_per_draw < (3 if method == "rejection" else 30)
    assert_banana(result)


def test_a_users_function_is_used_as_given():
    result = jaxiid.sample(banana, np.zeros(2), transport=lambda z: jnp.array([z[0], z[1] + z[0] ** 2]))
    assert result.report.transport == "function (given)"
    assert result.report.evaluations_per_draw < 1.1
    assert_banana(result)


def test_a_function_that_misses_part_of_the_support_is_flagged():
    with pytest.warns(jaxiid.ReliabilityWarning, match="not a bijection"):
        jaxiid.sample(normal, np.ones(1), transport=jnp.exp)


@pytest.mark.parametrize("transport", [jaxiid.Radial(0.3), jaxiid.Affine(0.3, 1.5) @ jaxiid.Radial(0.5, "heavier")])
def test_radial_maps_and_a_users_location_and_scale(transport):
    result = jaxiid.sample(normal, np.ones(2), transport=transport, method="minorization")
    assert_law(result.draws, stats.norm())
    assert_evidence(result.report, np.log(2 * np.pi))


def test_when_no_transport_will_do_the_parameters_at_fault_are_named():
    def funnel(p):
        return (
            normal(p["plain"])
            + normal(p["log_scale"] / 3)
            + normal(p["z"] * jnp.exp(-p["log_scale"]))
            - 6 * p["log_scale"]
        )

    init = {"plain": np.zeros(2), "log_scale": 0.0, "z": np.ones(6)}
    with pytest.raises((jaxiid.SamplingError, jaxiid.ReliabilityWarning), match=r"log_scale.*non-centred"):
        jaxiid.sample(funnel, init, transport="affine", max_evaluations=5e6)
