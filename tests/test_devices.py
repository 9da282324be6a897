"""What can be shown of a GPU's work without one: the programs lower for CUDA, and a draw seldom waits for them."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from laws import skewed, skewed_sampler

import jaxiid
from jaxiid.endings.shells import accepting
from jaxiid.execution.runner import Runner
from jaxiid.latent.host import Latent


@pytest.fixture
def programs(monkeypatch):
    """Each fused block that is run, with its arguments. The host waits once for each."""
    seen, blocks = [], Runner.blocks

    def spy(self, program, owner, shared, task, indices, finish):
        def noted(index):
            seen.append((program, shared, task(index)))
            return seen[-1][2]

        return blocks(self, program, owner, shared, noted, indices, finish)

    monkeypatch.setattr(Runner, "blocks", spy)
    return seen


def assert_lowers_for_cuda(program, *arguments):
    text = jax.jit(program).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text


def test_blocks_of_proposals(programs):
    sampler = jaxiid.fit(skewed, np.zeros(2), expected_draws=10**7, tolerance=0.01)
    programs.clear()
    sampler.draw(100_000)
    assert 0 < len(programs) <= 20
    program, shared, task = programs[0]
    assert_lowers_for_cuda(program, shared, task)
    bounds, slots = np.zeros(len(shared[1].rows)), accepting.slots(len(task.shell), 2.0)
    assert_lowers_for_cuda(accepting.accept_block, (*shared, bounds, slots), task)


def test_the_waits_of_a_multilevel_fit_and_of_its_fused_draws(programs, monkeypatch):
    def centred(x):
        return -(x[0] ** 2) - 30 * x[0] - jnp.sum(x[1:] ** 2 * jnp.exp(-2 * x[0]) + (x[1:] - 1) ** 2) / 2

    calls, call = [], Latent._run
    monkeypatch.setattr(Latent, "_run", lambda *given, **named: (calls.append(1), call(*given, **named))[1])
    sampler = jaxiid.fit(centred, np.zeros(31), expected_draws=10**7)
    assert sampler.report.transport == "conditional" and len(calls) + len(programs) < 2500
    calls.clear(), programs.clear()
    sampler.draw(50_000)
    assert len(calls) + len(programs) < 40
    assert_lowers_for_cuda(*programs[0])


def test_a_whole_chain_is_one_program(programs):
    sampler = skewed_sampler("coupling")
    (source,) = sampler._fitted.sources
    fused = replace(source, chains=replace(source.chains, fused=True))
    programs.clear()
    replace(sampler, _fitted=replace(sampler._fitted, sources=[fused])).draw(10 * source.chains.lanes)
    assert 10 <= len(programs) <= 20
    assert_lowers_for_cuda(*programs[0])
