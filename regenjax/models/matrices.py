"""A chain's matrix, from the forms in which people hold one."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from regenjax.basics.caller import warn
from regenjax.models.naming import text_of

EDGE_KEYS = ("rate", "probability", "prob", "p", "weight")
"""A graph's edges are read by the first of these that they all have."""


class Matrix(NamedTuple):
    entries: Any
    """A private CSR copy."""
    names: list[str] | None = None
    ordered: bool = True
    """False if the states have no positions that the user knows of."""


def _square(values: Any) -> Any:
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
    """A column that no row names is the row that no column names, if only case and spaces differ."""
    paired = set(rows) & set(columns)
    spare = {x.strip().casefold(): x for x in rows if x not in paired}
    return [x if x in paired else spare.pop(x.strip().casefold(), x) for x in columns]


def aligned(values: Any, rows: Sequence[str] | None, columns: Sequence[str] | None) -> Matrix:
    """A table whose labels name the states. Those of the rows come first, and then any others."""
    for labels in (rows or (), columns or ()):
        if len(set(labels)) < len(labels):
            twice = next(x for x in labels if list(labels).count(x) > 1)
            raise ValueError(f"The label {twice!r} is on two rows, or two columns. Rename one.")
    if rows is None or columns is None:
        return Matrix(_square(values), list(rows or columns or ()) or None)
    if set(rows).isdisjoint(columns := _spelled_as(rows, columns)):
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
    ends = (
        np.array([number[x] for x in labels])[at]
        for labels, at in zip((rows, columns), table.coords, strict=True)
    )
    return Matrix(sp.csr_array((table.data, tuple(ends)), shape=(len(number),) * 2), list(number))


def _of_frame(frame: Any) -> Matrix:
    rows, columns = ([text_of(x) for x in labels] for labels in (frame.index, frame.columns))
    if len(columns) == 3 and [x.lower() for x in columns[:2]] == ["from", "to"]:
        triples = list(frame.itertuples(index=False))
        return _of_triples([state for triple in triples for state in triple[:2]], triples)
    for name, (_, column) in zip(columns, frame.items(), strict=True):
        if len(column) and all(isinstance(x, str) and x[:1].isalpha() for x in column):
            raise ValueError(
                f"The column {name!r} holds text. If it names the rows, make it the index, as "
                "read_csv(..., index_col=0) does. A list of transitions needs just the columns from, "
                "to, and rate or probability."
            )
    plain = [labels == list(map(str, range(len(labels)))) for labels in (rows, columns)]
    if all(plain) and len(rows) == len(columns):
        return Matrix(_square(frame.to_numpy()))
    unlabelled = plain[0] and set(rows).isdisjoint(columns)
    return aligned(frame.to_numpy(), None if unlabelled else rows, columns)


def _of_triples(states: Sequence[Any], triples: list[tuple[Any, Any, Any]]) -> Matrix:
    every = dict.fromkeys([*states, *(dest for _, dest, _ in triples)])
    number = {state: place for place, state in enumerate(every)}
    source, dest = ([number[triple[side]] for triple in triples] for side in (0, 1))
    try:
        values = np.array([value for *_, value in triples], np.float64)
        entries = sp.csr_array((values, (source, dest)), shape=(len(number),) * 2)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Each transition must have one real number: {error}.") from None
    return Matrix(entries, [text_of(state) for state in number], ordered=False)


def _of_graph(graph: Any) -> Matrix:
    edges = list(graph.to_directed(as_view=True).edges(data=True))
    key = next((x for x in EDGE_KEYS if all(x in data for *_, data in edges)), None)
    if key is None:
        raise ValueError(
            f"Every edge of the graph needs the same one of the attributes {', '.join(EDGE_KEYS)}."
        )
    return _of_triples(list(graph.nodes), [(a, b, data[key]) for a, b, data in edges])


def read_matrix(matrix: Any) -> Matrix:
    """From an array, a sparse matrix, a data frame, a dict of dicts, or a NetworkX graph."""
    if hasattr(matrix, "columns") and hasattr(matrix, "index"):
        return _of_frame(matrix)
    if hasattr(matrix, "to_directed"):
        return _of_graph(matrix)
    if isinstance(matrix, Mapping) and not sp.issparse(matrix):
        if not all(isinstance(row, Mapping) for row in matrix.values()):
            raise ValueError(
                'A dict must hold a dict for each state, as in {"up": {"down": 0.01}}.'
            )
        return _of_triples(
            list(matrix), [(a, *pair) for a, row in matrix.items() for pair in row.items()]
        )
    return Matrix(_square(matrix))


def tidy(entries: Any, unused: np.ndarray, names: Any) -> None:
    """Empty the `unused` rows that hold NaN, and drop what is negative by rounding alone."""
    rows = np.repeat(np.arange(entries.shape[0]), np.diff(entries.indptr))
    blank = np.zeros(entries.shape[0], bool)
    blank[rows[np.isnan(entries.data)]] = True
    entries.data[(blank & unused)[rows]] = 0.0
    if (wrong := ~np.isfinite(entries.data)).any():
        at = int(wrong.argmax())
        ends = ", ".join(
            repr(names[x]) if names else str(x) for x in (rows[at], entries.indices[at])
        )
        remedy = " For no transition write 0, as fillna(0) does." * bool(np.isnan(entries.data[at]))
        raise ValueError(
            f"Entry ({ends}) is {entries.data[at]}. Every entry must be finite.{remedy}"
        )
    sums = np.bincount(rows, entries.data.clip(0), entries.shape[0])
    entries.data[(entries.data < 0) & (entries.data > -1e-15 * sums[rows])] = 0.0
