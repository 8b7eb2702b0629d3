"""Square matrices: as text from a spreadsheet or NumPy, and in NumPy's, SciPy's and MATLAB's files."""

import csv
import io
import itertools
import re
import zlib
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp

from regenjax.io.readers.base import Clues, Format, Sign
from regenjax.io.readers.edge_list import known_columns
from regenjax.io.readers.graph import Arcs, Graph
from regenjax.io.readers.names import clean_name, respelled
from regenjax.io.readers.options import Options
from regenjax.io.store.archive import array_in
from regenjax.io.text import limits
from regenjax.io.text.cells import NumberReader
from regenjax.io.text.lines import at_line
from regenjax.io.text.numerals import spreadsheet_number
from regenjax.io.text.table import Batch
from regenjax.models import Chain
from regenjax.models.matrices import Matrix, aligned, read_matrix

NPY = b"\x93NUMPY"
MAT = b"MATLAB "
_COMMENT = re.compile("# |sep=")
SEPARATORS = "\t;|, "
_AS_ARRAYS = {"spmatrix": False} if np.lib.NumpyVersion(scipy.__version__) >= "1.15.0" else {}
_DAMAGE = (
    ValueError,
    KeyError,
    TypeError,
    IndexError,
    EOFError,
    OSError,
    OverflowError,
    zlib.error,
)
_TRA_OPENING = r"(?i)(\d+([ \t]+\d+){1,3}|dtmc|ctmc|mdp|ma|pomdp)\n(\d+\s+[\d.\[(]|-\s|$)"
"""A line of sizes or a model's type, and then the beginning of a transition."""


class Row(NamedTuple):
    """A row of a table, with its line in the file."""

    line: int
    cells: list[str]


class Layout(NamedTuple):
    """What a square matrix has around its numbers."""

    has_header: bool
    has_labels: bool
    """Whether the first column names the states."""


def _graph(matrix: Matrix) -> Graph:
    """Return the matrix as a graph. A diagonal that is negative beyond round-off marks rates."""
    entries = matrix.entries.tocoo()
    size = entries.shape[0]
    limits.check_states(size, "The matrix has")
    negative = entries.diagonal() < -1e-15 * abs(entries).sum(axis=1)
    time = "continuous" if negative.any() else None
    moves = Arcs(source=entries.coords[0], dest=entries.coords[1], value=entries.data)
    return Graph(size, moves, time, names=matrix.names)


def _only(names: list[str]) -> str:
    """Return the name of a file's one square matrix, or refuse a file with none or several."""
    if len(names) != 1:
        listed = f" ({', '.join(names[:10])})" if names else ""
        raise ValueError(
            f"The file holds {len(names)} square matrices{listed}. Save the chain's alone."
        )
    return names[0]


