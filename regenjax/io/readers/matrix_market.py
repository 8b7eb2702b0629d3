"""Matrix Market files. States are named as the file numbers its rows: "1" to "n".

`scipy.io.mmread` is not used, as it allocates whatever a header claims and reads `0,5` as 0.
"""

import re

import numpy as np

from regenjax.io.readers.graph import Graph, Moves, join
from regenjax.io.text import limits
from regenjax.io.text.lines import Cursor, shown
from regenjax.io.text.tokens import Tokens, tokenize

_BANNER = re.compile(
    r"%+\s*matrixmarket\s+matrix\s+(coordinate|array)\s+(?:real|double|integer)\s+"
    r"(general|symmetric)"
)


def read_matrix_market(text: str) -> Graph:
    """Entry (i, j) is the move from i to j. A negative diagonal marks a generator."""
    cursor = Cursor(text)
    first = cursor.next_line()
    if not (banner := _BANNER.fullmatch(first.lower())):
        raise cursor.fault(
            "Expected '%%MatrixMarket matrix', then coordinate or array, real or integer, and "
            f"general or symmetric, but found {shown(first)}. Other kinds hold no rates."
        )
    dense = banner[1] == "array"
    symmetric = banner[2] == "symmetric"
    size, count = _sizes(cursor, dense, symmetric)
    if dense:
        blocks = tokenize(cursor, "%")
        values = np.concatenate([tokens.numbers(np.arange(len(tokens))) for tokens in blocks])
    else:
        source, dest, values = join(_entries(tokens, size) for tokens in tokenize(cursor, "%"))
    if len(values) != count:
        raise cursor.fault(
            f"This promises {count:,} entries, but {len(values):,} follow. Save the file again "
            "if it was cut short, or correct the sizes."
        )
    if dense:
        source, dest, values = _by_columns(values, size, symmetric)
    moves = _mirrored(source, dest, values) if symmetric else (source, dest, values)
    time = "continuous" if (values[source == dest] < 0).any() else None
    return Graph(size, moves, time, names=list(map(str, range(1, size + 1))))


def _sizes(cursor: Cursor, dense: bool, symmetric: bool) -> tuple[int, int]:
    line = cursor.next_line("%")
    words = line.split()
    if len(words) != (2 if dense else 3) or not all(re.fullmatch("[0-9]{1,30}", w) for w in words):
        wanted = "rows and columns" if dense else "rows, columns and entries"
        raise cursor.fault(f"Expected the numbers of {wanted}, but found {shown(line)}.")
    size, columns, *count = map(int, words)
    if size != columns:
        raise cursor.fault(f"A chain's matrix is square, but this one is {size} by {columns}.")
    limits.check_states(size, "The size line claims")
    if dense:
        return size, size * (size + 1) // 2 if symmetric else size * size
    return size, count[0]


def _entries(tokens: Tokens, size: int) -> Moves:
    heads = tokens.heads
    tokens.require(tokens.counts == 3, heads, "'row column value'")
    source = tokens.states(heads, size, first=1)
    dest = tokens.states(heads + 1, size, first=1)
    values = tokens.numbers(heads + 2)
    tokens.require((values >= 0) | (source == dest), heads, "no negative value off the diagonal")
    return source, dest, values


def _by_columns(values: np.ndarray, size: int, symmetric: bool) -> Moves:
    """An array runs down each column in turn, from the diagonal if it is symmetric."""
    at = np.flatnonzero(values)
    if symmetric:
        dest, source = (indices[at] for indices in np.triu_indices(size))
    else:
        dest, source = np.divmod(at, size)
    return source, dest, values[at]


def _mirrored(source: np.ndarray, dest: np.ndarray, values: np.ndarray) -> Moves:
    if (source < dest).any() and (source > dest).any():
        raise ValueError(
            "A symmetric file lists one triangle, but this one has entries on both sides of the "
            "diagonal. If it lists them all, write general in its first line."
        )
    off = source != dest
    return join([(source, dest, values), (dest[off], source[off], values[off])])
