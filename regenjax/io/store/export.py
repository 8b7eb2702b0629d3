"""Rows of results, as CSV."""

import csv
import io
import math

from regenjax.basics.extras import Rows
from regenjax.io.store.archive import PathLike, write_atomically

CSV_VERSION = 1
"""The version of the tables' layout, which each row states."""


def _cell(value: object) -> object:
    """Return a value as it is written, with NaN as an empty cell."""
    if isinstance(value, float) and math.isnan(value):
        return ""
    # A spreadsheet would run a name that starts like a formula.
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value


def write_csv(path: PathLike, rows: Rows) -> None:
    """Write the rows in UTF-8, with a header row, and a last column that gives the layout's version."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*rows[0], "version"])
    writer.writerows([*map(_cell, row.values()), CSV_VERSION] for row in rows)
    write_atomically(path, text.getvalue().encode())
