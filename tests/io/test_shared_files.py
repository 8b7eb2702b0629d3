"""Files that PRISM and Storm wrote. They are under other licences, and so are kept elsewhere."""

import json

import numpy as np
import pytest
from file_helpers import matrix, shared

import regenjax as rj

C, D = "continuous", "discrete"
QUEUES = [f"written-by-stormpy-2.0.0/queue-{k}.drn" for k in ("double", "rational", "valuations")]
CLUSTERS = [f"prism-dev/cluster.sm{form}.tra" for form in ("", ".exact", ".rows")]
CLUSTERS += ["prism-4.9/cluster.sm.tra", "storm/cluster2.drn"]
DICE = [f"prism-dev/dice.pm{form}.tra" for form in ("", ".exact", ".rows")] + ["storm/die.tra"]
# For each file: its time, target and start; its states; and the sum of its values. The sum leaves
# out self-loops in continuous time, and in discrete time is the number of states that have a row.
SMALL = {
    "prism-dev/dtmc-deadlocks.tra": (D, 4, None, 6, 3),
    "prism-dev/poll2.pexp": (C, "serve1", None, 12, 1609),
    "prism-dev/poll2.tra": (C, "serve1", None, 12, 1609),
    "prism-dev/system.sm.tra": (C, 3, None, 4, 4),
    "storm/brp-16-2.drn.gz": (D, "deadlock", None, 677, 677),
    "storm/ctmc.tra": (C, 8, None, 12, 1091.6),
    "storm/dtmc_general.tra": (D, "three", 7, 8, 8),
    "storm/dtmc_whitespaces.tra": (D, 3, None, 8, 8),
    "storm/tiny-01.drn": (D, "a", None, 4, 4),
    "stormpy/dft.drn": (C, "failed", None, 16, 16),
} | dict.fromkeys(QUEUES, (C, None, None, 4, 4))
REFUSED = {
    "prism-dev/dtmc_pctl.prism.tra": "interval model",
    "prism-dev/robot.prism.tra": "an MDP",
    "storm/interval-tiny-01.drn": "interval model",
    "storm/jobscheduler.drn": "Markov automaton",
    "stormpy/die.drn": "parametric model",
    "written-by-stormpy-2.0.0/queue-parametric.drn": "parametric model",
}


def index():
    return json.loads((shared("chains") / "index.json").read_text())


def test_every_sample_is_covered():
    folder = shared("formats")
    chains = [p for p in folder.glob("*/*") if p.suffix not in (".lab", ".sta", ".prism")]
    names = {path.relative_to(folder).as_posix() for path in chains}
    assert names == {*CLUSTERS, *DICE, *SMALL, *REFUSED}


@pytest.mark.parametrize("name", CLUSTERS)
def test_each_export_of_the_cluster_has_its_mean(name):
    path = shared("formats") / name
    labels = path.with_name("cluster.sm.lab") if path.suffix == ".tra" else None
    mean = rj.solve(rj.load(path, "!minimum", C, labels)).mean()
    assert mean == pytest.approx(index()["cluster_N2"]["mean"], rel=1e-8)


@pytest.mark.parametrize("name", DICE)
def test_a_die_takes_eleven_thirds_of_a_toss(name):
    path = shared("formats") / name
    target, labels = ("end", path.with_name("dice.pm.lab")) if "dice" in name else ("done", None)
    assert rj.solve(rj.load(path, target, D, labels)).mean() == pytest.approx(11 / 3)


def test_labels_are_looked_up_by_name():
    folder = shared("formats") / "prism-dev"
    with pytest.warns(UserWarning, match="No state is labelled init"):
        chain = rj.load(folder / "dice.pm.tra", "five", labels=folder / "dice.pm.3.lab")
    assert (chain.start, np.flatnonzero(chain.target).tolist()) == (0, [11])


@pytest.mark.parametrize("name", SMALL)
def test_small_samples(name):
    time, target, start, states, total = SMALL[name]
    values = matrix(rj.load(shared("formats") / name, target, time, start=start))
    assert (len(values), values.sum()) == (states, pytest.approx(total))


@pytest.mark.parametrize("name", REFUSED)
def test_other_models_are_refused_by_name(name):
    with pytest.raises(ValueError, match=REFUSED[name]):
        rj.load(shared("formats") / name, 1)


def test_every_benchmark_chain_has_its_size():
    for entry in index().values():
        chain = rj.load(shared("chains") / entry["file"], time=entry["time"])
        assert len(chain.target) == entry["states"], entry["file"]


@pytest.mark.parametrize(
    "name",
    ["cluster_N2", "cluster_N16", "embedded_M2", "haddad_monmege_N100", "tandem_c31", "kanban_t2"],
)
def test_benchmark_chains_have_their_means(name):
    entry = index()[name]
    chain = rj.load(shared("chains") / entry["file"], entry["target"], entry["time"])
    assert rj.solve(chain).mean() == pytest.approx(entry["mean"], rel=1e-8)


@pytest.mark.parametrize(
    ("name", "target"), [("cluster_N2", "!minimum"), ("haddad_monmege_N100", "Done")]
)
def test_drn_agrees_with_tra(name, target):
    drn = rj.load(shared("chains") / f"{name}.drn", target)
    tra = rj.load(shared("chains") / f"{name}.tra", time=drn.time)
    np.testing.assert_allclose(matrix(drn), matrix(tra), rtol=1e-15)
    np.testing.assert_array_equal(drn.target, tra.target)
