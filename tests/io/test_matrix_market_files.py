"""Matrix Market, checked against what SciPy writes."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from file_helpers import FILES, PUMPS, assert_pumps, fixture, matrix, write

import regenjax as rj


def test_states_count_from_one():
    assert_pumps(rj.load(FILES / "pumps.mtx", 3, "continuous"))
    assert rj.load(FILES / "pumps.mtx", "1,2", "continuous", start="3").start == 2
    with pytest.raises(ValueError, match="Unknown target state '0'.*'1', '2', '3'"):
        rj.load(FILES / "pumps.mtx", 0, "continuous")


@pytest.mark.parametrize("form", [np.asarray, sp.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
def test_a_generator_needs_no_time(tmp_path, form, symmetry):
    rates = PUMPS if symmetry == "general" else PUMPS + PUMPS.T
    generator = rates - np.diag(rates.sum(axis=1))
    scipy.io.mmwrite(tmp_path / "a.mtx", form(generator), symmetry=symmetry)
    np.testing.assert_array_equal(matrix(rj.load(tmp_path / "a.mtx", 3)), rates)


def test_saved_by_hand(tmp_path):
    content = fixture("pumps.mtx").upper().replace("\n", " \r\n\r\n").encode("utf-8-sig")
    assert_pumps(rj.load(write(tmp_path, "a.txt", content), "3", "continuous"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("", "", "--time continuous"),
        ("real", "pattern", "Line 1: .*hold no rates"),
        ("general", "symmetric", "both sides of the diagonal"),
        ("3 3 4", "3 4 4", "Line 3: .*square"),
        ("3 3 4", "3 3 5", "Line 3: This promises 5 entries, but 4 follow"),
        ("1 2 0.25", "0 2 0.25", "Line 4: Expected states from 1 to 3"),
        ("0.25", "0,25", "Line 4: .*decimal point"),
        ("0.25", "-0.25", "Line 4: .*negative"),
        ("0.25", "0.25 0", "Line 4: Expected 'row column value'"),
    ],
)
def test_faults(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        rj.load(write(tmp_path, "a.mtx", fixture("pumps.mtx").replace(old, new)), 3)
