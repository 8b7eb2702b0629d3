"""The PRISM language and JANI."""

import gzip
import json
import sys

import numpy as np
import pytest
from file_helpers import FILES, assert_pumps, fixture, matrix, shared, targets, write
from support import assert_close, assert_near

import regenjax as rj
from regenjax.io.text import limits

CONSTANTS = "N=2, wear=0.125"


@pytest.fixture(autouse=True)
def _stormpy_is_absent(monkeypatch):
    monkeypatch.setitem(sys.modules, "stormpy", None)


@pytest.mark.parametrize("target", ["!up", "working=0", 'working<N & !"up"'])
@pytest.mark.parametrize("constants", [CONSTANTS, {"N": 2, "wear": 0.125}])
def test_labels_expressions_and_constants(capfd, target, constants):
    assert_pumps(rj.load(FILES / "pumps.prism", target, constants=constants))
    assert capfd.readouterr() == ("", "")


def test_a_start_beyond_the_target_and_tiny_rates():
    constants = {"N": 2, "wear": 1e-30 / 3}
    chain = rj.load(FILES / "pumps.prism", "working=1", start="working=0", constants=constants)
    assert (chain.start, targets(chain)) == (2, [1])
    np.testing.assert_allclose(matrix(chain)[1, 2], 1e-30 / 3, rtol=1e-15)


def test_packed_and_in_another_encoding(tmp_path):
    content = gzip.compress(("// Café\r\n" + fixture("pumps.prism")).encode("utf-16"))
    assert_pumps(rj.load(write(tmp_path, "a", content), "!up", constants=CONSTANTS))


def test_jani_needs_only_the_constants_that_the_model_uses():
    chain = rj.load(FILES / "retry.jani", "errors=2", constants="p=0.25")
    assert matrix(chain).tolist() == [[0.75, 0.25, 0], [0.75, 0, 0.25], [0, 0, 1]]
    assert (chain.time, targets(chain)) == ("discrete", [2])


def test_probabilities_that_sum_to_one_only_up_to_rounding(tmp_path):
    moves = " + ".join(f"0.1 : (x'={i})" for i in range(10))
    content = f"dtmc\nmodule m\nx : [0..9];\n[] true -> {moves};\nendmodule"
    np.testing.assert_allclose(matrix(rj.load(write(tmp_path, "a", content), "x=9")), 0.1)


@pytest.mark.parametrize(
    ("old", "new", "options", "message"),
    [
        ("", "", {"constants": "N=2"}, r"--constants wear=\.\.\."),
        ("", "", {"constants": "N=2,waer=1"}, "Did you mean 'wear'"),
        ("", "", {"constants": "N=2,wear=0,5"}, "each name one value"),
        ("", "", {"constants": "N=2.5,wear=1"}, "integer constant"),
        ("", "", {"target": None}, "labels are 'init', 'deadlock', 'up'"),
        ("", "", {"target": "down"}, "neither a label nor a condition"),
        ("", "", {"target": "P=? [F working=0]"}, "property of paths"),
        ("", "", {"time": "discrete"}, "contradicts"),
        ("int N", "int N = 2", {}, "already gives N a value"),
        ("ctmc", "mdp", {}, "an MDP"),
        ("init N;", "init N", {}, "Line 7: Cannot read"),
        ("working < N ->", "true ->", {}, "out of its range"),
    ],
)
def test_faults(tmp_path, old, new, options, message):
    path = write(tmp_path, "a.prism", fixture("pumps.prism").replace(old, new))
    with pytest.raises(ValueError, match=message):
        rj.load(path, **{"target": "!up", "constants": CONSTANTS} | options)


def test_exploration_stops_at_the_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_STATES", 100)
    with pytest.raises(ValueError, match="limit is 100"):
        rj.load(FILES / "pumps.prism", "!up", constants="N=1000000000,wear=1", listed=True)
    model = rj.load(FILES / "pumps.prism", "working<N", constants="N=1000000000,wear=1")
    assert_close(rj.solve(model).mean(), 1e-9, 1e-12)


@pytest.mark.parametrize(
    ("name", "target"), [("cluster.prism", "!minimum"), ("cluster.jani", "!label_minimum")]
)
def test_the_cluster_agrees_with_its_export(name, target):
    built = rj.load(shared("chains") / name, target, constants="N=2")
    exported = rj.load(shared("chains") / "cluster_N2.drn", "!minimum")
    assert rj.solve(built).mean() == pytest.approx(rj.solve(exported).mean(), rel=1e-10)


def test_the_shared_queue_agrees_with_its_export():
    folder = shared("formats") / "written-by-stormpy-2.0.0"
    built = rj.load(folder / "queue.prism", constants="lam=1/3")
    np.testing.assert_allclose(matrix(built), matrix(rj.load(folder / "queue-rational.drn")))


