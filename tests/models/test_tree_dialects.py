"""What each statement of a tree means, against closed forms and against Storm."""

import math
import warnings

import numpy as np
import pytest
import scipy.stats
from random_trees import random_tree
from support import assert_close, assert_near
from test_fault_trees import read

import regenjax as rj

DOWN = -math.expm1(-1)
"""The chance that an event of rate 1 is down at time 1."""
PAIR = "A lambda=1; B lambda=1;"


def cdf_at_1(tree):
    """By modules; and for a Markov tree, from the chain of the whole tree too."""
    value = rj.solve(tree).cdf(1.0)
    if isinstance(tree, rj.JumpModel) and 0 < value < 1:
        assert_close(rj.solve(tree, regeneration=tree.initial_state()).cdf(1.0), value, 1e-8)
    return value


@pytest.mark.parametrize(
    ("text", "cdf"),
    [
        (f"T pand A B; D fdep B A; {PAIR}", DOWN**2 / 2),
        (f"T por A B; D fdep B A; {PAIR}", -math.expm1(-2) / 2),
        (f"T pand A B; D fdep A B; {PAIR}", -math.expm1(-2) / 2),
        (
            "T or V; V csp B S; W csp A S; D fdep A B; A lambda=1; B lambda=0; S lambda=0 dorm=0;",
            DOWN,
        ),
        ("T or W; V csp B S; W csp A S; D fdep A B; A lambda=1; B lambda=0; S lambda=0 dorm=0;", 0),
        ("T and A B; D pdep=0.25 C A B; A lambda=0; B lambda=0; C lambda=1;", DOWN / 4),
        ("T pand C A; D pdep=0.25 C A; A lambda=0; C lambda=1;", DOWN / 4),
        (f"T or D A; D fdep B A; {PAIR}", -math.expm1(-2)),
        ("T or A B; A prob=0.25; B lambda=1;", 0.25 + 0.75 * DOWN),
        ("T pand A B; A prob=0.25; B lambda=1;", DOWN / 4),
        ("T pand B A; A prob=0.25; B lambda=1;", 0),
        ("T csp A B; A prob=1; B lambda=1 dorm=0;", DOWN),
        ("T csp A B; B prob=1; D fdep H A; H prob=1; A lambda=1;", 1),
        ("T and A H; H prob=0; A lambda=1;", 0),
        ("T or A; A lambda=1 prob=0.25;", DOWN / 4),
        ("T csp A B; A lambda=1 prob=0.25; B prob=0.5;", DOWN / 8),
        ("T or A; A shape=2 rate=4;", -math.expm1(-1 / 16)),
        ("T or A; A mean=1 stddev=2;", scipy.stats.norm.cdf(-0.5)),
    ],
)
def test_meanings(tmp_path, text, cdf):
    assert_close(cdf_at_1(read(tmp_path, text)), cdf, 1e-10)


def test_a_gate_outside_the_top_wakes_no_spare(tmp_path):
    text = "T or W X; W wsp P S; G or S Y; F fdep G X;"
    text += "P lambda=0.01; S lambda=1 dorm=0; X lambda=0.001; Y lambda=0.001;"
    spare_up = (math.exp(-0.01) - 0.01 * math.exp(-1)) / 0.99
    assert_close(cdf_at_1(read(tmp_path, text)), 1 - spare_up * math.exp(-0.002), 1e-10)


@pytest.mark.parametrize(
    ("text", "rule", "means"),
    [
        (
            "T or P C2; P pand A B; F fdep C A B; A lambda=0; B lambda=0; C lambda=2; C2 lambda=1;",
            "order",
            {"together": 1 / 3, "listed": 1 / 3, "reversed": 1},
        ),
        (
            "T and A B; O seq A B; A lambda=1; B lambda=4 phases=2;",
            "erlang",
            {"whole": 1 + 1 / 2, "last": 1 + 1 / 4 - 1 / 5 + 1 / 4},
        ),
        (
            "T csp A B; A lambda=1; B lambda=4 phases=2 dorm=0;",
            "erlang",
            {"whole": 1 + 1 / 2, "last": 1 + 1 / 4 - 1 / 5 + 1 / 4},
        ),
        (
            "T or V W; V csp P A; W csp P B; P lambda=1; A lambda=2 dorm=0; B lambda=2 dorm=0;",
            "primary",
            {"first": 1 / 3 + 1 / 3 / 4, "shared": 1 + 1 / 4},
        ),
        (
            "T and W X; W csp P M; M or A B; F fdep B X; X lambda=0.5;"
            "P lambda=1e12; A lambda=1 dorm=0; B lambda=1 dorm=0;",
            "survivors",
            {"dormant": 1 / 2 + 2 / 5 * 2, "active": 1 / 2 + 2 / 5 / 1.5},
        ),
    ],
)
def test_where_the_tools_differ_the_first_choice_is_taken_with_a_warning(
    tmp_path, text, rule, means
):
    with pytest.warns(UserWarning, match=f"--rules {rule}="):
        assert_close(rj.solve(read(tmp_path, text)).mean(), next(iter(means.values())), 1e-9)
    for choice, mean in means.items():
        assert_close(rj.solve(read(tmp_path, text, rules={rule: choice})).mean(), mean, 1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"T and A D; D fdep B A; {PAIR}", "Storm leaves such a child out"),
        (
            "T wsp A S; G or S Y; F fdep G A; A lambda=1; S lambda=1 dorm=0; Y lambda=1 dorm=0;",
            "'Y' is no spare",
        ),
    ],
)
def test_other_differences_from_storm(tmp_path, text, message):
    with pytest.warns(UserWarning, match=message):
        read(tmp_path, text)


