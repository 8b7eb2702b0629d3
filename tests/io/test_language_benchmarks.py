"""The public PRISM and JANI models, and random programs against Storm."""

import contextlib
import json
import os
import re
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from file_helpers import FILES, fixture, shared, write
from support import assert_close, assert_near

import regenjax as rj

FOLDER = os.environ.get("REGENJAX_SHARED") and shared("languages")
INDEX = json.loads((FOLDER / "index.json").read_text("utf-8")) if FOLDER else {}
BY_QUESTION = [
    ([question["file"]] if "file" in question else entry["files"], question)
    for entry in INDEX.values()
    for question in entry["questions"]
]


def label(name, question):
    return f"{name} {question.get('constants', '')} {question['target']}"


def size_of(label):
    return [pytest.mark.largest] if re.search("N=128|speed-ind", label) else []


QUESTIONS = [
    pytest.param(name, question, id=label(name, question))
    for names, question in BY_QUESTION
    for name in names
]
pytestmark = pytest.mark.slow


def loaded(name, question, **options):
    given = {key: question.get(key) for key in ("target", "avoid", "constants")}
    return rj.load(FOLDER / name, **given | options)


def is_same_chain(one, other):
    """Whether they differ only in the numbering of their states, and in rounding."""
    if (one.variables, one.valuations.shape) != (other.variables, other.valuations.shape):
        return False

    def renumbered(chain):
        order = np.lexsort(chain.valuations.T)
        rates = sp.csr_array((chain.rates, chain.columns, chain.row_starts), (len(order),) * 2)
        marks = [chain.target, order * 0 if chain.avoid is None else chain.avoid, chain.valuations]
        return rates[order][:, order], [order == chain.start, *(x[order] for x in marks)]

    (ours, our_marks), (theirs, their_marks) = renumbered(one), renumbered(other)
    same = one.time == other.time and all(map(np.array_equal, our_marks, their_marks))
    return same and (abs(ours - theirs) - 1e-14 * theirs).max() <= 0


@pytest.mark.parametrize(
    ("names", "question"),
    [
        pytest.param(names, question, id=name, marks=size_of(name))
        for names, question in BY_QUESTION
        if not re.match("p53|hill", name := label(names[0], question))
    ],
)
def test_published_values(names, question, monkeypatch):
    """Where the PRISM and the JANI file give the same chain, it is solved once."""
    monkeypatch.setitem(sys.modules, "stormpy", None)
    first, *others = (loaded(name, question) for name in names)
    for model in [first, *(x for x in others if not is_same_chain(first, x))]:
        assert_published(model, question)


def assert_published(model, question):
    law = rj.solve(model)
    if isinstance(question.get("states"), int):
        assert len(model.target) == question["states"]
    for t, truth in question.get("cdf", []):
        assert abs(law.cdf(t) - truth) < max(1e-10, 1e-6 * truth)
    if "mean" in question:
        assert_close(law.mean(), question["mean"], 1e-6)
    if "reach_probability" in question:
        assert_close(law.reach_probability(), question["reach_probability"], 1e-6)
    if "unavailability" in question:
        assert_close(law.long_run().unavailability(), question["unavailability"], 1e-6)


@pytest.mark.parametrize(
    ("name", "question"),
    [
        x
        for x in QUESTIONS
        if re.match(r"embedded.prism|polling.5.prism|cluster.prism.*premium|hill", x.id)
    ],
)
def test_simulated_values(name, question):
    model = loaded(
        name, question, listed=False if re.search("hill|128", f"{name}{question}") else None
    )
    if "unavailability" in question:
        assert_near(rj.long_run(model).unavailability(), question["unavailability"], 0.05)
    elif "reach_probability" in question:
        assert_near(rj.estimate(model).reach_probability(), question["reach_probability"], 0.05)
    else:
        assert_near((result := rj.estimate(model)).mean(), question["mean"], 0.05)
        for t, truth in question.get("cdf", []) if "hill" in name else []:
            assert_near(result.cdf(t), truth, 0.15)


@pytest.mark.skipif(not FOLDER, reason="needs REGENJAX_SHARED")
def test_a_target_that_only_long_cycles_reach():
    """The truth is from the same reactions, run to the target in NumPy."""
    rng, count = np.random.default_rng(0), 400
    changes = np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 1], [0, 0, -1]])
    state, clock, times = np.tile([70, 30, 60], (count, 1)), np.zeros(count), []
    while len(state):
        p, m, n = state.T
        rates = [90 + 0 * p, 0.002 * p + 1.7 * p * n / (p + 0.01), 1.1 * p, 0.93 * m, 0.96 * n]
        sums = np.cumsum(rates, axis=0)
        state = state + changes[(sums < rng.random(len(p)) * sums[-1]).sum(axis=0)]
        clock = clock + 1 / sums[-1]
        times.extend(clock[hit := state[:, 0] > 120])
        state, clock = state[~hit], clock[~hit]
    result = rj.estimate(rj.load(FOLDER / "p53.prism", "p53>120", listed=False), 2000)
    noise = np.hypot(result.mean().stderr, np.std(times) / count**0.5)
    assert abs(result.mean().value - np.mean(times)) < 4.5 * noise < 0.3 * np.mean(times)
    assert result.warnings == []


