"""Short summaries, as text for the terminal and as HTML for notebooks."""

import html
import math
from collections.abc import Sequence
from typing import SupportsFloat

import numpy as np

from regenjax.basics.pytree import Node, is_concrete


def number(value: SupportsFloat, digits: int = 6, *, zeros: bool = False) -> str:
    """Return a number to a few digits, with an exponent from a million on; or a dash for NaN.

    Trailing zeros are dropped, unless `zeros` is set.
    """
    x = float(value)
    if math.isnan(x):
        return "-"
    if abs(x) < 1e6 or math.isinf(x):
        text = f"{x:#.{digits}g}" if zeros else f"{x:.{digits}g}"
        return text.rstrip(".")
    mantissa, _, exponent = f"{x:.{digits - 1}e}".partition("e")
    if not zeros and digits > 1:
        mantissa = mantissa.rstrip("0").rstrip(".")
    return f"{mantissa}e{exponent}"


def _digits_warranted(value: float, stderr: float) -> int:
    """Return enough digits, from 3 to 10, to show about two that the error makes uncertain."""
    if not value or not math.isfinite(value) or not 0 < stderr < math.inf:
        return 3
    digits = 2 + math.log10(abs(value) / stderr)
    return int(min(max(digits + 0.5, 3), 10))


def interval_cells(value: float, stderr: float, low: float, high: float) -> list[str]:
    """Return these four numbers as text, to as many digits as the error warrants."""
    digits = _digits_warranted(value, stderr)
    return [
        number(value, digits, zeros=True),
        number(stderr, 2),
        number(low, digits, zeros=True),
        number(high, digits, zeros=True),
    ]


def table(rows: list[list[str]]) -> str:
    """Return the rows as lines, with the first column flush left and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for first, *others in rows:
        cells = [first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)


def numbers_repr(node: Node, *properties: str) -> str:
    """Return the `repr` of a record of numbers, one to a line, with some of its properties."""
    values = {name: getattr(node, name) for name in (*vars(node), *properties)}
    if not is_concrete(node) or any(np.ndim(value) for value in values.values()):
        return Node.__repr__(node)
    rows = [[f"  {name}", number(value, 4)] for name, value in values.items()]
    return f"{type(node).__name__}\n{table(rows)}"


def _html_row(cells: list[str], tag: str) -> str:
    inner = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
    return f"<tr>{inner}</tr>"


class Summary:
    """Gives an object a `repr` and a notebook display, with its warnings in view."""

    def _summary(self) -> tuple[str, list[list[str]], Sequence[str]]:
        """Return a title, a table whose first row is its header, and the warnings."""
        raise NotImplementedError

    def __repr__(self) -> str:
        title, rows, warnings = self._summary()
        return "\n".join([title, table(rows), *(f"Warning: {warning}" for warning in warnings)])

    def _repr_html_(self) -> str:
        title, (header, *rows), warnings = self._summary()
        body = "".join(_html_row(row, "td") for row in rows)
        notes = "".join(f"<p><strong>Warning:</strong> {html.escape(x)}</p>" for x in warnings)
        # The class keeps MathJax from reading a user's dollar signs.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{html.escape(title)}</p>'
            f"<table>{_html_row(header, 'th')}{body}</table>{notes}</div>"
        )


def as_text(thing: Summary) -> str:
    """Return its title and its table, without the warnings."""
    title, rows, _ = thing._summary()
    return f"{title}\n\n{table(rows)}"


def described(thing: object) -> str:
    """Return a model or a sampler in words. One that a file could not hold is words already."""
    return thing if isinstance(thing, str) else repr(thing)
