"""Edge lists in CSV or TSV: a row for each transition, between named states."""

import dataclasses
import functools
import itertools

import numpy as np

from regenjax.io.readers.base import Clues, Format, Sign
from regenjax.io.readers.graph import Arcs, Graph, join
from regenjax.io.readers.names import Numbering, respelled
from regenjax.io.text.cells import NumberReader
from regenjax.io.text.lines import at_line, naming, shown
from regenjax.io.text.table import HEADER_LINES, Batch, Table, find_table

HEADINGS = {
    "from": ("from", "fromstate", "source", "sourcestate", "src"),
    "to": ("to", "tostate", "target", "targetstate", "destination", "dest", "dst"),
    "rate": ("rate", "rates", "transitionrate"),
    "probability": ("probability", "probabilities", "transitionprobability", "prob"),
    "value": ("value", "weight"),
}
_TIMES = {"rate": "continuous", "probability": "discrete"}
_EXAMPLE = "from,to,rate or from,to,probability"


def read_edge_list(text: str, time: str | None) -> Graph:
    """Return the chain, with its states numbered in the order in which they are first named.

    `time` is the user's option, which chooses if there are both rates and probabilities.
    """
    table = find_table(text, HEADINGS)
    if table is None:
        raise ValueError(
            f"There is no header in the first {HEADER_LINES} lines. Put {_EXAMPLE} above the "
            "rows, with commas, semicolons or tabs between the columns."
        )
    role = _value_role(table, time)
    table.require(("from", "to", role), _EXAMPLE)
    used = {name: table.columns[name] for name in ("from", "to", role)}
    table = dataclasses.replace(table, columns=used)
    numbering = Numbering()
    numbers = NumberReader(table.separator)
    parts = []
    lines = []
    for batch in table.batches():
        part = _moves(batch, role, numbering, numbers)
        if table.in_per_cent(role):  # A cell with its own % sign has been divided already.
            marked = [cell.rstrip().endswith(("%", "\uff05")) for cell in batch.cells[role]]
            part = part._replace(value=np.where(marked, part.value, part.value / 100))
        parts.append(part)
        lines.append(batch.lines)
    numbers.finish()
    moves = join(parts)
    start = numbering.names[0]
    if start.startswith("#") and start.lstrip("# ") in numbering:
        raise at_line(lines[0][0], "CSV has no comments. Remove the row, or the # before it.")
    numbering.check_slips(
        moves.source, moves.dest, lambda row: f"Line {np.concatenate(lines)[row]}"
    )
    return Graph(len(numbering.names), moves, _TIMES.get(role), names=respelled(numbering.names))


def _value_role(table: Table, time: str | None) -> str:
    """Return which column holds the values: `"rate"`, `"probability"` or `"value"`."""
    present = [role for role in _TIMES if role in table.columns]
    if not present:
        return "value" if "value" in table.columns else "rate"
    if len(present) == 1:
        return present[0]
    if time is None:
        raise at_line(
            table.line,
            'There are both rates and probabilities. Choose with time="continuous" '
            '(--time continuous) or time="discrete" (--time discrete).',
        )
    return "rate" if time == "continuous" else "probability"


def _moves(batch: Batch, role: str, numbering: Numbering, numbers: NumberReader) -> Arcs:
    """Return the moves in a batch of rows, and number the states that are new."""
    ends = zip(batch.cells["from"], batch.cells["to"], strict=True)
    names = itertools.chain.from_iterable(ends)
    try:
        states = np.fromiter(map(numbering.__getitem__, names), np.int32)
    except ValueError:
        for row, line in enumerate(batch.lines):  # Go through them again, to name the line.
            with naming(f"Line {line}"):
                numbering[batch.cells["from"][row]]
                numbering[batch.cells["to"][row]]
        raise
    source = states[::2]
    dest = states[1::2]
    values = numbers.read(batch, role)
    # A generator's diagonal is negative, and Chain checks it against the row.
    negative = (values < 0) & ((source != dest) | (role == "probability"))
    if negative.any():
        row = negative.argmax()
        cell = shown(batch.cells[role][row])
        raise at_line(batch.lines[row], f"The {role} is {cell}. It must not be negative.")
    return Arcs(source, dest, values)


@functools.lru_cache(maxsize=1)  # Several signs ask about the same file.
def _table_in(head: str) -> Table | None:
    return find_table(head, HEADINGS)


def known_columns(clues: Clues) -> int:
    """Return how many of an edge list's headings the best line near the top of the file has."""
    table = _table_in(clues.head)
    return len(table.columns) if table else 0


def _has_header(clues: Clues) -> bool:
    """Whether there is a full header, unlike a comment or a list in one of the languages."""
    table = _table_in(clues.head)
    if table is None or len(table.columns) < 3:
        return False
    return not table.header[0].lstrip().startswith(("#", "//", "["))


FORMAT = Format(
    name="an edge list",
    title="edge lists with the header from,to,rate",
    read=lambda source, options: read_edge_list(source.text, options.time),
    signs={
        Sign.HEADER: _has_header,
        Sign.LAYOUT: lambda clues: known_columns(clues) >= 3,
        Sign.PART_OF_HEADER: lambda clues: known_columns(clues) == 2,
    },
    suffixes=(".csv", ".tsv"),
)