def _is_square(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and shape[0] == shape[1] > 1


def _of_matlab(data: bytes) -> Graph:
    """Return the one square matrix in a `.mat` file, with its states named from 1."""
    if data.startswith(b"MATLAB 7.3"):
        raise ValueError("MATLAB's format 7.3 is not read. Save the matrix with the option -v7.")
    try:
        kinds = scipy.io.whosmat(io.BytesIO(data))
    except (*_DAMAGE, scipy.io.matlab.MatReadError) as error:
        raise ValueError(f"The file is damaged ({error}). Save it again.") from None
    found = {
        name: (shape[0], kind)
        for name, shape, kind in kinds
        if _is_square(shape) and kind not in ("char", "cell", "struct")
    }
    name = _only(list(found))
    size, kind = found[name]
    limits.check_states(size, "The matrix has")
    if kind != "sparse" and 8 * size**2 > limits.MAX_BYTES:
        raise ValueError(
            f"A dense matrix of {size:,} states is past the limit. Save it as a sparse one."
        )
    try:
        values = scipy.io.loadmat(io.BytesIO(data), variable_names=[name], **_AS_ARRAYS)[name]
    except (*_DAMAGE, scipy.io.matlab.MatReadError) as error:
        raise ValueError(f"The file is damaged ({error}). Save it again.") from None
    names = [str(state) for state in range(1, size + 1)]
    return _graph(read_matrix(values)._replace(names=names))


def _of_scipy(arrays: dict[str, np.ndarray]) -> sp.sparray:
    """Return the matrix that `scipy.sparse.save_npz` wrote, with its indices checked before any use."""
    kind = arrays["format"].astype(str).item()
    shape = tuple(arrays["shape"].tolist())
    limits.check_states(max(shape), "The matrix has")
    if kind == "coo":
        ends = tuple(arrays["coords"]) if "coords" in arrays else (arrays["row"], arrays["col"])
        return sp.coo_array((arrays["data"], ends), shape=shape)
    if kind == "dia":
        return sp.dia_array((arrays["data"], arrays["offsets"]), shape=shape)
    build = {"csr": sp.csr_array, "csc": sp.csc_array, "bsr": sp.bsr_array}[kind]
    matrix = build((arrays["data"], arrays["indices"], arrays["indptr"]), shape=shape)
    matrix.check_format(full_check=True)
    return matrix


def read_arrays(files: dict[str, bytes], options: Options) -> Chain | None:
    """Return the chain in a `.npy`, `.npz` or `.mat` file, or None if it is none of those."""
    graph = _graph_in(files)
    if graph is None:
        return None
    options.refuse("a matrix", "labels", "constants", "encoding", "listed", "rules")
    return graph.chain(options)


def _graph_in(files: dict[str, bytes]) -> Graph | None:
    if len(files) == 1:
        (data,) = files.values()
        byte_order = data[126:128]
        if data.startswith(MAT) and byte_order in (b"IM", b"MI"):
            return _of_matlab(data)
    if not files or not all(data.startswith(NPY) for data in files.values()):
        return None
    try:
        arrays = {name.removesuffix(".npy"): array_in(data) for name, data in files.items()}
        sparse = _of_scipy(arrays) if {"format", "shape", "data"} <= arrays.keys() else None
    except _DAMAGE as error:
        raise ValueError(
            f"The file is damaged, or holds no plain numbers ({error}). Save an array of floats."
        ) from None
    if sparse is not None:
        return _graph(read_matrix(sparse))
    names = list(arrays)
    if len(names) > 1:
        names = [name for name in names if _is_square(arrays[name].shape)]
    return _graph(read_matrix(arrays[_only(names)]))


def _is_number(cell: str) -> bool:
    """Whether the cell could be an entry of a matrix: a number, NaN or nothing."""
    try:
        spreadsheet_number(cell)
    except ValueError:
        return cell.strip().lower() in ("", "nan")
    return True


def _filled(cells: list[str]) -> int:
    """Return how many of the cells are not blank."""
    return sum(bool(cell.strip()) for cell in cells)


def _rows(text: str, separator: str, most: int | None = None) -> list[Row]:
    """Return the table's rows, below any title or comment, less the columns that are all empty.

    Only the first `most` rows of the file are looked at, if that is given.
    """
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator == " ")
    rows = []
    try:
        for cells in itertools.islice(reader, most):
            if any(map(str.strip, cells)) and not _COMMENT.match(separator.join(cells)):
                rows.append(Row(reader.line_num, cells))
    except csv.Error:
        return []
    rows = list(itertools.dropwhile(lambda row: _filled(row.cells) < 2, rows))
    used = sorted({column for row in rows for column, cell in enumerate(row.cells) if cell.strip()})
    return _labels_first([_with_columns(row, used) for row in rows])


def _with_columns(row: Row, columns: list[int]) -> Row:
    """Return the row with only these columns. Those beyond its end are empty."""
    cells = row.cells
    return Row(row.line, [cells[column] if column < len(cells) else "" for column in columns])


def _shared(rows: list[Row], column: int) -> set[str]:
    """Return the names in this column that also head another, in folded letter case."""
    header = rows[0].cells
    headings = {clean_name(cell).casefold() for at, cell in enumerate(header) if at != column}
    names = {clean_name(row.cells[column]).casefold() for row in rows[1:]}
    return (names & headings) - {""}


def _is_labelled(rows: list[Row], column: int) -> bool:
    """Whether this column plainly names the states, whatever the other cells hold."""
    return sum(not _is_number(name) for name in _shared(rows, column)) >= 2


def _labels_first(rows: list[Row]) -> list[Row]:
    """Return the rows with a last column of labels moved to the front, and no columns of remarks."""
    if len(rows) < 3:
        return rows
    header = rows[0].cells
    last = len(header) - 1
    if _is_labelled(rows, 0):
        labels = 0
    elif _is_labelled(rows, last):
        labels = last
    else:
        return rows
    names = _shared(rows, labels)
    kept = [labels]
    for column, heading in enumerate(header):
        is_state = clean_name(heading).casefold() in names
        if column != labels and (is_state or _has_number(rows[1:], column)):
            kept.append(column)
    return [_with_columns(row, kept) for row in rows]


def _has_number(rows: list[Row], column: int) -> bool:
    return any(row.cells[column].strip() and _is_number(row.cells[column]) for row in rows)


