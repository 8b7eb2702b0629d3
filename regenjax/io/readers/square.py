"""Square matrices: as text from a spreadsheet or NumPy, and in NumPy's, SciPy's and MATLAB's files."""

import csv
import io
import itertools
import re
import zlib
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from regenjax.io.readers.graph import Graph
from regenjax.io.readers.names import clean_name, respelled
from regenjax.io.store.archive import array_in
from regenjax.io.text import limits
from regenjax.io.text.cells import NumberReader
from regenjax.io.text.lines import at_line
from regenjax.io.text.numerals import spreadsheet_number
from regenjax.io.text.table import Batch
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
Row = tuple[int, list[str]]


def _graph(matrix: Matrix) -> Graph:
    entries = matrix.entries.tocoo()
    limits.check_states(size := entries.shape[0], "The matrix has")
    time = "continuous" if (entries.diagonal() < -1e-15 * abs(entries).sum(axis=1)).any() else None
    return Graph(size, (*entries.coords, entries.data), time, names=matrix.names)


def _only(found: dict[str, Any]) -> str:
    if len(found) != 1:
        listed = f" ({', '.join(list(found)[:10])})" * bool(found)
        raise ValueError(
            f"The file holds {len(found)} square matrices{listed}. Save the chain's alone."
        )
    return next(iter(found))


