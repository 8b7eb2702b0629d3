"""Warnings, mission times, and chains that regenerate away from their start."""

import json
import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from reference import CASES, LISTED
from support import LISTED_FOR_ESTIMATES, Bare, assert_close, assert_near, pairs

import regenjax as rj
from regenjax.checks.every import warnings_about
from regenjax.checks.run import Weights
from regenjax.models import MM1, Chain
from regenjax.samplers import BalancedFailureBiasing, FromGuess, ZeroVarianceApprox

SHARED = Path(os.environ.get("REGENJAX_SHARED", "missing")) / "chains"
INDEX = json.loads((SHARED / "index.json").read_text()) if SHARED.is_dir() else {}
BENCHMARKS = [
    pytest.param(name, marks=[pytest.mark.slow] * (case["states"] > 4000))
    for name, case in INDEX.items()
] or [pytest.param("", marks=pytest.mark.skip("needs REGENJAX_SHARED"))]
MODERATE = CASES["hrms_5_eps0.1"]["model"]


@pytest.mark.parametrize("sampler", [BalancedFailureBiasing(0.8), ZeroVarianceApprox()])
def test_infinite_variance_draws_a_warning(sampler):
    result = rj.estimate(MODERATE, sampler=sampler)
    assert "infinite variance" in result.warnings[0]
    assert "Warning: On this model" in repr(result)


@pytest.mark.parametrize("name", LISTED_FOR_ESTIMATES)
def test_the_defaults_draw_none(name):
    assert rj.estimate(CASES[name]["model"], seed=1).warnings == []


@pytest.mark.parametrize("index", [1.2, 5.0])
def test_diagnostics_of_pareto_weights(index):
    log_weight = np.random.default_rng(0).exponential(1 / index, 40_000)
    hit = np.arange(40_000) % 4 == 0
    cycles = rj.Cycles(np.ones(40_000), hit, log_weight - 900)
    found, weight = rj.estimators.diagnostics(cycles), np.exp(log_weight[hit])
    assert found.hits == 10_000
    assert_close(
        [found.effective_hits, found.largest_share],
        [weight.sum() ** 2 / np.sum(weight**2), weight.max() / weight.sum()],
        1e-10,
    )
    assert abs(found.tail_index / index - 1) < 4.5 / np.sqrt(300)
    assert bool(warnings_about(Weights(cycles))) == (index < 2)


@pytest.mark.parametrize("steps", [False, True])
def test_a_tail_that_thins_out_draws_no_warning_unless_it_ends_in_ties(steps):
    log_weight = np.log(np.random.default_rng(0).uniform(size=10_000)) * 50  # bounded by 0
    log_weight = np.round(log_weight) if steps else log_weight
    cycles = rj.Cycles(np.ones(10_000), np.ones(10_000, bool), log_weight)
    assert rj.estimators.diagnostics(cycles).tail_index < 2
    assert bool(warnings_about(Weights(cycles))) == steps


def not_the_first_type(failed):
    return jnp.where(failed[0] > 0, -jnp.inf, 2.0 * failed.max() - 8)


@pytest.mark.slow
@pytest.mark.parametrize("model", [MODERATE, Bare(MODERATE)])
def test_a_sampler_that_cannot_take_some_path_is_flagged(model):
    warnings = rj.estimate(model, sampler=FromGuess(not_the_first_type)).warnings
    assert "never moves from state [0, 0, 0] to state [1, 0, 0]" in warnings[0]


def test_a_closed_form_that_departs_from_the_renewal_estimate_is_flagged():
    result = rj.estimate(CASES["hrms_5_eps0.0001"]["model"])
    result.cdf(1e14, method="exponential")
    assert result.warnings == []
    for _ in range(2):
        assert_close(result.cdf(2.0, method="exponential").value / 3.275e-15, 3.66, 0.01)
    assert len(result.warnings) == 1
    assert 'Use method="renewal"' in result.warnings[0]


def test_a_rare_long_cycle_that_the_sample_misses_is_flagged():
    rates = [[0, 1, 1e-8, 0], [1, 0, 0, 1e-6], [1e-9, 0, 0, 0], [0] * 4]
    model = Chain.from_rates(rates, [3])
    sampler = rj.solve(model).zero_variance_sampler()
    assert "exact one" in rj.estimate(model, sampler=sampler).warnings[0]
    drawn = rj.estimate(model)
    assert drawn.warnings == []
    assert_near(drawn.mean(), rj.solve(model).mean(), 0.05)


@pytest.mark.parametrize("name", [name for name in LISTED if name.startswith("hrms")])
def test_mission_times(name):
    result, (times, truth) = (
        rj.estimate(CASES[name]["model"], cycles=100_000),
        pairs(CASES[name]["cdf"]),
    )
    assert_near(result.cdf(times[0]), truth[0], 0.05)
    short, law = np.array([1e-9, 1e-3, 0.3]), rj.solve(CASES[name]["model"])
    assert_near(result.cdf(short), law.cdf(short), 0.2)
    assert_near(result.quantile(law.cdf(1e-3)), 1e-3, 0.05)
    assert result.warnings == []


