"""What a reader says about its format: how to recognise a file, and how to read it."""

import dataclasses
import enum
from collections.abc import Callable, Mapping
from pathlib import PurePosixPath
from typing import NamedTuple

from regenjax.io.readers.graph import Graph
from regenjax.io.readers.options import Options
from regenjax.io.text.lines import Cursor
from regenjax.io.text.source import Source
from regenjax.models.base import Model

HEAD_CHARACTERS = 2**20
"""How far into a file, in characters, a keyword or a header is looked for. It is a round number."""


class Clues(NamedTuple):
    """The parts of a file by which its format is recognised."""

    text: str
    head: str
    """The first `HEAD_CHARACTERS` of the text."""
    opening: str
    """The first two lines that are neither blank nor comments, stripped and joined by a newline."""
    suffix: str
    """The ending of the file's name, in lower case and with its dot."""

    @classmethod
    def of(cls, source: Source) -> "Clues":
        head = source.text[:HEAD_CHARACTERS]
        cursor = Cursor(head)
        opening = "\n".join(cursor.next_line("#(?!DECLARATION)|//") for _ in range(2))
        return cls(source.text, head, opening, PurePosixPath(source.name).suffix.lower())


class Sign(enum.Enum):
    """The kinds of sign that a file is in some format, from the strongest to the weakest."""

    DECLARATION = enum.auto()
    """A banner or a statement that no other format has. Most new formats need only this."""
    OPENING = enum.auto()
    """The shape of the first two lines."""
    HEADER = enum.auto()
    """A table's full header."""
    KEYWORD = enum.auto()
    """A word of the format's language, which a table might also hold."""
    LAYOUT = enum.auto()
    """The arrangement of a table's cells."""
    SUFFIX = enum.auto()
    """The file's ending. This and the rest mostly decide which reader explains a faulty file."""
    PART_OF_HEADER = enum.auto()
    """A header that lacks a column."""
    GUESS = enum.auto()
    """Anything else, which is tried before the file is refused."""


@dataclasses.dataclass(frozen=True)
class Format:
    """One format of model files, as `formats.FORMATS` lists it."""

    name: str
    """What messages call one such file, as in "rules= does not apply to an edge list"."""
    title: str
    """How the format is named where a message lists all those that are read."""
    read: Callable[[Source, Options], Graph | Model]
    """Returns the model in a text file, or a graph that the options then make into a chain."""
    signs: Mapping[Sign, Callable[[Clues], bool]]
    """Tests of a file's content, each under the kind of sign that it is."""
    suffixes: tuple[str, ...] = ()
    takes: tuple[str, ...] = ("normalise",)
    """Those of `options.SPECIAL` that apply to the format. The rest are refused before `read`."""
    read_binary: Callable[[dict[str, bytes], Options], Model | None] | None = None
    """For a format with a binary form. It is offered the bytes of each unpacked file, by name, before
    any are decoded, and returns the model, or None if they are not in that form."""

    def is_shown_by(self, sign: Sign, clues: Clues) -> bool:
        """Whether a file shows this kind of sign of the format."""
        if sign is Sign.SUFFIX and clues.suffix in self.suffixes:
            return True
        return sign in self.signs and self.signs[sign](clues)
