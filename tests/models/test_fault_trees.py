"""Fault trees, against closed forms, a plain enumeration, and the public trees' values."""

import dataclasses
import itertools
import json
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from support import assert_close, assert_near

import regenjax as rj
from regenjax.models import Chain, FaultTree

FOLDER = Path(os.environ.get("REGENJAX_SHARED", "missing")) / "trees"
INDEX = json.loads((FOLDER / "index.json").read_text("utf-8")) if FOLDER.exists() else {}


def read(tmp_path, text, **options):
    (path := tmp_path / "tree").write_bytes(
        text if isinstance(text, bytes) else f"toplevel T;\n{text}".encode()
    )
    return rj.load(path, **options)


@pytest.mark.parametrize(
    ("text", "reach", "mean"),
    [
        ("T 2of3 A B C; A lambda=1; B lambda=1; C lambda=1;", 1, 1 / 3 + 1 / 2),
        ("T pand A B; A lambda=1; B lambda=3;", 1 / 4, 1 / 4 + 1 / 3),
        ("T por A B; A lambda=1; B lambda=3;", 1 / 4, 1 / 4),
        ("T wsp A B; A lambda=1; B lambda=2 dorm=0.5;", 1, 1 / 2 + 1 / 4 + 1 / 2),
        ("T csp A S; S or B C; A lambda=1; B lambda=2 dorm=0; C lambda=2 dorm=0;", 1, 1 + 1 / 4),
        ("T or P Q; P csp A S; Q csp B S; A lambda=1; B lambda=1; S lambda=1 dorm=0;", 1, 1),
        ("T and A B; O seq A B; A lambda=1 phases=2; B lambda=4;", 1, 2 + 1 / 4),
        ("T or A; M mutex A B; A lambda=1; B lambda=3;", 1 / 4, 1 / 4),
        ("T or A; A lambda=1 phases=3 res=0.5;", 1, 6),
        ("T or A; F fdep B A; G fdep C B; A lambda=1; B lambda=1; C lambda=2;", 1, 1 / 4),
    ],
)
def test_gates_with_no_repair(tmp_path, text, reach, mean):
    law = rj.solve(read(tmp_path, text))
    assert_close([law.reach_probability(), law.mean(given_reached=True)], [reach, mean], 1e-10)


def by_enumeration(start, moves, is_down):
    """The chain of a system whose `moves(state)` gives pairs of a rate and a next state."""
    states, triples = [start], []
    for state in states:
        for rate, following in moves(state):
            states += [following] * (following not in states)
            triples.append((states.index(state), states.index(following), rate))
    rates = np.zeros((len(states),) * 2)
    for source, dest, rate in triples:
        rates[source, dest] += rate
    return Chain.from_rates(rates, np.array(list(map(is_down, states))))


def assert_same_law(tree, chain):
    ours, theirs = rj.solve(tree), rj.solve(chain)
    values = [
        [x.mean(), x.cdf(1.0), x.long_run().unavailability(), x.long_run().frequency()]
        for x in (ours, theirs)
    ]
    assert_close(*values, 1e-8)


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(x, marks=pytest.mark.slow) for x in range(2, 16))]
)
def test_random_trees_with_repair_and_shared_events(seed):
    rng, names, gates = np.random.default_rng(seed), list("ABCDE"), {}
    events = {x: {"lambda": rng.uniform(0.01, 1), "repair": rng.uniform(0.5, 2)} for x in names}
    for name in "PQRT":
        children = [str(x) for x in rng.choice([*names, *gates], 3, replace=False)]
        gates[name] = [f"vot{rng.integers(1, 4)}", *children]

    def is_down(name, failed):
        return (
            name in failed
            if name in events
            else sum(is_down(x, failed) for x in gates[name][1:]) >= int(gates[name][0][3])
        )

    def moves(failed):
        return [(events[x]["repair" if x in failed else "lambda"], failed ^ {x}) for x in names]

    assert_same_law(
        FaultTree("T", gates, events), by_enumeration(frozenset(), moves, lambda x: is_down("T", x))
    )


THREE = {
    "A": {"lambda": 0.3, "repair": 1, "prio": 1},
    "B": {"lambda": 0.5, "repair": 2, "prio": 3},
    "C": {"lambda": 0.7, "repair": 4, "prio": 2},
}


