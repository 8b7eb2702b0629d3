"""Columns of numbers from a spreadsheet, whose decimal mark is settled for the file as a whole."""

import contextlib

import numpy as np

from regenjax.io.text.lines import at_line, shown
from regenjax.io.text.numerals import spreadsheet_number
from regenjax.io.text.table import Batch

_PLAIN = b"0123456789.,eE+- \0"


class NumberReader:
    """Reads cells, and refuses at the end any that could be read in two ways.

    `1,250` is taken as 1.25 if another cell shows that the comma is decimal, as `0,5` does; or,
    if no cell shows any mark, where semicolons separate the columns. Likewise `1.250` is 1.25
    if a cell shows the point, or if none shows a mark and the separator is not a semicolon.
    """

    def __init__(self, separator: str) -> None:
        self._usual = "," if separator == ";" else "."
        self._proven: set[str] = set()
        self._doubts: dict[str, tuple[int, str]] = {}

    def read(self, batch: Batch, role: str) -> np.ndarray:
        """Return the finite numbers in one column."""
        cells = batch.cells[role]
        values = self._at_once(cells)
        # What is left is a fault, or in an unusual form, or a zero that may be an underflow.
        known: dict[str, float] = {}
        for i in np.flatnonzero(~np.isfinite(values) | (values == 0)).tolist():
            if cells[i] not in known:
                known[cells[i]] = self._one(cells[i], int(batch.lines[i]), role)
            values[i] = known[cells[i]]
        return values

    def finish(self) -> None:
        """Refuse any cell that is still ambiguous. Call this after the last one."""
        for mark, (line, cell) in self._doubts.items():
            if mark not in (self._proven or {self._usual}):
                raise at_line(
                    line,
                    f"{shown(cell)} is ambiguous, as {mark!r} may be decimal or may set off "
                    f"thousands. Remove the {mark!r} if it is for thousands, or else add a 0 "
                    "after the last digit.",
                )

    def _at_once(self, cells: list[str]) -> np.ndarray:
        """Return the values of plain decimals whose mark is proven, or else NaN throughout."""
        joined = "\0".join(cells)
        marks = {mark for mark in ".," if mark in joined}
        plain = joined.isascii() and not joined.encode().translate(None, _PLAIN)
        if plain and marks <= self._proven:
            pointed = joined.replace(",", ".").split("\0") if "," in marks else cells
            with contextlib.suppress(ValueError):
                return np.fromiter(map(float, pointed), float, len(cells))
        return np.full(len(cells), np.nan)

    def _one(self, cell: str, line: int, role: str) -> float:
        if not cell.strip():
            raise at_line(line, f"The {role} is empty. Fill it in, or remove the row.")
        try:
            found = spreadsheet_number(cell)
        except ValueError as error:
            raise at_line(line, f"The {role} {error}") from None
        if not found.is_certain:
            self._doubts.setdefault(found.mark, (line, cell))
        elif found.mark:
            self._proven.add(found.mark)
        return found.value
