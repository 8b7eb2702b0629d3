"""From bytes to text, and a cursor over its lines. Every reader's input passes through here."""

import codecs
import contextlib
import dataclasses
import re
from collections.abc import Iterator

from regenjax.io.text import limits

BLOCK_CHARACTERS = 2**18
"""The characters in a block of a long file: a round number that stays in the processor's cache."""

_MARKS = {  # UTF-32 comes first, as its mark starts with that of UTF-16.
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_PLAIN_MARKS = str.maketrans("\u201c\u201d\u201e\u2018\u2019\u2032\u2212\u200b", "\"\"\"'''- ")
_FENCE = re.compile(r"\s*+(```.*)")


def at_line(line: int, cause: str) -> ValueError:
    """Return the error for a fault on one line, counted from 1."""
    return ValueError(f"Line {line}: {cause}")


def line_of(text: str, position: int) -> int:
    """Return the number of the line that a position is on, counted from 1."""
    return text.count("\n", 0, position) + 1


def shown(text: str) -> str:
    """Return a piece of a file, quoted and short enough for a message."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


@contextlib.contextmanager
def naming(name: object) -> Iterator[None]:
    """Put a name, such as that of the file, before any message."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def without_comments(text: str) -> str:
    """Return the text with `//` and `/* */` comments blanked, and smart quotes made plain.

    Lines keep their numbers.
    """

    def blanked(found: re.Match[str]) -> str:
        if found[0] == "/*":
            raise at_line(line_of(text, found.start()), "A comment is not closed. End it with */.")
        if found[0].startswith('"'):
            return found[0]
        return " " + "\n" * found[0].count("\n")

    text = text.translate(_PLAIN_MARKS)
    return re.sub(r'"[^"\n]*"|//.*|/\*[\s\S]*?\*/|/\*', blanked, text)


def decode(data: bytes, encoding: str | None = None) -> str:
    """Return the text of a file, with `\\n` for every line end.

    Bytes that are not UTF-8 do no harm in a comment or a title, so they are kept as surrogates.
    Readers refuse them, or warn, where they matter (`is_decoded`).
    """
    text = _characters(data, encoding).lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    position = text.find("\0")
    if position >= 0:
        raise at_line(
            line_of(text, position),
            "There is a NUL character, so this is not plain text. Save the file as UTF-8 text.",
        )
    if not text or text.isspace():
        raise ValueError("The file is empty. Save or export it again.")
    fence = _FENCE.match(text)  # as when the file was copied from a Markdown page
    if fence and text.rstrip().endswith("\n```"):
        text = text[: fence.start(1)] + text[fence.end() :].rstrip().removesuffix("```")
    _check_line_lengths(text)
    return text


def is_decoded(text: str) -> bool:
    """Whether the text is free of the bytes that `decode` could not read as UTF-8."""
    return text.isascii() or not _UNDECODED.search(text)


@contextlib.contextmanager
def blaming_encoding(text: str) -> Iterator[None]:
    """Add to any message that `text` has undecoded bytes, if it has: they may be the cause."""
    try:
        yield
    except ValueError as error:
        found = None if text.isascii() else _UNDECODED.search(text)
        if found is None:
            raise
        raise ValueError(
            f"{error} The file is not UTF-8 (line {line_of(text, found.start())} has the byte "
            f"0x{ord(found[0]) - 0xDC00:02X}). Save it as UTF-8, or name its encoding, such as "
            'encoding="cp1252" (--encoding cp1252) for Western European Windows.'
        ) from None


def _characters(data: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is not None:
        encoding = _codec(encoding)
        if marked and not marked.startswith(encoding.removesuffix("-sig")):
            raise ValueError(
                f"The file's byte-order mark says {marked}, not {encoding}. "
                "Leave out encoding= (--encoding)."
            )
    encoding = marked or encoding or _unmarked_utf16(data[:256])
    if encoding is None:
        return data.decode("utf-8", "surrogateescape")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(encoding, "replace")
        raise at_line(
            line_of(before, len(before)),
            f"This is not {encoding} text ({error.reason}). Save the file as UTF-8, or name its "
            "true encoding with encoding= (--encoding).",
        ) from None


def _codec(encoding: str) -> str:
    try:
        "a".encode(encoding)  # Unlike the lookup, this refuses codecs that are not for text.
        return codecs.lookup(encoding).name
    except (LookupError, TypeError, ValueError):
        raise ValueError(
            f"Unknown encoding {encoding!r}. Use a name such as utf-8, cp1252 or shift_jis."
        ) from None


def _unmarked_utf16(head: bytes) -> str | None:
    """Text that is mostly ASCII shows itself as UTF-16 by a NUL in every other byte."""
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > max(len(head) // 4, 8 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _check_line_lengths(text: str) -> None:
    most = limits.MAX_LINE_CHARACTERS
    start = 0
    while len(text) - start > most:
        end = text.rfind("\n", start, start + most + 1)
        if end < 0:
            raise at_line(
                line_of(text, start),
                f"The line is longer than the limit of {most:,} characters. Break it up.",
            )
        start = end + 1


@dataclasses.dataclass
class Cursor:
    """Reads `text[position:stop]`: a header line by line, and then the body in blocks."""

    text: str
    position: int = 0
    stop: int | None = None

    def next_line(self, comment: str = "(?!)") -> str:
        """Return the next line that is not blank and does not open with the pattern `comment`, or ""."""
        content = re.compile(rf"^[^\S\n]*+(?!{comment})\S.*", re.MULTILINE)
        found = content.search(self.text, self.position, self._end)
        self.position = found.end() if found else self._end
        return found[0].strip() if found else ""

    def fault(self, cause: str) -> ValueError:
        """Return the error for a fault on the line last read."""
        return at_line(line_of(self.text, self.position), cause)

    def blocks(self) -> Iterator[tuple[int, str]]:
        """Yield the rest in at least one block of whole lines, each with its first line's number."""
        start = self.position
        line = line_of(self.text, self.position)
        while True:
            stop = self.text.find("\n", start + BLOCK_CHARACTERS, self._end) + 1 or self._end
            block = self.text[start:stop]
            yield line, block
            if stop == self._end:
                return
            start = stop
            line = line + block.count("\n")

    @property
    def _end(self) -> int:
        return len(self.text) if self.stop is None else self.stop
