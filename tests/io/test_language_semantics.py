"""Where a last digit, an order or a dialect decides what a PRISM or JANI model means."""

import json
import math
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from file_helpers import matrix, shared, write
from support import assert_close, assert_near
from test_language_benchmarks import storms

import regenjax as rj
from regenjax.kernels.lanewise.program import Lanewise

WALK = "module m n:[0..10]; [] n<10 -> 1:(n'=n+1); [] n>0 -> 10:(n'=n-1); endmodule"


def load(tmp_path, body, target, **options):
    return rj.load(write(tmp_path, "a.prism", f"ctmc\n{body}"), target, **options)


def test_a_decimal_threshold(tmp_path):
    """3/10 is not above 0.3, so the target is n = 4."""
    assert_close(rj.solve(load(tmp_path, WALK, "n/10>0.3")).mean(), 1234, 1e-12)
    model = load(tmp_path, WALK, "n/10>0.3", listed=False)
    assert_close(rj.solve(model).mean(), 1234, 1e-12)
    assert_near(rj.estimate(model, sampler=rj.samplers.Crude(), cycles=10**6).mean(), 1234, 0.1)


TOP = 260
CASES = {
    "floor(n/49)": lambda n: math.floor(n / 49),
    "floor(log(n,2))": lambda n: math.floor(math.log(n) / math.log(2)),
    "floor(log(n,3))": lambda n: math.floor(math.log(n) / math.log(3)),
    "ceil(log(n,5))": lambda n: math.ceil(math.log(n) / math.log(5)),
    "floor(pow(n,1/3))": lambda n: math.floor(n ** (1 / 3)),
    "(n*0.1-0.3>0?1:0)": lambda n: n * 0.1 - 0.3 > 0,
    "(pow(0.1,n)<=0.001?1:0)": lambda n: 0.1**n <= 0.001,
}


def random_cases(seed, chained=True):
    """Expressions that land on a step for many n; and what each is with every operation rounded."""
    rng, cases = random.Random(seed), {}
    for _ in range(6):
        a, b, c = rng.choice([3, 7, 10, 49]), rng.choice([0.1, 0.3, 0.7, 1.1]), rng.randint(1, 9)
        b, c = (b, c) if chained else (rng.choice([0.3, 0.6, 0.7]), rng.choice([3, 5, 6, 7]))
        text = rng.choice(
            [f"n/{a}*{a}", f"n*{b}/{b}", f"n/{a}/{b}*{a}*{b}", f"n*{b}*10", f"n/10+{b}-{b}"]
        )
        text = text if chained else rng.choice([f"n/{a}", f"n/{b}", f"n*{b}", f"log(n,{c})"])
        text = rng.choice([f"floor({text})", f"ceil({text})", f"{text}>={c}", f"n/10>0.{c}"])
        in_python = eval(f"lambda n: {text}", dict(vars(math)))
        cases[f"({text}?1:0)" if ">" in text else text] = in_python
    return cases


def program_of(cases):
    """From the state (n, 0), each case is the rate of the move to (n, its number), less 1."""
    commands = (f"[] k=0 -> 1+{text}:(k'={k});" for k, text in enumerate(cases, 1))
    return (
        f"module m n:[1..{TOP}]; k:[0..{len(cases)}];\n"
        f"[] k=0 & n<{TOP} -> 1:(n'=n+1);\n{' '.join(commands)} endmodule"
    )


@pytest.mark.parametrize(
    "seed", [None, 0, *(pytest.param(x, marks=pytest.mark.slow) for x in range(1, 6))]
)
def test_steps_round_as_in_prism_on_every_kernel(tmp_path, x64, seed):
    cases = CASES if seed is None else random_cases(seed)
    truth = [[1 + case(n) for case in cases.values()] for n in range(1, TOP + 1)]

    chain = load(tmp_path, program_of(cases), "k>0")
    at = {tuple(state): number for number, state in enumerate(chain.valuations.tolist())}
    rates = matrix(chain)
    assert [
        [rates[at[n, 0], at[n, k + 1]] for k in range(len(cases))] for n in range(1, TOP + 1)
    ] == truth

    model = load(tmp_path, program_of(cases), "k>0", listed=False)
    states = np.stack([np.arange(1, TOP + 1), np.zeros(TOP)], axis=1).astype(np.int32)
    assert jax.jit(jax.vmap(model.transitions))(states)[1][:, 1:].tolist() == truth

    lanes = Lanewise(lambda _, state: model.transitions(state)[1], states[0], smooth=False)
    stream = jnp.zeros(TOP, np.uint64)
    assert jax.jit(lambda x: lanes(stream, stream, x))(states.T)[1:].T.tolist() == truth


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_steps_round_as_in_storm(tmp_path, seed):
    """Unlike PRISM, Storm gathers the constants in n/10*3, and rounds a decimal such as 0.4 towards 0.

    So these have no such chain, and only decimals whose nearest float lies below them.
    """
    logs = ["floor(log(n,2))", "floor(log(n,3))", "ceil(log(n,5))"]
    chain = load(tmp_path, program_of([*random_cases(seed, chained=False), *logs]), "k>0")
    theirs = storms(tmp_path / "a.prism").toarray()
    np.testing.assert_array_equal(matrix(chain), theirs - np.diag(theirs.diagonal()))


def test_a_rate_that_decides_nothing_keeps_its_derivative(tmp_path, x64):
    body = """const double a=2; module m n:[0..3];
    [] n/3<1 -> a/(n+1)*floor(n/1.5+1):(n'=n+1); endmodule"""
    model = load(tmp_path, body, "n=3", listed=False)
    slope = jax.grad(lambda model: model.transitions(jnp.array([2]))[1][0])(model)
    assert_close(slope.constants["a"], 2 / 3, 1e-15)


