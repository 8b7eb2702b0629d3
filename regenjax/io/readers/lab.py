"""The `.lab` files of PRISM and of Storm."""

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from regenjax.io.readers.graph import Labels
from regenjax.io.text.lines import Cursor, shown
from regenjax.io.text.tokens import tokenize

_DECLARATION = re.compile(r'([0-9]{1,9})="([^"]*)"\s*')


def read_labels(cursor: Cursor, size: int) -> Labels:
    """Return the labels of a chain of `size` states, from either tool's file."""
    first = cursor.next_line("#(?!DECLARATION)")
    if first == "#DECLARATION":
        names = _storm_names(cursor)
        keys = names
        prism = False
    elif first and not _DECLARATION.sub("", first):
        declarations = _DECLARATION.findall(first)
        keys = [key for key, _ in declarations]
        names = [name for _, name in declarations]
        prism = True
    else:
        raise cursor.fault(
            'Expected labels such as 0="init" (PRISM), or #DECLARATION (Storm), but found '
            f"{shown(first)}."
        )
    if len(set(names)) < len(names) or len(set(keys)) < len(keys):
        raise cursor.fault("A label is declared twice. Give each its own name and number.")
    return group_labels(names, _pairs(cursor, size, keys, prism))


def group_labels(names: Sequence[str], parts: Iterable[tuple[np.ndarray, np.ndarray]]) -> Labels:
    """Return each name's states, from arrays of states and of positions in `names` to match."""
    states, which = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(which, kind="stable")
    groups = np.split(states[order], np.searchsorted(which[order], np.arange(1, len(names))))
    return dict(zip(names, groups, strict=False))


def _storm_names(cursor: Cursor) -> list[str]:
    end = cursor.text.find("#END", cursor.position)
    if end < 0:
        raise cursor.fault("#DECLARATION is never closed. Add a line #END after the names.")
    names = cursor.text[cursor.position : end].split()
    cursor.position = end + len("#END")
    return names


def _pairs(
    cursor: Cursor, size: int, keys: list[str], prism: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, for each block, an array of states and one of their labels' positions in `keys`.

    The lines are `state: key key ...` (PRISM) or `state key key ...` (Storm).
    """
    index = {key: i for i, key in enumerate(keys)}
    for tokens in tokenize(cursor, "#" if prism else "", colons=prism):
        heads = tokens.heads
        if prism:
            second = np.minimum(heads + 1, heads + tokens.counts - 1)
            tokens.require(tokens.initials[second] == ord(":"), heads, "'state: label label ...'")
        states = tokens.states(heads, size)
        at = tokens.followers(2 if prism else 1)
        which = np.array([index.get(key, -1) for key in tokens.spans(at, at)], int)
        tokens.require(which >= 0, at, "labels that are declared at the top")
        yield states[tokens.owners()[at]], which