def model_of(tmp_path, body, target, kind="ctmc", **options):
    return rj.load(write(tmp_path, "a.prism", f"{kind}\n{body}"), target, **options)


QUEUE = """const double up = 0.5; const double down = 2 * up; const double level = 5;
module m n : int init 0; [] true -> up : (n'=n+1); [] n>0 -> down : (n'=n-1); endmodule"""
OVERRUN = """module a q : [0..2];
[go] true -> 1 : (q'=q+1); [] q=1 -> 1 : (q'=0); endmodule
module b done : bool; [go] true -> 1 : true; [] q=2 -> 0.01 : (done'=true); endmodule"""


def test_an_endless_queue_and_its_parameters(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_STATES", 1000)
    model = model_of(tmp_path, QUEUE, "n>=level")
    assert_close(rj.solve(model).mean(), 114, 1e-10)
    assert model.to_frame().to_numpy().tolist() == [["up", 0.5]]


@pytest.mark.slow
def test_derivatives_by_a_constant_where_an_idle_rate_is_infinite(tmp_path):
    body = QUEUE.replace("-> down :", "-> down / n * n :")
    model = model_of(tmp_path, body, "n>=5", listed=False)
    assert_near(rj.sensitivity(model).mean["up"], -114 / 0.5, 0.05)
    rj.estimate(model).save(tmp_path / "run.rj")
    assert_close(rj.solve(rj.Result.load(tmp_path / "run.rj").model).mean(), 114, 1e-10)


@pytest.mark.parametrize("listed", [None, False])
def test_a_variable_that_leaves_its_range_in_a_shared_action(tmp_path, listed):
    with pytest.raises(
        ValueError, match=r"line 3 takes q to 3, .* 0\.\.2, in state \(q=2, done=0\)"
    ):
        rj.solve(model_of(tmp_path, OVERRUN, "done", listed=listed))


@pytest.mark.slow
def test_the_same_in_a_simulation(tmp_path, monkeypatch):
    monkeypatch.setattr("regenjax.analysis.survey.Survey.listing", None)
    monkeypatch.setattr("regenjax.planning.choice.explore", lambda *_: None)
    with pytest.raises(ValueError, match=r"line 3 takes q to 3"):
        rj.estimate(model_of(tmp_path, OVERRUN, "done", listed=False), sampler=rj.samplers.Crude())


@pytest.mark.parametrize(
    ("kind", "body", "message"),
    [
        ("ctmc", "[] x=0 -> 3 : (x'=1);\n[] x=0 -> -1 : (x'=1);", r"line 4 has a rate of -1"),
        ("dtmc", "[] x=0 -> 0.5 : (x'=1);\n[] x=0 -> 1.5 : (x'=1);", r"line 3 sum to 0.5"),
        ("ctmc", "[] x=0 -> 1/x : (x'=1);", r"rate of inf"),
        ("ctmc", "[] x=0 -> 1 : (x'=x/2);", r"Line 3.*Round it"),
        ("ctmc", "[] x -> 1 : (x'=1);", r"Line 3: A guard must be true or false"),
        ("ctmc", "[] y=0 -> 1 : (x'=1);", r"Line 3: Unknown name 'y'"),
        (
            "ctmc formula f = g;\nformula g = f;",
            "[] f -> 1 : (x'=1);",
            r"Line 2: f is defined in terms of itself",
        ),
        ("ctmc", "[] true -> 1 : true; endmodule system m endsystem", r"Line 3: A system block"),
        ("", "[] x=0 -> 1 : (x'=1);", r"ctmc or dtmc"),
        ("ctmc", "c : clock;", r"Line 3: Unknown type of variable 'clock'"),
        ("ctmc", f"[] {'!' * 5000}true -> 1 : (x'=1);", r"nested over 1,000"),
    ],
    ids=lambda x: x[:30],
)
def test_faulty_commands(tmp_path, kind, body, message):
    with pytest.raises(ValueError, match=message):
        model_of(tmp_path, f"module m x : [0..1];\n{body}\nendmodule", "x=1", kind)


def test_commands_that_combine_in_too_many_ways(tmp_path):
    modules = "".join(
        f"module m{i} x{i} : bool; [a] true -> (x{i}'=true); [a] true -> (x{i}'=false); endmodule "
        for i in range(40)
    )
    with pytest.raises(ValueError, match="too many ways"):
        model_of(tmp_path, modules, "x0")


def test_operators(tmp_path):
    cases = {
        "(false => false => false) ? 2 : 3": 2,
        "!1=0 & (true <=> 1<2) ? 2 : 3": 2,
        "true | false & false ? 2 : 3": 2,
        "false ? 1 : false ? 2 : 3": 3,
        "1/pow(10,20)": 1e-20,
        "22/8 - 1 - 1": 0.75,
        "2 * 3 ^ 2": 18,
        "mod(-1, 3) + round(-1.5) + func(floor, 2.5) + ceil(.5)": 4,
        "log(8, 2) * max(1, 2, 3) / min(2, 5e0)": 4.5,
    }
    commands = "".join(f"[] x=0 -> ({text}) : (x'={i + 1});" for i, text in enumerate(cases))
    chain = model_of(tmp_path, f"module m x : [0..20]; {commands} endmodule", "x=1", "stochastic")
    assert_close(matrix(chain)[0, 1:], list(cases.values()), 1e-14)


def test_targets_starts_and_renaming(tmp_path, monkeypatch):
    body = """global g : [0..2]; formula busy = x > 0; formula failed = g = 2; rate r = 1; const s = 3;
    module a x : [0..1]; [] !busy -> r : (x'=1) & (g'=g+1); endmodule
    module b = a [x=y, r=s] endmodule  label "first" = !x=0 <=> true;"""
    monkeypatch.chdir(tmp_path)
    write(tmp_path, "failed", "g=1")
    chain = model_of(tmp_path, body, "failed")
    assert (matrix(chain)[0].tolist(), targets(chain)) == ([0, 1, 3, 0], [3])
    assert targets(model_of(tmp_path, body, ["first", "y=1 & g=1"])) == [1, 2, 3]
    law = rj.solve(model_of(tmp_path, body, "first", avoid="y=1", listed=False))
    assert_close(law.reach_probability(), 0.25, 1e-12)
    several = "module m x : [0..3]; [] x<3 -> 1 : (x'=x+1); endmodule init x<2 endinit"
    with pytest.raises(ValueError, match="2 initial states"):
        model_of(tmp_path, several, "x=3")
    assert_close(
        rj.solve(model_of(tmp_path, several, "x=3", start={"x=0": 0.5, "x=1": 0.5})).mean(),
        2.5,
        1e-12,
    )


def jani(**changes):
    """A sender that goes from idle to done; the channel counts one message, and lets others pass."""
    call = {"op": "call", "function": "twice", "args": [1]}
    sender = {
        "name": "sender",
        "locations": [
            {"name": "idle"},
            {"name": "busy"},
            {"name": "done", "transient-values": [{"ref": "over", "value": True}]},
        ],
        "initial-locations": ["idle"],
        "edges": [
            {
                "location": a,
                "action": "send",
                "rate": {"exp": call},
                "destinations": [{"location": b}],
            }
            for a, b in (("idle", "busy"), ("busy", "done"))
        ],
    }
    count = {"ref": "n", "value": {"op": "+", "left": "n", "right": 1}}
    edge = {
        "location": "l",
        "action": "send",
        "rate": {"exp": 3},
        "guard": {"exp": {"op": "=", "left": "n", "right": 0}},
    }
    bounded = {"kind": "bounded", "base": "int", "lower-bound": 0, "upper-bound": 1}
    channel = {
        "name": "channel",
        "variables": [{"name": "n", "type": bounded, "initial-value": 0}],
        "locations": [{"name": "l"}],
        "initial-locations": ["l"],
        "edges": [edge | {"destinations": [{"location": "l", "assignments": [count]}]} | changes],
    }
    twice = {
        "name": "twice",
        "type": "real",
        "parameters": [{"name": "x", "type": "real"}],
        "body": {"op": "*", "left": 2, "right": "x"},
    }
    system = {
        "elements": [{"automaton": "sender"}, {"automaton": "channel", "input-enable": ["send"]}],
        "syncs": [{"synchronise": ["send", "send"]}],
    }
    over = {"name": "over", "type": "bool", "transient": True, "initial-value": False}
    whole = {"jani-version": 1, "type": "ctmc", "functions": [twice], "variables": [over]}
    return json.dumps(whole | {"automata": [sender, channel], "system": system}, indent=1)


def test_locations_functions_transients_and_input_enable(tmp_path):
    assert_close(
        rj.solve(rj.load(write(tmp_path, "a", jani()), "over")).mean(), 1 / 6 + 1 / 2, 1e-12
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"guard": {"exp": True}}, r"line \d+ takes n to 2.*sender_location=1, n=1"),
        ({"rate": {"exp": {"op": "der", "var": "n"}}}, r"Line \d+: The operator 'der'"),
        ({"location": "k"}, r"Line \d+: Unknown location 'k'"),
        ({"destinations": 3}, r"Line \d+: .* wrong form"),
    ],
)
def test_faulty_jani(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        rj.load(write(tmp_path, "a", jani(**changes)), "over")
