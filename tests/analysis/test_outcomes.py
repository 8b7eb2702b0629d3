"""Targets that may be missed, avoided states and random starts, against dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from support import Bare, assert_close, assert_near

import regenjax as rj
from regenjax.analysis.solver import steps
from regenjax.models import Chain

COIN = Chain.from_probabilities([[0, 0.5, 0.5, 0], [0.5, 0, 0, 0.5], [0, 0, 1, 0], [0, 0, 0, 1]], 2)
NAMES = ["ok", "worn", "bad", "failed", "scrapped"]
RATES = np.array(
    [
        [0, 0.02, 0, 0, 0],
        [1, 0, 0.03, 0, 1e-4],
        [0, 0.5, 0, 0.01, 0.002],
        [1, 0, 0, 0, 0],
        [1, 0, 0, 0, 0],
    ]
)
START = {"ok": 0.6, "worn": 0.1, "bad": 0.15, "failed": 0.1, "scrapped": 0.05}


def chain_and_truth(discrete, start, avoid):
    """P(T <= t), the chance of ever reaching the target, and E[T; T finite]."""
    rates, live = RATES / (2 if discrete else 1), [0, 1, 2] + [4] * (not avoid)
    generator = rates - np.diag(rates.sum(axis=1))
    build = Chain.from_probabilities if discrete else Chain.from_rates
    chain = build(generator + discrete * np.eye(5), "failed", start, names=NAMES, avoid=avoid)
    chances = np.array([start.get(name, 0) for name in NAMES])
    inner = generator[np.ix_(live, live)]
    reach = np.linalg.solve(-inner, generator[live, 3])

    def cdf(t):
        step = np.linalg.matrix_power(inner + np.eye(len(live)), int(t)) if discrete else None
        return chances[3] + chances[live] @ (
            reach - (step if discrete else scipy.linalg.expm(inner * t)) @ reach
        )

    total = chances[live] @ np.linalg.solve(-inner, reach)
    return chain, np.vectorize(cdf), chances[3] + chances[live] @ reach, total


CASES = [
    (False, {"ok": 1}, ["scrapped"]),
    (False, START, None),
    (False, START, ["scrapped", "failed"]),
    (True, START, ["scrapped"]),
]


@pytest.mark.parametrize("method", ["steps", "inversion"])
@pytest.mark.parametrize("case", CASES)
def test_the_exact_law(case, method, monkeypatch):
    monkeypatch.setattr(steps.Steps, "pay_at", lambda _, t: method == "steps" and 0 < t < 3e3)
    chain, cdf, reach, total = chain_and_truth(*case)
    law, times = rj.solve(chain), np.array([3, 40, 2000, 1e5])
    assert_close(law.reach_probability(), reach, 1e-9)
    assert_close(law.cdf(times), cdf(times), 1e-6)
    assert_close(law.sf(times), 1 - cdf(times), 1e-8)
    assert_close(law.cdf(times, given_reached=True), cdf(times) / reach, 1e-6)
    assert_close(law.mean(given_reached=True), total / reach, 1e-9)
    assert_close(law.moment(1, given_reached=True), total / reach, 1e-9)
    assert_close(law.cdf([-1, 0, np.inf]), [0, case[1].get("failed", 0), reach], 1e-9)
    assert_close(cdf(law.quantile(0.5)), 0.5, 1e-5)
    assert_close(cdf(law.quantile(0.5, given_reached=True)), reach / 2, 1e-5)
    if "failed" in case[1]:
        assert law.quantile(0.05) == 0
        assert_close(law.cte(0.05, given_reached=True), total / (reach - 0.1), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES[:4])
def test_the_estimated_law(case, tmp_path):
    chain, cdf, reach, total = chain_and_truth(*case)
    rj.estimate(chain, 100_000).save(tmp_path / "run.rj")
    result, times = rj.Result.load(tmp_path / "run.rj"), np.array([3, 40, 2000, 1e5])
    assert_near(result.mean(given_reached=True), total / reach, 0.01)
    assert_near(result.cdf(times), cdf(times), 0.1)
    assert_near(result.cdf(times, given_reached=True), cdf(times) / reach, 0.1)
    assert_near(result.quantile(0.5), rj.solve(chain).quantile(0.5), 0.02)
    assert_near(
        result.cte(0.5, given_reached=True), rj.solve(chain).cte(0.5, given_reached=True), 0.02
    )
    assert_close(result.reach_probability().value, reach, 1e-7)
    assert_close(result.cdf(0).value, case[1].get("failed", 0), 1e-9)
    assert "failed" not in case[1] or result.quantile(0.05).value == 0
    assert result.warnings == []
    assert jax.tree.leaves(result.model.avoid) == [] or result.model.avoid[4]


def test_a_target_that_is_missed_a_third_of_the_time():
    law = rj.solve(COIN)
    assert_close(
        [law.cdf(3), law.reach_probability(), law.hit_probability()], [0.625, 2 / 3, 0.5], 1e-12
    )
    assert_close(law.mean(given_reached=True), 5 / 3, 1e-12)
    assert_close(law.cycle_moment(0, hit=False), 0.25, 1e-12)
    assert law.quantile(0.6) == 3
    assert law.relative_variance(law.zero_variance_sampler()) < 1e-20
    assert set(law.to_frame()["quantity"]) == {"reach_probability", "cdf", "sf", "quantile"}
    for ask in (law.mean, law.to_scipy, lambda: law.quantile(0.7), lambda: law.cte(0.1)):
        with pytest.raises(ValueError, match=r"infinite.*0\.6667.*given_reached"):
            ask()


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [None, rj.samplers.Crude()])
def test_estimating_that(sampler):
    result = rj.estimate(COIN, sampler=sampler)
    assert_near(result.cdf(3), 0.625, 0.03)
    assert_near(result.reach_probability(), 2 / 3, 0.03)
    assert "if reached" in repr(result)
    for ask in (result.mean, lambda: result.quantile(0.8), lambda: result.cte(0.1)):
        with pytest.raises(ValueError, match=r"infinite.*given_reached"):
            ask()
    with pytest.raises(ValueError, match="renewal"):
        result.cdf(3, "exponential")


class FirstOfTwo(rj.JumpModel):
    """Independent triples. The first must fail before any other; that ends the run, or is `dead`."""

    rates: object
    dead: bool = rj.static(default=False)

    def initial_state(self):
        return jnp.zeros(len(self.rates), int)

    def transitions(self, failed):
        one = np.eye(len(self.rates), dtype=int)
        rates = jnp.concatenate([(3 - failed) * self.rates, 1.0 * failed])
        return failed[None] + np.vstack([one, -one]), rates * ~(self.dead & (failed.max() == 3))

    def is_target(self, failed):
        return failed[0] == 3


class Avoiding(FirstOfTwo):
    def is_avoided(self, failed):
        return failed.max() == 3


def first_of(rates):
    """The parts' lifetimes are exponential but for a share of about 1e-8."""
    speeds = np.array([1 / rj.solve(rj.models.HRMS([3], 1, rate)).mean() for rate in rates])
    return speeds[0] / speeds.sum(), 1 / speeds.sum()


