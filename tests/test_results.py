import sys
from dataclasses import replace

import arviz
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from laws import skewed_sampler
from scipy import stats

from jaxiid.models.observations import Observations

matplotlib.use("Agg")


@pytest.fixture(scope="module")
def result():
    return skewed_sampler("rejection").draw(4000)


def test_monte_carlo_errors_match_the_spread_over_repeats():
    rows = [batch.summary([0.9])["x[0]"] for batch in skewed_sampler("rejection").batches(300 * 2000, 2000)]
    law = stats.loggamma(4)
    for name, error, truth in (
        ("mean", "mean", law.mean()),
        ("sd", "sd", law.std()),
        ("90%", "quantile", law.ppf(0.9)),
    ):
        misses = np.array([row[name] - truth for row in rows])
        assert np.sqrt(np.mean(misses**2)) == pytest.approx(np.mean([row[f"mcse_{error}"] for row in rows]), rel=0.2)


def test_names_stay_text_in_tables_and_plots(result):
    name = "<b>$\\oops$</b>\n"
    renamed = replace(result, draws={name: result.draws[:, 0], "tiny": result.draws[:, 1] * 1e-12})
    assert "<b>" not in renamed.summary()._repr_html_()
    assert len(str(renamed.summary()).splitlines()) == 4 and "e-12" in str(renamed.summary())
    renamed.plot().canvas.draw()
    plt.close("all")


def test_arviz_gets_the_draws_the_density_and_the_report(result):
    data = result.to_arviz()
    np.testing.assert_array_equal(data.posterior["x"].values[0], result.draws)
    np.testing.assert_array_equal(data.sample_stats["lp"].values[0], result.log_density)
    assert data.posterior.attrs["reliable"] == 1 and data.attrs["tv_error"] == result.report.tv_error
    assert (arviz.summary(data)["ess_bulk"].astype(float) > 3000).all()


def test_a_long_summary_prints_shortened_and_names_choose_its_rows(result):
    wide = replace(result, draws={"a": result.draws[:, 0], "b": np.tile(result.draws, 100)})
    assert len(str(wide.summary()).splitlines()) == 63 and len(wide.summary().to_string().splitlines()) == 203
    assert list(wide.summary(names=["b[7]", "a"])) == ["b[7]", "a"]
    assert wide.summary()["b[7]"]["95%"] == pytest.approx(np.quantile(result.draws[:, 1], 0.95))


def test_plots(result):
    assert sum(panel.get_visible() for panel in result.plot().axes) == 3
    assert len(result.plot("x[1]").axes) == 1
    assert [panel.get_ylabel() for panel in skewed_sampler("rejection").plot().axes][-1] == "acceptance"
    plt.close("all")
    with pytest.raises(ValueError, match="no parameter 'y'"):
        result.plot(["y"])


@pytest.mark.parametrize(("module", "call"), [("arviz", "to_arviz"), ("matplotlib.pyplot", "plot")])
def test_a_missing_extra_says_what_to_install(result, monkeypatch, module, call):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {module.split('.')[0]}"):
        getattr(result, call)()


def test_a_summary_prints_the_names_of_levels():
    result = skewed_sampler("rejection").draw(50)
    named = replace(result, _observations=Observations({"x": ["pond"]}, {"pond": ["upper", "lower"]})).summary()
    assert "x[lower]" in str(named) and named["x[1]"] == result.summary()["x[1]"]
