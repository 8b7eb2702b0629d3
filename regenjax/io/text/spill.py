"""An unquoted decimal comma, whose fraction spills into a column that is not read."""

import re

import numpy as np

from regenjax.io.text.lines import at_line, shown

_FRACTION = re.compile(r"\d++([eE][+-]?\d++)?%?")
_NUMBERS = ("rate", "probability", "value", "length", "weight", "log_weight")


class Spill:
    """Watches the column after the last one in use, such as `note` in `from,to,rate,note`.

    A whole number and then digits are suspect, unless some cell has a decimal point. They are
    refused if the digits start with 0 or have an exponent, or if other rows hold other things there.
    """

    def __init__(self, separator: str, header: list[str], columns: dict[str, int]) -> None:
        self._role = max(columns, key=columns.__getitem__)
        after = columns[self._role] + 1
        watching = separator == "," and self._role in _NUMBERS and after < len(header)
        self.columns = {"spill": after} if watching else {}
        self._suspect: tuple[int, str] | None = None
        self._odd = False
        self._cleared = not watching

    def note(self, lines: np.ndarray, cells: dict[str, list[str]]) -> None:
        """Note whether any of these rows is suspect, or clears the file by having a decimal mark."""
        if self._cleared:
            return
        for line, number, after in zip(lines, cells[self._role], cells["spill"], strict=True):
            if "." in number or "," in number:
                self._cleared = True
                return
            if not _FRACTION.fullmatch(after) or not number.strip().lstrip("-").isdigit():
                self._odd |= not after.strip().isdigit()
                continue
            self._suspect = self._suspect or (int(line), f"{number.strip()},{after}")
            self._odd |= not after.isdigit() or (after.startswith("0") and len(after) > 1)

    def finish(self) -> None:
        """Refuse a number that seems to have spilled. Call this after the last row."""
        if self._suspect and self._odd and not self._cleared:
            line, text = self._suspect
            raise at_line(
                line,
                f"{shown(text)} may be one {self._role} with a decimal comma, or two cells. Write "
                f"the {self._role} with a decimal point, even if it is whole.",
            )
