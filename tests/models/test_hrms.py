import dataclasses
import inspect
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SIGMAS, assert_close, assert_mean, assert_near
from workshop import Workshop

import regenjax as rj
from regenjax import distributions as laws
from regenjax.basics.pytree import replaced
from regenjax.kernels.steps.general_stepper import GeneralStepper
from regenjax.models import HRMS
from regenjax.models.hrms.down import MOST_CUTS, find_cuts
from regenjax.samplers import BalancedFailureBiasing, Twist, ZeroVarianceApprox

REPAIR_RATE = np.array([1.0, 0.5, 2.0])
BLOCKS = {
    "or": [
        {"types": [0], "min_up": 1},
        {"and": [{"types": [1], "min_up": 1}, {"types": [0, 2], "min_up": 4}]},
    ]
}


def is_down(up):
    return (up[0] < 1) | (up[1] < 1) & (up[0] + up[2] < 4)


def plant(policy, scale, size=1):
    """The arguments of a system with every option at once."""
    return {
        "components": [3, 2, 2],
        "failure_rate": [scale, 2 * scale, 0.5 * scale],
        "crews": [{"size": size, "types": [1, 0], "policy": policy}],
        "spares": [1, 1, 0],
        "spare_failure_rate": [0.3 * scale, 0.0, 0.0],
        "spread": [
            {"source": 2, "takes": [1, 0], "probability": 0.1},
            {"source": 0, "takes": [0], "probability": 0.05},
        ],
    }


def weighted_cycles(model, count=40_000):
    cycles = rj.simulate(model, Twist(model.default_twist()), jax.random.key(0), count)
    assert not cycles.capped.any()
    return np.asarray(cycles.hit) * np.exp(cycles.log_weight), np.asarray(cycles.length)


@pytest.mark.parametrize(
    ("policy", "size", "down"),
    [
        ("first_come", 1, BLOCKS),
        ("first_come", 2, is_down),
        ("priority", 2, BLOCKS),
        ("shared", 2, BLOCKS),
    ],
    ids=["first come", "first come, by two", "priority", "shared"],
)
def test_a_markov_variant_is_the_chain_built_by_hand(policy, size, down):
    arguments = plant(policy, 0.05, size)
    p, _, mean = Workshop(**arguments, is_down=is_down).exact(REPAIR_RATE)
    law = rj.solve(HRMS(**arguments, repair_rate=REPAIR_RATE, down=down))
    assert_close([law.hit_probability(), law.mean()], [p, mean], 1e-9)


@pytest.mark.slow
def test_the_markov_samplers_keep_their_relative_error_bounded():
    for scale in (1e-2, 1e-3, 1e-5, 1e-8):
        law = rj.solve(HRMS(**plant("first_come", scale), repair_rate=REPAIR_RATE, down=BLOCKS))
        assert law.relative_variance(ZeroVarianceApprox()) < 1
        assert law.relative_variance(BalancedFailureBiasing()) < 500


def test_options_that_change_nothing_give_the_plain_system():
    plain = HRMS([3, 4], [2, 1], [1e-3, 2e-3], 0.5)
    assert repr(plain) == (
        "HRMS(components=[3, 4], min_up=[2, 1], failure_rate=[0.001, 0.002], repair_rate=0.5)"
    )
    assert len(jax.tree.leaves(plain)) == 2
    same = HRMS([3, 4], [2, 1], [1e-3, 2e-3], repair_time=laws.Exponential(0.5), crews=7, spares=0)
    assert_close(rj.solve(same).mean(), rj.solve(plain).mean(), 1e-12)


def test_one_name_serves_both_levels():
    model = rj.load("example:repair_crews")
    assert isinstance(model, rj.RegenerativeModel)
    assert "crews" in inspect.signature(HRMS).parameters
    assert repr(dataclasses.replace(model)) == repr(model)
    markov = HRMS(**vars(model) | {"repair_time": None})
    assert isinstance(markov, rj.JumpModel)
    assert repr(
        dataclasses.replace(markov, repair_rate=None, repair_time=model.repair_time)
    ) == repr(model)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["first_come", "shared"])
def test_erlang_repairs_agree_with_the_chain_of_phases(x64, policy):
    arguments = plant(policy, 0.02)
    p, hit_length, _ = Workshop(**arguments, is_down=is_down).exact([2.0] * 3, phases=2)
    weights, lengths = weighted_cycles(
        HRMS(**arguments, repair_time=laws.Erlang(2, 2.0), down=BLOCKS)
    )
    assert_mean(weights, p)
    assert_mean(weights * lengths, hit_length)
    assert weights.std() / np.sqrt(len(weights)) < 0.015 * p


