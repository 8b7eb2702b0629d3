"""Square matrices in files, and other files as NumPy, pandas and Excel write them."""

import io
import os
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from file_helpers import PUMPS, assert_pumps, matrix, write
from support import assert_close

import regenjax as rj
from regenjax.basics import cores
from regenjax.cli.main import main
from regenjax.io.store import archive

NAMES = ["both", "one", "none"]
FRAME = pd.DataFrame(PUMPS, NAMES, NAMES)
WRITERS = {
    "to_csv": (lambda x: FRAME.to_csv(x), "none"),
    "other order": (
        lambda x: FRAME[NAMES[::-1]].replace(0, np.nan).to_csv(x, sep=";", decimal=","),
        "none",
    ),
    "no index": (lambda x: FRAME.to_csv(x, index=False), "none"),
    "numbered": (lambda x: pd.DataFrame(PUMPS).to_csv(x), 2),
    "numbered, no index": (lambda x: pd.DataFrame(PUMPS).to_csv(x, index=False), 2),
    "savetxt": (lambda x: np.savetxt(x, PUMPS, header="rates per hour"), 2),
    "savetxt, commas": (lambda x: np.savetxt(x, PUMPS, "%g", ","), 2),
    "savetxt, short": (lambda x: np.savetxt(x, PUMPS, "%g"), 2),
    "npy": (lambda x: np.save(x, PUMPS), 2),
    "dense npz": (lambda x: np.savez_compressed(x, rates=PUMPS, times=np.arange(3)), 2),
    "csr": (lambda x: sp.save_npz(x, sp.csr_array(PUMPS)), 2),
    "coo": (lambda x: sp.save_npz(x, sp.coo_array(PUMPS)), 2),
    "mat": (lambda x: scipy.io.savemat(x, {"Q": PUMPS, "n": 3}), 3),
    "sparse mat": (
        lambda x: scipy.io.savemat(x, {"Q": sp.csc_array(PUMPS)}, do_compression=True),
        3,
    ),
}


def written(tmp_path, writer):
    writer(content := io.BytesIO())
    return write(tmp_path, "a", content.getvalue())


@pytest.mark.parametrize("form", WRITERS)
def test_every_form(form, tmp_path):
    writer, target = WRITERS[form]
    assert_pumps(rj.load(written(tmp_path, writer), target, "continuous"))


def test_whole_numbers_and_counts(tmp_path):
    chain = rj.load(write(tmp_path, "a", "0 4 0\n3 0 1\n0 0 0\n"), 2, "discrete", normalise=True)
    assert matrix(chain).tolist() == [[0, 1, 0], [0.75, 0, 0.25], [0, 0, 0]]
    assert rj.load(write(tmp_path, "a", "-1,1\n0,0\n"), 1).time == "continuous"


@pytest.mark.parametrize(
    ("writer", "message"),
    [
        (lambda x: x.write(b"0,1,0.5\n1,0,1\n1,2,0.1\n"), "a matrix, or three transitions"),
        (lambda x: np.save(x, np.array([[None]]), allow_pickle=True), "no plain numbers"),
        (lambda x: np.save(x, np.ones((2, 3))), "must be square"),
        (lambda x: np.savez(x, a=PUMPS, b=PUMPS), r"2 square matrices \(a, b\)"),
        (
            lambda x: np.savez(
                x, format="csr", shape=[2, 2], data=[1.0], indices=[7], indptr=[0, 1, 1]
            ),
            "damaged",
        ),
        (lambda x: x.write(b"MATLAB 7.3 MAT-file".ljust(126) + b"IM"), "-v7"),
    ],
)
def test_faults(tmp_path, writer, message):
    with pytest.raises(ValueError, match=message):
        rj.load(written(tmp_path, writer), 1, "continuous")


def test_states_that_are_written_as_floats(tmp_path):
    text = "from,to,rate\n0,1.0,0.25\n1,0.0,3\n1,2.0,0.125\n2.000e+00,1.0,0.5\n"
    assert_pumps(rj.load(write(tmp_path, "a.csv", text), 2))


def test_a_name_that_the_console_lacks_loses_no_file(tmp_path, monkeypatch):
    path, console = write(tmp_path, "a.csv", "from,to,rate\n稼働,down,1\n"), io.BytesIO()
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(console, "cp1252"))
    assert (
        main(
            [
                "solve",
                str(path),
                "--target",
                "down",
                "--csv",
                str(tmp_path / "law.csv"),
                "--no-cache",
            ]
        )
        == 0
    )
    stream.flush()
    assert b"\\u7a3c" in console.getvalue()
    assert (tmp_path / "law.csv").exists()


def test_a_write_follows_a_link_and_waits_for_a_reader(tmp_path, monkeypatch):
    (link := tmp_path / "link").symlink_to(real := write(tmp_path, "real", "old"))
    replace, refusals = os.replace, [PermissionError()] * 2

    def as_on_windows(*names):
        if refusals:
            raise refusals.pop()
        replace(*names)

    monkeypatch.setattr(os, "replace", as_on_windows)
    archive.write_atomically(link, b"new")
    assert (link.is_symlink(), real.read_bytes()) == (True, b"new")


def test_a_containers_quota_and_the_users_number_of_cores(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(96), raising=False)
    monkeypatch.setattr(cores, "GROUPS", tmp_path)
    monkeypatch.setattr(cores, "OWN_GROUP", write(tmp_path, "own", "0::/job/step\n"))
    write(tmp_path, "cpu.max", "max 100000\n")
    assert cores.core_count() == 96
    (tmp_path / "job").mkdir()
    write(tmp_path / "job", "cpu.max", "250000 100000\n")
    assert cores.core_count() == 3
    monkeypatch.setenv("REGENJAX_CORES", "5")
    assert cores.core_count() == 5


@pytest.mark.parametrize(
    "text",
    [
        ",DEAD,OK,WORN\nok,0.01,0.9,0.09\nworn,0.1,0.6,0.3\ndead,1,0,0\n",
        "dead,worn,ok,\n0.01,0.09,0.9,ok\n0.1,0.3,0.6,worn\n1,0,0,dead\n",
        ",ok,worn,dead,Remarks\nok,0.9,0.09,0.01,checked\nworn,0.6,0.3,0.1,\ndead,0,0,1,final\n",
    ],
)
def test_labels_in_another_case_or_place(text, tmp_path):
    chain = rj.load(write(tmp_path, "a.csv", text), "dead", "discrete")
    assert_close(rj.solve(chain).mean(), 49.375, 1e-12)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("ok,n/a,0.09,0.01", "Line 2.*'n/a' is not a number"),
        (",-,-,-", "Line 2: A row has no label"),
    ],
)
def test_a_faulty_cell_under_labels_is_named(row, message, tmp_path):
    text = f",ok,worn,dead\n{row}\nworn,0.6,0.3,0.1\ndead,0,0,1\n"
    with pytest.raises(ValueError, match=message):
        rj.load(write(tmp_path, "a.csv", text), "dead", "discrete")


@pytest.mark.parametrize("index", [True, False], ids=["with labels", "with only a header"])
def test_names_that_are_not_utf8_draw_one_warning(index, tmp_path):
    names = ["both", "d\u00e9grad\u00e9", "none"]
    text = pd.DataFrame(PUMPS, names, names).to_csv(index=index)
    path = write(tmp_path, "pumps.csv", text.encode("cp1252"))
    with pytest.warns(UserWarning, match="may be misspelled") as caught:
        chain = rj.load(path, target="none", time="continuous")
    assert len(caught) == 1
    assert_pumps(chain)
