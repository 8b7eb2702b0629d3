"""Short summaries, as text for the terminal and as HTML for notebooks."""

import abc
import html
import math
from typing import Any


def number(value: Any, digits: int = 6) -> str:
    """A number to a few digits, or a dash for NaN."""
    return "-" if math.isnan(value) else f"{value:.{digits}g}"


def table(rows: list[list[str]]) -> str:
    """Columns padded to one width: the first to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )


class Summary(abc.ABC):
    """Gives an object a `repr` and a notebook display, with its warnings in view."""

    @abc.abstractmethod
    def _summary(self) -> tuple[str, list[list[str]], list[str]]:
        """A title, a table whose first row is its header, and the warnings."""

    def __repr__(self) -> str:
        title, rows, warnings = self._summary()
        return "\n".join([title, table(rows), *(f"Warning: {warning}" for warning in warnings)])

    def _repr_html_(self) -> str:
        title, rows, warnings = self._summary()
        lines = (
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for tag, row in zip(["th"] + ["td"] * (len(rows) - 1), rows, strict=True)
        )
        # The class keeps MathJax from reading a user's dollar signs.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{html.escape(title)}</p>'
            f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"
            + "".join(f"<p><strong>Warning:</strong> {html.escape(w)}</p>" for w in warnings)
            + "</div>"
        )
