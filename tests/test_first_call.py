"""What a first call compiles, and what it spends on its map."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
from laws import assert_law, banana, normal, skewed_sampler
from scipy import stats

import jaxiid
from jaxiid.endings.shells.rejection import Rejection
from jaxiid.results.assessment import assess


def test_the_affine_path_compiles_the_density_and_its_audit_alone(compilations):
    skewed_sampler("rejection")  # settles which compiler options there are
    compilations.clear()
    assert jaxiid.sample(lambda x: normal(x / 1.2345), np.zeros(11)).report.transport == "affine"
    assert len(compilations) == 2


def test_a_second_process_is_served_by_jaxs_persistent_cache(tmp_path):
    program = (
        "import jax, jaxiid; misses = []\n"
        "jax.monitoring.register_event_listener(lambda event, **_: misses.append(event.endswith('cache_misses')))\n"
        "jaxiid.sample(lambda x: -x**2, 0.0); print(sum(misses))"
    )
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    first, second = (
        int(subprocess.check_output([sys.executable, "-c", program], env=os.environ | settings, timeout=200))
        for _ in range(2)
    )
    assert first >= 2 and second == 0


def test_more_expected_draws_buy_cheaper_ones():
    few, many = (jaxiid.fit(banana, np.zeros(2), expected_draws=count) for count in (10_000, 10**9))
    assert "flow" not in few.report.transport
    assert many.report.evaluations_per_draw < 1.6
    assert_law(few.draw().draws[:, 0], stats.norm())


def test_the_report_says_when_a_new_fit_would_pay():
    sampler = skewed_sampler("rejection")
    (source,) = sampler._fitted.sources
    family = source.family
    expensive = replace(family, tally=replace(family.tally, sums=family.tally.sums * [[100], [1], [1], [1], [1], [1]]))
    assert (
        "expected_draws=1_000_000"
        in assess(replace(sampler._fitted, sources=[Rejection(expensive)]), 10**6, 1, 0, None).notes[0]
    )
    assert not sampler.draw(100_000).report.notes
    assert "expected_draws=100_000_000" in assess(sampler._fitted, 10**8, 1, 0, None).notes[0]
