"""Labels that swap and signs that turn: the groups, their discovery, and the draws."""

import itertools
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from laws import LEVEL, assert_evidence, assert_law, assert_share, normal
from released import CENTRES, clusters
from scipy import special, stats

import jaxiid
from jaxiid.fitting import copies, exploring, revision, state
from jaxiid.models.layout import Layout
from jaxiid.search.symmetries import find_groups, independent
from jaxiid.symmetry.codings import CODINGS, coded, expanded
from jaxiid.symmetry.copy import Copy
from jaxiid.symmetry.groups import Carrier, Labels, Mirror

INIT, SIMPLEX = {"means": np.zeros(4), "shares": np.full(4, 0.25)}, {"shares": jaxiid.constraints.simplex}


@pytest.mark.parametrize("coding", CODINGS)
def test_swapping_the_labels_of_a_coded_vector_keeps_volumes(coding):
    x, labels = np.random.default_rng(0).normal(size=(1, 4)), Labels(5, (Carrier("w", 0, 4, coding=coding),))
    np.testing.assert_allclose(coded(coding, expanded(coding, x)), x)
    assert abs(expanded(coding, x).sum()) < 1e-12
    images = labels.act(np.r_[x, x + 1e-6 * np.eye(4)], np.tile([2, 0, 4, 1, 3], (5, 1)))
    assert abs(np.linalg.det((images[1:] - images[0]) / 1e-6)) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("peak", "signed", "count"), [([1, 5, 9], False, 6), ([1, 1, 9], False, 3), ([3, 6, 9], True, 48)]
)
def test_the_copies_tile_the_space(peak, signed, count):
    rng, labels = np.random.default_rng(0), Labels(3, (Carrier("x", 0, 3),))
    mirrors = [Mirror(np.arange(3), 1 - 2 * row, "x") for row in np.eye(3)] * signed

    def values(x):
        return -((np.sort(abs(x)) - peak) ** 2).sum(axis=1)

    copy, x = (
        Copy.around([labels, *mirrors], peak + np.r_[np.zeros((1, 3)), rng.normal(size=(64, 3))], values),
        6 * rng.normal(size=(50, 3)),
    )
    signs = np.array(list(itertools.product([1, -1][: 1 + signed], repeat=3)))
    for point in x:
        images = (signs[:, None] * list(itertools.permutations(point))).reshape(-1, 3)
        assert (~copy.outside(images)).sum() == len(images) / count
        np.testing.assert_array_equal(jax.jit(Copy.outside)(copy, images), copy.outside(images))
    assert math.exp(copy.log_copies) == pytest.approx(count) and not copy.outside(copy.folded(x)).any()


def found(function, **shapes):
    layout = Layout.of({name: np.zeros(shape) for name, shape in shapes.items()})
    lengths, rng = {n + extra for shape in shapes.values() for n in shape for extra in (0, 1)}, np.random.default_rng(0)

    def values(x):
        return np.array([function(**layout.split(row)) for row in x])

    groups = find_groups(values, layout, lengths, np.zeros(layout.dim), rng)
    return sorted(map(str, independent(groups, values, rng.normal(size=(2, layout.dim)))))


Y = np.random.default_rng(0).normal(size=(6, 5))


def test_both_axes_of_a_transition_matrix():
    def hidden(means, moves):
        chances, moves = np.full(3, 1 / 3), special.softmax(expanded("helmert", moves), axis=1)
        for y in Y[0]:
            chances = chances @ moves * stats.norm.pdf(y, means)
        return np.log(chances.sum())

    assert found(hidden, means=(3,), moves=(3, 2)) == ["3 labels of means, moves"]


def test_the_signs_and_the_order_of_two_factors():
    def factors(level, loadings, scores):
        return -((Y - level - scores @ loadings) ** 2).sum() - abs(loadings).sum() - (scores**2).sum()

    signs = [f"the signs of slice {n} of loadings, scores" for n in (0, 1)]
    assert found(factors, level=(5,), loadings=(2, 5), scores=(6, 2)) == ["2 labels of loadings, scores", *signs]


def test_two_independent_sets_and_a_prior_that_breaks_one():
    def mixtures(tilt):
        return lambda a, b: (
            sum(special.logsumexp(-((Y[..., None] - m) ** 2), axis=2).sum() for m in (a, b)) + tilt * b[0]
        )

    assert found(mixtures(0), a=(3,), b=(3,)) == ["3 labels of a", "3 labels of b"]
    assert found(mixtures(1e-5), a=(3,), b=(3,)) == ["3 labels of a"]


@pytest.mark.parametrize("method", ["rejection", "coupling"])
def test_four_clusters(method, tmp_path):
    sampler = jaxiid.fit(clusters, INIT, constraints=SIMPLEX, method=method, tolerance=0.005, expected_draws=3000)
    result = sampler.draw(3000)
    order = result.draws["means"].argsort(axis=1)
    counts = np.unique(order, axis=0, return_counts=True)[1]
    assert len(counts) == 24 and stats.chisquare(counts).pvalue > LEVEL
    assert_law(np.take_along_axis(result.draws["means"], order, 1) - CENTRES, stats.norm(0, 0.2))
    assert_law(np.take_along_axis(result.draws["shares"], order, 1)[:, 0], stats.beta(10, 90))
    assert_evidence(result.report, 0.0, 0.15)
    assert "4 labels of means, shares" in str(result.report) and "aligned()" in str(result.summary())
    for aligned in (result.aligned(), pickle.loads(pickle.dumps(result)).aligned()):
        assert len(np.unique(aligned.draws["means"].argsort(axis=1), axis=0)) == 1
        np.testing.assert_allclose(np.sort(aligned.draws["shares"]), np.sort(result.draws["shares"]))
        assert "aligned()" not in str(aligned.summary())
    sampler.save(tmp_path / "fit")
    np.testing.assert_equal(jaxiid.load(tmp_path / "fit", clusters).draw(99).draws, sampler.draw(99).draws)


