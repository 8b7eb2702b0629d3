"""The defaults on models too large to list. `bench/defaults.py` runs them all, on five seeds."""

import harder
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import EXACT, PROBLEMS, Cusum
from random_systems import random_system
from support import Bare, Walk, assert_close, assert_near

import regenjax as rj
from regenjax.planning.timed import NotSettled

pytestmark = pytest.mark.slow

SHORT_TIME = 0.06
"""The relative standard error allowed in a cdf at a short mission time."""


@pytest.mark.parametrize(
    "name", ["slow_type", "idle", "shortcut", "group_repair", "crowd", "toggle"]
)
def test_one_problem_of_each_kind(name, tmp_path):
    result, (mean, cdfs) = rj.estimate(PROBLEMS[name]), EXACT[name]
    result.save(tmp_path / "run.rj")
    assert_near(result.mean(), mean, 0.05)
    precision = [SHORT_TIME if t <= 24 else 0.04 for t in cdfs]
    assert_near(result.cdf(list(cdfs)), list(cdfs.values()), precision)
    assert result.warnings == []
    assert_close(
        rj.Result.load(tmp_path / "run.rj").cdf(min(cdfs)).value, result.cdf(min(cdfs)).value, 1e-9
    )


def test_random_systems():
    for seed in (1, 2, 3):
        model, truth = random_system(seed)
        result = rj.estimate(model)
        assert_near(result.mean(), truth.mean(), 0.05)
        assert_near(result.cdf(1.0), truth.cdf(1.0), SHORT_TIME)


@pytest.mark.parametrize("system", [2002, 2043, 3070])
def test_long_misses_that_a_run_may_well_not_draw(system):
    """In the first, one cycle in 5,000 holds 2% of the time. Crude cycles on these seeds draw too few."""
    model, truth = random_system(system)
    assert_near(rj.estimate(model, seed=system).mean(), truth.mean(), 0.05)


def test_a_users_sampler_that_loses_the_slow_route_is_flagged():
    model = rj.models.HRMS([6] * 7 + [3], [2] * 7 + [1], [5e-3] * 7 + [2e-6], [1.0] * 7 + [1e-4])
    result = rj.estimate(model, sampler=rj.samplers.ZeroVarianceApprox())
    assert result.mean().value > 2 * 3.480e8
    assert "far_from_explored" in [warning.kind for warning in result.warnings]


def test_a_study_draws_the_long_misses_too():
    rates = [[0, 1, 1e-8, 0], [1, 0, 0, 1e-6], [1e-9, 0, 0, 0], [0] * 4]
    study = rj.study(rj.models.Chain.from_rates(rates, [3]), 400, 2000, methods=["renewal"])
    bias = study.mean.interval("bias", "renewal")
    assert abs(bias.value) < 4.5 * bias.stderr < 0.03 * study.mean.truth


class TwoSided(Cusum):
    """A chart for each direction, and one shift, which can serve only one of them."""

    def initial_state(self):
        return jnp.zeros(2)

    def step(self, totals, x, sampler):
        shift, totals = (
            sampler.parameters,
            jnp.maximum(totals + jnp.stack([x, -x]) - self.allowance, 0),
        )
        return rj.Step(
            totals, 1, shift * (shift / 2 - x), totals.max() > self.limit, totals.max() == 0
        )


def test_a_twist_that_serves_one_route_of_two_is_not_trusted():
    """The two charts' false alarms come at rates that add up."""
    result = rj.estimate(TwoSided(0.5, 15.0))
    assert_near(result.mean(), EXACT["cusum"][0] / 2, 0.05)
    assert "misses a route" in result.choice
    study = rj.study(TwoSided(0.5, 15.0), 2, 1000, methods=["split"], truth={"mean": 1e7})
    assert "lost_route" in [warning.kind for warning in study.warnings]


@pytest.mark.parametrize("name", ["sparre_shift", "yeast"])
def test_a_twist_that_loses_a_route_and_a_chain_that_drifts(name):
    mean, cdfs = harder.EXACT[name]
    options = {} if mean else {"horizon": max(cdfs), "relative_error": 0.08}
    result = rj.estimate(harder.PROBLEMS[name], **options)
    if mean:
        assert_near(result.mean(), mean, 0.05)
    assert_near(result.cdf(list(cdfs)), list(cdfs.values()), 0.1)
    assert result.warnings == []


