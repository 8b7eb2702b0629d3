"""Checkpoints that release 0.1.0 left unfinished, at 24 of 64 replications of 2,000 cycles."""

import functools
import shutil
from pathlib import Path

import numpy as np
import pytest
from reference import CASES
from support import SIGMAS, assert_close

import regenjax as rj
from regenjax.calls.study import record, workers
from regenjax.calls.study.checkpoint import Checkpoint
from regenjax.calls.study.options import identity
from regenjax.distributions import Erlang

FIXTURES = Path(__file__).parent.parent / "fixtures"
STORED, TOTAL, CYCLES = 24, 64, 2000
SYSTEM = CASES["hrms_3_eps0.01"]
STUDIES = {
    "listed": {
        "model": SYSTEM["model"],
        "times": [58.4, 584.0],
        "methods": ["exponential"],
        "coverage": False,
        "conditional": False,
    },
    "general": {
        "model": rj.load("example:gg1"),
        "methods": ["split"],
        "truth": {"mean": 65390850.29},
    },
}
EDITED = {
    "listed": rj.models.HRMS([3, 3, 3], 2, 0.011),
    "general": rj.models.GG1(Erlang(2, 1.2), Erlang(3, 3.1), 15),
}


def test_trees_and_compiled_models_are_known_by_the_names_that_releases_gave_them():
    """A checkpoint is refused if its model's name differs. These are from the second release."""
    pump = {"lambda": 0.01, "repair": 1.0}
    tree = rj.models.FaultTree("dry", {"dry": ["and", "A", "B"]}, {"A": pump, "B": pump})
    files = FIXTURES.parent / "io" / "files"
    pumps = rj.load(files / "pumps.prism", "!up", constants="N=2,wear=0.1", listed=False)
    retry = rj.load(files / "retry.jani", "errors=2", constants="p=0.3", listed=False)
    assert list(map(identity, (tree, pumps, retry))) == [
        "FaultTree 49c4a7632228363f",
        "CompiledModel e52144edadd9016c",
        "CompiledModel 19718e11af555dc9",
    ]


def run(kind, replications=TOTAL, **options):
    setting = {"replications": replications, "cycles": CYCLES, "chunk": 8}
    return rj.study(**STUDIES[kind] | setting | options)


def unfinished(kind, folder):
    return Path(shutil.copy(FIXTURES / f"unfinished-0.1.0-{kind}.rj", folder))


def interrupt(monkeypatch, at, call):
    rounds = workers.Workers.rounds

    def cut_short(self, first, end):
        yield from rounds(self, first, min(end, at) if end > 1 else end)
        if end > 1:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(workers.Workers, "rounds", cut_short)
        with pytest.raises(KeyboardInterrupt):
            call()


def sums(study):
    """Of the errors in the mean, and of their squares."""
    (method,) = study.methods
    return study.replications * np.array([study.mean.bias[method], study.mean.mse[method]])


@pytest.mark.slow
@pytest.mark.parametrize("kind", STUDIES)
def test_it_resumes_twice_and_keeps_what_was_stored(kind, tmp_path, monkeypatch):
    stored = rj.Study.load(path := unfinished(kind, tmp_path))
    assert stored.replications == STORED
    interrupt(monkeypatch, 40, lambda: run(kind, checkpoint=path))
    assert rj.Study.load(path).replications == 40
    whole = run(kind, checkpoint=path)
    assert (whole.replications, rj.Study.load(path).replications) == (TOTAL, TOTAL)
    assert not any(whole.failures.values())

    allocation = stored.settings["allocation"]
    head, unbroken = (run(kind, count, crude_fraction=allocation) for count in (STORED, TOTAL))
    assert_close(sums(whole), sums(stored) + sums(unbroken) - sums(head), 1e-6)

    bias = whole.mean.interval("bias", whole.methods[0])
    truth = SYSTEM["mean"] if kind == "listed" else STUDIES[kind]["truth"]["mean"]
    assert_close(whole.mean.truth, truth, 1e-8)
    assert abs(bias.value) < SIGMAS * bias.stderr < 0.05 * truth


@pytest.mark.parametrize("kind", STUDIES)
def test_another_model_is_refused(kind, tmp_path):
    before = (path := unfinished(kind, tmp_path)).read_bytes()
    with pytest.raises(ValueError, match="model differs"):
        run(kind, checkpoint=path, model=EDITED[kind])
    assert path.read_bytes() == before


@pytest.mark.parametrize("kind", STUDIES)
def test_other_draws_are_accepted_once_and_then_expected(kind, tmp_path):
    file = Checkpoint(path := unfinished(kind, tmp_path))
    stored = rj.Study.load(path)
    truth, old = stored._arrays["truth"], stored._arrays["first"]
    file.write(file.resume(stored, truth, 1.1 * old))
    again = file.resume(rj.Study.load(path), truth, 1.1 * old)
    assert sums(again).tolist() == sums(stored).tolist()
    with pytest.raises(ValueError, match="code"):
        file.resume(again, truth, old)


@functools.cache
def scaled(factor):
    return lambda crude, weighted, times: factor * times / crude.length.mean() / 1e3


@pytest.mark.slow
@pytest.mark.parametrize("stopped_at", [0, 8])
def test_each_upgrade_may_change_the_draws_but_an_edit_after_it_is_refused(
    tmp_path, monkeypatch, stopped_at
):
    """The estimator's factor stands for the draws, which it changes as an upgrade might."""
    path = tmp_path / "study.rj"

    def resume(release, factor, replications):
        monkeypatch.setattr(record.archive, "__version__", release)
        return run("listed", replications, methods=[scaled(factor)], checkpoint=path)

    interrupt(monkeypatch, stopped_at, lambda: resume("1.0", 1.0, 16))
    resume("2.0", 1.1, 16)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="code"):
        resume("2.0", 1.0, 24)
    assert path.read_bytes() == before
    assert resume("2.0", 1.1, 24).replications == 24
    assert resume("1.0", 1.0, 32).replications == 32
