"""The programs of a posteriordb checkout, under jaxiid and under stanli's NUTS. Needs the bench extra."""

import json
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import stanli
from benchmark_peers import CHAINS, KEPT, seconds_needed, timed_call

import jaxiid

HEADLINE = """eight_schools-eight_schools_noncentered kidiq-kidscore_interaction mesquite-logmesquite nes2000-nes
sblri-blr arK-arK garch-garch11 gp_pois_regr-gp_pois_regr rats_data-rats_model seeds_data-seeds_centered_model
radon_mn-radon_variable_intercept_slope_centered radon_mn-radon_hierarchical_intercept_noncentered""".split()  # noqa: SIM905


def posterior(folder: str, name: str) -> tuple[str, str]:
    """Its Stan code, and its data as JSON."""
    root = Path(folder, "posterior_database")
    entry = json.loads((root / "posteriors" / f"{name}.json").read_text())
    with zipfile.ZipFile(root / "data" / "data" / f"{entry['data_name']}.json.zip") as archive:
        data = archive.read(archive.namelist()[0]).decode()
    return (root / "models" / "stan" / f"{entry['model_name']}.stan").read_text(), data


def ours(folder: str, name: str, draws: str, seed: str) -> dict[str, Any]:
    code, data = posterior(folder, name)
    return timed_call(lambda: jaxiid.sample(jaxiid.from_stan(code, data), num_draws=int(draws), seed=int(seed)))


def stan(folder: str, name: str) -> dict[str, float]:
    """In its fast mode."""
    code, data = posterior(folder, name)
    began = time.perf_counter()
    model = stanli.Model(stan_code=code, data=json.loads(data), fast_math=True)
    loaded = time.perf_counter()
    fit = model.sample(chains=CHAINS, seed=1, refresh=0, save_warmup=True)
    sampling, leaps = time.perf_counter() - loaded, np.reshape(fit["n_leapfrog__"], (CHAINS, -1))
    x = fit.draws()[:, -KEPT:, : len(model.constrained_names)]
    kept_share = float(leaps[:, -KEPT:].sum() / leaps.sum())
    return seconds_needed(loaded - began, sampling, kept_share, x[:, :, x.std(axis=(0, 1)) > 0])
