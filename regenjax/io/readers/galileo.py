"""Fault trees in the Galileo format."""

import re
from collections.abc import Iterator
from typing import Any

from regenjax.basics.caller import warn
from regenjax.io.readers.languages.description import MOST_CHARACTERS, pairs_in
from regenjax.io.readers.options import Options
from regenjax.io.text.lines import at_line, is_decoded, shown, without_comments
from regenjax.models import FaultTree
from regenjax.models.trees.structure import Structure, TreeError

_TOKEN = re.compile(r'"[^"\n]*"|[^\s";=]+|[";=\n]')
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?", re.IGNORECASE)


def _statements(text: str) -> Iterator[tuple[int, list[str]]]:
    """Each with its first line."""
    line, first = 1, 1
    words: list[str] = []
    for word in _TOKEN.findall(without_comments(text)):
        if word == "\n":
            line += 1
        elif word == '"' or not is_decoded(word):
            cause = "A quote is not closed" if word == '"' else "A name is not UTF-8"
            raise at_line(
                line,
                f"{cause}. Correct it, or name the file's encoding with encoding= (--encoding).",
            )
        elif word != ";":
            first = first if words else line
            words.append(word)
        elif words:
            yield first, words
            words = []
    if words:
        raise at_line(
            first, "The last statement has no semicolon. Add one, and check that the file is whole."
        )


def _keys(line: int, words: list[str]) -> dict[str, float]:
    keys, signs, values = [key.lower() for key in words[::3]], words[1::3], words[2::3]
    if len(words) % 3 or set(signs) != {"="} or len(set(keys)) < len(keys):
        raise at_line(
            line,
            f"Cannot read {shown(' '.join(words))}. Give each key once, as lambda=0.1, and end "
            "with a semicolon.",
        )
    for key, value in zip(keys, values, strict=True):
        if not _NUMBER.fullmatch(value):
            raise at_line(line, f"{key} must be a number with a decimal point, not {shown(value)}.")
    return dict(zip(keys, map(float, values), strict=True))


def read_galileo(text: str, options: Options) -> Any:
    """The tree, whose target is its top event."""
    options.refuse(
        "a fault tree, which runs from all up until its top event", "target", "start", "avoid"
    )
    options.settle_time("continuous")
    if len(text) > MOST_CHARACTERS:
        raise ValueError(
            f"The tree has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}."
        )
    tops: list[tuple[int, str]] = []
    lines: dict[str, int] = {}
    gates, events = {}, {}
    for line, (first, *rest) in _statements(text):
        name = first.strip('"')
        if first.startswith(("#", "%")):
            raise at_line(line, f"Cannot read {shown(first)}. Begin a comment with //.")
        if first.lower() == "toplevel" and len(rest) == 1:
            tops.append((line, rest[0].strip('"')))
        elif first.lower() in ("toplevel", "param") or not rest:
            remedy = (
                "Give its value where it is used"
                if first.lower() == "param"
                else "Check the semicolons"
            )
            raise at_line(line, f"Cannot read {shown(' '.join([first, *rest]))}. {remedy}.")
        elif lines.setdefault(name, line) != line or name in gates or name in events:
            raise at_line(line, f"{name!r} was defined on line {lines[name]}. Rename one.")
        elif rest[1:2] == ["="] and rest[0].lower() != "pdep":
            events[name] = _keys(line, rest)
        elif "=" in rest[2:]:
            raise at_line(
                line, f"The gate {name!r} runs on into an event. End it with a semicolon."
            )
        else:
            gates[name] = [word.strip('"') for word in rest]
    if len(tops) != 1:
        raise ValueError(
            f'The tree has {len(tops)} top events. Name one, as in: toplevel "System";'
        )
    try:
        tree = FaultTree(
            tops[0][1], gates, events, pairs_in(options.rules, "rules", "dorm=0,fdep=once")
        )
    except TreeError as error:
        raise at_line(lines.get(error.element, tops[0][0]), str(error)) from None
    if idle := Structure(tree.top, tree.gates, tree.events).idle_events():
        warn(
            f"{len(idle)} of the events, such as {idle[0]!r} on line {lines[idle[0]]}, have no effect "
            f"on {tree.top!r}. Check that no gate has left out a child."
        )
    return tree