@pytest.mark.slow
def test_interrupted_erlang_repairs_give_the_right_mean():
    arguments = plant("priority", 1e-3)
    *_, mean = Workshop(**arguments, is_down=is_down).exact([2.0] * 3, phases=2)
    model = HRMS(**arguments, repair_time=laws.Erlang(2, 2.0), down=is_down)
    assert_near(rj.estimate(model, 30_000).mean(), mean, precision=0.015)


def mixed_plant(scale):
    times = [laws.Lognormal(-0.3, 0.8), laws.Weibull(0.8, 1.0), laws.Deterministic(0.7)]
    return HRMS(**plant("first_come", scale), repair_time=times, down=BLOCKS)


@pytest.mark.slow
def test_other_repair_laws_agree_with_direct_simulation(x64):
    random.seed(0)
    times = [
        lambda: random.lognormvariate(-0.3, 0.8),
        lambda: random.weibullvariate(1.0, 0.8),
        lambda: 0.7,
    ]
    workshop = Workshop(**plant("first_come", 0.2), is_down=is_down)
    hits, spans = np.transpose([workshop.cycle(times) for _ in range(40_000)])
    weights, lengths = weighted_cycles(mixed_plant(0.2))
    for ours, direct in ((weights, hits), (weights * lengths, hits * spans)):
        error = np.sqrt((ours.var() + direct.var()) / 40_000)
        assert abs(ours.mean() - direct.mean()) < SIGMAS * error < 0.15 * direct.mean()


@pytest.mark.slow
def test_their_relative_error_stays_bounded(x64):
    for scale in (1e-2, 1e-3, 1e-5):
        weights, _ = weighted_cycles(mixed_plant(scale))
        assert weights.var() / weights.mean() ** 2 < 5


@pytest.mark.slow
def test_a_pair_with_long_repairs_has_its_closed_form_and_a_gradient(x64):
    """The second fails within the repair of the first, with probability E[1 - exp(-rate R)]."""
    model = HRMS([2], 1, 1e-7, repair_time=laws.Lognormal(0.0, 1.5))
    weights, _ = weighted_cycles(model)
    assert_mean(weights, 1e-7 * np.exp(1.5**2 / 2))  # the next term is 1e-6 of it

    stepper = GeneralStepper(model, Twist(model.default_twist()))

    @jax.jit
    def first_step(sampler):
        key = jax.random.key(0)
        return stepper.log_weight_under(
            replaced(stepper, sampler=sampler), stepper.start(), True, key
        )

    slopes = jax.grad(first_step)(stepper.sampler).parameters
    assert np.isfinite(list(slopes.values())).all()
    assert slopes["long_repairs"] != 0


@pytest.mark.parametrize(
    ("law", "survival_transform"),
    [
        (laws.Hyperexponential([1 - 1e-4, 1e-4], [1.0, 1e-4]), 1 - 1e-4 + 1 / 1.01),
        pytest.param(laws.Gamma(1e-4, 1e-4), 1e6 * (1 - 1.01**-1e-4), marks=pytest.mark.slow),
    ],
    ids=["hyperexponential", "gamma"],
)
@pytest.mark.slow
def test_a_repair_that_is_rarely_long_is_drawn(law, survival_transform):
    chance = 1e-6 * survival_transform  # that the second fails within the repair of the first
    result = rj.estimate(HRMS([2], 1, 1e-6, repair_time=law))
    assert_near(result.mean(), 1e6 * (0.5 + chance) / chance, precision=0.03)
    assert result.warnings == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "crews",
    [
        [],
        pytest.param([{"size": 1, "types": [0, 1], "policy": "priority"}], marks=pytest.mark.slow),
    ],
)
def test_many_quick_repairs_within_a_slow_one(x64, crews):
    rates, arguments = (
        [2.0, 1e-3],
        {"components": [3, 1], "failure_rate": [1e-2, 1e-6], "crews": crews},
    )
    workshop = Workshop(
        **arguments,
        is_down=lambda up: sum(up) < 1,
        spares=[0, 0],
        spare_failure_rate=[0, 0],
        spread=[],
    )
    times, down = [laws.Erlang(2, rate) for rate in rates], {"types": [0, 1], "min_up": 1}
    weights, _ = weighted_cycles(HRMS(**arguments, repair_time=times, down=down), 10_000)
    p = workshop.exact(rates, phases=2)[0]
    assert_mean(weights, p)
    assert weights.std() / np.sqrt(len(weights)) < 0.05 * p


