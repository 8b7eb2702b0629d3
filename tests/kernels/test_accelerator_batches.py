"""An accelerator waits for the host after each batch, so it must get few. The batches here run on a CPU."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_near

import regenjax as rj
from regenjax.models.search import breadth_first
from regenjax.runner import source
from regenjax.runner.cycle_source import CycleSource


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)

    def counting(*arguments):
        calls.append(name)
        return original(*arguments)

    monkeypatch.setattr(owner, name, counting)
    return calls


@pytest.mark.slow
def test_an_estimate_waits_a_few_times_however_many_cycles_it_has(monkeypatch):
    model, cycles = rj.models.MM1(0.5, 1.0, 10), 1_000_000
    waits = counted(monkeypatch, CycleSource, "_add")  # the host has a batch's sums
    rj.estimate(model, cycles, crude_fraction=0.5)
    on_a_cpu = len(waits)
    waits.clear()
    monkeypatch.setattr(source, "on_accelerator", lambda: True)
    result = rj.estimate(model, cycles, crude_fraction=0.5)
    assert len(waits) == 4 < on_a_cpu / 20  # for each stratum, a small batch and a large one
    assert result.cycles == cycles
    assert_near(result.mean(), rj.solve(model).mean(), 0.002)


class Switches(rj.JumpModel):
    """Sixteen, each of which can only be turned on."""

    def initial_state(self):
        return 0

    def transitions(self, state):
        return state | 1 << jnp.arange(16), jnp.ones(16)

    def is_target(self, state):
        return state == 2**16 - 1


@pytest.mark.usefixtures("x64")
def test_a_listing_waits_once_for_each_move_from_the_start(monkeypatch):
    waits = counted(monkeypatch, breadth_first._Expander, "rows_of")
    start = np.zeros((), np.int32)
    breadth_first.search_states(Switches(), start, 2**17)
    assert len(waits) >= 2**16 / 1024
    waits.clear()
    monkeypatch.setattr(breadth_first, "on_accelerator", lambda: True)
    states = breadth_first.search_states(Switches(), start, 2**17)
    assert len(waits) == 16
    np.testing.assert_array_equal(np.sort(states), np.arange(2**16 - 1))
