"""Long-run measures, against product formulas and closed forms."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from support import SIGMAS, assert_close, assert_near

import regenjax as rj
from regenjax.analysis.survey import Survey
from regenjax.cli.main import main
from regenjax.distributions import Deterministic, Erlang, Exponential, Lognormal, Pareto
from regenjax.kernels.long_run import compile_onward
from regenjax.kernels.tables.path_table import PathTable
from regenjax.models import GG1, HRMS, MM1, Chain
from regenjax.runner import source

slow = pytest.mark.slow


def product(components, min_up, failure, repair=1.0):
    """With a repairman for each component, they are independent, and only mean repair times count."""
    n, k, failure, repair = np.broadcast_arrays(components, min_up, failure, repair)
    law = scipy.stats.binom(n, failure / (failure + repair))
    log_up = np.log1p(-law.sf(n - k))
    frequency = np.sum(law.pmf(n - k) * k * failure * np.exp(log_up.sum() - log_up))
    return -np.expm1(log_up.sum()), frequency


def three(found):
    return found.unavailability(), found.frequency(), found.mean_down_time()


def assert_right(found, share, frequency, precision):
    for estimate, truth in zip(three(found), (share, frequency, share / frequency), strict=True):
        assert_near(estimate, truth, precision)
    assert found.warnings == []


SMALL = ([4, 3], [2, 1], [1e-3, 1e-5], [1.0, 0.01])
PIT = Chain.from_rates([[0, 1e-3, 0], [1, 0, 1e-6], [1e-7, 0, 0]], [1, 2])
"""One stay in a million lasts ten million times as long."""
PIT_TRUTH = np.array([11e-3, 1e-3 * (1 + 1e-6)]) / (1 + 1e-6 + 11e-3)


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (HRMS(*SMALL), product(*SMALL)),
        (HRMS([5] * 3, 2, 1e-20), product([5] * 3, 2, 1e-20)),
        (MM1(0.5, 1.0, 30), (0.5**30, 0.5**31)),
        (PIT, PIT_TRUTH),
        (Chain.from_probabilities([[0, 1, 0], [0, 0.9, 0.1], [0, 0.4, 0.6]], 2), (0.2, 0.08)),
    ],
)
def test_exact_values(model, truth):
    assert_close(three(rj.solve(model).long_run()), [*truth, truth[0] / truth[1]], 1e-9)


def test_a_listed_system_and_its_file(tmp_path):
    rj.long_run(HRMS(*SMALL)).save(tmp_path / "run.rj")
    found = rj.LongRun.load(tmp_path / "run.rj")
    assert_right(found, *product(*SMALL), 0.01)
    assert found.model.components == (4, 3)
    assert found.to_frame()["quantity"].tolist() == [
        "unavailability",
        "frequency",
        "mean_down_time",
    ]


@slow
def test_a_rare_long_stay_is_found_by_default_and_warned_of_under_a_sampler():
    assert_right(rj.long_run(PIT), *PIT_TRUTH, 0.01)
    assert "far_from_solved" in [
        x.kind for x in rj.long_run(PIT, sampler=rj.samplers.Crude()).warnings
    ]


@slow
def test_discrete_time_and_a_start_that_is_left_for_good():
    chain = Chain.from_probabilities([[0, 1, 0], [0, 0.9, 0.1], [0, 0.4, 0.6]], 2)
    assert_right(rj.long_run(chain), 0.2, 0.08, 0.02)
    assert_right(rj.long_run(chain, sampler=rj.samplers.Crude(), regeneration=1), 0.2, 0.08, 0.03)


@slow
def test_a_sampler_steers_until_the_hit():
    found = rj.long_run(
        HRMS([4, 4], 2, 1e-4), sampler=rj.samplers.BalancedFailureBiasing(), relative_error=0.02
    )
    assert_right(found, *product([4, 4], 2, 1e-4), 0.03)


@slow
@pytest.mark.parametrize(
    "system",
    [
        ([5] * 20, 2, np.geomspace(1e-4, 1e-3, 20)),
        ([4] * 9 + [3], [2] * 9 + [1], [1e-3] * 9 + [3e-8], [1.0] * 9 + [1e-4]),
    ],
    ids=["20 types", "a rare route into a long stay"],
)
def test_systems_too_large_to_list(system):
    assert_right(rj.long_run(HRMS(*system), 100_000), *product(*system), 0.02)


@slow
def test_an_endless_queue():
    assert_right(rj.long_run(MM1(0.5, 1.0, 30)), 0.5**30, 0.5**31, 0.03)


@slow
@pytest.mark.parametrize(("components", "min_up", "rate"), [([5] * 3, 2, 1e-4), ([2], 1, 0.05)])
def test_lognormal_repairs(components, min_up, rate):
    model = HRMS(components, min_up, rate, repair_time=Lognormal.from_mean(2.0, sigma=0.7))
    assert_right(rj.long_run(model, 100_000), *product(components, min_up, rate, 0.5), 0.02)


def test_a_queue_with_erlang_arrivals():
    """An arrival finds a geometric number in an E2/M/1 queue."""
    ratio = (3 - 5**0.5) / 2
    found = rj.long_run(GG1(Erlang(2, 1.0), Exponential(1.0), 20), 100_000)
    assert_right(found, 0.5 * ratio**19, 0.5 * (1 - ratio) * ratio**19, 0.02)


@slow
def test_a_queue_with_heavy_services():
    """With Poisson arrivals, the chance of at most one customer is (1 - load) / P(none in a service)."""
    service = Pareto.from_mean(0.1, shape=3.5)
    grid = np.linspace(0, 200, 2_000_001)
    with jax.enable_x64(True):
        none = 1 - np.trapezoid(np.exp(-grid) * np.asarray(service.survival(grid)), grid)
    found = rj.long_run(GG1(Exponential(1.0), service, 2), 400_000)
    assert_near(found.unavailability(), 1 - 0.9 / none, 0.03)


class Tank(rj.RegenerativeModel):
    """Showers come at rate 1, and the tank drains at speed 1: the work in an M/M/1 queue."""

    brim: float

    def initial_state(self):
        return 0.0

    def mean_lead(self):
        return 1.0

    def untwisted(self):
        return 0.0

    def default_twist(self):
        return 1.0

    def draw(self, level, key, sampler):
        return jax.random.exponential(key, (2,)) / (
            jnp.array([2.0, 1.0]) + jnp.array([-1, 1]) * sampler.parameters
        )

    def step(self, level, inputs, sampler):
        (rain, gap), tilt = inputs, sampler.parameters
        log_weight = jnp.log(2 / (2 - tilt) / (1 + tilt)) + tilt * (gap - rain)
        full = level + rain
        return rj.Step(
            full - gap, jnp.minimum(gap, full), log_weight, full > self.brim, gap >= full
        )

    def is_target(self, level):
        return level > self.brim

    def time_in_target(self, level, inputs):
        return jnp.clip(level + inputs[0] - self.brim, 0, inputs[1])


@slow
def test_a_general_model_of_your_own():
    assert_right(rj.long_run(Tank(20.0), 100_000), 0.5 * np.exp(-20), 0.5 * np.exp(-20), 0.02)


@slow
def test_the_intervals_cover():
    model, (share, frequency) = HRMS([3, 3], 1, 0.05), product([3, 3], 1, 0.05)
    covered = []
    for seed in range(1000):
        found = rj.long_run(model, 2000, seed, crude_fraction=0.8)
        pairs = zip(three(found), (share, frequency), strict=False)
        covered.append([x.low <= truth <= x.high for x, truth in pairs])
    assert np.all(np.abs(np.mean(covered, axis=0) - 0.95) <= 0.02), np.mean(covered, axis=0)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (HRMS([2], 1, 0.1, 0.0), "never returns from the target"),
        (Chain.from_rates([[0, 1], [0, 0]], 1), "never returns from the target"),
        (Chain.from_rates([[0, 1, 0], [0, 0, 1], [0, 0, 0]], 1), "always up"),
        (
            Chain.from_rates([[0, 1, 1, 0], [0, 0, 0, 1], [0] * 4, [0, 1, 0, 0]], 3),
            "depends on chance",
        ),
        (Chain.from_rates([[0, 1, 1], [1, 0, 0], [1, 0, 0]], 1, avoid=2), "Leave out avoid"),
    ],
)
@pytest.mark.parametrize("call", [rj.long_run, lambda model: rj.solve(model).long_run()])
def test_processes_with_no_long_run(model, message, call):
    with pytest.raises(ValueError, match=message):
        call(model)


def test_general_models_that_cannot_go_on():
    from support import Shocks

    with pytest.raises(ValueError, match="never returns"):
        rj.long_run(GG1(Deterministic(1.0), Exponential(0.9), 5))
    with pytest.raises(ValueError, match="never returns"):
        rj.long_run(rj.load("example:ruin"))
    with pytest.raises(ValueError, match="define is_target"):
        rj.long_run(Shocks())


@slow
def test_a_large_system_that_is_never_repaired():
    with pytest.raises(ValueError, match="never returns"):
        rj.long_run(HRMS([3] * 12, 1, 1e-3, [1.0] * 11 + [0.0]))


@slow
@pytest.mark.parametrize("general", [False, True])
def test_sensitivities_of_the_unavailability(general):
    rates, repair = np.array([1e-3, 2e-3]), {"repair_time": Erlang(2, 2.0)} if general else {}
    found = rj.sensitivity(HRMS([3, 3], 1, rates, **repair), unavailability=True)
    steps = 1e-8 * np.eye(2)
    truth = [(product(3, 1, rates + x)[0] - product(3, 1, rates - x)[0]) / 2e-8 for x in steps]
    assert_near(found.unavailability["failure_rate"], truth, 0.1)
    assert "unavailability" in repr(found)
    assert repr(found).index("failure_rate[1]") < repr(found).index("failure_rate[0]")


def test_the_command(tmp_path, capsys):
    def run(*arguments):
        assert main([*map(str, arguments), "--json", "--no-cache"]) == 0
        return json.loads(capsys.readouterr().out)

    (path := tmp_path / "system.toml").write_text(
        'model = "HRMS"\ncomponents = [4, 3]\nmin_up = [2, 1]\n'
        "failure_rate = [1e-3, 1e-5]\nrepair_rate = [1, 0.01]"
    )
    truth = product(*SMALL)[0]
    assert_close(run("long-run", path, "--exact")["unavailability"], truth, 1e-9)
    found = run("long-run", path, "--save", tmp_path / "run.rj", "--csv", tmp_path / "run.csv")
    assert (
        abs(found["unavailability"]["value"] - truth) < SIGMAS * found["unavailability"]["stderr"]
    )
    assert run("show", tmp_path / "run.rj") == found
    assert "mean_down_time" in (tmp_path / "run.csv").read_text()


@pytest.mark.parametrize("time", ["continuous", pytest.param("discrete", marks=slow)])
def test_a_listed_model_keeps_its_table_under_a_sampler(time, x64):
    """A cycle can leave the target and enter it again, and can regenerate straight from it."""
    moves = np.array([[0, 0.1, 0, 0], [0.5, 0, 0.1, 0.02], [0.2, 0.3, 0, 0.1], [0, 0.3, 0.2, 0]])
    generator = moves - np.diag(moves.sum(axis=1))
    shares = np.linalg.solve(np.vstack([generator.T[:-1], np.ones(4)]), np.eye(4)[-1])
    if time == "discrete":
        chain = Chain.from_probabilities(generator + np.eye(4), [2, 3])
    else:
        chain = Chain.from_rates(moves, [2, 3])
    sampler = rj.samplers.Tabular.over(chain)
    assert isinstance(compile_onward(Survey.of(chain), sampler, "both"), PathTable)
    found = rj.long_run(chain, 200_000, sampler=sampler)
    assert_right(found, shares[2:].sum(), shares[1] * 0.12, 0.01)


@slow
def test_a_long_run_under_a_sampler_is_the_same_on_any_number_of_cores(monkeypatch):
    monkeypatch.setattr(source, "LONG_RUN", 1e7)
    devices = source.all_devices()
    used, found = [], []
    for some in (devices, devices[:1]):
        monkeypatch.setattr(source, "all_devices", lambda some=some: used.append(some) or some)
        found.append(
            rj.long_run(Tank(8.0), 400_000, crude_fraction=0.5, sampler=rj.samplers.Twist(1.0))
        )
    assert devices in used
    assert_close(found[0].unavailability().value, found[1].unavailability().value, 1e-12)
    assert_right(found[0], 0.5 * np.exp(-8), 0.5 * np.exp(-8), 0.01)
