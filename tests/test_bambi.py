"""Bambi's own `fit` turns the sampler's raw draws into those that the user sees. Ours must turn them alike."""

import bambi
import jax
import numpy as np
import pandas as pd
import pymc
import pytensor
import pytest

import jaxiid

rng = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": rng.normal(5, 1, 36), "g": np.tile(list("abcd"), 9), "k": np.repeat(list("uvw"), 12)})
TABLE = TABLE.assign(y=rng.gamma(3, size=36), n=rng.poisson(3, 36), hit=rng.integers(2, size=36))


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        (["y ~ x + (x + k | g)"], "gaussian"),
        (["hit ~ x * k"], "bernoulli"),
        (["n ~ bs(x, df=4) + (1 | g)"], "negativebinomial"),
        (["y ~ x", "sigma ~ x + k"], "t"),
        (["k ~ x + g"], "categorical"),
    ],
    ids=["groups", "interaction", "splines", "distributional", "categorical"],
)
def test_draws_are_those_of_bambis_own_fit(formula, family, monkeypatch):
    model, raw = bambi.Model(bambi.Formula(*formula), TABLE, family=family), {}

    def sample(*_, sample=pymc.sample, var_names=None, **__):
        """Two steps, since only their names and values matter."""
        options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 0, "nuts_sampler": "pymc"}
        data = sample(2, tune=0, chains=1, idata_kwargs={"include_transformed": True}, **options)
        raw.update({name: values.to_numpy()[0, -1].copy() for name, values in data.posterior.items()})
        for name in raw.keys() - set(var_names or raw):
            del data.posterior[name]
        return data

    monkeypatch.setattr(pymc, "sample", sample)
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        theirs = model.fit(draws=2, chains=1, inference_method="pymc").posterior
    wrapped = jaxiid.from_bambi(model)
    names = {rv.name: value.name for rv, value in model.backend.model.rvs_to_values.items()}
    ours = jax.jit(wrapped.constrain)({n: raw[names.get(n, n)] for n in wrapped.init}, jax.random.key(0)).parameters
    assert set(ours) == {name for name in theirs if not name.endswith("__")}
    for name, value in ours.items():
        np.testing.assert_allclose(value, theirs[name][0, -1], rtol=1e-9, atol=1e-12, err_msg=name)
        assert tuple(wrapped.dims.get(name, ())) == theirs[name].dims[2:]


def test_from_pymc_points_to_from_bambi():
    model = bambi.Model("y ~ x", TABLE)
    with pytest.raises(TypeError, match="from_bambi"):
        jaxiid.from_pymc(model)
    model.build()
    with pytest.raises(TypeError, match="from_bambi"):
        jaxiid.from_pymc(model.backend.model)