def _is_square(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and shape[0] == shape[1] > 1


def _of_matlab(data: bytes) -> Graph:
    if data.startswith(b"MATLAB 7.3"):
        raise ValueError("MATLAB's format 7.3 is not read. Save the matrix with the option -v7.")
    try:
        kinds = scipy.io.whosmat(io.BytesIO(data))
    except (*_DAMAGE, scipy.io.matlab.MatReadError) as error:
        raise ValueError(f"The file is damaged ({error}). Save it again.") from None
    found = {
        x: (shape[0], kind)
        for x, shape, kind in kinds
        if _is_square(shape) and kind not in ("char", "cell", "struct")
    }
    size, kind = found[name := _only(found)]
    limits.check_states(size, "The matrix has")
    if kind != "sparse" and 8 * size**2 > limits.MAX_BYTES:
        raise ValueError(
            f"A dense matrix of {size:,} states is past the limit. Save it as a sparse one."
        )
    try:
        values = scipy.io.loadmat(io.BytesIO(data), variable_names=[name], **_AS_ARRAYS)[name]
    except (*_DAMAGE, scipy.io.matlab.MatReadError) as error:
        raise ValueError(f"The file is damaged ({error}). Save it again.") from None
    return _graph(read_matrix(values)._replace(names=list(map(str, range(1, size + 1)))))


def _of_scipy(arrays: dict[str, np.ndarray]) -> Any:
    """As `scipy.sparse.save_npz` writes it. Its indices are checked before anything follows them."""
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


def read_arrays(files: dict[str, bytes]) -> Graph | None:
    """The matrix in a `.npy`, `.npz` or `.mat` file; or None if it is none of those."""
    if (
        len(files) == 1
        and (data := next(iter(files.values()))).startswith(MAT)
        and data[126:128] in (b"IM", b"MI")
    ):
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
    if sparse is not None or len(arrays) == 1:
        return _graph(read_matrix(next(iter(arrays.values())) if sparse is None else sparse))
    return _graph(
        read_matrix(arrays[_only({x: y for x, y in arrays.items() if _is_square(y.shape)})])
    )


def _is_number(cell: str) -> bool:
    try:
        spreadsheet_number(cell)
    except ValueError:
        return cell.strip().lower() in ("", "nan")
    return True


def _rows(text: str, separator: str, most: int | None = None) -> list[Row]:
    """Those of the table, below any title or comment, without the columns that are empty throughout."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator == " ")
    try:
        rows = [
            (reader.line_num, x) for x in itertools.islice(reader, most) if any(map(str.strip, x))
        ]
    except csv.Error:
        return []
    rows = [(line, cells) for line, cells in rows if not _COMMENT.match(separator.join(cells))]
    rows = list(itertools.dropwhile(lambda row: sum(map(bool, map(str.strip, row[1]))) < 2, rows))
    used = sorted({place for _, cells in rows for place, cell in enumerate(cells) if cell.strip()})
    return _labels_first(
        [(line, [cells[x] if x < len(cells) else "" for x in used]) for line, cells in rows]
    )


def _shared(rows: list[Row], place: int) -> set[str]:
    """The names in this column that also head another, in any letter case."""
    header = [clean_name(x).casefold() for at, x in enumerate(rows[0][1]) if at != place]
    return {clean_name(cells[place]).casefold() for _, cells in rows[1:]} & set(header) - {""}


def _is_labelled(rows: list[Row], place: int) -> bool:
    """Whether this column plainly names the states, whatever the other cells hold."""
    return sum(not _is_number(name) for name in _shared(rows, place)) >= 2


def _labels_first(rows: list[Row]) -> list[Row]:
    """With a last column of labels moved to the front, and without columns of remarks."""
    if len(rows) < 3:
        return rows
    header = rows[0][1]
    last = len(rows[0][1]) - 1
    place = next((x for x in (0, last) if _is_labelled(rows, x)), None)
    if place is None:
        return rows
    names = _shared(rows, place)
    kept = [
        at
        for at, heading in enumerate(header)
        if at != place
        and (
            clean_name(heading).casefold() in names
            or any(cells[at].strip() and _is_number(cells[at]) for _, cells in rows[1:])
        )
    ]
    return [(line, [cells[at] for at in (place, *kept)]) for line, cells in rows]


def _layout(rows: list[Row]) -> tuple[bool, bool] | None:
    """Whether there is a header, and a column of labels; or None if this is no square matrix."""
    if len(rows) < 2 or (width := len(header := rows[0][1])) < 2:
        return None
    first = [clean_name(cells[0]) for _, cells in rows[1:]]
    if _is_labelled(rows, 0):
        return True, True
    if not all(_is_number(cell) for _, cells in rows[1:3] for cell in cells[1:]):
        return None
    if (not _is_number(header[0]) or not header[0].strip()) and _shared(rows, 0):
        return (True, True) if width > 2 and len(set(first)) == len(first) else None
    if not all(map(_is_number, first)):
        return None
    if len(rows) == width and all(cell.strip() and _is_number(cell) for cell in header):
        return False, False
    numbered = header in ([str(x + k) for x in range(width)] for k in (0, 1))
    return (
        (True, False)
        if len(rows) == width + 1 and (numbered or not any(map(_is_number, header)))
        else None
    )


def square_separator(text: str) -> str | None:
    """That of a text which holds a square matrix. A long file of few columns is dismissed early."""
    for separator in SEPARATORS:
        head = _rows(text[: 2**22], separator, 12)
        if (
            head
            and text.count("\n") < 3 * len(head[0][1]) + 100
            and _layout(_rows(text, separator))
        ):
            return separator
    return None


def read_square(text: str) -> Graph:
    """Labels name the states and align the two axes. An empty cell under a label is 0."""
    separator = square_separator(text)
    assert separator is not None
    rows = _rows(text, separator)
    headed, labelled = _layout(rows) or (False, False)
    reader = NumberReader(separator)
    values = []
    for line, cells in rows[headed:]:
        if labelled and not cells[0].strip():
            raise at_line(line, "A row has no label. Name its state, or remove a row of units.")
        cells = [cell if cell.strip() or not labelled else "0" for cell in cells[labelled:]]
        unknown = np.array([cell.strip().lower() == "nan" for cell in cells])
        known = Batch(np.full(len(cells), line), {"entry": np.where(unknown, "0", cells).tolist()})
        values.append(np.where(unknown, np.nan, reader.read(known, "entry")))
    reader.finish()
    table = np.array(values)
    if not headed and len(table) == 3 and _may_be_triples(table):
        raise at_line(
            rows[0][0],
            "These three rows could be a matrix, or three transitions. Put a header above them: a name "
            "for each state, or from,to,rate.",
        )
    columns = (
        respelled([clean_name(x) for x in rows[0][1][labelled:]], quiet=True) if headed else None
    )
    names = respelled([clean_name(cells[0]) for _, cells in rows[1:]]) if labelled else None
    return _graph(aligned(table, names, columns if labelled or not columns else respelled(columns)))


def _may_be_triples(table: np.ndarray) -> bool:
    stochastic = np.allclose(table.sum(axis=1), 1) and np.all(table >= 0)
    ends = table[:, :2]
    values = table[:, 2]
    return not stochastic and np.all((ends % 1 == 0) & (ends >= 0)) and np.all(values > 0)  # type: ignore[return-value]
