"""A chain's matrix, from the forms in which people hold one."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from regenjax.basics.caller import warn
from regenjax.models.naming import text_of

if TYPE_CHECKING:
    from networkx import Graph
    from pandas import DataFrame

EDGE_KEYS = ("rate", "probability", "prob", "p", "weight")
"""A graph's edges are read by the first of these that they all have."""


class _Edge(NamedTuple):
    source: Hashable
    dest: Hashable
    value: object


class Matrix(NamedTuple):
    """A chain's square matrix, with the names of its states if it has any."""

    entries: sp.csr_array
    """A copy of the user's numbers, which may be changed."""
    names: list[str] | None = None
    ordered: bool = True
    """False if the states have no positions that the user knows of."""


def _square(values: Any) -> sp.csr_array:
    try:
        values = values if sp.issparse(values) else np.asarray(values)
        if values.dtype.kind == "c":
            raise TypeError("it is complex")
        entries = sp.csr_array(values.astype(np.float64), copy=True)
    except (TypeError, ValueError) as error:
        raise ValueError(f"matrix must be a square table of real numbers: {error}.") from None
    if entries.ndim != 2 or entries.shape[0] != entries.shape[1]:
        raise ValueError(f"matrix must be square, but has shape {entries.shape}.")
    entries.sum_duplicates()
    return entries


def _spelled_as(rows: Sequence[str], columns: Sequence[str]) -> list[str]:
    """Return the columns' labels, with any that differs from a spare row's only in case or spaces
    respelled.
    """
    paired = set(rows) & set(columns)
    spare = {x.strip().casefold(): x for x in rows if x not in paired}
    return [x if x in paired else spare.pop(x.strip().casefold(), x) for x in columns]


def aligned(values: ArrayLike, rows: Sequence[str] | None, columns: Sequence[str] | None) -> Matrix:
    """Return the matrix of a table whose labels name the states: those of the rows first, and then any
    others.
    """
    for labels in (rows or (), columns or ()):
        if len(set(labels)) < len(labels):
            twice = next(x for x in labels if list(labels).count(x) > 1)
            raise ValueError(f"The label {twice!r} is on two rows, or two columns. Rename one.")
    if rows is None or columns is None:
        return Matrix(_square(values), list(rows or columns or ()) or None)
    columns = _spelled_as(rows, columns)
    if set(rows).isdisjoint(columns):
        entries = _square(values)
        if not all(x.isdecimal() for x in columns):
            warn(
                "No column has the label of a row, so the columns are taken in the rows' order: "
                f"{columns[0]!r} is {rows[0]!r}. To match them by name, give both the same labels."
            )
        return Matrix(entries, list(rows))
    number = {name: place for place, name in enumerate(dict.fromkeys([*rows, *columns]))}
    try:
        table = sp.coo_array(np.asarray(values, np.float64))
    except (TypeError, ValueError) as error:
        raise ValueError(f"matrix must be a table of real numbers: {error}.") from None
    source = np.array([number[x] for x in rows])[table.row]
    dest = np.array([number[x] for x in columns])[table.col]
    entries = sp.csr_array((table.data, (source, dest)), shape=(len(number), len(number)))
    return Matrix(entries, list(number))


def _of_frame(frame: "DataFrame") -> Matrix:
    """Return the matrix of a data frame, which is a table of entries or a list of transitions."""
    rows = [text_of(x) for x in frame.index]
    columns = [text_of(x) for x in frame.columns]
    if len(columns) == 3 and [x.lower() for x in columns[:2]] == ["from", "to"]:
        edges = [_Edge(*row) for row in frame.itertuples(index=False)]
        return _of_edges([state for edge in edges for state in (edge.source, edge.dest)], edges)
    for name, (_, column) in zip(columns, frame.items(), strict=True):
        if len(column) and all(isinstance(x, str) and x[:1].isalpha() for x in column):
            raise ValueError(
                f"The column {name!r} holds text. If it names the rows, make it the index, as "
                "read_csv(..., index_col=0) does. A list of transitions needs just the columns from, "
                "to, and rate or probability."
            )
    rows_are_positions = rows == [str(position) for position in range(len(rows))]
    if rows_are_positions and columns == rows:
        return Matrix(_square(frame.to_numpy()))
    unlabelled = rows_are_positions and set(rows).isdisjoint(columns)
    return aligned(frame.to_numpy(), None if unlabelled else rows, columns)


def _of_edges(states: Sequence[Hashable], edges: list[_Edge]) -> Matrix:
    """Return the matrix over `states`, and after them any others that the edges lead to."""
    every = dict.fromkeys([*states, *(edge.dest for edge in edges)])
    number = {state: place for place, state in enumerate(every)}
    source = [number[edge.source] for edge in edges]
    dest = [number[edge.dest] for edge in edges]
    try:
        values = np.array([edge.value for edge in edges], np.float64)
        entries = sp.csr_array((values, (source, dest)), shape=(len(number), len(number)))
    except (TypeError, ValueError) as error:
        raise ValueError(f"Each transition must have one real number: {error}.") from None
    return Matrix(entries, [text_of(state) for state in number], ordered=False)


def _of_graph(graph: "Graph") -> Matrix:
    edges = list(graph.to_directed(as_view=True).edges(data=True))
    key = next((x for x in EDGE_KEYS if all(x in data for *_, data in edges)), None)
    if key is None:
        raise ValueError(
            f"Every edge of the graph needs the same one of the attributes {', '.join(EDGE_KEYS)}."
        )
    return _of_edges(list(graph.nodes), [_Edge(a, b, data[key]) for a, b, data in edges])


def read_matrix(matrix: object) -> Matrix:
    """Return the matrix in an array, a sparse matrix, a data frame, a dict of dicts, or a NetworkX
    graph.
    """
    if hasattr(matrix, "columns") and hasattr(matrix, "index"):
        return _of_frame(matrix)
    if hasattr(matrix, "to_directed"):
        return _of_graph(matrix)
    if isinstance(matrix, Mapping) and not sp.issparse(matrix):
        if not all(isinstance(row, Mapping) for row in matrix.values()):
            raise ValueError(
                'A dict must hold a dict for each state, as in {"up": {"down": 0.01}}.'
            )
        edges = [
            _Edge(source, dest, value)
            for source, row in matrix.items()
            for dest, value in row.items()
        ]
        return _of_edges(list(matrix), edges)
    return Matrix(_square(matrix))


def tidy(entries: sp.csr_array, unused: np.ndarray, names: Sequence[str] | None) -> None:
    """Empty the `unused` rows that hold NaN, and zero what is negative by rounding alone, in place.

    Any other entry that is not finite raises a `ValueError`.
    """
    rows = np.repeat(np.arange(entries.shape[0]), np.diff(entries.indptr))
    blank = np.zeros(entries.shape[0], bool)
    blank[rows[np.isnan(entries.data)]] = True
    entries.data[(blank & unused)[rows]] = 0.0
    wrong = ~np.isfinite(entries.data)
    if wrong.any():
        at = int(wrong.argmax())
        ends = ", ".join(
            repr(names[x]) if names else str(x) for x in (rows[at], entries.indices[at])
        )
        remedy = (
            " For no transition write 0, as fillna(0) does." if np.isnan(entries.data[at]) else ""
        )
        raise ValueError(
            f"Entry ({ends}) is {entries.data[at]}. Every entry must be finite.{remedy}"
        )
    sums = np.bincount(rows, entries.data.clip(0), entries.shape[0])
    entries.data[(entries.data < 0) & (entries.data > -1e-15 * sums[rows])] = 0.0
