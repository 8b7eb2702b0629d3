"""Trees with no repair, solved a module at a time."""

import json
import math
import os
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from random_trees import random_tree
from support import assert_close

import regenjax as rj
from regenjax.analysis.trees import variables
from regenjax.models import FaultTree

FOLDER = Path(os.environ.get("REGENJAX_SHARED", "missing")) / "more"
INDEX = json.loads((FOLDER / "index.json").read_text("utf-8")) if FOLDER.exists() else {}
LAWS = rj.distributions


@pytest.mark.parametrize("name", [name for name, entry in INDEX.items() if "cdf" in entry])
def test_public_trees(name):
    ((t, truth),) = INDEX[name]["cdf"]
    assert_close(rj.solve(rj.load(FOLDER / name)).cdf(t), truth, 1e-9)


def answers(law):
    given = {"given_reached": True}
    moments = law.mean(**given), law.moment(2, **given), law.cte(0.9, **given)
    return [law.reach_probability(), *law.cdf([0.01, 1.0]), law.sf(20.0, **given), *moments]


@pytest.mark.parametrize("most_dense", [600, 4])
@pytest.mark.parametrize(
    "first", [0, *(pytest.param(x, marks=pytest.mark.slow) for x in (8, 16, 24))]
)
def test_random_trees_agree_with_their_whole_chain(tmp_path, monkeypatch, first, most_dense):
    """With few dense states, modules grow until they have one output, and go to the sparse solver."""
    monkeypatch.setattr(variables, "MOST_DENSE", most_dense)
    compared = 0
    for seed in range(first, first + 8):
        (path := tmp_path / "tree.dft").write_text(random_tree(seed).replace("prob=", "lambda="))
        with warnings.catch_warnings(action="ignore"):
            tree = rj.load(path, rules="ties=listed")
        if (law := rj.solve(tree)).reach_probability() and len(tree.events) < 13:
            assert_close(
                answers(law), answers(rj.solve(tree, regeneration=tree.initial_state())), 1e-7
            )
            compared += 1
    assert compared >= 2


def test_hundreds_of_gates_that_share_an_event_keep_their_digits():
    """Any of 300 pairs, each with a cold spare; but only while the one supply is down."""
    gates, events = {}, {"supply": 1e-90}
    for i in range(300):
        gates |= {f"pair{i}": ["csp", f"a{i}", f"b{i}"], f"lost{i}": ["and", f"pair{i}", "supply"]}
        events |= {f"a{i}": 1e-40, f"b{i}": {"lambda": 1e-40, "dorm": 0}}
    law = rj.solve(FaultTree("T", gates | {"T": ["or", *(f"lost{i}" for i in range(300))]}, events))
    assert_close(law.cdf(2.0), 2e-90 * 300 * (2e-40) ** 2 / 2, 1e-12)
    assert_close([law.mean(), law.sf(5e92)], [1e90, math.exp(-500)], 1e-10)


def test_a_vote_among_many_shared_events():
    events = {f"e{i}": 0.01 for i in range(200)}
    gates = {"T": ["and", "some", "many"], "some": ["vot3", *events], "many": ["vot40", *events]}
    truth = scipy.stats.binom.sf(39, 200, -math.expm1(-0.01))
    assert_close(rj.solve(FaultTree("T", gates, events)).cdf(1.0), truth, 1e-11)


def test_a_module_with_rates_far_apart_and_a_top_that_may_be_missed():
    law = rj.solve(FaultTree("T", {"T": ["pand", "A", "B"]}, {"A": 1e3, "B": 1e-12}))
    assert_close([law.mean(given_reached=True), law.cdf(1e12)], [1e12, -math.expm1(-1)], 1e-10)
    law = rj.solve(FaultTree("T", {"T": ["pand", "A", "B"]}, {"A": 1e-30, "B": 1.0}))
    assert_close(law.sf(50.0, given_reached=True), 51 * math.exp(-50), 1e-10)


def test_an_ordered_gate_over_many_events_has_few_states():
    events = {f"{side}{i}": 0.01 for side in "ab" for i in range(40)}
    gates = {side: ["or", *(x for x in events if x[0] == side)] for side in "ab"}
    law = rj.solve(FaultTree("T", gates | {"T": ["pand", "a", "b"]}, events))
    assert law.states < 10
    assert_close(law.cdf(1.0), math.expm1(-0.4) ** 2 / 2, 1e-12)


@pytest.mark.parametrize(
    ("life", "other"),
    [
        (LAWS.Weibull(0.5, 2.0), scipy.stats.weibull_min(0.5, scale=2.0)),
        (LAWS.Weibull(30.0, 2.0), scipy.stats.weibull_min(30.0, scale=2.0)),
        (LAWS.Lognormal(1.0, 2.0), scipy.stats.lognorm(2.0, scale=math.e)),
        (LAWS.Gamma(2.5, 3.0), scipy.stats.gamma(2.5, scale=1 / 3)),
        (LAWS.Uniform(0.0, 3.0), scipy.stats.uniform(0.0, 3.0)),
        (LAWS.Pareto(0.8, 1e-7), scipy.stats.pareto(0.8, scale=1e-7)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_static_trees_of_any_law(life, other):
    law = rj.solve(FaultTree("T", {"T": ["2of3", "A", "B", "C"]}, dict.fromkeys("ABC", life)))
    down = other.cdf(1e-6)
    assert_close(law.cdf(1e-6), 3 * down**2 - 2 * down**3, 1e-10)

    # The second of three to fail is the quantile of a beta variable.
    mean = scipy.integrate.quad(
        lambda u: other.isf(u) * 6 * u * (1 - u), 0, 1, epsabs=0, epsrel=1e-11
    )
    assert_close([law.mean(), law.quantile(0.5)], [mean[0], other.median()], 1e-8)


def test_a_fixed_lifetime_and_an_infinite_mean():
    events = {"A": LAWS.Deterministic(math.pi), "B": 1.0}
    law = rj.solve(FaultTree("T", {"T": ["or", "A", "B"]}, events))
    assert_close([law.mean(), law.quantile(0.999)], [-math.expm1(-math.pi), math.pi], 1e-9)
    with pytest.raises(ValueError, match="heavy tail"):
        rj.solve(FaultTree("A", {}, {"A": LAWS.Pareto(0.9, 1.0)})).mean()


def test_what_an_exact_law_offers_besides():
    law = rj.solve(FaultTree("T", {"T": ["and", "A", "B"]}, {"A": 1.0, "B": 1.0}))
    assert_close([law.hit_probability(), law.cycle_moment(1, hit=True)], [1, 1.5], 1e-12)
    assert law.relative_variance(law.zero_variance_sampler()) < 1e-12
    frozen = pickle.loads(pickle.dumps(law.to_scipy()))
    assert_close(frozen.cdf(1.0), np.expm1(-1) ** 2, 1e-5)
