"""Simulators, horizons and tails, through the front calls."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from harder import EXACT, MISUSE, PROBLEMS
from scipy import stats
from simulators import SIMULATORS
from support import Walk, assert_close, assert_near

import regenjax as rj
from regenjax.checks.every import warnings_about
from regenjax.checks.regeneration import Claim
from regenjax.cli.main import main
from regenjax.samplers import Splitting


def kinds(found):
    return [warning.kind for warning in found.warnings]


@pytest.fixture(scope="module")
def chart():
    return rj.estimate(SIMULATORS["ewma"])


def test_a_hazard_that_settles_is_continued(chart, tmp_path):
    mean, cdfs = EXACT["ewma"]
    assert_near(chart.mean(), mean, 0.03)
    assert_near(chart.cdf(list(cdfs)), list(cdfs.values()), 0.1)
    assert_near(chart.quantile(0.5), mean * np.log(2), 0.03)
    assert_near(chart.cte(0.5), mean * (1 + np.log(2)), 0.03)
    assert_close(chart.to_scipy().mean(), chart.mean().value, 1e-4)
    assert chart.warnings == []
    assert chart.horizon >= 400
    assert "exponential tail" in chart.choice
    assert "ensembles" in str(chart)

    chart.save(tmp_path / "chart.rj")
    loaded = rj.Result.load(tmp_path / "chart.rj")
    assert loaded.horizon == chart.horizon
    assert loaded.to_frame([20, 1e7], [0.5]).equals(chart.to_frame([20, 1e7], [0.5]))
    for question in (chart.hit_probability, lambda: chart.mean("gamma")):
        with pytest.raises(ValueError, match="rests on cycles, and this result has none"):
            question()


def test_a_very_short_time_gets_runs_of_its_own(chart):
    """Two steps reach the limit only if 0.09 max(x, 0) + 0.1 y does."""
    truth = stats.norm.sf(1.2 / np.hypot(0.09, 0.1))
    assert_near(chart.cdf(2), truth, 0.3)
    assert chart.cdf(0.5).high == 0


class Wear(rj.Simulator):
    """Its wear is gamma distributed, so it has a law in closed form, and never starts afresh."""

    limit: float
    spread: float = 0.0
    time = "discrete"

    def initial_state(self):
        return 0.0

    def draw_start(self, key):
        return self.spread * jax.random.exponential(key)

    def step(self, wear, key):
        return wear + jax.random.exponential(key), 1

    def is_target(self, wear):
        return wear > self.limit


def test_with_a_horizon_nothing_beyond_it_is_known():
    result = rj.estimate(Wear(60.0, 1.0), horizon=20)
    assert result.horizon == 20
    assert_near(result.cdf([15, 20]), stats.gamma.sf(60, [16, 21]), 0.1)
    assert result.quantile(1e-11).value == np.argmax(stats.gamma.sf(60, np.arange(1, 22)) >= 1e-11)
    assert result.to_frame([20]).quantity.tolist() == ["cdf", "sf"]
    assert "P(T <= 20)" in str(result)
    assert rj.plot.cdf(result).lines[0].get_xdata()[-1] == 20
    beyond = [result.mean, result.reach_probability, result.to_scipy]
    beyond += [lambda: result.cdf(21), lambda: result.quantile(0.5), lambda: result.cte(1e-11)]
    beyond += [lambda: result.cdf(20, given_reached=True)]
    for question in beyond:
        with pytest.raises(ValueError, match="horizon of 20"):
            question()


def test_runs_that_all_hit_need_no_tail():
    result = rj.estimate(Wear(60.0), cycles=3200)
    assert_near(result.mean(), 61, 0.01)
    late = stats.poisson.sf(79, 60)
    plain_error = (late * 32 * 384) ** -0.5  # of as many independent runs
    assert_near(result.sf(80), late, 1.5 * plain_error)


def test_a_budget_that_is_spent_at_once_still_gives_an_answer():
    result = rj.estimate(Wear(50.0), horizon=20, seconds=1e-3)
    assert "few_hits" in kinds(result)
    assert_near(result.cdf(20), stats.gamma.sf(50, 20), 0.3)


@pytest.mark.slow
def test_a_hazard_that_does_not_settle_asks_for_a_horizon():
    with pytest.raises(rj.EstimationError, match="had not settled.*horizon="):
        rj.estimate(Wear(1e5))


def test_a_run_that_cannot_end_in_time_says_so():
    rj.estimate(Wear(60.0), cycles=400, horizon=20)  # which compiles
    with pytest.raises(rj.EstimationError, match="would take about 1e.07 steps"):
        rj.estimate(Wear(1e8), horizon=1e7)
    with pytest.raises(rj.EstimationError, match="time ran out"):
        rj.estimate(Wear(1e8), horizon=1e7, max_steps=10**8, seconds=1.0)


@pytest.mark.slow
def test_a_study_scores_runs_to_a_horizon(tmp_path):
    options = {"times": [20], "truth": {"cdf": [stats.gamma.sf(40, 20)]}, "cycles": 1600}
    options["checkpoint"] = tmp_path / "study.rj"
    rj.study(Wear(40.0), 20, **options)
    study = rj.study(Wear(40.0), 60, **options)
    bias = study.cdf.interval("bias", "renewal")
    assert abs(bias.value) < 4.5 * bias.stderr < 0.1 * study.cdf.truth
    assert study.coverage["renewal"] > 0.95 - 4.5 * np.sqrt(0.95 * 0.05 / 60)


class Queue(rj.Simulator):
    """M/M/1, an event at a time. It claims to start afresh when it holds `fresh` or fewer."""

    load: float
    fresh: int = 0

    def initial_state(self):
        return 0

    def step(self, n, key):
        arrival, service = jax.random.exponential(key, (2,))
        arrival, service = arrival / self.load, jnp.where(n > 0, service, jnp.inf)
        return n + jnp.where(arrival < service, 1, -1), jnp.minimum(arrival, service)

    def is_target(self, n):
        return n >= 10

    def is_regeneration(self, n):
        return n <= self.fresh


@pytest.mark.slow
def test_a_simulator_that_regenerates_runs_in_cycles():
    result, exact = rj.estimate(Queue(0.3)), rj.solve(Walk(0.3))
    assert result.horizon is None
    assert result.warnings == []
    assert_near(result.mean(), exact.mean(), 0.03)
    assert_near(result.hit_probability(), exact.hit_probability(), 0.03)
    assert_near(result.cdf([2.0, 1e5]), exact.cdf([2.0, 1e5]), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("fresh", [0, -1], ids=["in cycles", "to a horizon"])
def test_the_long_run_of_a_simulator(fresh):
    found = rj.long_run(Queue(0.3, fresh))
    assert ("cycles" in found.choice) == (fresh == 0)
    assert_near(found.unavailability(), 0.3**10, 0.03)
    assert_near(found.frequency(), 0.7 * 0.3**10, 0.05)
    assert_near(found.mean_down_time(), 1 / 0.7, 0.05)


@pytest.mark.slow
def test_a_study_scores_splitting_in_cycles():
    study = rj.study(Walk(0.3), 60, 3200, sampler=Splitting(), methods=["renewal"])
    bias = study.mean.interval("bias", "renewal")
    assert abs(bias.value) < 4.5 * bias.stderr < 0.07 * study.mean.truth


class Drained(rj.RegenerativeModel):
    """A tank whose step gives a level below 0 when it runs dry, and leaves the reset to the library."""

    def initial_state(self):
        return 0.0

    def draw(self, level, key, sampler):
        return jax.random.exponential(key, (2,)) * jnp.array([0.5, 1.0])

    def step(self, level, inputs, sampler):
        rain, outflow = inputs
        full = level + rain
        return rj.Step(full - outflow, 1.0, 0.0, full > 20, outflow >= full)


@pytest.mark.usefixtures("x64")
def test_a_false_regeneration_is_caught_and_a_reset_is_not():
    assert "first cycle lasts" in warnings_about(Claim(MISUSE))[0]
    for name in ("wear_shock", "mg2", "fluid", "inventory", "ewma"):
        assert warnings_about(Claim(PROBLEMS[name])) == []
    assert warnings_about(Claim(Drained())) == []


def test_a_right_log_weight_is_not_blamed_for_a_wild_twist():
    rj.check_model(PROBLEMS["sparre_andersen"], rj.samplers.Twist(np.array([4.8, -2.3])))


@pytest.mark.slow
def test_a_simulators_false_regeneration_is_not_used():
    with pytest.raises(ValueError, match="does not start afresh where it says"):
        rj.check_model(Queue(0.3, 1))
    result = rj.estimate(Queue(0.3, 1), cycles=3200, horizon=50.0)
    assert kinds(result) == ["false_regeneration"]
    assert_near(result.cdf(50.0), rj.solve(Walk(0.3)).cdf(50.0), 0.1)


def test_the_command_takes_a_horizon(capsys):
    main(["estimate", "example:mm1", "--horizon", "100", "--json"])
    report = json.loads(capsys.readouterr().out)
    assert (report["mean"], report["horizon"], report["cte"]) == (None, 100, [])
    last = report["cdf"][-1]
    assert abs(last["value"] - rj.solve(rj.load("example:mm1")).cdf(100)) < 4.5 * last["stderr"]
    assert main(["estimate", "example:mm1", "--horizon", "100", "--at", "101"]) == 2
    assert "beyond --horizon" in capsys.readouterr().err


def slipped(**methods):
    return type("Slip", (Wear,), methods)(5.0)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"step": lambda self, x, key: x + 1}, "Slip.step must return the next state, and one"),
        ({"step": lambda self, x, key: ((x, x), 1)}, "Slip.step changed the state's structure"),
        ({"step": lambda self, x, key: (x + 1 if x > 0 else x, 1)}, "Slip cannot be traced"),
        ({"is_target": lambda self, x: x - 5}, "Slip.is_target must give one bool"),
        ({"importance": lambda self, x: jnp.stack([x, x])}, "Slip.importance must give one number"),
        ({"draw_start": lambda self, key: 0}, "Slip.draw_start must give a state with"),
        ({"step": lambda self, x, key: (jnp.sqrt(x - 1), 1)}, "state must hold no NaN"),
    ],
)
def test_slips_in_a_simulator_are_named(methods, message):
    with pytest.raises(ValueError, match=message):
        rj.estimate(slipped(**methods))


def test_calls_that_a_simulator_cannot_serve():
    with pytest.raises(ValueError, match="Wear is a simulator"):
        rj.solve(Wear(5.0))
    with pytest.raises(ValueError, match="Crude works on cycles, and Wear has none"):
        rj.estimate(Wear(5.0), sampler=rj.samplers.Crude())
    with pytest.raises(ValueError, match="splitting has neither"):
        rj.sensitivity(Wear(5.0))
    with pytest.raises(ValueError, match="Wear is a simulator, which has no sampler to tune"):
        rj.tune(Wear(5.0))
    with pytest.raises(ValueError, match="horizon"):
        rj.estimate(Wear(5.0), horizon=-1)
