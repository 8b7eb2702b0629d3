"""Splitting blocks of text into words and numbers with NumPy, while keeping their line numbers."""

import contextlib
import re
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from regenjax.io.text import limits, numerals
from regenjax.io.text.lines import Cursor, at_line, shown

_WIDTH = 40
"""The most bytes in a number that is read with its block. Longer ones are read one at a time."""
_DIGITS = 18
"""The most digits in a whole number: as many as always fit in 64 bits."""


def tokenize(cursor: Cursor, comment: str = "", *, colons: bool = False) -> Iterator["Tokens"]:
    """Yield the rest of a text, block by block. With `colons`, each colon is a token of its own."""
    for line, block in cursor.blocks():
        if comment and comment in block:
            block = re.sub(re.escape(comment) + ".*", "", block)
        yield Tokens(block, line, colons)


class Tokens:
    """The tokens of a block, which methods pick out by arrays of their positions, `at`.

    Attributes:
        heads: the position of the first token of each line that has any.
        counts: how many tokens each of those lines has.
        initials: the first byte of each token.
    """

    def __init__(self, block: str, first_line: int, colons: bool) -> None:
        if not block.isascii():
            block = re.sub(r"[^\S\n]", " ", block)
        self._first_line = first_line
        self._bytes = b"\n" + block.encode("utf-8", "surrogateescape") + b"\n" + b" " * _WIDTH
        data = np.frombuffer(self._bytes, np.uint8)
        self._data = data
        inside = data > ord(" ")
        joined = inside[:-1] & inside[1:]
        if colons:
            joined &= (data[:-1] != ord(":")) & (data[1:] != ord(":"))
        self._starts = np.flatnonzero(inside[1:] & ~joined) + 1
        self._stops = np.flatnonzero(inside[:-1] & ~joined) + 1
        bounds = np.searchsorted(self._starts, np.flatnonzero(data == ord("\n")))
        counts = np.diff(bounds)
        self.heads = bounds[:-1][counts > 0]
        self.counts = counts[counts > 0]
        self.initials = data[self._starts]

    def __len__(self) -> int:
        return len(self._starts)

    def owners(self) -> np.ndarray:
        """Return, for each token, which of the lines in `heads` it is on."""
        return np.repeat(np.arange(len(self.heads)), self.counts)

    def followers(self, skip: int) -> np.ndarray:
        """Return the positions of all tokens but the first `skip` of each line."""
        return np.flatnonzero(np.arange(len(self)) - self.heads[self.owners()] >= skip)

    def fault(self, at: int, cause: str) -> ValueError:
        """Return the error for a fault on a token's line."""
        line = self._first_line + self._bytes.count(b"\n", 1, self._starts[at])
        return at_line(line, cause)

    def require(self, right: np.ndarray, at: np.ndarray, expected: str) -> None:
        """Refuse the line of the first token for which `right` is false."""
        if not right.all():
            wrong = at[right.argmin()]
            start = self._bytes.rfind(b"\n", 0, self._starts[wrong]) + 1
            line = self._text(start, self._bytes.find(b"\n", start))
            raise self.fault(wrong, f"Expected {expected}, but found {shown(line)}.")

    def equal(self, at: np.ndarray, word: bytes) -> np.ndarray:
        """Whether each token is this word."""
        starts = self._starts[at]
        same = (self._stops[at] - starts == len(word)) & (self.initials[at] == word[0])
        found = sliding_window_view(self._data, len(word))[starts[same]]
        same[same] = found.view(f"S{len(word)}")[:, 0] == word
        return same

    def are_names(self, at: np.ndarray) -> np.ndarray:
        """Whether each token opens as an identifier does."""
        initials = self.initials[at]
        lower_case = initials | 32
        is_letter = lower_case - np.uint8(ord("a")) < 26  # What is below "a" wraps round.
        return is_letter | (initials == ord("_"))

    def spans(self, first: np.ndarray, last: np.ndarray) -> list[str]:
        """Return the text from each token of `first` to the matching one of `last`, inclusive."""
        return list(map(self._text, self._starts[first].tolist(), self._stops[last].tolist()))

    def integers(self, at: np.ndarray, meaning: str) -> np.ndarray:
        """Return whole numbers without signs. `meaning` says in a message what was expected."""
        stops = self._stops[at]
        lengths = stops - self._starts[at]
        values = np.zeros(len(at), np.int64)
        right = lengths <= _DIGITS
        for place in range(min(lengths.max(initial=0), _DIGITS)):
            digits = (self._data[stops - (place + 1)] - np.uint8(ord("0"))) * (place < lengths)
            right &= digits < 10
            values += digits * np.int64(10**place)
        self.require(right, at, meaning)
        return values

    def states(self, at: np.ndarray, size: int | None, first: int = 0) -> np.ndarray:
        """Return numbers of states, moved to count from 0. The file counts from `first`."""
        values = self.integers(at, "whole numbers for states") - first
        if size is not None:
            in_range = (values >= 0) & (values < size)
            self.require(in_range, at, f"states from {first} to {size - 1 + first}")
        elif len(at) and values.max() >= limits.MAX_STATES:
            expected = f"states below the limit of {limits.MAX_STATES:,}"
            self.require(values < limits.MAX_STATES, at, expected)
        return values.astype(np.int32)

    def numbers(self, at: np.ndarray, skip: int = 0) -> np.ndarray:
        """Return finite decimals or fractions, which begin `skip` bytes into their tokens."""
        starts = self._starts[at] + skip
        stops = self._stops[at]
        read = self._quotients if b"/" in self._bytes else self._decimals
        values = read(starts, stops)
        # What is left is a fault, or too long, or a zero that may be an underflow.
        for i in np.flatnonzero(~np.isfinite(values) | ((values == 0) & (stops - starts > 4))):
            text = self._text(starts[i], stops[i])
            try:
                values[i] = numerals.number(text)
            except ValueError as error:
                raise self.fault(at[i], _refusal(text) or str(error)) from None
        return values

    def rates(self, at: np.ndarray) -> np.ndarray:
        """Return numbers that are not negative."""
        values = self.numbers(at)
        self.require(values >= 0, at, "a rate or probability that is not negative")
        return values

    def _quotients(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        slashes = np.append(np.flatnonzero(self._data == ord("/")), len(self._data))
        cuts = np.minimum(slashes[np.searchsorted(slashes, starts)], stops)
        values = self._decimals(starts, cuts)
        divided = cuts < stops
        with np.errstate(all="ignore"):
            values[divided] /= self._decimals(cuts[divided] + 1, stops[divided])
        return values

    def _decimals(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Return the values of plain decimals, or NaN throughout if any span is something else."""
        lengths = stops - starts
        width = int(lengths.max(initial=1))
        if 0 < width <= _WIDTH:
            padded = sliding_window_view(self._data, width)[starts]
            padded *= np.arange(width, dtype=np.uint8) < lengths.astype(np.uint8)[:, None]
            if not (padded == ord("_")).any():
                with contextlib.suppress(ValueError), np.errstate(all="ignore"):
                    return padded.view(f"S{width}")[:, 0].astype(np.float64)
        return np.full(len(starts), np.nan)

    def _text(self, start: int, stop: int) -> str:
        return self._bytes[start:stop].decode("utf-8", "surrogateescape")


def _refusal(text: str) -> str | None:
    """Return a message if an interval or a parameter stands in place of a number, or else None."""
    if text.startswith("["):
        return f"{shown(text)} opens an interval. Interval models are not read: export one value."
    symbolic = re.fullmatch(r"[\w$()*/^+.-]+", text) and re.search(r"^[^\W\d]|[$(*^]", text)
    if symbolic and text.lower() not in ("nan", "inf", "infinity"):
        return (
            f"{shown(text)} is not a number. Parametric models are not read: give the "
            "parameters values, and export again."
        )
    return None
