"""Try every `_rng` function and every declared type of Stan's reference. Each must be right, or be refused by name.

usage: python scripts/sweep_stan.py [NAME...]
"""

import sys
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import jaxiid
from jaxiid.execution.seeds import Seed
from jaxiid.models.layout import unflatten_like

LEVEL, DRAWS = 1e-6, 4000  # for each case
S, L = "[[2, 1], [1, 2]]", "cholesky_decompose([[2, 1], [1, 2]])"
DESIGN, FIRST = "[[1.0], [2.0]]", stats.norm(1, 2**0.5)


def table(*chances: float, first: int = 1) -> Any:
    return stats.rv_discrete(values=(first + np.arange(len(chances)), np.array(chances) / sum(chances)))


def ordered(cdf: Callable[[Any], Any]) -> Any:
    return table(*np.diff([0, *cdf(np.array([-1, 1]) - 0.5), 1]))


class Skewed:
    def cdf(self, x: np.ndarray) -> np.ndarray:
        return np.where(x < 0, 0.3 * np.exp(1.4 * np.minimum(x, 0)), 1 - 0.7 * np.exp(-0.6 * np.maximum(x, 0)))


# The type of the result, the arguments, and the law of its first entry; of its second, for a matrix of correlations.
FUNCTIONS: dict[str, tuple[str, str, Any]] = {
    "bernoulli": ("int", "0.3", stats.bernoulli(0.3)),
    "bernoulli_logit": ("int", "1", stats.bernoulli(stats.logistic.cdf(1))),
    "bernoulli_logit_glm": ("array[2] int", f"{DESIGN}, [0, 0]', [1]'", stats.bernoulli(stats.logistic.cdf(1))),
    "binomial": ("int", "9, 0.3", stats.binom(9, 0.3)),
    "beta_binomial": ("int", "9, 2, 3", stats.betabinom(9, 2, 3)),
    "hypergeometric": ("int", "5, 6, 7", stats.hypergeom(13, 6, 5)),
    "categorical": ("int", "[0.2, 0.8]'", table(1, 4)),
    "categorical_logit": ("int", "[0, 1]'", table(1, np.e)),
    "discrete_range": ("int", "2, 5", stats.randint(2, 6)),
    "ordered_logistic": ("int", "0.5, [-1, 1]'", ordered(stats.logistic.cdf)),
    "ordered_probit": ("int", "0.5, [-1, 1]'", ordered(stats.norm.cdf)),
    "neg_binomial": ("int", "3, 2", stats.nbinom(3, 2 / 3)),
    "neg_binomial_2": ("int", "3, 2", stats.nbinom(2, 0.4)),
    "neg_binomial_2_log": ("int", "log(3), 2", stats.nbinom(2, 0.4)),
    "poisson": ("int", "3", stats.poisson(3)),
    "poisson_log": ("int", "log(3)", stats.poisson(3)),
    "beta_neg_binomial": ("int", "3, 6, 2", stats.betanbinom(3, 6, 2)),
    "yule_simon": ("int", "4", stats.yulesimon(4)),
    "multinomial": ("array[2] int", "[0.2, 0.8]', 9", stats.binom(9, 0.2)),
    "multinomial_logit": ("array[2] int", "[0, log(4)]', 9", stats.binom(9, 0.2)),
    "dirichlet_multinomial": ("array[2] int", "[2, 3]', 9", stats.betabinom(9, 2, 3)),
    "normal": ("real", "1, 2", stats.norm(1, 2)),
    "std_normal": ("real", "", stats.norm()),
    "exp_mod_normal": ("real", "1, 2, 3", stats.exponnorm(1 / 6, 1, 2)),
    "skew_normal": ("real", "1, 2, 3", stats.skewnorm(3, 1, 2)),
    "student_t": ("real", "3, 1, 2", stats.t(3, 1, 2)),
    "cauchy": ("real", "1, 2", stats.cauchy(1, 2)),
    "double_exponential": ("real", "1, 2", stats.laplace(1, 2)),
    "logistic": ("real", "1, 2", stats.logistic(1, 2)),
    "gumbel": ("real", "1, 2", stats.gumbel_r(1, 2)),
    "skew_double_exponential": ("real", "0, 1, 0.3", Skewed()),
    "lognormal": ("real", "1, 2", stats.lognorm(2, scale=np.e)),
    "chi_square": ("real", "3", stats.chi2(3)),
    "inv_chi_square": ("real", "3", stats.invgamma(1.5, scale=0.5)),
    "scaled_inv_chi_square": ("real", "3, 2", stats.invgamma(1.5, scale=6)),
    "exponential": ("real", "2", stats.expon(scale=0.5)),
    "gamma": ("real", "3, 2", stats.gamma(3, scale=0.5)),
    "inv_gamma": ("real", "3, 2", stats.invgamma(3, scale=2)),
    "weibull": ("real", "3, 2", stats.weibull_min(3, scale=2)),
    "frechet": ("real", "3, 2", stats.invweibull(3, scale=2)),
    "rayleigh": ("real", "2", stats.rayleigh(scale=2)),
    "loglogistic": ("real", "2, 3", stats.fisk(3, scale=2)),
    "pareto": ("real", "2, 3", stats.pareto(3, scale=2)),
    "pareto_type_2": ("real", "1, 2, 3", stats.lomax(3, 1, 2)),
    "beta": ("real", "2, 3", stats.beta(2, 3)),
    "beta_proportion": ("real", "0.4, 5", stats.beta(2, 3)),
    "von_mises": ("real", "0, 2", stats.vonmises(2)),
    "uniform": ("real", "1, 3", stats.uniform(1, 2)),
    "multi_normal": ("vector[2]", f"[1, 5]', {S}", FIRST),
    "multi_normal_prec": ("vector[2]", f"[1, 5]', inverse({S})", FIRST),
    "multi_normal_cholesky": ("vector[2]", f"[1, 5]', {L}", FIRST),
    "multi_student_t": ("vector[2]", f"4, [1, 5]', {S}", stats.t(4, 1, 2**0.5)),
    "multi_student_t_cholesky": ("vector[2]", f"4, [1, 5]', {L}", stats.t(4, 1, 2**0.5)),
    "dirichlet": ("vector[2]", "[2, 3]'", stats.beta(2, 3)),
    "lkj_corr": ("matrix[2, 2]", "2, 3", stats.beta(3, 3, -1, 2)),
    "lkj_corr_cholesky": ("matrix[2, 2]", "2, 3", stats.beta(3, 3, -1, 2)),
    "wishart": ("matrix[2, 2]", f"4, {S}", stats.chi2(4, scale=2)),
    "wishart_cholesky": ("matrix[2, 2]", f"4, {L}", stats.chi(4, scale=2**0.5)),
    "inv_wishart": ("matrix[2, 2]", f"4, {S}", stats.invgamma(1.5, scale=1)),
    "inv_wishart_cholesky": ("matrix[2, 2]", f"4, {L}", stats.invgamma(1.5, scale=1)),
    "hmm_latent": ("array[1] int", "[[0], [log(4)]], [[0.5, 0.5], [0.5, 0.5]], [0.5, 0.5]'", table(1, 4)),
}
VIEWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "lkj_corr": lambda y: y[:, 1, 0],
    "lkj_corr_cholesky": lambda y: y[:, 1, 0],
    "inv_wishart_cholesky": lambda y: y[:, 0, 0] ** 2,
}