def test_which_of_two_rare_failures_comes_first():
    rates = np.array([1e-7, 1e-3])
    law, (chance, mean) = rj.solve(Avoiding(rates)), first_of(rates)
    assert_close([law.reach_probability(), law.mean(given_reached=True)], [chance, mean], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Avoiding, lambda rates: FirstOfTwo(rates, dead=True)])
def test_the_same_in_a_model_too_large_to_list(kind):
    rates = np.array([1e-5, *np.linspace(5e-4, 1e-3, 13)])
    result, (chance, mean) = rj.estimate(kind(rates)), first_of(rates)
    assert_near(result.reach_probability(), chance, 0.02)
    assert_near(result.mean(given_reached=True), mean, 0.02)
    assert_near(result.cdf(mean), chance * (1 - np.exp(-1)), 0.02)
    assert result.warnings == []


def test_a_record_of_cycles_refuses_what_it_would_get_wrong(x64):
    """The other calls take these, as tests/calls/test_every_call.py shows."""
    for case in CASES[:2]:
        with pytest.raises(ValueError, match="A record of cycles has one start"):
            rj.simulate(chain_and_truth(*case)[0], rj.samplers.Crude(), jax.random.key(0), 10)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"ok": 0.5, "worn": 0.4}, "sum to 0.9"),
        ({"ok": 1.5, "worn": -0.5}, "zero or positive"),
        ({"okay": 1}, "Did you mean 'ok'"),
        ({"failed": 1}, "inside the target"),
        (["ok", "worn"], "one state"),
    ],
)
def test_bad_starts(start, message):
    with pytest.raises(ValueError, match=message):
        Chain.from_rates(RATES, "failed", start, names=NAMES)


def test_a_target_behind_avoided_states_cannot_be_reached():
    with pytest.raises(ValueError, match="cannot be reached"):
        rj.solve(Chain.from_rates(RATES, "failed", names=NAMES, avoid="bad"))


def test_a_short_time_needs_no_factorisation_and_keeps_its_digits():
    class Births(rj.JumpModel):
        def initial_state(self):
            return jnp.zeros(3, int)

        def transitions(self, state):
            return state[None] + np.eye(3, dtype=int), jnp.array([1.0, 2.0, 3.0])

        def is_target(self, state):
            return state.sum() >= 30

    law, truth = rj.solve(Births()), scipy.stats.gamma(30, scale=1 / 6)
    times = np.append(truth.ppf([1e-100, 1e-20, 0.5]), truth.isf(1e-20))
    assert_close([law.cdf(times), law.sf(times)], [truth.cdf(times), truth.sf(times)], 1e-9)
    assert "chain" not in vars(law._times._solution)


def test_a_search_finds_what_all_states_names():
    class Searched(Bare):
        all_states = rj.JumpModel.all_states

    model = rj.models.Tandem(0.1, [0.3, 0.4, 0.5], 25)
    named, searched = rj.solve(model), rj.solve(Searched(model))
    assert searched.states == named.states
    assert_close(searched.mean(), named.mean(), 1e-10)
