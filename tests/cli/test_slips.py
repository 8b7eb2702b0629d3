"""What a newcomer may well try: each works, or its message says what to do."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import assert_close

import regenjax as rj
from regenjax.cli.main import main
from regenjax.models import Chain

FIXTURES = Path(__file__).parents[1] / "fixtures"
EDGES = pd.DataFrame(
    [("both", "one", 0.02), ("one", "both", 1), ("one", "none", 0.01)],
    columns=["from", "to", "rate"],
)
QUEUE = (
    "ctmc const int N; const double r;\nmodule m n : [0..N];\n[] n<N -> r : (n'=n+1);\nendmodule\n"
)
TREE = "toplevel T;\nT or A G;\nG and B C;\nA lambda=1; B lambda=1; C lambda=1;\n"


def test_a_frame_of_transitions():
    chain = Chain.from_rates(EDGES, "none")
    assert_close(rj.solve(chain).mean(), 5150, 1e-12)
    assert_close(rj.solve(Chain.from_rates(chain.to_frame(), "!both")).mean(), 50, 1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rj.solve(EDGES), "not a DataFrame.*Chain.from_rates"),
        (lambda: rj.load(EDGES), "not a DataFrame.*Chain.from_rates"),
        (
            lambda: Chain.from_rates(EDGES.rename(columns={"to": "x"}), 1),
            "'from' holds text.*index",
        ),
        (lambda: Chain.from_rates(EDGES, "none", avoid="both"), "'both', is avoided"),
        (lambda: rj.load("example:mirror", time="8760"), "mission time"),
    ],
)
def test_in_python(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("text", "target", "message"),
    [
        (QUEUE, "n==2", "Write = for equality"),
        (QUEUE.replace("n'", "n"), "n=2", "Line 3.*needs a prime"),
        (QUEUE + "label full = n=2;", "n=2", "Line 5.*double quotes"),
        ("# cooling\n" + TREE, None, "Line 1.*comment with //"),
        (TREE.replace("A G;", "A G"), None, "Line 2.*missing semicolon"),
    ],
)
def test_in_a_file(text, target, message, tmp_path):
    (path := tmp_path / "model").write_text(text)
    with pytest.raises(ValueError, match=message):
        rj.load(path, target, constants=target and "N=2,r=1")


def test_events_that_were_left_out_of_a_tree(tmp_path):
    (path := tmp_path / "a.dft").write_text(TREE.replace("A G;", "A;"))
    with pytest.warns(UserWarning, match="2 of the events, such as 'B' on line 4"):
        rj.load(path)
    path.write_text(TREE.replace("A G;", "A; F fdep G A;"))
    assert len(rj.load(path).events) == 3


def test_constants_in_several_flags(tmp_path, capsys):
    (path := tmp_path / "a.prism").write_text(QUEUE)
    given = ["--constants", "N=2,r=1", "--constants", "r=4"]
    assert main(["solve", str(path), "--target", "n=N", "--json", *given]) == 0
    assert_close(json.loads(capsys.readouterr().out)["mean"], 0.5, 1e-12)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--const N=2", "Did you mean --constants"),
        ("--at 1 2", "repeat it"),
        ("--start a --start b", "--start 'a:0.5,b:0.5'"),
    ],
)
def test_stray_words(words, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["solve", "example:mm1", *words.split()])
    assert message in capsys.readouterr().err


def test_a_law_given_that_it_is_reached_says_so(tmp_path, capsys):
    (path := tmp_path / "a.csv").write_text("from,to,rate\na,b,1\na,c,3\n")
    asked = ["solve", str(path), "--target", "b", "--at", "1", "--given-reached"]
    assert main([*asked, "--cdf-only", "--csv", str(tmp_path / "b.csv")]) == 0
    assert "of the runs that reach it" in capsys.readouterr().out
    row = pd.read_csv(tmp_path / "b.csv").iloc[0]
    assert row["quantity"] == "cdf_given_reached"
    assert_close(row["value"], -np.expm1(-4), 1e-9)
    ax = rj.plot.cdf(rj.solve(rj.load(path, "b")), given_reached=True)
    assert ax.get_ylabel() == "P(T ≤ t | reached)"


def test_the_complement_of_an_estimate():
    found = 1 - rj.Estimate(0.25, 0.01, 0.125, 0.5)
    assert (found.value, found.stderr, found.low, found.high) == (0.75, 0.01, 0.5, 0.875)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: x > 0.2, r"\.low or \.high"),
        (lambda x: np.float64(0.2) >= x, r"\.low or \.high"),
        (lambda x: x / x, "do not combine"),
        (lambda x: x - x, "do not combine"),
        (lambda _: Chain(EDGES), "Chain.from_rates"),
        (lambda _: Chain(EDGES, target="none"), "Chain.from_rates"),
    ],
)
def test_an_estimate_or_a_frame_in_the_wrong_place(call, message):
    with pytest.raises(TypeError, match=message):
        call(rj.Estimate(0.25, 0.01, 0.125, 0.5))


def test_a_question_for_another_kind_of_result():
    law = rj.solve(Chain.from_rates(EDGES, "one"))
    result = rj.Result.load(FIXTURES / "result-1.rj")
    for thing, name, message in [
        (result, "unavailability", "Use rj.long_run(model).unavailability()"),
        (result, "long_run", "Use rj.long_run(model)."),
        (result, "nothing", "object has no attribute 'nothing'"),
        (law, "availability", "Use 1 - rj.solve(model).long_run().unavailability()"),
        (rj.LongRun.load(FIXTURES / "long-run-1.rj"), "cdf", "Use rj.estimate(model).cdf"),
    ]:
        with pytest.raises(AttributeError, match=re.escape(message)):
            getattr(thing, name)


def test_a_dormancy_in_per_cent_is_pointed_out_at_the_callers_line(tmp_path):
    text = "toplevel T; T wsp A B; A lambda=1; B lambda=1"
    for ending, rules, whose in [
        (" dorm=20;", None, "The event 'B'"),
        (";", "dorm=20", "The rule"),
    ]:
        (path := tmp_path / "a.dft").write_text(text + ending)
        with pytest.warns(UserWarning, match=f"{whose} has dorm=20") as caught:
            tree = rj.load(path, rules=rules)
        assert [x.filename for x in caught] == [__file__]
        assert_close(rj.solve(tree).mean(), 1 / 21 + 1, 1e-12)


def test_listed_states_are_shown_with_their_variables(tmp_path):
    text = "ctmc module m n : [0..2]; b : bool;\n[] n=0 -> 1 : (n'=1) + 3 : (n'=2) & (b'=true);\nendmodule"
    (path := tmp_path / "a.prism").write_text(text)
    chain = rj.load(path, "n=1")
    assert (chain.variables, chain.valuations.tolist()) == (("n", "b"), [[0, 0], [1, 0], [2, 1]])
    with pytest.raises(ValueError, match=re.escape("from state 2 (n=2, b=1)")):
        rj.solve(chain).mean()
    with pytest.raises(ValueError, match=re.escape("(0 (n=0, b=0), 2 (n=2, b=1))")):
        rj.load(path, "n=1", start="n!=1")
    rj.estimate(chain, 200).save(tmp_path / "a.rj")
    assert rj.Result.load(tmp_path / "a.rj").model.valuations.tolist() == chain.valuations.tolist()
