"""`regenjax bench`."""

import json

import pytest

from regenjax.cli import bench
from regenjax.cli.main import main


@pytest.mark.slow
def test_its_three_jobs_are_right_and_precise(capsys):
    assert main(["bench", "--json"]) == 0
    jobs = json.loads(capsys.readouterr().out)["jobs"]
    assert [job["job"] for job in jobs] == ["study", "gradient", "splitting"]
    for job in jobs:
        assert job["check"] == "right"
        stderr = (job["estimate"] - job["exact"]) / job["gap, std. errors"]
        assert stderr < 0.02 * abs(job["exact"])


@pytest.mark.parametrize("value", [1.05, float("nan")])
def test_a_wrong_answer_is_shown_and_sets_the_exit_status(value, monkeypatch, capsys):
    for name, answer in (("_study", 1.04), ("_gradient", value), ("_splitting", 0.96)):
        job = bench.Job(name, "cycles", 1.0, lambda _, x=answer: bench.Answer(x, 0.01, 100))
        monkeypatch.setattr(bench, name, lambda _, job=job: job)
    assert main(["bench"]) == 1
    rows = capsys.readouterr().out.splitlines()[-3:]
    assert [row.split()[-1] for row in rows] == ["right", "WRONG", "right"]
