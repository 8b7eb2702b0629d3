"""A format is added by one module and one entry in one list."""

import textwrap

import numpy as np
import pytest
from file_helpers import assert_pumps, write

import regenjax as rj
from regenjax.io import readers
from regenjax.io.readers import base, formats, graph

ARROWS = "arrows\n0 1 0.25\n1 0 3\n1 2 0.125\n2 1 0.5\n"


def test_the_reader_in_the_folders_docstring_works_once_it_is_listed(monkeypatch, tmp_path):
    path = write(tmp_path, "pumps.txt", ARROWS)
    with pytest.raises(ValueError, match="not known.*JANI and Galileo fault trees"):
        rj.load(path, target=2)

    example = readers.__doc__.partition("`arrows`:")[2]
    module = {"np": np} | vars(base) | vars(graph)
    exec(textwrap.dedent(example), module)
    monkeypatch.setattr(formats, "FORMATS", [*formats.FORMATS, module["FORMAT"]])

    assert_pumps(rj.load(path, target=2))
    with pytest.raises(ValueError, match="does not apply to a file of arrows"):
        rj.load(path, target=2, rules="dorm=0")
    with pytest.raises(ValueError, match="not known.*Galileo fault trees and files of arrows"):
        rj.load(write(tmp_path, "letter.txt", "Dear colleague,\n"))
