"""Edge lists in CSV or TSV: a row for each transition, between named states."""

import dataclasses
import itertools

import numpy as np

from regenjax.io.readers.graph import Graph, Moves, join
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
    """States are numbered as they are first named. `time` picks between two columns of values."""
    table = find_table(text, HEADINGS)
    if table is None:
        raise ValueError(
            f"There is no header in the first {HEADER_LINES} lines. Put {_EXAMPLE} above the "
            "rows, with commas, semicolons or tabs between the columns."
        )
    role = _value_role(table, time)
    table.require(("from", "to", role), _EXAMPLE)
    table = dataclasses.replace(table, columns={r: table.columns[r] for r in ("from", "to", role)})
    numbering = Numbering()
    numbers = NumberReader(table.separator)
    parts = []
    lines = []
    for batch in table.batches():
        source, dest, values = _moves(batch, role, numbering, numbers)
        if table.in_per_cent(role):
            marked = [cell.rstrip().endswith(("%", "\uff05")) for cell in batch.cells[role]]
            values = np.where(marked, values, values / 100)
        parts.append((source, dest, values))
        lines.append(batch.lines)
    numbers.finish()
    moves = join(parts)
    start = numbering.names[0]
    if start.startswith("#") and start.lstrip("# ") in numbering:
        raise at_line(lines[0][0], "CSV has no comments. Remove the row, or the # before it.")
    numbering.check_slips(moves[0], moves[1], lambda row: f"Line {np.concatenate(lines)[row]}")
    return Graph(len(numbering.names), moves, _TIMES.get(role), names=respelled(numbering.names))


def _value_role(table: Table, time: str | None) -> str:
    present = [role for role in _TIMES if role in table.columns]
    if len(present) < 2:
        return present[0] if present else "value" if "value" in table.columns else "rate"
    if time is None:
        raise at_line(
            table.line,
            'There are both rates and probabilities. Choose with time="continuous" '
            '(--time continuous) or time="discrete" (--time discrete).',
        )
    return "rate" if time == "continuous" else "probability"


def _moves(batch: Batch, role: str, numbering: Numbering, numbers: NumberReader) -> Moves:
    pairs = batch.cells["from"], batch.cells["to"]
    names = itertools.chain.from_iterable(zip(*pairs, strict=True))
    try:
        states = np.fromiter(map(numbering.__getitem__, names), np.int32)
    except ValueError:
        for line, *ends in zip(batch.lines, *pairs, strict=True):
            with naming(f"Line {line}"):
                states = np.array([numbering[name] for name in ends])
        raise
    source = states[::2]
    dest = states[1::2]
    values = numbers.read(batch, role)
    # A generator's diagonal is negative, and Chain checks it against the row.
    if (negative := (values < 0) & ((source != dest) | (role == "probability"))).any():
        row = negative.argmax()
        cell = shown(batch.cells[role][row])
        raise at_line(batch.lines[row], f"The {role} is {cell}. It must not be negative.")
    return source, dest, values