def test_parameters(tmp_path):
    text = "param x; param p; T or A; D pdep=1-p B A; A lambda=2*x; B prob=p;"
    tree = read(tmp_path, text, constants="x=0.5,p=1/4")
    assert_close(cdf_at_1(tree), 1 - (1 - DOWN) * (1 - 0.25 * 0.75), 1e-12)
    with pytest.raises(ValueError, match="no open constants"):
        read(tmp_path, "T or A; A lambda=1;", constants="x=1")


def test_a_pdep_acts_afresh_at_each_failure(tmp_path):
    text = "T or A; D pdep=0.25 B A; A lambda=0; B lambda=1 repair=2;"
    assert_close(rj.solve(read(tmp_path, text)).mean(), 4 + 3 / 2, 1e-10)


def test_prob_with_repair(tmp_path):
    text = "T and A B; A prob=0.25; B lambda=1 repair=2;"
    law = rj.solve(tree := read(tmp_path, text))
    assert_close([law.reach_probability(), law.cdf(1.0)], [0.25, DOWN / 4], 1e-8)
    assert law.model is tree
    with pytest.raises(ValueError, match="depends on chance"):
        law.long_run()


@pytest.mark.parametrize("repair", ["", "repair=1"])
def test_a_top_that_cannot_fail(tmp_path, repair):
    law = rj.solve(read(tmp_path, f"T and A B; M mutex A B; A lambda=1 {repair}; B lambda=1;"))
    assert (law.cdf([0.0, 1.0, np.inf]).tolist(), law.sf(1.0)) == ([0, 0, 0], 1)
    assert "ever reached" in str(law)
    with pytest.raises(ValueError, match="infinite"):
        law.mean()
    with pytest.raises(ValueError, match="cannot happen"):
        law.mean(given_reached=True)


@pytest.mark.slow
def test_the_simulator_gives_prob_and_pdep_the_same_meaning(tmp_path):
    text = "T or P Z; P pand A B; D pdep=0.1 A B; A prob=1e-4; B lambda=0.2 prob=0.5; Z prob=1e-6;"
    tree = read(tmp_path, text)
    assert_near(rj.estimate(tree, horizon=1.0).cdf([0.0, 1.0]), rj.solve(tree).cdf([0.0, 1.0]), 0.1)


@pytest.mark.slow
def test_random_trees_agree_with_storm_or_warn(tmp_path):
    """Storm's answer is sometimes wrong unless every event is marked as relevant."""
    stormpy = pytest.importorskip("stormpy")
    pytest.importorskip("stormpy.dft")
    every = stormpy.dft.compute_relevant_events([], additional_relevant_names=["all"])
    queries = [stormpy.parse_properties(f'P{end}=? [F<=1 "failed"]') for end in ("min", "max")]
    compared = 0
    for seed in range(1000, 1200):
        (path := tmp_path / "tree.dft").write_text(random_tree(seed))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                ours = rj.solve(rj.load(path, rules="erlang=last,survivors=active")).cdf(1.0)
            except ValueError as error:
                assert "--rules ties" in str(error) or "could break" in str(error)  # noqa: PT017
                continue
        if any("no effect" not in str(warning.message) for warning in caught):
            continue
        try:
            tree = stormpy.dft.prepare_for_analysis(stormpy.dft.load_dft_galileo_file(str(path)))
            ends = [stormpy.dft.analyze_dft(tree, x, relevant_events=every)[0] for x in queries]
        except (RuntimeError, stormpy.dft.StormError):  # Storm refuses it, or fails
            continue
        np.testing.assert_allclose(ends, ours, atol=2e-5, err_msg=f"seed {seed}")
        compared += 1
    assert compared > 100
