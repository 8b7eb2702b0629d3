"""Trees whose times have any law, against a scalar simulation and the product formula."""

import dataclasses
import math
import random

import numpy as np
import pytest
from support import SIGMAS, assert_close, assert_near
from test_tree_dialects import DOWN

import regenjax as rj
from regenjax.distributions import (
    Deterministic,
    Erlang,
    Exponential,
    Lognormal,
    Uniform,
    Weibull,
)
from regenjax.models import FaultTree

GATES = {
    "T": ["and", "W", "C"],
    "W": ["wsp", "A", "B"],
    "R": ["ru_f", "A", "B"],
    "I": ["insp3", "C"],
}
EVENTS = {
    "A": {"life": Weibull(2.0, 4.0), "repair": Lognormal(0.0, 0.5)},
    "B": {"life": Uniform(1.0, 5.0), "dorm": 0.4, "repair": Uniform(0.5, 2.0)},
    "C": {"life": Weibull(1.5, 5.0)},
}


def plain_run(rng, end):
    """Of the tree above, with every time drawn ahead: its first failure, and its time down."""
    life = {
        "A": lambda: rng.weibullvariate(4.0, 2.0),
        "B": lambda: rng.uniform(1.0, 5.0),
        "C": lambda: rng.weibullvariate(5.0, 1.5),
    }
    repair = {"A": lambda: rng.lognormvariate(0.0, 0.5), "B": lambda: rng.uniform(0.5, 2.0)}
    left = {name: draw() for name, draw in life.items()} | {"I": 3.0}
    line, now, first, down_time = [], 0.0, math.inf, 0.0
    while now < end:
        speeds = {name: 0.4 if name == "B" and "A" not in line else 1.0 for name in left}
        name = min(left, key=lambda x: left[x] / speeds[x])
        wait = left[name] / speeds[name]
        if len(line) == 2 and "C" not in left:
            first, down_time = min(first, now), down_time + wait
            if end == math.inf:
                break
        now += wait
        left = {x: left[x] - wait * speeds[x] for x in left if x != name}
        if name == "I":
            left = {"C": life["C"]()} | left | {"I": 3.0}
        elif name == "R":
            mended = line.pop(0)
            left[mended] = life[mended]()
        elif name != "C":
            line.append(name)
        if line and "R" not in left:
            left["R"] = repair[line[0]]()
    return first, down_time / now


def assert_agrees(estimate, values):
    noise = math.hypot(estimate.stderr, np.std(values) / len(values) ** 0.5)
    assert abs(estimate.value - np.mean(values)) < SIGMAS * noise
    assert noise < 0.03 * np.mean(values)


@pytest.mark.slow
def test_dormancy_a_crew_and_inspections_against_a_scalar_simulation():
    tree, rng = FaultTree("T", GATES, EVENTS), random.Random(0)
    times = np.array([plain_run(rng, math.inf)[0] for _ in range(20_000)])
    result = rj.estimate(tree)
    assert_agrees(result.mean(), times)
    assert_agrees(result.cdf(20.0), times <= 20.0)
    assert_agrees(rj.long_run(tree).unavailability(), [plain_run(rng, 2e4)[1] for _ in range(30)])
    assert result.warnings == []


@pytest.mark.slow
def test_an_unavailability_of_1e_12_against_the_product_formula():
    lives = {f"P{i}": Weibull(1.5 + i / 2, 900.0 + 200 * i) for i in range(4)}
    repair = Lognormal(0.0, 0.5)
    events = {name: {"life": life, "repair": repair} for name, life in lives.items()}
    share = math.prod(repair.mean() / (repair.mean() + life.mean()) for life in lives.values())
    assert 0.5e-12 < share < 2e-12
    found = rj.long_run(FaultTree("T", {"T": ["and", *events]}, events))
    assert_near(found.unavailability(), share, 0.05)
    assert found.warnings == []


@pytest.mark.slow
def test_a_rare_failure_with_no_repair_and_a_saved_result(tmp_path):
    """Runs in which C fails first can never fail."""
    events = {"A": Weibull(2.0, 1e3), "B": {"life": Weibull(1.0, 1e3), "dorm": 0}, "C": 1e-3}
    tree = FaultTree("T", {"T": ["pand", "W", "C"], "W": ["csp", "A", "B"]}, events)
    with pytest.raises(ValueError, match="'A' is not exponential"):
        rj.solve(tree)
    result = rj.estimate(tree, horizon=1.0)
    assert_near(result.cdf(1.0), 1e-12 / 12, 0.05)  # to first order, which is good to 0.1%
    result.save(tmp_path / "run.rj")
    assert rj.Result.load(tmp_path / "run.rj").model.laws["failure A"].shape == 2.0


def test_exponential_laws_keep_a_tree_a_markov_chain():
    events = {"A": {"life": Erlang(2, 4.0), "repair": Exponential(3.0)}}
    tree = FaultTree("A", {}, events)
    assert isinstance(tree, rj.JumpModel)
    assert_close(rj.solve(tree).long_run().unavailability(), (1 / 3) / (1 / 3 + 1 / 2), 1e-10)


def test_laws_in_toml_and_as_parameters(tmp_path):
    (path := tmp_path / "tree.toml").write_text("""
    model = "FaultTree"
    top = "T"
    gates = { T = ["or", "Law", "B"] }
    [events]
    Law = { life = { law = "Weibull", shape = 2, scale = 1 } }
    B = 0
    """)
    tree = rj.load(path)
    assert_close(rj.solve(tree).cdf(1.0), DOWN, 1e-12)
    other = dataclasses.replace(tree, laws={"failure Law": Deterministic(5.0)})
    assert_close(rj.solve(other).mean(), 5.0, 1e-10)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"life": 400.0}, "life must be a law"),
        ({"life": Weibull(2.0, 1.0), "lambda": 1.0}, "takes the place of lambda"),
        ({"lambda": 1.0, "repair": rj.distributions.Normal(1.0, 1.0)}, "repair cannot be negative"),
        ({"repair": 1.0}, "needs a failure rate"),
    ],
)
def test_faults(table, message):
    with pytest.raises(ValueError, match=f"In 'A'.*{message}"):
        FaultTree("A", {}, {"A": table})


def test_the_solver_refuses_repair_with_ageing():
    with pytest.raises(ValueError, match="no Markov chain"):
        rj.solve(FaultTree("T", GATES, EVENTS))