# The declaration of y, its prior, one of its entries, and that entry's law.
NORMAL, EACH = "y ~ normal(1, 2);", "to_vector(y) ~ normal([1, 2, 3, 4, 5, 6]', 1);"
TYPES: dict[str, tuple[str, str, str, Any]] = {
    "real": ("real", NORMAL, "y", stats.norm(1, 2)),
    "lower": ("real<lower=1>", NORMAL, "y", stats.halfnorm(1, 2)),
    "upper": ("real<lower=-1, upper=2>", "", "y", stats.uniform(-1, 3)),
    "offset": ("real<offset=3, multiplier=2>", NORMAL, "y", stats.norm(1, 2)),
    "vector": ("vector[6]", EACH, "y[4]", stats.norm(4)),
    "row_vector": ("row_vector[6]", EACH, "y[4]", stats.norm(4)),
    "matrix": ("matrix[2, 3]", EACH, "y[1, 2]", stats.norm(3)),
    "array": ("array[2] vector[3]", "for (n in 1:2) y[n] ~ normal([n, 5, 9], 1);", "y[2][1]", stats.norm(2)),
    "simplex": ("simplex[3]", "y ~ dirichlet([2, 1, 2]');", "y[1]", stats.beta(2, 3)),
    "unit_vector": ("unit_vector[3]", "", "y[2]", stats.uniform(-1, 2)),
    "sum_to_zero_vector": ("sum_to_zero_vector[3]", "y ~ std_normal();", "y[3]", stats.norm(0, (2 / 3) ** 0.5)),
    "sum_to_zero_matrix": (
        "sum_to_zero_matrix[2, 3]",
        "to_vector(y) ~ std_normal();",
        "y[1, 2]",
        stats.norm(0, 3**-0.5),
    ),
    "ordered": ("ordered[2]", "y ~ std_normal();", "y[2]", stats.skewnorm(1)),
    "positive_ordered": ("positive_ordered[2]", "y ~ exponential(1);", "y[1]", stats.expon(scale=0.5)),
    "row_stochastic_matrix": ("row_stochastic_matrix[2, 3]", "", "y[1, 2]", stats.beta(1, 2)),
    "column_stochastic_matrix": ("column_stochastic_matrix[3, 2]", "", "y[1, 2]", stats.beta(1, 2)),
    "corr_matrix": ("corr_matrix[3]", "y ~ lkj_corr(2);", "y[1, 3]", stats.beta(2.5, 2.5, -1, 2)),
    "cholesky_factor_corr": (
        "cholesky_factor_corr[2]",
        "y ~ lkj_corr_cholesky(3);",
        "y[2, 1]",
        stats.beta(3, 3, -1, 2),
    ),
    "cov_matrix": ("cov_matrix[2]", f"y ~ wishart(4, {S});", "y[2, 2]", stats.chi2(4, scale=2)),
    "cholesky_factor_cov": (
        "cholesky_factor_cov[2]",
        f"y ~ wishart_cholesky(4, {L});",
        "y[1, 1]",
        stats.chi(4, scale=2**0.5),
    ),
    "complex": ("complex", "[get_real(y), get_imag(y)] ~ normal([1, 2], 1);", "get_imag(y)", stats.norm(2)),
    "complex_vector": (
        "complex_vector[1]",
        "get_real(y) ~ normal(1, 1); get_imag(y) ~ normal(2, 1);",
        "get_imag(y[1])",
        stats.norm(2),
    ),
    "complex_row_vector": (
        "complex_row_vector[1]",
        "get_real(y) ~ normal(1, 1); get_imag(y) ~ normal(2, 1);",
        "get_imag(y[1])",
        stats.norm(2),
    ),
    "complex_matrix": (
        "complex_matrix[1, 1]",
        "get_real(y[1]) ~ normal(1, 1); get_imag(y[1]) ~ normal(2, 1);",
        "get_imag(y[1, 1])",
        stats.norm(2),
    ),
    "tuple": ("tuple(real, real)", "y.1 ~ normal(1, 1); y.2 ~ normal(2, 1);", "y.2", stats.norm(2)),
}


