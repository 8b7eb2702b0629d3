"""One number from its text, as tools write it and as spreadsheets do."""

import math
import re
from fractions import Fraction
from typing import NamedTuple

from regenjax.io.text.lines import shown

_DECIMAL = re.compile(r"[+-]?(\d++\.?\d*+|\.\d++)(?:e[+-]?\d++)?", re.ASCII | re.IGNORECASE)
_FRACTION = re.compile(r"[+-]?\d{1,4000}/0*+[1-9]\d{0,4000}", re.ASCII)
_GROUPED = re.compile(
    r"(?P<whole>[+-]?[1-9]\d{0,2}(?P<group>[., '])\d{3}(?:(?P=group)\d{3})*+)"
    r"(?:(?!(?P=group))(?P<mark>[.,])(?P<rest>\d*+))?",
    re.ASCII,
)
_PLAIN_FORMS = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u2212\u2019\u00a0\u202f\u2009", "-'   "
)
"""Full-width forms, the minus sign, and marks between thousands. NFKC would make 10² into 102."""

_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""A number such as 1,250, whose mark may be decimal or may set off the thousands."""


class CellNumber(NamedTuple):
    """A number from a spreadsheet's cell, and what the cell shows of the file's decimal mark."""

    value: float
    mark: str
    """The mark that was taken as decimal, or "" if there is none."""
    is_certain: bool
    """Whether the cell alone proves that this mark is decimal."""


def number(text: str) -> float:
    """Return a finite decimal or a fraction. `float` alone would take `1_0`, `nan` and `1e-999`."""
    decimal = _DECIMAL.fullmatch(text)
    if decimal:
        value = float(text)
        is_zero = not decimal[1].strip("0.")
    elif _FRACTION.fullmatch(text):
        exact = Fraction(text)
        value = float(exact) if abs(exact) < 1e308 else math.inf
        is_zero = not exact
    else:
        remedy = "Use a decimal point" if "," in text else "Write it like 0.25, 2.5e-1 or 1/4"
        raise ValueError(f"{shown(text)} is not a number. {remedy}.")
    if math.isinf(value) or (value == 0 and not is_zero):
        raise ValueError(f"{shown(text)} is beyond the range of 64-bit floats. Rescale it.")
    return value


def spreadsheet_number(cell: str) -> CellNumber:
    """Read a number that may have a decimal comma, marks between thousands, or a percent sign.

    >>> spreadsheet_number("1.250,5")
    CellNumber(value=1250.5, mark=',', is_certain=True)
    >>> spreadsheet_number("1,250")
    CellNumber(value=1.25, mark=',', is_certain=False)
    """
    text = cell.translate(_PLAIN_FORMS).strip()
    scale = 100 if text.endswith("%") else 1
    text = text.removesuffix("%").rstrip()
    certain = not _AMBIGUOUS.fullmatch(text)
    grouped = _GROUPED.fullmatch(text)
    if certain and grouped:
        mark = grouped["mark"] or ""
        whole = grouped["whole"].replace(grouped["group"], "")
        text = f"{whole}.{grouped['rest'] or ''}"
    else:
        mark = next((mark for mark in ",." if mark in text), "")
        pointed = text.replace(",", ".")
        if _DECIMAL.fullmatch(pointed):
            text = pointed
    return CellNumber(number(text) / scale, mark, certain)
