import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings, strategies as st
from reference import CASES
from support import SIGMAS, assert_close, assert_mean, lazy_chain, z_of_mean

import regenjax as rj
from regenjax.kernels import stream
from regenjax.kernels.tables import path_table as tables
from regenjax.models import HRMS, MM1, Cascade
from regenjax.samplers import (
    BalancedFailureBiasing,
    Crude,
    FromGuess,
    RateSwap,
    SimpleFailureBiasing,
    ZeroVarianceApprox,
)

pytestmark = pytest.mark.usefixtures("x64")
N = 200_000


def key(seed=0):
    return jax.random.key(seed)


def hit_weights(cycles):
    return np.where(cycles.hit, np.exp(cycles.log_weight), 0.0)


@pytest.mark.parametrize("tabled", [True, False])
def test_crude_cycles_have_the_exact_moments(tabled):
    case = CASES["hrms_5_eps0.1"]
    cycles = rj.simulate(case["model"], Crude(), key(), N, holding="both", tables=tabled)
    assert not np.any(cycles.log_weight)
    assert not np.any(cycles.capped)
    for k in range(4):
        assert_mean(cycles.length**k * ~cycles.hit, case["miss"][k])
        assert_mean(cycles.length**k * cycles.hit, case["hit"][k])
    assert_mean((cycles.lead + cycles.expected_rest) * ~cycles.hit, case["miss"][1])
    assert_mean(cycles.rest / cycles.expected_rest, 1.0)


@pytest.mark.parametrize(
    ("name", "sampler", "tabled"),
    [
        ("hrms_5_eps0.001", ZeroVarianceApprox(), True),
        ("hrms_5_eps0.001", ZeroVarianceApprox(), False),
        ("hrms_5_eps0.001", BalancedFailureBiasing(0.8), True),
        ("hrms_5_eps0.001", SimpleFailureBiasing(0.8), True),
        ("mm1_0.5_20", RateSwap(), True),
        ("mm1_0.5_20", RateSwap(), False),
        ("mm1_0.5_20", FromGuess(lambda n, slope: slope * (n - 20), 0.7), True),
    ],
)
def test_weighted_cycles_are_unbiased(name, sampler, tabled):
    case = CASES[name]
    cycles = rj.simulate(case["model"], sampler, key(), N, holding="both", tables=tabled)
    for k in range(3):
        assert_mean(hit_weights(cycles) * cycles.length**k, case["hit"][k])


def test_a_weight_that_is_one_percent_off_would_be_caught():
    case = CASES["hrms_5_eps0.001"]
    cycles = rj.simulate(case["model"], ZeroVarianceApprox(), key(), N, holding="both")
    assert z_of_mean(1.01 * hit_weights(cycles), case["p"]) > 2 * SIGMAS


@pytest.mark.slow
def test_a_tabular_sampler_means_the_same_in_both_kernels():
    law = rj.solve(HRMS([3, 4], 2, 0.01))
    for tabled in (True, False):
        cycles = rj.simulate(law.model, law.zero_variance_sampler(), key(), 1000, tables=tabled)
        assert_close(hit_weights(cycles), law.hit_probability(), 1e-10)


def test_holding_times_follow_their_law_and_cycles_are_independent():
    # With three certain moves of rate 2, the length is Erlang.
    chain = rj.models.Chain.from_rates(2 * np.eye(4, k=1), [3])
    length = np.asarray(rj.simulate(chain, Crude(), key(), N).length)
    assert scipy.stats.kstest(length, scipy.stats.gamma(3, scale=0.5).cdf).pvalue > 1e-5
    assert scipy.stats.kstest(length, scipy.stats.gamma(3, scale=0.51).cdf).pvalue < 1e-5
    for lag in (1, 2, 512):
        assert abs(np.corrcoef(length[lag:], length[:-lag])[0, 1]) < SIGMAS / np.sqrt(N)


@pytest.mark.parametrize("tabled", [True, False])
def test_discrete_time_counts_every_step(tabled):
    chain, matrix = lazy_chain()
    cycles = rj.simulate(chain, Crude(), key(), N, holding="both", tables=tabled)
    inner, chances = matrix[1:3, 1:3], [matrix[0, 0]]
    chances += [
        matrix[0, 1:3] @ np.linalg.matrix_power(inner, k) @ matrix[1:3, 0] for k in range(8)
    ]
    for length, chance in enumerate(chances, 1):
        assert_mean((cycles.length == length) & ~cycles.hit, chance)
    assert_mean(cycles.expected_rest, rj.solve(chain).mean() * rj.solve(chain).hit_probability())


