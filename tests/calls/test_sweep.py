"""Sweeps: a grid of studies as one job."""

import json

import numpy as np
import pandas as pd
import pytest
from support import SIGMAS, assert_close

import regenjax as rj
from regenjax.calls.study.record import Study
from regenjax.cli.main import main

pytestmark = pytest.mark.slow
MODELS = {float(x): rj.models.HRMS([3, 3], 1, x) for x in np.geomspace(0.1, 1e-4, 10)}
OPTIONS = {
    "times": [0.1, 1],
    "in_means": True,
    "methods": ["renewal"],
    "replications": 256,
    "chunk": 16,
}


def test_ten_rates_compile_once_and_a_killed_sweep_resumes(compilations, tmp_path, monkeypatch):
    with compilations() as seen:
        whole = rj.sweep(MODELS, 1000, **OPTIONS)
    assert sum("_sharded" in str(details) for details in seen) == 1
    frame = whole.to_frame()
    cdf = frame[frame["quantity"] == "cdf"]
    assert cdf["model"].tolist() == np.repeat(list(MODELS), 2).tolist()
    laws = map(rj.solve, MODELS.values())
    assert_close(
        cdf["truth"], np.ravel([x.cdf(np.array([0.1, 1]) * x.mean()) for x in laws]), 1e-12
    )
    assert np.all(np.abs(cdf["bias"]) < SIGMAS * cdf["bias_stderr"] + 1e-6 * cdf["truth"])

    after, rounds, path = Study._after, iter(range(11)), tmp_path / "sweep.rj"

    def killed(*arguments):
        if next(rounds, None) is None:
            raise MemoryError  # which saves nothing, as a kill does not
        return after(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Study, "_after", killed)
        with pytest.raises(MemoryError):
            rj.sweep(MODELS, 1000, checkpoint=path, **OPTIONS)
    assert "unfinished" in repr(rj.Sweep.load(path))
    with pytest.raises(ValueError, match="another sweep: its cycles differ"):
        rj.sweep(MODELS, 2000, checkpoint=path, **OPTIONS)
    resumed = rj.sweep(MODELS, 1000, checkpoint=path, **OPTIONS)
    pd.testing.assert_frame_equal(resumed.to_frame(), frame, rtol=1e-9, atol=0)
    pd.testing.assert_frame_equal(rj.Sweep.load(path).to_frame(), frame, rtol=1e-9, atol=0)
    ax = rj.plot.sweep(resumed, at=1)
    assert (ax.get_xscale(), ax.get_yscale(), len(ax.lines[0].get_xdata())) == ("log", "log", 10)


def test_the_command(tmp_path, capsys):
    arguments = (
        "study example:mm1 --sweep arrival_rate=0.4,0.5 --cycles 500 --cycles 5000 --method split"
    )
    files = ["--checkpoint", str(tmp_path / "sweep.rj"), "--plot", str(tmp_path / "mse.png")]
    assert main([*arguments.split(), *files, "--json", "--no-cache"]) == 0
    found = json.loads(capsys.readouterr().out)
    rows = pd.DataFrame(found["scores"]).set_index(["model", "cycles"])
    for rate in (0.4, 0.5):
        few, many = rows.loc[rate, 500], rows.loc[rate, 5000]
        assert abs(few["mse"] - 10 * many["mse"]) < SIGMAS * np.hypot(
            few["mse_stderr"], 10 * many["mse_stderr"]
        )
    assert main(["show", files[1], "--json", "--no-cache"]) == 0
    assert json.loads(capsys.readouterr().out) == found
    assert (tmp_path / "mse.png").stat().st_size > 1000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": list(MODELS.values())}, "must be a dict"),
        ({"models": {None: MODELS[0.1]}}, "key must be"),
        ({"models": MODELS, "truth": {"mean": 3}}, "has none for 0.1"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        rj.sweep(**options)