def cuts_of(down, components):
    """For each cut, its groups of types and how many failures each needs."""
    cuts = find_cuts(HRMS(components, failure_rate=0.1, down=down).down, tuple(components))
    return {
        frozenset((tuple(np.flatnonzero(g).tolist()), n) for g, n in zip(*cut, strict=True) if n)
        for cut in zip(*cuts, strict=True)
    }


def test_cuts_are_found_from_blocks_and_from_a_function():
    pumps, both = frozenset({((0,), 3)}), ((1,), 2)
    assert cuts_of(BLOCKS, [3, 2, 2]) == {pumps, frozenset({both, ((0, 2), 2)})}
    others = [{((0,), 2)}, {((2,), 2)}, {((0,), 1), ((2,), 1)}]
    assert cuts_of(is_down, [3, 2, 2]) == {pumps, *(frozenset({both, *rest}) for rest in others)}


def test_too_many_cuts_are_stood_in_for():
    cuts = cuts_of(lambda up: jnp.sum(up) <= 8, [1] * 12)
    assert len(cuts) == MOST_CUTS + 1
    assert frozenset({(tuple(range(12)), 4)}) in cuts


def rule(probability):
    return {"source": 0, "takes": [1], "probability": probability}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_up": None}, "min_up, or else for down"),
        ({"failure_rate": None}, "needs a value for failure_rate"),
        ({"names": ["pump", "pump"]}, "2 different words"),
        ({"crews": {"size": 1, "types": "pump"}}, "Give names"),
        ({"names": ["pump", "valve"], "crews": {"size": 1, "types": "pmp"}}, "Did you mean 'pump'"),
        ({"components": {"pump": 3, "valve": 3}}, r"such as \[3, 2\]"),
        ({"min_up": None, "down": lambda up: up["pump"] < 1}, "indexed by the types' numbers"),
        ({"crews": 0}, "crews size must be at least 1"),
        ({"crews": ["two", 1]}, "crews needs a table"),
        ({"crews": {"size": 1, "polcy": "shared"}}, "Did you mean 'policy'"),
        ({"crews": {"size": 1, "policy": "fifo"}}, "Unknown repair policy"),
        ({"crews": {"size": 1, "types": [2]}}, "types run from 0 to 1"),
        ({"crews": [{"size": 1}, {"size": 1, "types": 1}]}, "overlap in type 1"),
        ({"spares": 3}, "must leave one of each type in use"),
        ({"spare_failure_rate": 0.1}, "needs spares"),
        ({"spread": [rule(0.6), rule(0.6)]}, "sum to 1.2"),
        ({"spread": {"source": 0, "takes": 1}}, "needs a value for probability"),
        ({"repair_time": 2.0}, "repair_time must be a law"),
        ({"repair_time": [laws.Deterministic(1.0)] * 3}, "a list of 2"),
        ({"repair_time": laws.Deterministic(1.0), "repair_rate": 1.0}, "only one of them"),
        ({"down": BLOCKS}, "only one of them"),
        ({"min_up": None, "down": {"types": [0, 1], "min_up": 7}}, "starts down"),
        ({"min_up": None, "down": {"and": []}}, "holds a list"),
        ({"min_up": None, "down": lambda up: up < 1}, "one bool"),
        ({"min_up": None, "down": lambda up: up[0] > 1}, "false when every component works"),
        ({"min_up": None, "down": lambda up: up[0] < 1 or up[1] < 1}, "cannot be traced"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        HRMS(**{"components": [3, 3], "min_up": 1, "failure_rate": 0.1} | options)


def test_a_list_of_sizes_gives_each_type_its_crew():
    crews = [{"size": 2, "types": [0]}, {"size": 1, "types": [1]}]
    assert HRMS([4, 3], 1, 0.1, crews=[2, 1]).crews == HRMS([4, 3], 1, 0.1, crews=crews).crews
    with pytest.raises(ValueError, match="crews must have"):
        HRMS([4, 3], 1, 0.1, crews=[2, 1, 1])


def test_names_stand_for_the_types():
    names = ["pump", "valve", "feed"]
    arguments = plant("priority", 0.05) | {"repair_rate": REPAIR_RATE, "down": BLOCKS}
    by_name = arguments | {
        "crews": [{"size": 1, "types": ["valve", "pump"], "policy": "priority"}],
        "spread": [
            {"source": "feed", "takes": ["valve", 0], "probability": 0.1},
            {"source": "pump", "takes": "pump", "probability": 0.05},
        ],
        "down": {"or": [{"types": ["pump"], "min_up": 1}, BLOCKS["or"][1]]},
    }
    model = HRMS(**by_name, names=names)
    assert repr(dataclasses.replace(model, names=None)) == repr(HRMS(**arguments))
    assert {"repair_rate[valve]", "spread[1].probability"} < set(model.to_frame().parameter)
