import csv
import json
import math
import subprocess
import sys
from pathlib import Path

import pytest
from reference import CASES
from support import assert_close

from regenjax.cli.arguments import COMMANDS, parser
from regenjax.cli.main import main

FIXTURES = Path(__file__).parent.parent / "fixtures"


def run(capsys, *arguments):
    status = main(arguments)
    return status, *capsys.readouterr()


def test_estimate_as_json(capsys):
    case = CASES["hrms_5_eps0.0001"]
    status, out, _ = run(
        capsys, "estimate", "example:hrms", "--json", "--at", "1.67e14", "--quantile", "0.5"
    )
    report = json.loads(out)
    assert status == 0
    assert set(report["mean"]) == {"value", "stderr", "low", "high"}
    for entry, truth in [
        (report["mean"], case["mean"]),
        (report["cdf"][0], case["cdf"][1.67e14]),
        (report["quantile"][0], case["quantile"][0.5]),
        (report["cte"][0], case["cte"][0.5]),
    ]:
        assert abs(entry["value"] - truth) < 4.5 * entry["stderr"] < 1e-4 * truth


def test_tables(capsys):
    assert "1.6676114e+14" in run(capsys, "solve", "example:hrms")[1]
    out = run(
        capsys, "estimate", "example:hrms", "--sampler", "zero-variance-approx", "--cycles", "2e4"
    )[1]
    for text in ("20,000 cycles", "95% low", "P(T <= 1.7e+14)", "quantile 0.5", "CTE 0.9"):
        assert text in out


def test_solve_as_json(capsys):
    assert_close(
        json.loads(run(capsys, "solve", "example:cascade", "--json")[1])["mean"], 119, 1e-12
    )


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ('model = "MM1"\narival_rate = 1', [], "'arrival_rate'"),
        ('model = "MM1"\narrival_rate = -1\nservice_rate = 1\nlevel = 3', [], "positive"),
        ('model = "MM1"\narrival_rate = nan\nservice_rate = 1\nlevel = 3', [], "NaN"),
        ('model = "MM1"\nlevel = ', [], "TOML"),
        ("", ["--quantile", "1.5"], "between 0 and 1"),
        ("", ["--method", "renewl"], "'renewal'"),
        (None, [], "model.toml"),
    ],
)
def test_bad_input_gets_one_line(capsys, tmp_path, text, options, message):
    path = tmp_path / "model.toml"
    if text is not None:
        path.write_text(text)
    status, out, err = run(capsys, "estimate", str(path), *options)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_and_version_do_not_import_jax(flag):
    command = [sys.executable, "-X", "importtime", "-m", "regenjax", flag]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "regenjax" in done.stdout
    assert "regenjax.cli.main" in done.stderr
    assert " jax" not in done.stderr


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_its_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        parser().parse_args([command, "--help"])
    assert "--json" in capsys.readouterr().out


def test_a_chain_file_with_its_options_and_a_picture(capsys, tmp_path):
    (tmp_path / "edges.csv").write_text("from,to,rate\nup,half,1\nhalf,up,2\nhalf,down,0.5\n")
    options = ["--target", "down", "--start", "half", "--json", "--plot", str(tmp_path / "cdf.png")]
    assert_close(
        json.loads(run(capsys, "solve", str(tmp_path / "edges.csv"), *options)[1])["mean"], 6, 1e-12
    )
    assert (tmp_path / "cdf.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--plot", "cdf.bmpx"], "picture format"),
        (["--save", "no/folder/x"], "folder"),
        (["--save", "law.csv"], "--csv"),
        (["--bias", "0.5"], "goes with"),
        (["--save", "both", "--csv", "./both"], "overwrite"),
        (["--sampler", "tuned.rj", "--save", "tuned.rj"], "overwrite"),
        (["--csv", "chain.lab"], "overwrite"),
    ],
)
def test_a_bad_option_is_refused_before_the_run(capsys, options, message):
    status, out, err = run(capsys, "estimate", "example:hrms", "--cycles", "1e12", *options)
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.slow
def test_a_tuned_sampler_is_saved_and_used(capsys, tmp_path):
    path, options = (
        str(tmp_path / "sampler.rj"),
        ["--sampler", "balanced-failure-biasing", "--steps", "20"],
    )
    tuned = json.loads(
        run(capsys, "tune", "example:cascade", *options, "--save", path, "--json")[1]
    )
    assert tuned["relative_variance"] < tuned["initial_relative_variance"]
    assert (
        json.loads(run(capsys, "estimate", "example:cascade", "--sampler", path, "--json")[1])[
            "sampler"
        ]
        == tuned["sampler"]
    )


@pytest.mark.slow
def test_a_table_of_the_papers(capsys):
    rows = json.loads(run(capsys, "reproduce", "2019-table-2", "--json")[1])["rows"]
    assert len(rows) == 12
    for row in rows[4:]:  # the first four have infinite variance
        assert abs(row["estimate"] - row["exact"]) < 4.5 * (row["high"] - row["low"]) / 3.92
    for row in rows[8:]:
        assert_close(row["rel. err."], row["published rel. err."], 0.1)


def test_repeated_targets_add_up_and_the_table_is_written(capsys, tmp_path):
    edges, table = tmp_path / "edges.csv", tmp_path / "law.csv"
    edges.write_text('from,to,rate\nup,"(1, 0)",1\nup,"(0, 1)",3\n"(1, 0)",up,1\n"(0, 1)",up,1\n')
    options = ["--target", "(1, 0)", "--target", "(0, 1)", "--at", "0.5", "--csv", str(table)]
    assert run(capsys, "solve", str(edges), *options)[0] == 0
    mean, cdf, *_ = csv.DictReader(table.read_text().splitlines())
    assert (mean["quantity"], mean["at"], cdf["at"], cdf["version"]) == ("mean", "", "0.5", "1")
    assert_close([float(mean["value"]), float(cdf["value"])], [0.25, 1 - math.exp(-2)], 1e-8)


def test_a_saved_result_or_study_is_shown(capsys, tmp_path):
    path, asked = str(tmp_path / "run.rj"), ["--at", "1e12", "--level", "0.9", "--json"]
    first = run(capsys, "estimate", "example:hrms", "--save", path, *asked)
    assert run(capsys, "show", path, *asked) == first
    study, sampler = (str(FIXTURES / name) for name in ("study-1.rj", "sampler-1.rj"))
    assert "16 replications of 200 cycles" in run(capsys, "show", study)[1]
    assert "Leave out --at" in run(capsys, "show", study, "--at", "1")[2]
    assert "holds a sampler" in run(capsys, "show", sampler)[2]
    assert "overwrite" in run(capsys, "show", path, "--csv", path)[2]
