"""Names of states as people type them, and their numbers."""

import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from regenjax.basics.caller import warn
from regenjax.io.text import limits
from regenjax.io.text.lines import is_decoded, shown

_INVISIBLE = re.compile(r"[\u00ad\u200b\u200e\u200f\u2060\ufeff]|\x1b\[[0-9;]*m")
"""Soft hyphens, marks of no width, and a terminal's colour codes."""
_WHOLE = re.compile(r"[0-9]{1,15}\.(0+|[0-9]+[eE]\+?[0-9]{1,2})")
_WESTERN = {0xDC00 + x: bytes([x]).decode("cp1252", "ignore") or chr(x) for x in range(128, 256)}


def clean_name(name: str) -> str:
    """Return one spelling for names that look alike: composed accents, and single plain spaces."""
    if not name.isascii() or "\x1b" in name:
        name = unicodedata.normalize("NFC", _INVISIBLE.sub("", name))
    return " ".join(name.split())


def _loosely(name: str) -> str:
    """Return the name without its letter case, its characters' width or a last full stop."""
    return unicodedata.normalize("NFKC", name).casefold().removesuffix(".")


def _as_whole(name: str) -> str:
    """Return `2` for `2.0`, as a column of floats is written, and any other name as it is."""
    if "." in name and _WHOLE.fullmatch(name):
        value = float(name)
        if value % 1 == 0 and value < 1e15:
            return str(int(value))
    return name


def respelled(names: list[str], quiet: bool = False) -> list[str]:
    """Return the names with any bytes that are not UTF-8 read as Windows' Western code page.

    That is a guess, which is warned of unless `quiet`. No number depends on it.
    """
    if is_decoded("".join(names)):
        return names
    found = [clean_name(name.translate(_WESTERN)) for name in names]
    example = next(x for x, name in zip(found, names, strict=True) if not is_decoded(name))
    if len(set(found)) < len(set(names)):
        raise ValueError(f"Names such as {shown(example)} cannot be told apart for certain.")
    if not quiet:
        warn(
            f"The file is not UTF-8, so names such as {shown(example)} may be misspelled. The numbers "
            "are not affected. To be sure of the names, pass encoding= (--encoding), such as cp1252."
        )
    return found


def find_name(names: Sequence[str], word: str) -> int | None:
    """Return the position of `word`, or else of the only name that differs just in case, or in a `.0`."""
    word = clean_name(word)
    try:
        return names.index(word)
    except ValueError:
        folded = _as_whole(word).casefold()
        alike = [i for i, name in enumerate(names) if _as_whole(name).casefold() == folded]
        return alike[0] if len(alike) == 1 else None


class Numbering(dict[str, int]):
    """Gives each state a number when it is first looked up, under whatever spelling."""

    def __init__(self) -> None:
        self.names: list[str] = []

    def __missing__(self, spelling: str) -> int:
        name = spelling if spelling.isascii() and spelling.isalnum() else clean_name(spelling)
        if name != spelling:
            number = self[name]
        elif not name:
            raise ValueError("A state has no name. Fill it in, or remove a row of totals or units.")
        elif _as_whole(name) in self:
            number = self[_as_whole(name)]
        else:
            number = len(self.names)
            limits.check_states(number + 1, "The file has at least")
            self.names.append(name)
            self[_as_whole(name)] = number
        self[spelling] = number
        return number

    def check_slips(
        self, source: np.ndarray, dest: np.ndarray, place: Callable[[int], str]
    ) -> None:
        """Refuse what looks like one state in two spellings. `place` locates a transition.

        `Aa` and `aa` may well be two states. A slip shows as one that is never entered or
        never left.
        """
        folded = list(map(_loosely, self.names))
        if folded == self.names or len(set(folded)) == len(folded):
            return
        size = len(folded)
        passed = (np.bincount(source, minlength=size) > 0) & (np.bincount(dest, minlength=size) > 0)
        first: dict[str, int] = {}
        for state, name in enumerate(folded):
            twin = first.setdefault(name, state)
            if twin != state and not (passed[state] and passed[twin]):
                odd = twin if passed[state] else state
                other = state if passed[state] else twin
                mentions = (source == odd) | (dest == odd)
                where = place(int(mentions.argmax()))
                raise ValueError(
                    f"{where}: {shown(self.names[odd])} and {shown(self.names[other])} differ "
                    "only in letter case, width or a full stop. Spell them alike, or rename one if "
                    "they are two states."
                )