def _layout(rows: list[Row]) -> Layout | None:
    """Return the layout of the rows, or None if they are no square matrix."""
    if len(rows) < 2 or len(rows[0].cells) < 2:
        return None
    header = rows[0].cells
    width = len(header)
    first_column = [clean_name(row.cells[0]) for row in rows[1:]]
    if _is_labelled(rows, 0):
        return Layout(has_header=True, has_labels=True)
    if not all(_is_number(cell) for row in rows[1:3] for cell in row.cells[1:]):
        return None
    corner = header[0]
    if (not _is_number(corner) or not corner.strip()) and _shared(rows, 0):
        if width > 2 and len(set(first_column)) == len(first_column):
            return Layout(has_header=True, has_labels=True)
        return None
    if not all(map(_is_number, first_column)):
        return None
    if len(rows) == width and all(cell.strip() and _is_number(cell) for cell in header):
        return Layout(has_header=False, has_labels=False)
    counting = [str(number) for number in range(width + 1)]
    numbered = header in (counting[:-1], counting[1:])
    if len(rows) == width + 1 and (numbered or not any(map(_is_number, header))):
        return Layout(has_header=True, has_labels=False)
    return None


def square_separator(text: str) -> str | None:
    """Return the separator of the cells if the text holds a square matrix, and otherwise None."""
    for separator in SEPARATORS:
        head = _rows(text[: 2**22], separator, most=12)
        if not head:
            continue
        # A long file of few columns is dismissed without being parsed.
        is_short = text.count("\n") < 3 * len(head[0].cells) + 100
        if is_short and _layout(_rows(text, separator)) is not None:
            return separator
    return None


def read_square(text: str) -> Graph:
    """Return the chain in a text for which `square_separator` finds a separator.

    Labels name the states and align the two axes. An empty cell in a labelled matrix is 0.
    """
    separator = square_separator(text)
    assert separator is not None
    rows = _rows(text, separator)
    layout = _layout(rows)
    assert layout is not None
    body = rows[1:] if layout.has_header else rows
    reader = NumberReader(separator)
    table = np.array([_entries(row, layout, reader) for row in body])
    reader.finish()
    if not layout.has_header and len(table) == 3 and _may_be_triples(table):
        raise at_line(
            rows[0].line,
            "These three rows could be a matrix, or three transitions. Put a header above them: a name "
            "for each state, or from,to,rate.",
        )
    header = rows[0].cells
    row_names = None
    column_names = None
    if layout.has_labels:
        column_names = respelled([clean_name(cell) for cell in header[1:]], quiet=True)
        row_names = respelled([clean_name(row.cells[0]) for row in body])
    elif layout.has_header:
        column_names = respelled([clean_name(cell) for cell in header])
    return _graph(aligned(table, row_names, column_names))


def _entries(row: Row, layout: Layout, reader: NumberReader) -> np.ndarray:
    """Return the numbers in a row of the matrix, which may include NaN."""
    cells = row.cells
    if layout.has_labels:
        if not cells[0].strip():
            raise at_line(row.line, "A row has no label. Name its state, or remove a row of units.")
        cells = [cell if cell.strip() else "0" for cell in cells[1:]]
    unknown = np.array([cell.strip().lower() == "nan" for cell in cells])
    known = Batch(np.full(len(cells), row.line), {"entry": np.where(unknown, "0", cells).tolist()})
    return np.where(unknown, np.nan, reader.read(known, "entry"))


def _may_be_triples(table: np.ndarray) -> bool:
    """Whether three columns could as well be the sources, destinations and rates of transitions."""
    if np.allclose(table.sum(axis=1), 1) and np.all(table >= 0):
        return False
    ends = table[:, :2]
    values = table[:, 2]
    return bool(np.all((ends % 1 == 0) & (ends >= 0)) and np.all(values > 0))


def opens_like_tra(clues: Clues) -> bool:
    """Whether the file opens as a `.tra` file does. So does a small matrix of whole numbers."""
    return bool(re.match(_TRA_OPENING, clues.opening))


def _is_small_matrix(clues: Clues) -> bool:
    return opens_like_tra(clues) and square_separator(clues.text) is not None


def _is_matrix(clues: Clues) -> bool:
    return known_columns(clues) < 2 and square_separator(clues.text) is not None


FORMAT = Format(
    name="a square matrix",
    title="square matrices",
    read=lambda source, options: read_square(source.text),
    signs={Sign.OPENING: _is_small_matrix, Sign.LAYOUT: _is_matrix},
    read_binary=read_arrays,
)
