import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import CASES
from support import LISTED_FOR_ESTIMATES, Walk, assert_close, assert_near, lazy_chain, pairs

import regenjax as rj
from regenjax.basics import programs
from regenjax.kernels.tables import path_numpy as path_numpy
from regenjax.models import HRMS, MM1, Cascade, Chain
from regenjax.samplers import BalancedFailureBiasing, Crude, RateSwap


@pytest.mark.parametrize("name", LISTED_FOR_ESTIMATES)
def test_defaults_agree_with_the_exact_law(name):
    case = CASES[name]
    result = rj.estimate(case["model"])
    assert_near(result.mean(), case["mean"], 0.06)
    for quantity in ("cdf", "quantile", "cte"):
        at, truth = pairs(case[quantity])
        precision = np.where(at == at[0], 0.12, 0.06) if quantity == "cdf" else 0.04
        assert_near(getattr(result, quantity)(at), truth, precision)
    assert_near(result.sf(case["mean"]), rj.solve(case["model"]).sf(case["mean"]), 0.06)


@pytest.mark.parametrize("model", [MM1(0.1, 1.0, 250), MM1(1.0, 1.0, 3), MM1(2.0, 1.0, 1)])
def test_from_a_certain_hit_to_1e_minus_250(model):
    law, result = rj.solve(model), rj.estimate(model)
    t = law.mean() * np.array([0.3, 1, 3])
    assert_near(result.mean(), law.mean(), 0.02)
    assert_near(result.cdf(t), law.cdf(t), 0.03)
    assert_near(result.quantile(0.9), law.quantile(0.9), 0.02)
    assert_near(result.cte(0.9), law.cte(0.9), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "limits" in case])
def test_each_estimator_tends_to_its_own_limit(name):
    case = CASES[name]
    result = rj.estimate(case["model"], cycles=500_000, crude_fraction=0.6)
    times, exact = pairs(case["cdf"])
    for method, limit in case["limits"].items():
        assert_near(
            result.cdf(times, method=method), limit, np.where(times == times[0], 0.04, 0.02)
        )
    renewal = result.cdf(times)
    assert_near(renewal, exact, 0.05)
    assert abs(renewal.value[0] - case["limits"]["exponential"][0]) > 20 * renewal.stderr[0]


@pytest.mark.slow
def test_the_papers_setting_with_sampled_holding_times():
    case = CASES["mm1_0.5_5"]
    result = rj.estimate(case["model"], 40_000, 0, RateSwap(), 0.5, conditional=False)
    times, exact = pairs(case["cdf"])
    assert (result.cycles, result.crude_fraction) == (40_000, 0.5)
    precision = [0.5, 0.02, 0.01, 0.01]  # Few sampled cycles are as short as the first time.
    assert_near(result.cdf(times, method="convolution"), case["limits"]["convolution"], precision)
    for method in ("renewal", "bootstrap", "empirical"):
        assert_near(result.cdf(times[1:], method=method), exact[1:], 0.03)
    for method in ("bootstrap", "empirical"):
        assert_near(result.quantile(0.5, method=method), case["quantile"][0.5], 0.02)
    assert_near(result.cte(0.9, method="empirical"), case["cte"][0.9], 0.02)
    with jax.enable_x64(True):
        pure = rj.estimators.mean(result.crude, result.weighted)
    assert_close([result.mean().value, result.mean().stderr], [pure.value, pure.stderr], 1e-3)


@pytest.mark.parametrize("method", ["bootstrap", "empirical"])
def test_methods_that_cost_1_over_p_refuse_at_once(method):
    result = rj.estimate(CASES["hrms_5_eps0.0001"]["model"])
    with pytest.raises(ValueError, match='method="renewal"'):
        result.cdf(1e14, method=method)


@pytest.mark.parametrize("model", [Cascade(0.1, 100), Cascade(1e-7, 3000), lazy_chain()[0]])
def test_discrete_time(model):
    law, result = rj.solve(model), rj.estimate(model, cycles=50_000, crude_fraction=0.5)
    q = np.array([0.01, 0.5, 0.99])
    t = np.concatenate([law.quantile(q), law.quantile(q) + 1.5])
    assert_near(result.mean(), law.mean(), 0.01)
    assert_near(result.cdf(t), law.cdf(t), 0.02)
    assert_near(result.cte(q), law.cte(q), 0.01)
    quantile = result.quantile(q, level=0.99999)
    assert np.all(quantile.value % 1 == 0)
    assert np.all((quantile.low <= law.quantile(q)) & (law.quantile(q) <= quantile.high))


def test_the_staircase_is_exact_when_the_sample_is():
    result, t = (
        rj.estimate(Cascade(1e-3, 100)),
        np.array([101, 102, 103, 1124, 1125, 1126, 1127, 9e4]),
    )
    assert_close(result.sf(t).value, 0.999 ** (np.floor((t - 101) / 2) + 1), 2e-7)
    assert result.cdf(100).value == 0


def test_the_split_estimator_wins_on_the_cascade():
    # The relative errors of the 2019 paper's Table 1, for epsilon = 0.1 and r = 2.
    model = Cascade(0.1, 100)
    result = rj.estimate(model, 200_000, sampler=BalancedFailureBiasing(0.5), crude_fraction=0.5)
    for method in ("classical", "split"):
        assert_near(result.mean(method=method), 119, 0.01)
    classical = np.sqrt(2 * 0.09 * 99**2 / 11.9**2 + 2)
    split = np.sqrt(2 * 4 * 0.09 + 2 * 4 * 0.81) / 11.9
    assert_close(result.efficiency(method="classical").relative_error, classical, 0.02)
    assert_close(result.efficiency(method="split").relative_error, split, 0.02)
    assert_close(result.mean(method="split").relative_error, split / np.sqrt(200_000), 0.02)