def fits(y: np.ndarray, law: Any) -> bool:
    if hasattr(law, "pmf"):
        return y.dtype.kind == "i" and fits(
            law.cdf(y) - law.pmf(y) * np.random.default_rng(0).random(len(y)), stats.uniform()
        )
    return bool(stats.kstest(y, law.cdf).pvalue > LEVEL)


def function_is_right(name: str) -> bool:
    kind, arguments, law = FUNCTIONS[name]
    ending = f"generated quantities {{ {kind} y = {name}_rng({arguments}); }}"
    density = jaxiid.from_stan(f"parameters {{ real x; }} model {{ x ~ std_normal(); }} {ending}").density
    y = unflatten_like(density.outputs, density.natural(np.zeros((DRAWS, 1)), Seed((0,)))[:, 1:])["y"]
    return fits(VIEWS.get(name, lambda y: y.reshape(DRAWS, -1)[:, 0])(y), law)


def type_is_right(name: str) -> bool:
    """The entry must also stand at the same place in the draws as in Stan."""
    declared, prior, entry, law = TYPES[name]
    program = f"parameters {{ {declared} y; }} model {{ {prior} }} generated quantities {{ real entry = {entry}; }}"
    result = jaxiid.sample(jaxiid.from_stan(program), num_draws=DRAWS, tolerance=0.005)
    place = [int(digit) - 1 for digit in entry if digit.isdigit()]
    same = not entry.startswith("y") or np.allclose(result.draws["y"][:, *place], result.draws["entry"])
    return result.report.reliable and same and fits(result.draws["entry"], law)


CASES = {f"{name}_rng": partial(function_is_right, name) for name in FUNCTIONS}
CASES |= {name: partial(type_is_right, name) for name in TYPES}


def outcome(name: str) -> str:
    try:
        return "right" if CASES[name]() else "WRONG"
    except ValueError as error:
        return "refused by name" if ("complex" if "complex" in name else name) in str(error) else f"WRONG: {error}"


if __name__ == "__main__":
    outcomes = {name: outcome(name) for name in sys.argv[1:] or CASES}
    print(*(f"{name:32}{text}" for name, text in outcomes.items() if text != "right"), sep="\n")
    print(dict(Counter(outcomes.values())))
    sys.exit(any(text.startswith("WRONG") for text in outcomes.values()))
