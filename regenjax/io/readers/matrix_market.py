"""Matrix Market files. States are named as the file numbers its rows: "1" to "n".

`scipy.io.mmread` is not used, as it allocates whatever a header claims and reads `0,5` as 0.
"""

import re

import numpy as np

from regenjax.io.readers.base import Clues, Format, Sign
from regenjax.io.readers.graph import Arcs, Graph, join
from regenjax.io.text import limits
from regenjax.io.text.lines import Cursor, shown
from regenjax.io.text.tokens import Tokens, tokenize

_BANNER = re.compile(
    r"%+\s*matrixmarket\s+matrix\s+(coordinate|array)\s+(?:real|double|integer)\s+"
    r"(general|symmetric)"
)


def read_matrix_market(text: str) -> Graph:
    """Return the chain whose move from i to j is entry (i, j). A negative diagonal marks a generator."""
    cursor = Cursor(text)
    first = cursor.next_line()
    banner = _BANNER.fullmatch(first.lower())
    if not banner:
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
        _check_count(cursor, count, len(values))
        moves = _by_columns(values, size, symmetric)
    else:
        moves = join(_entries(tokens, size) for tokens in tokenize(cursor, "%"))
        _check_count(cursor, count, len(moves.value))
    diagonal = moves.value[moves.source == moves.dest]
    time = "continuous" if (diagonal < 0).any() else None
    if symmetric:
        moves = _mirrored(moves)
    return Graph(size, moves, time, names=list(map(str, range(1, size + 1))))


def _check_count(cursor: Cursor, promised: int, found: int) -> None:
    if found != promised:
        raise cursor.fault(
            f"This promises {promised:,} entries, but {found:,} follow. Save the file again "
            "if it was cut short, or correct the sizes."
        )


def _sizes(cursor: Cursor, dense: bool, symmetric: bool) -> tuple[int, int]:
    """Return the number of states, and the number of entries that must follow."""
    line = cursor.next_line("%")
    words = line.split()
    if len(words) != (2 if dense else 3) or not all(re.fullmatch("[0-9]{1,30}", w) for w in words):
        wanted = "rows and columns" if dense else "rows, columns and entries"
        raise cursor.fault(f"Expected the numbers of {wanted}, but found {shown(line)}.")
    size = int(words[0])
    columns = int(words[1])
    if size != columns:
        raise cursor.fault(f"A chain's matrix is square, but this one is {size} by {columns}.")
    limits.check_states(size, "The size line claims")
    if not dense:
        return size, int(words[2])
    if symmetric:
        return size, size * (size + 1) // 2
    return size, size * size


def _entries(tokens: Tokens, size: int) -> Arcs:
    heads = tokens.heads
    tokens.require(tokens.counts == 3, heads, "'row column value'")
    source = tokens.states(heads, size, first=1)
    dest = tokens.states(heads + 1, size, first=1)
    values = tokens.numbers(heads + 2)
    tokens.require((values >= 0) | (source == dest), heads, "no negative value off the diagonal")
    return Arcs(source, dest, values)


def _by_columns(values: np.ndarray, size: int, symmetric: bool) -> Arcs:
    """Return the moves of an array, which runs down each column, from the diagonal if symmetric."""
    at = np.flatnonzero(values)
    if symmetric:
        dest, source = (indices[at] for indices in np.triu_indices(size))
    else:
        dest, source = np.divmod(at, size)
    return Arcs(source, dest, values[at])


def _mirrored(moves: Arcs) -> Arcs:
    """Return the moves of a symmetric matrix, given those of one triangle."""
    source = moves.source
    dest = moves.dest
    if (source < dest).any() and (source > dest).any():
        raise ValueError(
            "A symmetric file lists one triangle, but this one has entries on both sides of the "
            "diagonal. If it lists them all, write general in its first line."
        )
    off = source != dest
    reflected = Arcs(source=dest[off], dest=source[off], value=moves.value[off])
    return join([moves, reflected])


def _has_banner(clues: Clues) -> bool:
    return bool(re.match(r"(?i)%+\s*matrixmarket", clues.opening))


FORMAT = Format(
    name="a Matrix Market file",
    title="Matrix Market",
    read=lambda source, options: read_matrix_market(source.text),
    signs={Sign.DECLARATION: _has_banner},
    suffixes=(".mtx", ".mm"),
)
