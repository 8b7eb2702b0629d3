"""A format is added by one module and one entry in one list."""

import textwrap

import pytest
from file_helpers import assert_pumps, write

import regenjax as rj
from regenjax.io import readers
from regenjax.io.readers import formats

ARROWS = "# two pumps\narrows\n0 1 0.25\n1 0 3\n1 2 0.125\n2 1 0.5\n"


def test_the_reader_in_the_folders_docstring_works_once_it_is_listed(monkeypatch, tmp_path):
    path, last = write(tmp_path, "pumps.txt", ARROWS), formats.FORMATS[-1].title
    with pytest.raises(ValueError, match=f"not known.*and {last}"):
        rj.load(path, target=2)

    example = readers.__doc__.partition("`arrows`:")[2]
    module = {}
    exec(textwrap.dedent(example), module)
    monkeypatch.setattr(formats, "FORMATS", [*formats.FORMATS, module["FORMAT"]])

    assert_pumps(rj.load(path, target=2))
    for row in ("1.7 2 1", "1 2"):
        with pytest.raises(ValueError, match="ine 7.*expected two states"):
            rj.load(write(tmp_path, "faulty.txt", ARROWS + row), target=2)
    with pytest.raises(ValueError, match="does not apply to a file of arrows"):
        rj.load(path, target=2, rules="dorm=0")
    with pytest.raises(ValueError, match=f"not known.*{last} and files of arrows"):
        rj.load(write(tmp_path, "letter.txt", "Dear colleague,\n"))
