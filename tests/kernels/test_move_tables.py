"""Listed models under traced samplers and rates, against the exact solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from support import Walk, assert_close, assert_mean, lazy_chain

import regenjax as rj
from regenjax.analysis.survey import Survey
from regenjax.basics.programs import Jitted
from regenjax.kernels.steps import scores
from regenjax.kernels.tables.layout import layout_of
from regenjax.kernels.tables.move_table import alias_cells
from regenjax.kernels.tables.path_table import ROW_BITS
from regenjax.models import HRMS
from regenjax.samplers import BalancedFailureBiasing, Crude, FromGuess

pytestmark = pytest.mark.usefixtures("x64")
N, KEY = 100_000, jax.random.key(0)
cells_of = Jitted(alias_cells).once


@pytest.fixture
def no_steps(monkeypatch):
    monkeypatch.setattr(scores, "run_steps", None)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([0, 1e-12, 0.01, 1, 1, 3.7]), min_size=8, max_size=8).filter(any))
def test_cells_give_each_move_its_chance(odds):
    chances = np.array(odds) / np.sum(odds)
    with jax.enable_x64(True):
        (cells,) = cells_of(chances[None])
    kept = (cells >> np.uint64(ROW_BITS)) / 2.0 ** (64 - ROW_BITS)
    aliases = (cells & np.uint64(2**ROW_BITS - 1)).astype(int)
    found = (kept + np.bincount(aliases, 1 - kept, 8)) / 8
    np.testing.assert_allclose(found, chances, rtol=0, atol=1e-14)
    assert not found[chances == 0].any()


def test_vmap_over_rates_and_samplers(no_steps):
    def simulate(rate, bias):
        model, sampler = HRMS([3, 2], 1, rate), BalancedFailureBiasing(bias)
        return rj.simulate(model, sampler, KEY, N, holding="both")

    rates, biases = np.array([0.01, 0.1, -1.0]), np.array([0.5, 0.3, 0.5])
    cycles = jax.vmap(simulate)(rates, biases)
    for member, rate in enumerate(rates[:2]):
        law, weight = rj.solve(HRMS([3, 2], 1, rate)), np.exp(cycles.log_weight[member])
        assert_mean(weight * cycles.hit[member], law.hit_probability())
        cycle = law.mean() * law.hit_probability()
        assert_mean(weight * cycles.length[member], cycle)
        assert_mean(weight * (cycles.lead[member] + cycles.expected_rest[member]), cycle)
    assert_mean(cycles.standard_rest[0] - cycles.steps[0] + 2, 1.0)
    assert cycles.capped.any(axis=1).tolist() == [False, False, True]
    assert cycles.capped[2].all()


def test_discrete_time_counts_every_period(no_steps):
    model, _ = lazy_chain()
    cycles = jax.jit(lambda s: rj.simulate(model, s, KEY, N))(
        FromGuess(lambda n, x: x * n - 1, 0.3)
    )
    crude = jax.jit(lambda rates: rj.reweight(model, Crude(), KEY, N).cycles)(1.0)
    law = rj.solve(model)
    assert_mean(np.exp(cycles.log_weight) * cycles.hit, law.hit_probability())
    assert_mean(crude.length, law.mean() * law.hit_probability())
    assert_mean(crude.expected_rest, law.mean() * law.hit_probability())
    assert np.all(crude.length % 1 == 0)


def test_the_cap_marks_cycles(no_steps):
    cycles = jax.jit(lambda up: rj.simulate(Walk(up), Crude(), KEY, N, max_steps=4))(1.0)
    assert cycles.steps.max() == 4
    assert_mean(cycles.capped, 1 - 1 / 2 - 1 / 8)


class Switching(Walk):
    """Its rate decides where the target is."""

    def is_target(self, n):
        return n * self.up >= 3


def layout_when_traced(build):
    found = []
    jax.eval_shape(lambda x: found.append(layout_of(Survey.of(build(x)), 1000)), 0.5)
    return found[0]


def test_traced_rates_have_a_layout_only_where_they_cannot_change_it():
    assert sorted(layout_when_traced(lambda x: Walk(x, x)).states) == list(range(10))
    assert len(layout_when_traced(lambda x: HRMS([5, 5, 5], 2, x, 2 * x)).states) == 64
    assert layout_when_traced(Switching) is None
    assert layout_when_traced(lambda x: Walk(x, floor=-(10**9))) is None


def test_a_rate_that_moves_the_target_still_gets_the_right_law():
    hits = jax.vmap(lambda up: rj.simulate(Switching(up), Crude(), KEY, 8000).hit)(
        jnp.array([1, 1.5])
    )
    assert_mean(hits[0], 1 / 3)
    assert_mean(hits[1], 0.6)


def test_a_model_may_close_over_a_traced_number():
    def chance(up):
        class Closed(Walk):
            def transitions(self, n):
                return Walk(up).transitions(n)

        return rj.reweight(Closed(0.0, level=3), Crude(), KEY, 8000).cycles.hit

    assert_mean(jax.jit(chance)(1.0), 1 / 3)


def test_the_slope_by_a_rate_is_that_of_the_exact_law(no_steps):
    def cycle(up):
        law = rj.solve(Walk(up, level=4))
        return law.mean() * law.hit_probability()

    def weighed(up, simulate):
        cycles = simulate(Walk(up, level=4), Crude(), KEY, N)
        return jnp.exp(cycles.log_weight) * cycles.length

    def reweighted(*arguments):
        return rj.reweight(*arguments, conditional=False).cycles

    for simulate in (rj.simulate, reweighted):
        slopes = jax.jit(jax.jacfwd(weighed), static_argnums=1)(0.8, simulate)
        assert_mean(slopes, (cycle(0.8001) - cycle(0.7999)) / 2e-4)
    reverse = jax.jit(jax.grad(lambda up: weighed(up, reweighted).mean()))(0.8)
    assert_close(reverse, slopes.mean(), 1e-10)
