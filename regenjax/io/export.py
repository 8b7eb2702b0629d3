"""Rows of results, as CSV or as a data frame."""

import csv
import importlib
import io
import math
from types import ModuleType
from typing import Any

from regenjax.io.archive import PathLike, write_atomically

Rows = list[dict[str, Any]]
CSV_VERSION = 1


def optional(module: str, extra: str) -> ModuleType:
    """Import a module that comes with an extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which comes with the extra {extra!r}. In a "
            f'clone of regenjax, run: pip install ".[{extra}]"'
        ) from error


def to_frame(rows: Rows) -> Any:
    """A pandas data frame."""
    return optional("pandas", "notebook").DataFrame(rows)


def _cell(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        return ""
    # A spreadsheet would run a name that starts like a formula.
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value


def write_csv(path: PathLike, rows: Rows) -> None:
    """UTF-8, with a header row, and a last column that gives the layout's version."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*rows[0], "version"])
    writer.writerows([*map(_cell, row.values()), CSV_VERSION] for row in rows)
    write_atomically(path, text.getvalue().encode())