def test_copies_that_touch_are_not_counted_twice():
    def wells(x):
        return logsumexp(norm.logpdf(x, jnp.array([[2.0, 0.5], [-2.0, -0.5]])).sum(axis=1)) - np.log(2)

    joint = jaxiid.across_models(
        {"wells": jaxiid.fit(wells, np.ones(2)), "one": jaxiid.fit(norm.logpdf, 0.0)}, num_draws=20_000
    )
    assert joint.results["wells"].report.symmetries == ("the signs of x",)
    assert_share(joint.model == "wells", 0.5)
    assert_law(stats.norm.cdf(joint.draws["wells"][:, :1], [2, -2]).mean(axis=1), stats.uniform())


def test_two_equal_peaks_reveal_a_swap_of_separate_parameters():
    def logdensity(p):
        return jnp.logaddexp(normal(p["a"] - 9) + normal(p["b"]), normal(p["a"]) + normal(p["b"] - 9)) + normal(
            p["c"] - 2
        )

    result = jaxiid.sample(logdensity, {"a": 1.0, "b": 0.0, "c": 0.0})
    assert_share(result.draws["a"] > result.draws["b"], 0.5)
    assert len(set(result.aligned().draws["a"] > result.aligned().draws["b"])) == 1


def test_a_symmetry_that_keeps_the_peak_changes_nothing():
    result = jaxiid.sample(normal, np.zeros(4), 10)
    assert not result.report.symmetries and result.aligned() is result


def test_a_wall_in_one_labelling_refutes_the_labels():
    def walled(x):
        both = jnp.logaddexp(-((x - np.array([-4, 4])) ** 2).sum() / 2, -((x + np.array([-4, 4])) ** 2).sum() / 2)
        return jnp.where(x[0] < 6.8, both, -jnp.inf)

    draws = jaxiid.sample(walled, np.array([-4.0, 4.0])).draws[:, 0]
    assert_law(draws[draws > 0], stats.truncnorm(-4, 2.8, 4))
    assert draws.max() < 6.8


@pytest.mark.parametrize("method", ["rejection", "minorization", "coupling"])
def test_a_false_symmetry_is_only_a_proposal(method, monkeypatch):
    def uneven(x):
        """One copy has a hole, and a part that is half as high again."""
        extra = jnp.where(abs(x + 9) < 0.3, -jnp.inf, jnp.where(abs(x + 3.5) < 0.5, np.log(1.5), 0.0))
        return jnp.logaddexp(normal((x - 6) / 1.5), normal((x + 6) / 1.5)) + extra.sum()

    monkeypatch.setattr(revision, "refuted", lambda *_: ())
    monkeypatch.setattr(state, "refuted", lambda *_: ())
    monkeypatch.setattr(copies, "independent", lambda groups, *_: groups)
    monkeypatch.setattr(exploring, "groups_of", lambda *_: [Mirror(np.arange(1), -np.ones(1), "x")])
    result = jaxiid.sample(uneven, np.array([5.0]), 20_000, method=method, tolerance=0.005)
    hole, high = np.diff(stats.norm.cdf([[-9.3, -8.7], [-4, -3]], -6, 1.5))[:, 0]
    assert result.report.symmetries and not (abs(result.draws + 9) < 0.3).any()
    assert_share(abs(result.draws[:, 0] + 3.5) < 0.5, 1.5 * high / (2 - hole + high / 2))
    assert_share(abs(result.draws[:, 0] - 9) < 0.3, hole / (2 - hole + high / 2))


@pytest.mark.parametrize("odd", [(18, 9, -12), (-12, 9, 18)])
def test_a_mode_in_one_labelling_of_six_is_found(odd):
    centres = np.array([*itertools.permutations([-6.0, 0.0, 6.0]), odd])

    def logdensity(x):
        return logsumexp(norm.logpdf(x, centres).sum(axis=1))

    result = jaxiid.sample(logdensity, centres[0], 4000)
    assert_share(result.draws.max(axis=1) > 12, 1 / 7)
    assert not result.report.symmetries


@pytest.mark.parametrize("side", [1, -1])
def test_a_slab_around_one_copy_is_found(side):
    def logdensity(x):
        peaks = norm.logpdf(x[0], np.array([40, -40, 40 * side])) + norm.logpdf(x[1:, None], 0, widths).sum(axis=0)
        return logsumexp(peaks + np.log([0.48, 0.48, 0.04]))

    widths = np.array([1, 1, 60])
    draws = jaxiid.sample(logdensity, np.r_[39.0, np.zeros(7)], 4000).draws
    assert_share((abs(draws[:, 1:]).max(axis=1) > 8) & (side * draws[:, 0] > 0), 0.04)