def rate_of(tmp_path, text):
    return (
        1
        / rj.solve(
            load(tmp_path, f"module m n:[0..1]; [] n=0 -> {text}:(n'=1); endmodule", "n=1")
        ).mean()
    )


@pytest.mark.parametrize(
    ("text", "value", "message"),
    [
        ("2^3^2", 512, "its manual says"),
        ("mod(1,-3)", 1, "divisor of a mod"),
        ("9+mod(n-1,n-3)", 5, "divisor of a mod"),
    ],
)
def test_where_the_tools_differ(tmp_path, text, value, message):
    with pytest.warns(UserWarning, match=message):
        assert_close(rate_of(tmp_path, text), value, 1e-12)


def test_brackets_and_positive_divisors_draw_no_warning(tmp_path):
    assert_close(rate_of(tmp_path, "(2^3)^2 + 2^(1^2) + mod(n-1,n+3)"), 68, 1e-12)


def test_a_renamed_formula(tmp_path):
    """Storm gives the same rates."""
    body = """formula f=1+x; formula g=10+100*x;
    module a x:[0..1]; [] x=0 -> f:(x'=1); endmodule module b=a[x=y,f=g] endmodule"""
    with pytest.warns(UserWarning, match="Line 3: The module b renames with the formula"):
        chain = load(tmp_path, body, "x=1&y=1")
    assert matrix(chain)[:3].tolist() == [[0, 1, 10, 0], [0, 0, 0, 10], [0, 0, 0, 1]]


@pytest.mark.parametrize("name", ["player", "ma", "system", "pta"])
def test_variables_with_the_names_of_other_keywords(tmp_path, name):
    body = f"global g:bool; module m x:bool; {name} : [0..1]; [] true -> 4:({name}'=1); endmodule"
    assert_close(rj.solve(load(tmp_path, body, f"{name}=1")).mean(), 0.25, 1e-12)


def jani(tmp_path, *edges, target="x=2"):
    """An automaton for each edge, all of which act together."""
    whole = {"kind": "bounded", "base": "int", "lower-bound": 0, "upper-bound": 9}
    automata = [
        {
            "name": f"a{number}",
            "locations": [{"name": "l"}],
            "initial-locations": ["l"],
            "edges": [
                {
                    "location": "l",
                    "action": "go",
                    "guard": {"exp": {"op": "=", "left": "x", "right": 0}},
                    "rate": {"exp": edge.get("rate", 1)},
                    "destinations": [{"location": "l", "assignments": edge["set"]}],
                }
            ],
        }
        for number, edge in enumerate(edges)
    ]
    model = {
        "jani-version": 1,
        "type": "ctmc",
        "variables": [
            {"name": "x", "type": whole, "initial-value": 0},
            {"name": "t", "type": "int", "initial-value": 7, "transient": True},
        ],
        "automata": automata,
        "system": {
            "elements": [{"automaton": x["name"]} for x in automata],
            "syncs": [{"synchronise": ["go"] * len(edges)}],
        },
    }
    return rj.load(write(tmp_path, "a.jani", json.dumps(model)), target)


def sets(name, value, index=0):
    return {"ref": name, "value": value, "index": index}


@pytest.mark.parametrize(
    ("edges", "value"),
    [
        ([[sets("t", 2, -1), sets("x", "t")]], 2),
        ([[sets("x", "t")], [sets("t", 2, -1)]], 2),
        ([[sets("t", 2), sets("x", "t")]], 7),
        ([[sets("t", 2, 1), sets("x", "t")]], 7),
        (
            [
                [sets("x", {"op": "+", "left": "x", "right": "t"}, 2)],
                [sets("x", 3), sets("t", "x", 1)],
            ],
            6,
        ),
    ],
)
def test_assignments_act_in_the_order_of_their_indices(tmp_path, edges, value):
    chain = jani(tmp_path, *({"set": x} for x in edges), target="x>0")
    assert chain.valuations.tolist() == [[0], [value]]


@pytest.mark.parametrize("exponent", [-3, {"op": "-", "left": "x", "right": 3}])
def test_a_negative_power_in_jani(tmp_path, exponent):
    power = {"op": "pow", "left": 10, "right": exponent}
    chain = jani(tmp_path, {"rate": power, "set": [sets("x", 2)]})
    assert_close(rj.solve(chain).mean(), 1000, 1e-12)
    with pytest.raises(ValueError, match="whole number|takes x to 0.001"):
        jani(tmp_path, {"set": [sets("x", power)]})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "dtmc module m n:[0..1];\n[] n=0 -> [0.9,1]:(n'=1); endmodule",
            "Line 2.*interval DTMC",
        ),
        ('<?xml version="1.0"?>\n<!-- pumps -->\n<opsa-mef>\n</opsa-mef>', "Open-PSA"),
        ('<?xml version="1.0"?>\n<sbml level="3">\n</sbml>', "SBML"),
        ('{\n  "nodes": [],\n  "toplevel": "0"\n}', "Storm's JSON"),
    ],
)
def test_other_languages_are_named(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        rj.load(write(tmp_path, "model", text), "n=1")


def test_a_small_model_with_many_moves_compiles_nothing(compilations):
    with compilations() as seen:
        law = rj.solve(rj.load(shared("more") / "leader_sync.5-2.prism", "elected"))
        assert_close(law.mean(), 19.2, 1e-12)
    assert not seen