def test_a_long_certain_run_takes_one_draw():
    cycles = rj.simulate(Cascade(0.1, 40_000), BalancedFailureBiasing(0.5), key(), 1000)
    assert set(np.asarray(cycles.length)) == {2, 40_001}
    assert np.array_equal(cycles.steps, cycles.length)
    assert_close(cycles.log_weight, np.where(cycles.hit, np.log(0.2), np.log(1.8)), 1e-12)


def test_expected_holding_times_keep_the_mean():
    case = CASES["mm1_0.9_50"]
    cycles = rj.simulate(case["model"], Crude(), key(), N, holding="expected")
    assert_mean(cycles.length * ~cycles.hit, case["miss"][1])
    assert_close(cycles.length, 1 / 0.9 + (cycles.steps - 1) / 1.9, 1e-12)


@pytest.mark.slow
def test_a_model_with_a_trillion_states_runs_unlisted():
    case = CASES["hrms_20_types"]
    crude = rj.simulate(case["model"], Crude(), key(0), 5000, holding="expected")
    weighted = rj.simulate(case["model"], ZeroVarianceApprox(), key(1), 5000, holding="expected")
    mean = rj.estimators.mean(crude, weighted)
    assert abs(mean.value - case["mean"]) < SIGMAS * mean.stderr < 0.15 * case["mean"]


@pytest.mark.parametrize("tabled", [True, False])
def test_jit_and_vmap_change_nothing(tabled):
    def lengths(key):
        return rj.simulate(MM1(0.9, 1.0, 30), RateSwap(), key, 777, tables=tabled).length

    keys = jax.random.split(key(), 3)
    one_by_one = np.stack([lengths(k) for k in keys])
    assert_close(jax.jit(jax.vmap(lengths))(keys), one_by_one, 1e-6)
    assert len(np.unique(one_by_one)) > 0.99 * one_by_one.size


@pytest.mark.slow
def test_samplers_can_be_traced_and_batched():
    def estimate(bias):
        cycles = rj.simulate(Cascade(0.01, 3), BalancedFailureBiasing(bias), key(), 20_000)
        return cycles.hit * jnp.exp(cycles.log_weight)

    for weights in jax.jit(jax.vmap(estimate))(jnp.array([0.2, 0.7])):
        assert_mean(weights, 0.01)


@pytest.mark.parametrize("tabled", [True, False])
def test_exactly_the_cycles_past_the_cap_are_marked(tabled):
    cycles = rj.simulate(MM1(1.0, 1.0, 3), Crude(), key(), 20_000, max_steps=4, tables=tabled)
    assert_mean(cycles.capped, 1 / 8)  # up, up, down, up
    assert not np.any(cycles.capped & cycles.hit)
    with pytest.raises(rj.EstimationError, match="cut short"):
        rj.estimators.mean(cycles, cycles)


@settings(max_examples=50, derandomize=True, database=None, deadline=None)
@given(st.lists(st.integers(0, 6), min_size=1, max_size=6), st.integers(0, 2**32))
def test_alias_cells_realise_their_probabilities(powers, seed):
    widths, rng = 2 ** np.array(powers), np.random.default_rng(seed)
    rows = [10 ** rng.integers(-12, 1, w).astype(float) * (rng.random(w) < 0.8) for w in widths]
    rows = [(row + np.eye(len(row))[0]) / (row.sum() + 1) for row in rows]
    thresholds, alias = tables.alias_cells(np.concatenate(rows), widths)
    own = np.where(alias == np.arange(len(alias)), 1.0, thresholds / 2.0**64)
    realised = (own + np.bincount(alias, 1 - own, len(own))) / np.repeat(widths, widths)
    np.testing.assert_allclose(realised, np.concatenate(rows), rtol=0, atol=1e-14)
    assert np.array_equal(realised > 0, np.concatenate(rows) > 0)


def test_the_generator_is_splitmix64():
    golden = jnp.uint64(0x9E3779B97F4A7C15)
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    source = stream.Stream(jnp.uint64(1234567), golden, golden)
    assert source.bits(source.position(jnp.arange(1, 4), 0)).tolist() == published


def test_single_precision_is_refused_with_the_line_to_add():
    with jax.enable_x64(False), pytest.raises(ValueError, match=r'update\("jax_enable_x64", True'):
        rj.simulate(MM1(0.5, 1.0, 5), Crude(), key(), 10)


def test_a_sampler_that_does_not_fit_says_what_is_missing():
    with pytest.raises(ValueError, match=r"swapped\(\)"):
        rj.simulate(HRMS([3], 2, 0.1), RateSwap(), key(), 10)
    with pytest.raises(ValueError, match="NaN"):
        rj.simulate(MM1(0.5, 1.0, 5), FromGuess(lambda n: jnp.log(n - 3.5)), key(), 10)
