"""A data set among many is the model that `sample` would fit."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pymc
import pytest

import jaxiid
from jaxiid.execution import Seed
from jaxiid.execution.runner import running
from jaxiid.fitting.plan import Plan
from jaxiid.many.study import Study
from jaxiid.results.many import Results
from jaxiid.results.result import Result


def by_type(weights):
    numpyro.sample("mu", dist.Normal(weights.sum() if isinstance(weights, np.ndarray) else 0.0))


def by_pandas(weights):
    numpyro.deterministic("scaled", numpyro.sample("mu", dist.Normal()) * weights.var())


@pytest.mark.parametrize(("model", "kind"), [(by_type, np.array), (by_pandas, pd.Series)])
def test_code_that_treats_a_tracer_otherwise_gets_the_data_themselves(model, kind):
    datasets = [{"weights": kind([0.0, 0.0])}, {"weights": kind([1.0, 4.0])}]  # the first shows no difference
    with running(None, None, False, True) as run:
        given = jaxiid.from_numpyro(model, **datasets[0])
        member = Study(run, run.course.for_study(2), given, datasets, None, Plan.read({}), Seed.read(0)).member(1)
        if model is by_type:
            assert member.model.density(jnp.full(1, 5.0)) == pytest.approx(-np.log(2 * np.pi) / 2)
        else:
            assert member.model.natural(jnp.ones(1))[2] == pytest.approx(4.5)


@pytest.mark.parametrize(
    ("seen", "cause"), [(np.ma.masked_less([3, -1], 0), "masked"), ([2**40, 1], "int32"), ([0.5, 1], "int32")]
)
def test_values_that_pymc_data_would_change_are_refused(seen, cause):
    with pymc.Model() as model:
        pymc.Normal("seen", pymc.Normal("mu", initval=0.5), observed=pymc.Data("y", np.arange(2)))
    with pytest.raises(TypeError, match=f"Data set 1.*{cause}"):
        jaxiid.sample_many(jaxiid.from_pymc(model), [{"y": [1, 2]}, {"y": seen}])


def test_draws_of_other_parameters_are_kept_and_not_stacked():
    results = Results(2, 3, 1e-3)
    for number, name in enumerate("ab"):
        results.put(number, Result({name: np.ones(3)}, np.zeros(3), results[number].report))
    assert list(results[1].draws) == ["b"]
    with pytest.raises(ValueError, match="parameters differ"):
        _ = results.draws
    with pytest.raises(TypeError, match="reuse must be"):
        jaxiid.sample_many(lambda x: -(x**2), [()], 0.0, reuse=results)