def test_a_time_that_no_path_supports_gets_a_wide_interval_and_a_warning():
    model = MM1(0.9, 1.0, 50)
    result = rj.estimate(model)
    for t in (1.0, 5.0):
        assert result.cdf(t).low <= rj.solve(model).cdf(t) <= result.cdf(t).high
    assert "Few cycles or none" in result.warnings[0]


def test_a_shortcut_too_rare_to_be_drawn_is_allowed_for():
    model = Chain.from_rates([[0, 1e-3, 0, 1e-15], [1, 0, 1e-3, 0], [0, 1, 0, 1e-3], [0] * 4], [3])
    result = rj.estimate(model)
    assert result.cdf(1e-6).value < rj.solve(model).cdf(1e-6) / 100 < result.cdf(1e-6).high / 100
    assert "Few cycles or none" in result.warnings[0]


def wandering(discrete):
    """The start is left for good, sometimes straight for the target."""
    rates = np.array(
        [
            [0, 0.5, 0, 0, 0.001],
            [0, 0, 0.3, 0, 0],
            [0, 0, 0, 0.01, 0],
            [0, 0, 0.9, 0, 0.01],
            [0] * 5,
        ]
    )
    if discrete:
        return Chain.from_probabilities(rates + np.diag(1 - rates.sum(axis=1)), [4])
    return Chain.from_rates(rates, [4])


@pytest.mark.slow
@pytest.mark.parametrize("discrete", [False, True])
def test_the_first_stretch_is_accounted_for(discrete):
    model = wandering(discrete)
    law, result = rj.solve(model), rj.estimate(model, 100_000, regeneration=2)
    times = np.array([2, 30, 400, 10_000])
    assert_near(result.mean(), law.mean(), 0.05)
    assert_near(result.cdf(times), law.cdf(times), 0.05)
    assert_near(result.cte(0.5), law.cte(0.5), 0.05)
    assert_close(rj.solve(model, regeneration=2).mean(), law.mean(), 1e-12)
    assert_close(
        rj.solve(model, regeneration=2).hit_probability(),
        0.01 / 0.91 * (0.01 if discrete else 1),
        1e-12,
    )
    with pytest.raises(ValueError, match="starts in its regeneration state"):
        result.cdf(1.0, method="gamma")


@pytest.mark.slow
def test_a_start_that_is_seldom_revisited_is_replaced():
    up, down = np.r_[[1.0] * 10, [0.1] * 8], np.r_[[0.05] * 10, [1.0] * 8]
    model = Chain.from_rates(np.diag(up, 1) + np.diag(down, -1), [18])
    result = rj.estimate(model)
    assert "cycles end in state 10" in result.choice
    assert_near(result.mean(), rj.solve(model).mean(), 0.01)
    found = rj.study(model, 400, 2000, methods=["renewal"])
    bias = found.mean.interval("bias", "renewal")
    assert abs(bias.value) < 4.5 * bias.stderr
    with pytest.raises(ValueError, match=r"too many to simulate.*rj\.solve"):
        rj.estimate(model, regeneration=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", BENCHMARKS)
def test_public_benchmark_chains(name):
    case = INDEX[name]
    model = rj.load(SHARED / case["file"], time=case["time"])
    law, result = rj.solve(model), rj.estimate(model)
    assert_close(law.mean(), case["mean"], 1e-8)
    assert_near(result.mean(), case["mean"], 0.1)
    assert result.warnings == []
    if "cdf" in case:
        times, truth = np.array(case["cdf"]).T
        assert_close(law.cdf(times), truth, 1e-6)
        assert_near(result.cdf(times), truth, 0.1)


@pytest.mark.slow
@pytest.mark.skipif(not INDEX, reason="needs REGENJAX_SHARED")
@pytest.mark.parametrize("call", [rj.solve, rj.estimate])
def test_a_benchmark_target_that_is_not_certain(call):
    with pytest.raises(ValueError, match=r"mean time is infinite.*0\.994"):
        call(rj.load(SHARED / "embedded_M2.tra.gz", target="danger", time="continuous")).mean()


@pytest.mark.parametrize(("q", "precision"), [(0.99, 0.05), (0.9999, 0.25), (0.999999, 0.45)])
def test_an_upper_tail_beyond_the_longest_cycles_is_flagged_and_covered(q, precision):
    """Two units and no repair: T is one cycle, and P(T > t) = 2 exp(-t) - exp(-2t)."""
    model = rj.models.Chain.from_rates(np.diag([2.0, 1.0], 1), [2])
    t = -np.log(1 - np.sqrt(q))
    cte = t + (2 * np.exp(-t) - np.exp(-2 * t) / 2) / (1 - q)
    for seed in range(5):
        result = rj.estimate(model, seed=seed)
        assert_near(result.quantile(q), t, precision)
        assert_near(result.cte(q), cte, precision)
        assert result.sf(t, level=0.9999).high > 1 - q
        assert ["few long cycles" in warning for warning in result.warnings] == [True] * (q > 0.99)
