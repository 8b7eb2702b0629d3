"""CSV and TSV as spreadsheets save them: finding the header, and reading columns in batches."""

import csv
import dataclasses
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from regenjax.io.text.lines import Cursor, at_line, line_of, shown
from regenjax.io.text.spill import Spill

SEPARATORS = ",;\t|"
HEADER_LINES = 100
"""How many lines down the header may be, below titles and notes. It is a round number."""
_HEADER_CHARACTERS = 2**17
"""How many characters are searched for the header. It is a round number."""
_TAIL_CHARACTERS = 2**12
"""How many characters at the end are searched for a row of totals. It is a round number."""
_BATCH_ROWS = 8192
"""The rows in a batch that the `csv` module parses. It is a round number."""
_PER_CENT = re.compile(r"[%\uff05]|\bper ?cent|\bpct\b", re.IGNORECASE)
_TOTALS = ("total", "totals", "grandtotal", "sum", "mean", "average")

Headings = Mapping[str, Sequence[str]]
"""For each role that a column can have, the headings that give it that role, best first."""


def heading(cell: str) -> str:
    """Return a heading without its case, punctuation or unit.

    >>> heading("# From State"), heading("Rate (1/h)"), heading("log(weight)")
    ('fromstate', 'rate', 'logweight')
    """
    text = unicodedata.normalize("NFKC", cell[:200]).casefold()
    if not re.search(r"\b(log|ln)", text):  # With a logarithm, brackets hold more than a unit.
        text = re.sub(r"\(.*?\)|\[.*?\]", "", text)
    return re.sub(r"[\W_]", "", text)


@dataclasses.dataclass(frozen=True)
class Batch:
    """Some rows that are not empty: their line numbers, and the cells of each role."""

    lines: np.ndarray
    cells: dict[str, list[str]]


@dataclasses.dataclass(frozen=True)
class Table:
    """A table whose header has been found. `columns` gives the position of each role it has."""

    body: Cursor
    line: int
    separator: str
    header: list[str]
    columns: dict[str, int]

    def require(self, roles: Iterable[str], example: str) -> None:
        """Refuse a header that lacks one of `roles`, or has a heading in use twice."""
        headings = [heading(cell) for cell in self.header]
        for column in self.columns.values():
            if headings.count(headings[column]) > 1:
                twice = shown(self.header[column])
                raise at_line(self.line, f"Two columns are headed {twice}. Rename one.")
        for role in roles:
            if role not in self.columns:
                found = shown(self.separator.join(self.header))
                raise at_line(
                    self.line, f"The header {found} has no {role!r} column. Write it as {example}."
                )

    def in_per_cent(self, role: str) -> bool:
        """Whether a column's heading gives its unit as per cent."""
        return bool(_PER_CENT.search(self.header[self.columns[role]][:200]))

    def batches(self) -> Iterator[Batch]:
        """Yield the rows below the header, of which there must be some."""
        self._refuse_totals()
        empty = True
        spill = Spill(self.separator, self.header, self.columns)
        widened = dataclasses.replace(self, columns=self.columns | spill.columns)
        for batch in widened._batches():
            empty = False
            spill.note(batch.lines, batch.cells)
            yield batch
        spill.finish()
        if empty:
            raise at_line(self.line, "There are no rows below the header. Save the file again.")

    def _refuse_totals(self) -> None:
        """A last row of sums can pass for data, if its label is in a column that is not read."""
        text = self.body.text
        tail = max(self.body.position, len(text) - _TAIL_CHARACTERS)
        kept = text[tail:].rstrip(self.separator + " \n")
        last = kept.rpartition("\n")[2].split(self.separator)
        if 0 not in self.columns.values() and heading(last[0]) in _TOTALS:
            raise at_line(line_of(text, tail + len(kept)), "This is a row of totals. Remove it.")

    def _batches(self) -> Iterator[Batch]:
        blocks = self.body.blocks()
        for line, block in blocks:
            if '"' in block:  # A quoted cell may run on into the next block.
                later = (text for _, text in blocks)
                yield from self._parsed(line, itertools.chain([block], later))
                return
            batch = self._split(line, block)
            if batch is not None:
                yield batch
            else:
                yield from self._parsed(line, [block])

    def _split(self, line: int, block: str) -> Batch | None:
        """Split a block without quotes the quick way. Return None unless every row is full."""
        block = block.removesuffix("\n") + "\n"
        mark = self.separator
        stride = len(self.header) + 1
        rows = block.count("\n")
        cells = block.replace("\n", f"{mark}\n{mark}").split(mark)[:-1]
        if len(cells) != rows * stride or cells[stride - 1 :: stride].count("\n") != rows:
            return None
        picked = {role: cells[column::stride] for role, column in self.columns.items()}
        if not all(map(str.strip, next(iter(picked.values())))):
            return None
        return Batch(np.arange(line, line + rows), picked)

    def _parsed(self, first_line: int, blocks: Iterable[str]) -> Iterator[Batch]:
        rows = self._rows(first_line, itertools.chain.from_iterable(map(io.StringIO, blocks)))
        while some := list(itertools.islice(rows, _BATCH_ROWS)):
            cells = {role: [row[at] for _, row in some] for role, at in self.columns.items()}
            yield Batch(np.array([line for line, _ in some]), cells)

    def _rows(self, first_line: int, lines: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
        width = len(self.header)
        line = first_line
        ended = []

        def noting_end() -> Iterator[str]:
            yield from lines
            ended.append(True)

        reader = csv.reader(noting_end(), delimiter=self.separator, skipinitialspace=True)
        try:
            for row in reader:
                if ended:  # Only an open quote makes the reader look past the last line.
                    raise csv.Error("a quote is never closed")
                if len(row) > width and "".join(row[width:]).strip():
                    raise at_line(line, self._too_wide(row))
                if "".join(row).strip():
                    yield line, row + [""] * (width - len(row))
                line = first_line + reader.line_num
        except csv.Error as error:
            raise at_line(line, f"The row cannot be read: {error}. Check its quotes.") from None

    def _too_wide(self, row: list[str]) -> str:
        commas = "Use decimal points, put quotes" if self.separator == "," else "Put quotes"
        return (
            f"The row {shown(self.separator.join(row))} has more cells than the header's "
            f"{len(self.header)}. {commas} around a cell with {self.separator!r} in it, or give "
            "the extra column a heading."
        )


def find_table(text: str, headings: Headings) -> Table | None:
    """Return the table under the first line that has the most of the known headings, if any has one.

    The separator is whichever splits that line into them, so the data never decide it.
    """
    best = None
    lines = io.StringIO(text[:_HEADER_CHARACTERS]).readlines()
    for first, separator in itertools.product(range(len(lines[:HEADER_LINES])), SEPARATORS):
        # A quoted heading may be wrapped over a few lines.
        reader = csv.reader(lines[first : first + 5], delimiter=separator, skipinitialspace=True)
        header = next(reader)
        columns = _columns(header, headings)
        if len(columns) > (len(best.columns) if best else 0):
            while not header[-1].strip():
                header.pop()
            body = Cursor(text, sum(map(len, lines[: first + reader.line_num])))
            best = Table(body, first + 1, separator, header, columns)
    return best


def _columns(header: list[str], headings: Headings) -> dict[str, int]:
    found = [heading(cell) if cell else "" for cell in header]
    columns: dict[str, int] = {}
    for role, spellings in headings.items():
        for spelling in spellings:
            if spelling in found:
                columns.setdefault(role, found.index(spelling))
    return columns