def test_cycles_too_rare_to_be_seen_still_widen_the_interval():
    model = HRMS([3, 3, 3], 2, 1e-8)
    result = rj.estimate(model)
    assert np.ptp(result.crude.expected_rest) == 0
    for method in ("renewal", "classical", "split"):
        assert_near(
            result.mean(method=method), rj.solve(model).mean(), 1e-5
        )  # crude hits alone give sqrt(p / n)


def test_a_change_of_rate_or_seed_compiles_nothing(compilations, monkeypatch):
    monkeypatch.setattr(programs, "_kept", {})
    monkeypatch.setattr(path_numpy, "ALLOWANCE", 0)  # or else not even the first call compiles

    def ask(rate, seed, sampler):
        result = rj.estimate(HRMS([4, 3], 2, rate), seed=seed, sampler=sampler)
        return result.cdf([1.0, 100.0][: 1 + seed]), result.quantile(0.5), result.cte(0.9)

    with compilations() as first:
        ask(1e-3, 0, None), ask(1e-3, 0, BalancedFailureBiasing(0.5))
    with compilations() as again:
        ask(0.02, 1, None), ask(0.02, 1, BalancedFailureBiasing(0.6))
    assert first
    assert not again


def test_front_calls_need_no_set_up_and_are_repeatable():
    first, same, other = (rj.estimate(MM1(0.5, 1.0, 10), seed=seed) for seed in (1, 1, 2))
    assert not jax.config.jax_enable_x64
    assert first.warnings == []
    assert first.mean().value == same.mean().value != other.mean().value
    assert isinstance(first.mean().value, float)
    assert first.cdf(np.ones((2, 3))).high.shape == (2, 3)
    assert first.cdf([]).value.shape == (0,)
    assert first.cdf([-1, 0, np.inf]).value.tolist() == [0, 0, 1]
    assert first.mean(level=0.99).high > first.mean().high


def test_budgets():
    model = MM1(0.5, 1.0, 10)
    precise = rj.estimate(model, relative_error=2e-3)
    assert 1.3e-3 < precise.mean().relative_error <= 2e-3
    assert_near(precise.mean(), 4072, 2.1e-3)
    bounded = rj.estimate(model, cycles=20_000, relative_error=1e-4)
    assert bounded.cycles == 20_000
    assert "budget ran out" in bounded.warnings[0]
    assert_near(rj.estimate(model, seconds=0.2, cycles=400_000).mean(), 4072, 0.03)
    with pytest.raises(ValueError, match="would need about"):
        rj.estimate(model, relative_error=1e-8)


def test_no_hit_is_an_error_and_few_hits_a_warning():
    with pytest.raises(rj.EstimationError, match="No weighted cycle hit"):
        rj.estimate(MM1(0.5, 1.0, 50), sampler=Crude())
    assert any("too few" in w for w in rj.estimate(MM1(0.5, 1.0, 10), sampler=Crude()).warnings)


class Treacherous(Walk):
    """Too long to list, and with one fault that only a run can find."""

    fault: float = 1.0

    def transitions(self, n):
        states, rates = super().transitions(n)
        return states, rates * jnp.where(n == 2, self.fault, 1.0)

    def all_states(self, limit):
        return None


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Treacherous(0.3, floor=-(10**9)), "had not ended after 2,000 steps"),
        (Treacherous(0.5, fault=0.0), "target cannot be reached from the start"),
        (Treacherous(0.5, fault=-1.0), "in state 2"),
        (Treacherous(0.5, fault=np.nan), "in state 2"),
        (
            Chain.from_rates([[0, 1, 0, 0], [0, 0, 1, 0], [0, 1, 0, 1e-9], [0] * 4], [3]),
            "not ended",
        ),
    ],
)
def test_cycles_that_do_not_end_are_explained(model, message):
    with pytest.raises(ValueError, match=message):
        rj.estimate(model, sampler=Crude(), max_steps=2000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cycles": 0}, "at least"),
        ({"cycles": 10.5}, "whole"),
        ({"seed": -1}, "seed"),
        ({"crude_fraction": 1.0}, "crude_fraction"),
        ({"sampler": "crude"}, "Expected a sampler"),
        ({"seconds": 0}, "seconds"),
        ({"conditional": "no"}, "True or False"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        rj.estimate(MM1(0.5, 1.0, 10), **options)


def test_bad_questions():
    result = rj.estimate(MM1(0.5, 1.0, 10))
    for ask, message in [
        (lambda: result.quantile(1.0), "between 0 and 1"),
        (lambda: result.cte([0.5, 0]), "between 0 and 1"),
        (lambda: result.cdf(np.nan), "NaN"),
        (lambda: result.cdf(1.0, method="gama"), "Did you mean 'gamma'"),
        (lambda: result.mean(level=95), "0.95"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()


def test_a_traced_call_is_pointed_to_the_pure_functions():
    with pytest.raises(ValueError, match=r"pure functions rj\.simulate"):
        jax.vmap(lambda seed: rj.estimate(MM1(0.5, 1.0, 10), seed=seed))(np.arange(2))
    with pytest.raises(ValueError, match=r"pure functions rj\.simulate"):
        jax.grad(lambda rate: rj.solve(MM1(rate, 1.0, 10)).mean())(0.5)
