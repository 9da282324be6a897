"""What a first call compiles, what it spends on its map, and whether its programs suit a GPU."""

import os
import re
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
from laws import assert_evidence, assert_law, banana, normal, skewed_sampler
from scipy import stats

import jaxiid
from jaxiid.endings.shells.accepting import accept_block, slots
from jaxiid.endings.shells.blocks import Task, propose_block
from jaxiid.endings.shells.rejection import Rejection
from jaxiid.execution.seeds import Seed
from jaxiid.latent.density import Piece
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


def test_accepting_on_the_device_gives_the_hosts_draws():
    sampler = skewed_sampler("rejection", 10**7)
    (source,) = sampler._fitted.sources
    assert source.family.envelope.fused and not skewed_sampler("rejection")._fitted.sources[0].family.envelope.fused
    moved = replace(sampler._fitted, sources=[source.on_base(replace(source.piece.base, on_cpu=False))])
    ours, theirs = replace(sampler, _fitted=moved).draw(60_000), sampler.draw(60_000)
    np.testing.assert_allclose(ours.draws, theirs.draws)
    assert ours.report.scalars() == pytest.approx(theirs.report.scalars())
    assert_evidence(ours.report, 2 * np.log(6))


@pytest.mark.parametrize("kind", ["affine", "conditional"])
def test_the_programs_lower_for_cuda_with_no_host_callback(kind):
    from test_multilevel import DATA, centred

    sampler = skewed_sampler("rejection") if kind == "affine" else jaxiid.load(DATA / "format_2.jaxiid", centred)
    envelope = sampler._fitted.sources[0].family.envelope
    piece, table = envelope.piece, envelope.table
    task = Task(Seed.read(0).key(), np.full(1024, -1, np.int32), 1.0)
    for program, arguments in (
        (propose_block, ((piece, table), task)),
        (accept_block, ((piece, table, np.zeros(len(table.rows)), slots(1024, 2.0)), task)),
        (Piece.score, (piece, np.zeros((64, piece.base.dim)))),
    ):
        leaves, treedef = jax.tree.flatten(arguments)
        flat = jax.jit(lambda *leaves, f=program, t=treedef: jax.tree.leaves(f(*t.unflatten(leaves))))
        module = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
        assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|outfeed)", module)
