"""The packages that come with an extra."""

import importlib
from types import ModuleType
from typing import Any

Rows = list[dict[str, Any]]
"""A table, in which each row maps the columns' names to numbers or text."""


def optional(module: str, extra: str) -> ModuleType:
    """Import a module that comes with an extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which comes with the extra {extra!r}. Run: pip install "
            f'{package} (or in a clone of regenjax: pip install ".[{extra}]")'
        ) from error


def to_frame(table: Rows | dict[str, Any]) -> Any:
    """Return a pandas data frame, from rows or from columns. Its type is unknown without pandas."""
    return optional("pandas", "notebook").DataFrame(table)
