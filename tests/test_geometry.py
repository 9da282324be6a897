import math

import jax
import numpy as np
import pytest
from laws import LEVEL, assert_law, assert_share
from scipy import integrate, special, stats

from jaxiid.endings.shells.geometry import Geometry
from jaxiid.execution.seeds import Seed
from jaxiid.rounds.noise import normals
from jaxiid.rounds.propose import placed


def compiled(table, key, shells):
    return jax.jit(placed)(table, shells, 1.0, (), key)


def in_numpy(table, key, shells):
    return placed(table, shells, 1.0, (), np.random.default_rng(key))


BOTH = pytest.mark.parametrize("draw", [compiled, in_numpy])


def random_geometry(seed, dim):
    rng = np.random.default_rng(seed)
    edges = np.r_[-np.inf, np.sort(rng.normal(size=4)), np.inf]
    return Geometry.rounded(dim, edges, np.r_[dim, rng.normal(0, 3, 3), -rng.uniform(0.5, 2)], rng.normal(size=5))


@pytest.mark.parametrize(("seed", "dim"), list(enumerate([1, 2, 3, 7, 20])))
def test_volumes_match_quadrature(seed, dim):
    geometry = random_geometry(seed, dim)
    sphere = 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)
    for j, log_volume in enumerate(geometry.log_volumes):

        def shape(t, j=j):
            return math.exp(geometry.levels[j] + (geometry.rates[j] - dim) * (t - geometry.anchors[j]) + dim * t)

        assert math.exp(log_volume) == pytest.approx(sphere * integrate.quad(shape, *geometry.edges[j : j + 2])[0])


def test_the_volume_of_a_ball_in_high_dimensions_does_not_overflow():
    geometry = Geometry.rounded(2000, np.array([-np.inf, 5.0, np.inf]), np.array([2000.0, -1.0]), np.zeros(2))
    assert geometry.log_volumes[0] == pytest.approx(1000 * math.log(math.pi) - math.lgamma(1001) + 2000 * 5)


@BOTH
@pytest.mark.parametrize("seed", range(3))
def test_proposals_follow_each_shells_power_law_and_agree_with_locate(seed, draw):
    geometry = random_geometry(seed, 3)
    shells = np.repeat(np.arange(5), 4000)
    z, shell, log_shape, *_ = jax.device_get(draw(geometry.table(), Seed.read(seed).key(), shells))
    found, log_ratio = geometry.locate(z, log_shape)
    assert (found == shells).all() and (shell == shells).all()
    np.testing.assert_allclose(log_ratio, 0, atol=1e-9)
    radius = np.linalg.norm(z, axis=1)
    low, high = (np.exp(geometry.rates * edge)[shells] for edge in (geometry.edges[:-1], geometry.edges[1:]))
    assert_law((radius ** geometry.rates[shells] - low) / (high - low), stats.uniform())
    assert_law(z / radius[:, None], stats.uniform(-1, 2))  # Archimedes: each coordinate of a direction is uniform


@BOTH
def test_a_thin_shell_is_filled_and_not_just_its_outer_surface(draw):
    edges = np.r_[-np.inf, np.log([2.0, 2.02]), np.inf]
    geometry = Geometry.rounded(3, edges, np.array([3.0, 3.0, -1.0]), np.zeros(3))
    radius = np.linalg.norm(draw(geometry.table(), Seed.read(0).key(), np.ones(20_000, int)).z, axis=1)
    law = stats.uniform(2.0**3, 2.02**3 - 2.0**3)
    assert_law(radius**3, law)
    papers = 2.02 * np.random.default_rng(0).random(20_000) ** 1e-5
    assert stats.kstest(papers**3, law.cdf).pvalue < LEVEL


def test_normals_are_right_out_to_nine_deviations():
    words = np.unique(np.r_[0:64, np.geomspace(64, 2**32 - 1, 5000)]).astype(np.uint32)
    for further in np.array([0, 2**10, 2**31], np.uint32):
        chances = ((words >> 1) + (further + 0.5) / 2**32) / 2**31
        expected = np.where(words & 1, -1, 1) * special.ndtri(chances / 2)
        np.testing.assert_allclose(jax.jit(normals)(words, further), expected, rtol=2e-6, atol=2e-7)
    assert abs(normals(words[0], words[0])) > 9


@BOTH
def test_shells_are_picked_in_proportion_to_their_masses(draw):
    masses = np.array([0.5, 0.0, 0.3, 0.199, 0.001])
    with np.errstate(divide="ignore"):
        table = random_geometry(0, 3).table(np.log(masses))
    shell = np.asarray(draw(table, Seed.read(1).key(), np.full(20_000, -1)).shell)
    for j, mass in enumerate(masses):
        assert_share(shell == j, mass)