@pytest.mark.parametrize(
    ("unit", "rules", "order"),
    [("ru_f", {}, None), ("ru", {"ru": "listed"}, "ABC"), ("ru_p", {"prio": "highest"}, "BCA")],
)
def test_repair_units(unit, rules, order):
    def moves(line):
        for name in (x for x in THREE if x not in line):
            longer = line + name
            yield (
                THREE[name]["lambda"],
                longer[0] + "".join(sorted(longer[1:], key=order.index) if order else longer[1:]),
            )
        yield from ((THREE[name]["repair"], line[1:]) for name in line[:1])

    tree = FaultTree("T", {"T": ["and", "A", "C"], "R": [unit, *THREE]}, THREE, rules)
    assert_same_law(tree, by_enumeration("", moves, lambda line: {"A", "C"} <= set(line)))


def test_a_pand_with_repair():
    def moves(state):
        failed, mark = state
        for place, name in enumerate(THREE):
            if name in failed:
                yield THREE[name]["repair"], (failed - {name}, min(mark, place))
            else:
                yield THREE[name]["lambda"], (failed | {name}, mark + (place == mark))

    chain = by_enumeration((frozenset(), 0), moves, lambda state: state[1] == 3)
    assert_same_law(FaultTree("T", {"T": ["pand", *THREE]}, THREE), chain)


def test_a_shared_spare_with_repair():
    def moves(state):
        for name, rates in THREE.items():
            failed, user = state[0] ^ {name}, state[1]
            wanting = [x for x in "AB" if x in failed and "C" not in failed]
            rate = (
                rates["repair"]
                if name in state[0]
                else rates["lambda"] * (0.2 if name == "C" and not user else 1)
            )
            yield rate, (failed, user if user in wanting else "".join(wanting[:1]))

    gates = {"T": ["or", "P"], "P": ["wsp", "A", "C"], "Q": ["wsp", "B", "C"], "U": ["or", "Q"]}
    tree = FaultTree("T", gates, THREE | {"C": THREE["C"] | {"dorm": 0.2}}, {"ties": "listed"})
    assert_same_law(
        tree, by_enumeration((frozenset(), ""), moves, lambda x: "A" in x[0] and x[1] != "A")
    )


@pytest.mark.parametrize("rule", ["once", "held"])
def test_a_dependency_with_repair(rule):
    def moves(failed):
        for name in "AB":
            following = failed ^ {name}
            forced = "A" in following and (rule == "held" or name == "A")
            yield (
                THREE[name]["repair" if name in failed else "lambda"],
                following | set("B" * forced),
            )

    tree = FaultTree("B", {"F": ["fdep", "A", "B"]}, {x: THREE[x] for x in "AB"}, {"fdep": rule})
    assert_same_law(tree, by_enumeration(frozenset(), moves, lambda failed: "B" in failed))


def test_an_inspection_that_calls_a_repairman():
    def moves(state):
        phase, called = state
        yield from [(0.5, (phase + 1, called))] * (phase < 3)
        yield (4, (0, False)) if called else (2, (phase, phase >= 2))

    tree = FaultTree(
        "A", {"I": ["1insp2", "A"]}, {"A": {"lambda": 0.5, "phases": 3, "interval": 2, "repair": 4}}
    )
    assert_same_law(tree, by_enumeration((0, False), moves, lambda state: state[0] == 3))


