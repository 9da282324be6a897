import itertools

import challenger
import change_points
import galaxies
import jax
import jax.numpy as jnp
import numpy as np
import pumps
import pytest
import rdata
import salmonella
from laws import assert_evidence, assert_law
from rongelap_data import read_sites, simulate_sites
from scipy import special, stats

import jaxiid


def test_challenger_against_quadrature():
    result = jaxiid.sample(challenger.logdensity, challenger.INIT, 50_000)
    slopes, middles = np.linspace(-110, 25, 1200), np.linspace(-9, 5, 300)[:, None]
    odds = (middles - 0.86 * slopes)[..., None] + slopes[:, None] * challenger.FAHRENHEIT / 81
    mass = np.exp(-np.logaddexp(0, np.where(challenger.FAILED, -odds, odds)).sum(axis=-1)).sum(axis=0)
    assert_law(np.interp(result.draws["beta"], slopes, (np.cumsum(mass) - mass / 2) / mass.sum()), stats.uniform())
    assert np.corrcoef(list(result.draws.values()))[0, 1] == pytest.approx(-0.99769, abs=1e-4)


def test_salmonella_has_the_correlations_of_quadrature():
    result = jaxiid.sample(salmonella.logdensity, salmonella.INIT, 200_000)
    correlations = np.corrcoef(list(result.draws.values()))[np.triu_indices(3, 1)]
    assert correlations == pytest.approx([-0.967, 0.751, -0.859], abs=0.005)


def test_the_change_points_density_sums_over_the_days_and_finds_the_one_change():
    rates, counts = np.array([1.0, 2.0, 1.5]), change_points.COUNTS[:7]
    stretches = (np.searchsorted(days, np.arange(7), "right") for days in itertools.combinations(range(1, 7), 2))
    likelihood = np.mean([stats.poisson(np.exp(rates[stretch])).pmf(counts).prod() for stretch in stretches])
    assert change_points.logdensity(rates, counts) == pytest.approx(
        np.log(likelihood) + stats.norm(1.5, 0.5).logpdf(rates).sum()
    )
    assert change_points.choose(1).probabilities["1 changes"] > 0.99


def test_the_galaxies_evidence_against_importance_sampling_from_a_wide_normal():
    result = galaxies.fit(2).draw(2000)
    near = result.aligned().draws
    x = np.c_[near["means"], special.logit(near["shares"][:, 0]), np.log(near["precision"])]
    proposal = stats.multivariate_t(np.median(x, axis=0), np.diag(stats.iqr(x, axis=0) ** 2), df=5, seed=0)
    x = proposal.rvs(100_000)
    p = {"means": x[:, :2], "shares": special.expit(x[:, 2:3] * [1, -1]), "precision": np.exp(x[:, 3])}
    logs = jax.vmap(galaxies.logdensity)(p) + np.log(p["shares"]).sum(axis=1) + x[:, 3] - proposal.logpdf(x)
    one_copy = special.logsumexp(np.where((x[:, 0] < x[:, 1]) == (proposal.loc[0] < proposal.loc[1]), logs, -np.inf))
    assert result.report.log_evidence == pytest.approx(one_copy + np.log(2 / len(x)), abs=0.03)
    assert galaxies.plot(result).axes


def test_the_pumps_evidence_against_quadrature():
    level, spread, nodes = (
        np.linspace(-6, 4, 101)[:, None, None],
        np.linspace(0.05, 6, 120)[:, None],
        np.arange(-12, 5, 0.02),
    )
    counts = stats.poisson.pmf(pumps.DATA["failures"], np.exp(nodes)[:, None] * pumps.DATA["thousand_hours"])
    likelihood = (0.02 * stats.norm.pdf(nodes, level, spread) @ counts).prod(axis=2, keepdims=True)
    evidence = (likelihood * stats.norm.pdf(level, 0, 3) * np.exp(-spread)).sum() * 0.1 * 0.05
    assert_evidence(jaxiid.sample(jaxiid.from_stan(pumps.PROGRAM, pumps.DATA)).report, np.log(evidence))


def test_rongelap_with_flat_priors_is_improper():
    """The likelihood of the covariance parameters levels off as alpha goes to 0 with alpha sigma² held fixed."""
    sites = simulate_sites()
    km = np.hypot(sites.east - sites.east[:, None], sites.north - sites.north[:, None]) / 1000
    contrasts = np.diff(np.eye(len(km)), axis=0)  # integrates the intercept out
    field = contrasts @ np.log(sites.count / sites.seconds)
    spectrum = lambda alpha: np.linalg.eigh(contrasts @ (np.expm1(-alpha * km) * 3 / alpha) @ contrasts.T)  # noqa: E731
    grid = np.linspace(-20, 4, 49)
    levels = np.array([stats.norm(0, v**0.5).logpdf(field @ u).sum() for v, u in map(spectrum, np.exp(grid))])
    assert np.ptp(levels[grid < -9]) < 0.01
    with pytest.raises(jaxiid.SamplingError, match=r"improper.*-1·log_alpha"):
        jaxiid.fit(lambda p: jnp.interp(p["log_alpha"], grid, levels, right=-jnp.inf), {"log_alpha": -3.0})


CLEAN = "east_m,north_m,count,seconds\n-6050,-3270,75,300\n-6050,-3165,371,300\n-5925,-3320,1931,200\n"
EXPECTED = [[-6050, -6050, -5925], [-3270, -3165, -3320], [75, 371, 1931], [300, 300, 200]]


@pytest.mark.parametrize(
    "raw",
    [
        CLEAN.encode(),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        ("Relevé\n\n" + CLEAN.upper().replace(",", ";").replace("300", "300,0") + ";;;\n").encode("cp1252"),
        CLEAN.replace("1931", '"1 931"').replace("-", "−").replace("\n", ",\r").encode(),
    ],
)
def test_a_csv_as_spreadsheets_save_it(raw, tmp_path):
    (tmp_path / "data.csv").write_bytes(raw)
    np.testing.assert_array_equal(list(vars(read_sites(tmp_path / "data.csv")).values()), EXPECTED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("1931", '"1,931"'), "line 4.*thousands"),
        (CLEAN.replace("371", "n/a"), "line 3.*count"),
        (CLEAN.replace("-5925", "#N/A"), "line 4.*#N/A"),
        (CLEAN.replace("seconds", "hours"), "names the columns"),
        (CLEAN.replace("-3165", "-3270"), "same place"),
    ],
)
def test_a_csv_that_cannot_be_read_says_why(text, message, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_sites(tmp_path / "data.csv")


def test_an_rda_file(tmp_path):
    east, north, count, seconds = np.array(EXPECTED, float)
    rdata.write_rda(tmp_path / "r.rda", {"rongelap": {"coords": np.c_[east, north], "data": count, "units.m": seconds}})
    np.testing.assert_array_equal(list(vars(read_sites(tmp_path / "r.rda")).values()), EXPECTED)
