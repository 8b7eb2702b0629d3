"""The `.tra` files of PRISM and of Storm, and PRISM's `.pexp`, which holds the labels too."""

import dataclasses
import re

import numpy as np

from regenjax.io.readers.base import Clues, Format, Sign
from regenjax.io.readers.graph import Arcs, Graph, join, time_of_type
from regenjax.io.readers.lab import read_labels
from regenjax.io.readers.options import Options
from regenjax.io.readers.square import opens_like_tra, square_separator
from regenjax.io.text import limits
from regenjax.io.text.lines import Cursor, blaming_encoding, naming, shown
from regenjax.io.text.source import Source, as_path, read_source
from regenjax.io.text.tokens import Tokens, tokenize

_TYPE_COMMENT = re.compile(r"#[ \t]*Transitions[ \t]*\((\w+)\)", re.IGNORECASE)
_REWARD_COMMENT = re.compile(r"#[ \t]*(?:Transition|State) rewards[ \t]*\n")
_SECTION = re.compile(r"\n# (States|Labels|Observations|Reward structure)(?:[ \t]*$| \")", re.M)


def _has_opening(clues: Clues) -> bool:
    return opens_like_tra(clues) and not square_separator(clues.text)


def read_tra(source: Source, options: Options) -> Graph:
    """Return the chain with the labels that the user names, its own, or those beside the file."""
    graph = read_transitions(source.text)
    if options.labels is not None:
        path = as_path(options.labels, "labels")
        name = str(path)
        with naming(name):
            text = read_source(path, options.encoding).text
    elif graph.labels:
        return graph
    else:
        beside = source.labels_beside(options.encoding)
        if beside is None:
            return graph
        name, text = beside
    with naming(name), blaming_encoding(text):
        return dataclasses.replace(graph, labels=read_labels(Cursor(text), graph.size))


def read_transitions(text: str) -> Graph:
    """Return the chain in either tool's file. PRISM's opens with its size, and Storm's with its type."""
    cursor = Cursor(text)
    first = cursor.next_line("#")
    if first.isalpha():
        time = time_of_type(first)
        moves = _moves(cursor, None)
        size = max(moves.source.max(initial=0), moves.dest.max(initial=0)) + 1
        return Graph(int(size), moves, time)
    return _read_prism(cursor, first)


def _read_prism(cursor: Cursor, size_line: str) -> Graph:
    text = cursor.text
    if _REWARD_COMMENT.search(text, 0, cursor.position):
        raise ValueError("This is a file of rewards. Load the .tra file that goes with it.")
    stated = _TYPE_COMMENT.search(text, 0, cursor.position)
    time = time_of_type(stated[1]) if stated else None
    size, count = _sizes(cursor, size_line)
    sections = list(_SECTION.finditer(text, cursor.position))
    stops = [section.start() for section in sections] + [len(text)]
    moves = _moves(dataclasses.replace(cursor, stop=stops[0]), size)
    if len(moves.source) != count:
        raise cursor.fault(
            f"This promises {count:,} transitions, but {len(moves.source):,} follow. Export the "
            "file again if it was cut short, or correct the count."
        )
    labels = {}
    for section, stop in zip(sections, stops[1:], strict=True):
        if section[1] == "Labels":
            labels = read_labels(Cursor(text, section.end(), stop), size)
    return Graph(size, moves, time, labels)


def _sizes(cursor: Cursor, line: str) -> tuple[int, int]:
    """Return the numbers of states and of transitions, from PRISM's first line."""
    words = line.partition("#")[0].split()
    if all(re.fullmatch("[0-9]{1,30}", word) for word in words):
        if len(words) == 2:
            limits.check_states(int(words[0]), "The size line claims")
            return int(words[0]), int(words[1])
        if len(words) in (3, 4):
            kind = "an MDP" if len(words) == 3 else "a POMDP"
            raise cursor.fault(
                f"A size line of {len(words)} numbers marks {kind}, which is not read. Export a "
                "DTMC or a CTMC, whose first line gives its numbers of states and transitions."
            )
    raise cursor.fault(
        "Expected the numbers of states and transitions (PRISM), or dtmc or ctmc (Storm), but "
        f"found {shown(line)}."
    )


def _moves(cursor: Cursor, size: int | None) -> Arcs:
    """Return all the moves from the cursor on. `size` is the number of states, if it is known."""
    parts = []
    for tokens in tokenize(cursor, "#", colons=True):
        if ord(":") in tokens.initials:
            parts.append(_rows(tokens, size))
        else:
            parts.append(_triples(tokens, size))
    return join(parts)


def _triples(tokens: Tokens, size: int | None) -> Arcs:
    """Read lines of `from to value`, with or without an action after them."""
    heads = tokens.heads
    counts = tokens.counts
    form = "'from to value', and at most an action's name after it"
    if (counts == 1).all():  # In row form, these are states that are never left.
        return _rows(tokens, size)
    tokens.require(counts >= 3, heads, form)
    moves = Arcs(
        source=tokens.states(heads, size),
        dest=tokens.states(heads + 1, size),
        value=tokens.rates(heads + 2),
    )
    with_action = (counts == 4) & tokens.are_names(heads + counts - 1)
    tokens.require((counts == 3) | (with_action), heads, form)
    return moves


def _rows(tokens: Tokens, size: int | None) -> Arcs:
    """Read lines of `from value:to value:to ...`, where `:action` may follow each `to`."""
    form = "a row of the form 'from value:to value:to ...'"
    owners = tokens.owners()
    colons = np.flatnonzero(tokens.initials == ord(":"))
    heads = tokens.heads[owners[colons]]
    inside = (colons > heads + 1) & (colons < heads + tokens.counts[owners[colons]] - 1)
    tokens.require(inside, colons, form)
    is_action = tokens.are_names(colons + 1)
    pairs = colons[~is_action]
    values = tokens.rates(pairs - 1)
    parts = np.concatenate([tokens.heads, pairs - 1, colons, colons + 1])
    tokens.require(np.bincount(parts, minlength=len(tokens)) == 1, np.arange(len(tokens)), form)
    source = tokens.states(tokens.heads, size)[owners[pairs]]
    return Arcs(source, tokens.states(pairs + 1, size), values)


FORMAT = Format(
    name="a .tra file",
    title=".tra of PRISM or Storm",
    read=read_tra,
    signs={Sign.OPENING: _has_opening},
    suffixes=(".tra", ".pexp"),
    takes=("labels", "normalise"),
)