@pytest.mark.slow
@pytest.mark.parametrize("second", [0.5, 1.0])
def test_periodic_inspections(second):
    wearing = {"lambda": 1e-3, "phases": 2, "interval": 1}
    gates = {"T": ["and", "A", "B"], "I": ["insp0.5", "A"], "J": [f"insp{second}", "B"]}
    tree, down = (
        FaultTree("T", gates, {"A": wearing, "B": wearing}),
        scipy.stats.gamma(2, scale=1e3).cdf,
    )
    share = scipy.integrate.quad(
        lambda t: down(t % 0.5) * down(t % second), 0, 1, points=[0.5], epsabs=0
    )[0]
    assert_near(rj.estimate(tree).mean(), 1 / (down(0.5) * (down(0.5) + down(second))), 0.03)
    assert_near(rj.long_run(tree).unavailability(), share, 0.03)
    with pytest.raises(ValueError, match="periodic inspection is no Markov chain"):
        rj.solve(tree)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "T wsp A B;\nA lambda=1;\nB lambda=1;",
            r"Line 4: 'B' is a spare with no dorm.*--rules dorm=0",
        ),
        ("T or A;\nF fdep B A; A lambda=1 repair=1; B lambda=1;", r"Line 3: 'F'.*fdep=held"),
        ("T or G;\nG and A T; A lambda=1;", r"Line [23]: The gates .* form a cycle"),
        ("T or Pump; pump lambda=1;", r"Line 2.*Did you mean 'pump'"),
        ("T 2of3 A B; A lambda=1; B lambda=1;", r"Line 2.*does not fit"),
        ("T or A\nA lambda=1;", r"Line 2.*semicolon"),
        ("T or A;\nA lambda=1", r"Line 3.*semicolon"),
        ("T or A;\nA lambda=0,5;", r"Line 3.*decimal point"),
        ("T or A;\nA lambda=-1;", r"Line 3.*zero or positive"),
        ("T or A;\nA prob=5;", r"Line 3.*prob is a chance"),
        ("T or A;\nA shape=2;", r"Line 3.*Weibull lifetime has shape and rate"),
        ("T or A;\nA shape=2 rate=-1;", r"Line 3.*positive"),
        ("T or A;\nA mean=0 stddev=1 res=0.5;", r"Line 3.*go with lambda"),
        ("T or A;\nparam x; A lambda=x;", r"Line 3.*--constants x="),
        ("T and A B; A lambda=1; B prob=0.1;\nQ seq A B;", r"Line 3.*down from the start"),
        ("T or A; A lambda=1; B lambda=1;\nF pdep=5 B A;", r"Line 3.*pdep.*cannot be 5"),
        ("T or A;\nA lambda=1;\nA lambda=2;", r"Line 4: 'A' was defined on line 3"),
        ("T or A; A lambda=1; I insp1 A; J insp3.14159265 A;", r"never starts afresh"),
        ("T or A; A lambda=1;" + "".join(f"E{i} lambda=1;" for i in range(2000)), r"over 2,000"),
    ],
    ids=lambda x: x[:25],
)
def test_faults(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_a_file_as_people_save_it_and_its_parameters(tmp_path):
    text = '/* Café */\r\nTOPLEVEL “no flow”;\r\n"no flow" WSP "pump //1" B;'
    text += ' // spare\r\n"pump //1" Lambda = 1;\r\nB lambda=2E0;'
    tree = read(tmp_path, text.encode("utf-16"), rules="dorm=0")
    assert_close(rj.solve(tree).mean(), 1.5, 1e-12)
    assert tree.to_frame()["parameter"].tolist() == ["failure_rate[pump //1]", "failure_rate[B]"]
    assert_close(rj.solve(dataclasses.replace(tree, failure_rate=4.0)).mean(), 0.5, 1e-12)


LARGE = ("cabinets.3-2", "cabinets.4-3", "ftpp.2-2", "hecs.true-3", "hecs.true-4", "hecs.false")


@pytest.mark.parametrize("name", [x for x in INDEX if not x.startswith(LARGE)])
def test_public_trees_that_can_be_listed(name):
    law, truth = rj.solve(rj.load(FOLDER / name)), INDEX[name]
    found = {
        "mean": law.mean,
        "cdf": lambda: [[1.0, law.cdf(1.0)]],
        "unavailability": lambda: law.long_run().unavailability(),
    }
    for key in found.keys() & truth.keys():
        assert_close(found[key](), truth[key], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "call"),
    [
        pytest.param(*x, marks=[pytest.mark.largest] * x[0].startswith("hecs.true-4"))
        for x in itertools.product(INDEX, ("estimate", "long_run"))
        if x[0].startswith(LARGE) and x != ("hecs.false-3-2.dft", "long_run")
    ],
)
def test_public_trees_that_are_simulated(name, call):
    tree, truth = rj.load(FOLDER / name), INDEX[name]
    found = getattr(rj, call)(tree, 100_000 if "mean" in truth else 500_000)
    if call == "long_run":
        assert_near(found.unavailability(), truth["unavailability"], 0.025)
    else:
        assert_near(found.cdf(1.0), truth["cdf"][0][1], 0.025)
        assert_near(found.mean(), truth.get("mean", found.mean().value), 0.025)
    assert found.warnings == []
