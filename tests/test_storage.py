import io
import json
import os
import tracemalloc
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from laws import LEVEL, assert_law, assert_share, normal, skewed, skewed_sampler
from released import (
    CENTRES,
    NOISE,
    PROGRAM,
    PROGRAM_DATA,
    clusters,
    funnel,
    gammas,
    lasso,
    two_modes,
    two_wells,
)
from scipy import stats

import jaxiid
from jaxiid.storage.older import as_in_format_1

DATA = Path(__file__).parent / "data"


@pytest.fixture
def saved(tmp_path):
    skewed_sampler("rejection").save(tmp_path / "sampler.jaxiid")
    return tmp_path / "sampler.jaxiid"


@pytest.mark.parametrize("method", ["rejection", "minorization", "coupling"])
def test_a_loaded_sampler_gives_the_same_draws_and_report(method, tmp_path):
    sampler = skewed_sampler(method)
    sampler.save(tmp_path / "sampler")
    with jax.enable_x64(False):  # the file decides the precision
        loaded = jaxiid.load(str(tmp_path / "sampler"), skewed).draw(5000, seed=5)
    original = sampler.draw(5000, seed=5)
    np.testing.assert_array_equal(loaded.draws, original.draws)
    assert loaded.report.scalars() == original.report.scalars()


def test_a_file_of_format_1_still_opens():
    """The fixture is a flow, under minorization, saved by version 0.1.0. Never regenerate it."""
    result = jaxiid.load(DATA / "format_1.jaxiid", two_modes).draw(20_000)
    assert result.report.transport == "bounds + affine + flow" and len(result.report.modes) == 2
    assert_law(result.draws["rate"], stats.gamma(3))
    assert_law(result.draws["wait"][0], stats.expon())
    assert_law(abs(result.draws["place"]), stats.foldnorm(5))
    with pytest.raises(ValueError, match="different density"):
        jaxiid.load(DATA / "format_1.jaxiid", two_modes, args=(5.1,))


def test_numpyro_models_of_format_1_keep_numpyros_own_bijections():
    def model():
        numpyro.sample("shares", dist.Dirichlet(np.full(3, 0.1)))
        numpyro.sample("angle", dist.VonMises(2.0, 3.0))

    free, wrapped = {"shares": np.array([40.0, 0.5]), "angle": np.array(0.7)}, jaxiid.from_numpyro(model)
    theirs = -numpyro.infer.util.potential_energy(model, (), {}, free)
    assert as_in_format_1(wrapped).logdensity(free) == pytest.approx(theirs)
    assert wrapped.logdensity(free) != pytest.approx(theirs)


def released(name, density):
    """Never regenerate these files."""
    return jaxiid.load(DATA / f"{name}.jaxiid", density).draw().draws


def test_a_released_tilted_normal_has_its_law():
    draws, rng = released("format_2_tilted", lasso), np.random.default_rng(0)
    prior = rng.laplace(size=(100_000, draws.shape[1]))
    exact = prior[rng.random(len(prior)) < np.exp(-((prior.sum(axis=1) / NOISE) ** 2) / 2)]
    pvalues = stats.ks_2samp(*(np.c_[x, x.sum(axis=1)] for x in (draws, exact))).pvalue
    assert pvalues.min() > LEVEL / len(pvalues)


def test_released_chains_have_their_laws():
    assert_law(released("format_3_chains", gammas), stats.loggamma(2))
    x = released("format_3_parents", funnel)
    assert_law(np.c_[x[:, 0], x[:, 1:] * np.exp(-x[:, :1] / 2)], stats.norm())
    x = released("format_3_two_modes", two_wells)
    assert_law(x - 6 * np.sign(x), stats.norm())
    assert_share(x[:, 0] < 0, 0.3 / 1.3)


def test_a_released_copy_of_a_symmetric_posterior_has_its_law():
    means = released("format_4", clusters)["means"]
    assert_law(np.sort(means) - CENTRES, stats.norm(0, 0.2))
    assert_share(means.argmax(axis=1) == 0, 0.25)


def test_a_released_stan_sampler_has_its_law():
    draws = released("format_3_stan", jaxiid.from_stan(PROGRAM, PROGRAM_DATA))
    assert_law(draws["rate"], stats.gamma(9, scale=1 / 4))
    assert_share(draws["next"] == 0, 0.8**9)


def test_a_transport_that_is_code_is_asked_for_again(tmp_path):
    sampler = jaxiid.fit(normal, 0.0, transport=jnp.sinh)
    sampler.save(tmp_path / "sampler")
    with pytest.raises(ValueError, match="transport="):
        jaxiid.load(tmp_path / "sampler", normal)
    loaded = jaxiid.load(tmp_path / "sampler", normal, transport=jnp.sinh)
    np.testing.assert_array_equal(loaded.draw(50).draws, sampler.draw(50).draws)