def storms(path, constants=""):
    stormpy = pytest.importorskip("stormpy")
    if path.suffix == ".jani":
        program = stormpy.parse_jani_model_from_string(
            path.read_text("utf-8-sig"), property_filter=[]
        )[0]
        idle = [
            x.name
            for x in program.constants
            if not x.defined and f",{x.name}=" not in f",{constants}"
        ]
        constants = ",".join(filter(None, [constants, *(f"{x}=1" for x in idle)]))  # of properties
    else:
        program = stormpy.parse_prism_program(str(path), prism_compatibility=True, simplify=False)
    program = stormpy.instantiate_constants(program, constants)[0] if constants else program
    building = stormpy.BuilderOptions([])
    building.set_build_all_labels()
    exploring = stormpy.developer.ExplicitModelBuilderOptions[float]()
    exploring.fix_deadlocks = True
    description = stormpy.developer.SymbolicModelDescription(program)
    model = stormpy.developer.make_explicit_model_builder[float](
        description, building, exploration_options=exploring
    ).build()
    matrix = model.transition_matrix
    entries = [(i, x.column, x.value) for i in range(model.nr_states) for x in matrix.get_row(i)]
    source, dest, value = zip(*entries, strict=True)
    return sp.csr_array((value, (source, dest)), (model.nr_states,) * 2)


def assert_same(chain, theirs):
    ours = sp.csr_array((chain.rates, chain.columns, chain.row_starts), (len(chain.target),) * 2)
    if chain.time == "continuous":
        theirs = theirs - sp.diags_array(theirs.diagonal())
    assert ours.shape == theirs.shape
    assert (abs(ours - theirs) - 1e-12 * theirs).max() <= 0


@pytest.mark.skipif(not FOLDER, reason="needs REGENJAX_SHARED")
@pytest.mark.parametrize(
    ("name", "constants"),
    [
        ("cluster.prism", "N=8"),
        ("cluster.jani", "N=8"),
        ("embedded.prism", "MAX_COUNT=2"),
        ("embedded.jani", "MAX_COUNT=2"),
        ("polling.5.prism", ""),
        ("polling.5.jani", ""),
        ("philosophers.4.jani", ""),
        ("mapk_cascade.prism", "N=2"),
        ("tandem.prism", "c=31"),
        pytest.param("majority.prism", "", marks=pytest.mark.largest),
    ],
)
def test_the_chain_is_storms_state_for_state(name, constants):
    theirs = storms(path := FOLDER / name, constants)
    assert_same(rj.load(path, "!init", constants=constants or None), theirs)


def random_program(seed):
    rng, names = np.random.default_rng(seed), ["x0", "x1", "x2", "g"]
    discrete = seed % 2

    def number(depth):
        if not depth:
            return rng.choice([*names, "1", "2", "K"])
        a, b = number(depth - 1), number(rng.integers(depth))
        forms = [
            f"({a}+{b})",
            f"({a}-{b})",
            f"{a}*{b}",
            f"min({a},{b})",
            f"floor({a}/2)",
            f"({test(depth - 1)} ? {a} : {b})",
        ]
        return rng.choice(forms)

    def test(depth):
        if not depth:
            return f"{number(0)}{rng.choice(['<', '<=', '=', '!=', '>=', '>'])}{number(0)}"
        a, b = test(depth - 1), test(0)
        return rng.choice(
            [f"({a} | {b})", f"{a} & {b}", f"!({a})", f"(({a}) => ({b}))", f"{number(1)}>=0"]
        )

    def command(own, action):
        shares = rng.choice(["1", "0.25 0.75"]).split()
        weights = shares if discrete else [f"({x}+pow({number(1)},2))" for x in shares]
        updates = [
            f"({own}'=max(0,min(3,{number(2)})))" + ("" if action else f" & (g'=mod(g+{own}+1,3))")
            for _ in shares
        ]
        return f"[{action}] {test(1)} -> {' + '.join(map(' : '.join, zip(weights, updates, strict=True)))};"

    modules = [
        f"module m{own} {own} : [0..3] init {rng.integers(4)};\n[] {own}<3 -> 1 : "
        f"({own}'={own}+1) & (g'=1);\n"
        + "\n".join(command(own, rng.choice(["", "a", "b"])) for _ in range(3))
        + "\nendmodule"
        for own in names[:3]
    ]
    return "\n".join(
        ["dtmc" if discrete else "ctmc", "const int K = 2; global g : [0..2];", *modules]
    )


@pytest.mark.parametrize("seed", range(24))
def test_random_programs_give_storms_chain(seed, tmp_path):
    theirs = storms(path := write(tmp_path, "a.prism", random_program(seed)))
    assert_same(chain := rj.load(path, "g=1"), theirs)
    compiled = rj.solve(rj.load(path, "g=1", listed=False))
    assert_close(compiled.cdf(3), rj.solve(chain).cdf(3), 1e-9)


@pytest.mark.filterwarnings("ignore:.*have no effect on")
@pytest.mark.parametrize("name", ["pumps.prism", "retry.jani", "pumps.dft"])
def test_mangled_files_are_read_or_refused(name, tmp_path):
    options = {
        "pumps.prism": {"target": "!up", "constants": "N=2,wear=1", "listed": False},
        "retry.jani": {"target": "errors=2", "constants": "p=0.5", "listed": False},
    }.get(name, {})
    rng, words = np.random.default_rng(0), re.findall(r'"[^"\n]*"|\w+|\s+|.', fixture(name))
    junk = [*words, "1e999", "9" * 400, "null", "[]", "{}", "-1", "0", "é", "/*", "true", "NaN"]
    rj.load(FILES / name, **options)
    for _ in range(1500):
        changed = list(words)
        for place in rng.integers(len(words), size=rng.integers(1, 3)):
            changed[place] = rng.choice(["", junk[rng.integers(len(junk))]], p=[0.2, 0.8])
        with contextlib.suppress(ValueError):  # any other exception fails the test
            assert isinstance(
                rj.load(write(tmp_path, name, "".join(changed)), **options),
                rj.JumpModel | rj.RegenerativeModel,
            )