class Ageing(rj.RegenerativeModel):
    def initial_state(self):
        return 0.0

    def draw(self, age, key, sampler):
        return jax.random.uniform(key)

    def step(self, age, u, sampler):
        return rj.Step(age + 1, 1.0, 0.0, u < 1e-20 * age, age + 1 == 0)


def test_a_process_that_never_starts_afresh_is_told_so():
    with pytest.raises(rj.EstimationError, match="No cycle at all came back.*uses splitting"):
        rj.estimate(Ageing(), sampler=rj.samplers.Crude())


def test_long_work_shows_progress(capsys):
    rj.estimate(Bare(Walk(0.4)), progress=True)
    assert "Exploring" in capsys.readouterr().err
    rj.estimate(Walk(0.4), progress=True)
    assert "Simulating" in capsys.readouterr().err
    assert np.isfinite(rj.estimate(Walk(0.4), progress=False).mean().value)
    assert capsys.readouterr().err == ""


def test_budgets_that_cannot_be_met_are_warned_of():
    model = rj.models.HRMS([6] * 8, 2, 4e-3)
    hurried = rj.estimate(model, sampler=rj.samplers.ZeroVarianceApprox(), seconds=1e-3)
    assert "out_of_time" in [warning.kind for warning in hurried.warnings]
    (warning,) = rj.estimate(PROBLEMS["storm"], relative_error=0.001, cycles=20_000).warnings
    assert warning.kind == "budget_spent"


def test_misses_too_long_to_draw_are_warned_of():
    rates = [[0, 1, 1e-6, 0, 0], [1, 0, 0, 0, 1e-6], [1e-8, 0, 0, 1, 0], [0, 0, 1, 0, 0], [0] * 5]
    result = rj.estimate(rj.models.Chain.from_rates(rates, [4]))
    assert [warning.kind for warning in result.warnings] == ["far_from_exact"]


class Runaway(rj.JumpModel):
    def initial_state(self):
        return jnp.zeros(2, int)

    def transitions(self, state):
        return jnp.stack([state.at[0].add(1), state.at[1].add(1)]), jnp.array([1.0, 1e-30])

    def is_target(self, state):
        return state[1] > 0


def test_a_refusal_can_call_a_model_that_updates_in_place():
    with pytest.raises(rj.EstimationError, match="had not ended after 50 steps"):
        rj.estimate(Runaway(), sampler=rj.samplers.Crude(), max_steps=50)


def test_long_cycles_serve_if_the_hazard_does_not_settle(monkeypatch):
    class Guided(Bare):
        def log_guess(self, n):
            return jnp.log((2.0**n - 0.999) / 2.0**20)

    def unsettled(*_):
        asked.append(True)
        raise NotSettled

    asked = []
    monkeypatch.setattr("regenjax.planning.choice.explore", lambda *_: None)
    monkeypatch.setattr("regenjax.calls.estimate.estimate.plan_timed", unsettled)
    monkeypatch.setattr("regenjax.planning.candidates.LONG_CYCLE", 2)
    result = rj.estimate(Guided(Walk(0.5, level=20)))
    assert asked
    assert result.horizon is None
    assert_near(result.mean(), rj.solve(Walk(0.5, level=20)).mean(), 0.05)


def test_what_a_region_lacks_is_put_right():
    """The region's own cycles make this 3% low, and show an error of 0.1%."""
    gates = {"T": ["or", *"PQR"], "P": ["and", *"UV"], "U": ["or", *"abc"], "V": ["or", *"ghi"]}
    gates |= {"Q": ["2of3", *"def"], "R": ["and", *"jk"], "I": ["2insp4", *"abcdefghijkl"]}
    rates = dict.fromkeys("abcdef", 0.01) | dict.fromkeys("ghijkl", 0.025)
    events = {name: {"lambda": rate, "phases": 3, "interval": 1} for name, rate in rates.items()}
    tree = rj.models.FaultTree("T", gates, events)
    found = [rj.long_run(tree, seed=seed).unavailability() for seed in range(3)]
    assert_near(jax.tree.map(lambda *x: np.array(x), *found), 7.09667e-12, 0.005)
