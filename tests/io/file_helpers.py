"""What the tests of the readers share. Each `files/pumps*` holds the same three-state chain."""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

FILES = Path(__file__).parent / "files"
PUMPS = np.array([[0, 0.25, 0], [3, 0, 0.125], [0, 0.5, 0]])
"""The rates by the number of failed pumps. PRISM's and Storm's files count the working ones."""


def fixture(name):
    return (FILES / name).read_text("utf-8")


def write(folder, name, content):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def matrix(chain):
    size = len(chain.target)
    return sp.csr_array((chain.rates, chain.columns, chain.row_starts), (size, size)).toarray()


def targets(chain):
    return np.flatnonzero(chain.target).tolist()


def assert_pumps(chain, *, by_working=False):
    np.testing.assert_array_equal(matrix(chain), PUMPS[::-1, ::-1] if by_working else PUMPS)
    assert (chain.start, targets(chain)) == ((2, [0]) if by_working else (0, [2]))
    assert chain.time == "continuous"


def shared(name):
    """A folder of files from other projects, which are not ours to distribute."""
    if not os.environ.get("REGENJAX_SHARED"):
        pytest.skip("REGENJAX_SHARED does not name the folder of shared samples")
    return Path(os.environ["REGENJAX_SHARED"]) / name