@pytest.mark.parametrize("other", [normal, lambda x: skewed(x) + 0.01, lambda x: skewed(1.001 * x), lambda p: p["a"]])
def test_a_different_density_is_refused(saved, other):
    with pytest.raises(ValueError, match="different density"):
        jaxiid.load(saved, other)


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b[: len(b) // 2],
        lambda b: b[: (at := b.index(b"\x93NUMPY") + 128)] + b"\1\2\3" + b[at + 3 :],  # in the first array's values
        lambda b: b.replace(b"\n", b"\r\n"),
    ],
    ids=["empty", "cut short", "changed", "copied as text"],
)
def test_a_damaged_file_is_refused(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(ValueError, match="damaged"):
        jaxiid.load(saved, skewed)


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_saving_over_a_file_keeps_its_permissions(saved, mode):
    saved.chmod(mode)
    skewed_sampler("rejection").save(saved)
    assert saved.stat().st_mode & 0o777 == mode


def test_the_data_that_were_fitted_are_the_ones_saved(tmp_path):
    def logdensity(mean, data):
        return normal(data["y"] - mean) + normal(data["prior"][0] - mean)

    data = {"y": np.arange(5.0), "prior": [2.0]}
    sampler = jaxiid.fit(logdensity, 0.0, args=(data,))
    data["y"] += 10
    data["prior"][0] = 50.0
    sampler.save(tmp_path / "fit")
    np.testing.assert_array_equal(jaxiid.load(tmp_path / "fit", logdensity).draw().draws, sampler.draw().draws)


@pytest.mark.parametrize("trick", ["compressed", "read many times", "a false header"])
def test_a_small_foreign_zip_is_refused_in_little_memory(trick, tmp_path):
    array = io.BytesIO()
    np.save(array, np.zeros(2**22 if trick == "compressed" else 2**15))
    member = array.getvalue()
    if trick == "a false header":
        member = member.replace(b"(32768,), }    ", b"(327680000,), }")
    keys = ["x64", "options", "families", "layout", "fingerprint"]
    content = {"keys": keys, "values": [{"list": [{"array": 0}] * 200}] * len(keys)}
    with zipfile.ZipFile(tmp_path / "other.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("jaxiid.json", json.dumps({"format": 1, "content": content}))
        archive.writestr("0.npy", member)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"not a file from Sampler\.save"):
            jaxiid.load(tmp_path / "other.zip", skewed)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_a_newer_format_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "future", "w") as archive:
        archive.writestr("jaxiid.json", json.dumps({"format": 999}))
    with pytest.raises(ValueError, match=r"newer.*Upgrade"):
        jaxiid.load(tmp_path / "future", skewed)


def test_a_failed_save_leaves_the_old_file_whole(saved, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        skewed_sampler("minorization").save(saved)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_other_code_is_searched_again_and_other_args_are_refused(tmp_path):
    def cut(x, top):
        return jnp.where(x < top, -(x**2) / 2, -jnp.inf)

    jaxiid.fit(cut, 0.0, args=(0.5,)).save(path := tmp_path / "sampler")
    with pytest.raises(ValueError, match="reuse="):
        jaxiid.load(path, cut, args=(1.5,))
    moved = jaxiid.load(path, lambda x, top: cut(x, top + 1), args=(0.5,))
    assert_law(moved.draw().draws, stats.truncnorm(-np.inf, 1.5))


@pytest.mark.parametrize("method", ["rejection", "coupling"])
def test_other_code_is_tested_again(method, tmp_path):
    skewed_sampler(method).save(tmp_path / "fit")
    loaded = jaxiid.load(tmp_path / "fit", lambda x: skewed(x[:1]) + skewed(x[1:]))
    assert loaded._fitted.sources[0].tries > skewed_sampler(method)._fitted.sources[0].tries
    assert_law(loaded.draw(4000).draws, stats.loggamma(4))


def test_a_numpy_density_that_has_gained_a_mode_is_searched_again(tmp_path):
    def wrapped(weight):
        return jaxiid.from_numpy(lambda x: np.logaddexp(-(x**2) / 2, weight - (x + 80) ** 2 / 50), vectorized=True)

    jaxiid.fit(wrapped(-np.inf), 0.0).save(tmp_path / "fit")
    assert_share(jaxiid.load(tmp_path / "fit", wrapped(-np.log(5))).draw().draws < -15, 0.5)


def test_released_fine_moves_have_their_law():
    x = released("format_5", funnel)
    assert_law(np.c_[x[:, 0], x[:, 1:] * np.exp(-x[:, :1] / 2)], stats.norm())
