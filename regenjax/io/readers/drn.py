"""Storm's direct encoding, DRN, which PRISM writes too."""

import re

import numpy as np

from regenjax.io.readers.base import Clues, Format, Sign
from regenjax.io.readers.graph import Arcs, Graph, Labels, join, time_of_type
from regenjax.io.readers.lab import group_labels
from regenjax.io.text import limits
from regenjax.io.text.lines import Cursor, shown
from regenjax.io.text.tokens import Tokens, tokenize

EXIT_RATE_TOLERANCE = 2e-5
"""The relative difference allowed between a state's stated exit rate and the sum of its rates.

They are rounded apart, in older files to six digits, which can move each by 5e-6 of itself.
"""

_KEYS = (
    "type",
    "value_type",
    "parameters",
    "placeholders",
    "reward_models",
    "nr_states",
    "nr_choices",
)
_LABEL = re.compile(r'\[[^][]*+\]|"([^"]*+)"|(\S+)')
"""Rewards in brackets, which are passed over; a quoted label; or a bare one."""


def read_drn(text: str) -> Graph:
    """Return the chain in a DRN file. The stated exit rates are only checked, as they are rounded."""
    cursor = Cursor(text)
    header = _header(cursor)
    time = time_of_type(header["type"])
    _check_values(header)
    if not re.fullmatch("[0-9]{1,30}", header["nr_states"]):
        raise ValueError(f"@nr_states must be a whole number, not {shown(header['nr_states'])}.")
    size = int(header["nr_states"])
    limits.check_states(size, "@nr_states claims")
    body = _Body(size)
    moves = join(map(body.read, tokenize(cursor, "//", colons=True)))
    if body.states != size:
        raise ValueError(
            f"@nr_states promises {size:,} states, but {body.states:,} follow. Export the file "
            "again if it was cut short, or correct the count."
        )
    body.check_exit_rates(moves)
    return Graph(size, moves, time, body.labels())


def _header(cursor: Cursor) -> dict[str, str]:
    """Return the value of each `@key`, which follows a colon or stands on the next line."""
    header = {}
    key = None
    while True:
        line = cursor.next_line("//")
        if line == "@model":
            break
        if not line:
            raise ValueError("The line @model is missing. Check that the file was written in full.")
        if line.startswith("@"):
            name, _, value = line[1:].partition(":")
            key = name.strip()
            header[key] = value.strip()
        elif key is not None and (not header[key] or key == "placeholders"):
            header[key] = line
        else:
            raise cursor.fault(f"Expected an @key or @model, but found {shown(line)}.")
        if key not in _KEYS:
            raise cursor.fault(f"Unknown key {shown(key)}. DRN has @{', @'.join(_KEYS)}.")
    for key in ("type", "nr_states"):
        if not header.get(key):
            raise cursor.fault(f"@{key} is missing. Add it above @model.")
    return header


def _check_values(header: dict[str, str]) -> None:
    kind = header.get("value_type", "double").lower()
    if "interval" in kind:
        raise ValueError("This is an interval model, which is not read. Export single values.")
    if kind == "parametric" or header.get("parameters") or header.get("placeholders"):
        raise ValueError(
            "This is a parametric model, which is not read. Give its parameters values and "
            "export it again, or load its source with constants= (--constants)."
        )
    if kind not in ("double", "rational"):
        raise ValueError(f"@value_type must be double or rational, not {shown(kind)}.")


class _Body:
    """Reads the lines below `@model`, and keeps what carries from one block to the next."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.states = 0
        self._last_action = -1
        self._exit_rates: list[tuple[np.ndarray, np.ndarray]] = []
        self._label_names: dict[str, int] = {}
        self._label_pairs: list[tuple[np.ndarray, np.ndarray]] = []

    def read(self, tokens: Tokens) -> Arcs:
        """Return the moves in one block, and keep its states' labels and exit rates."""
        heads = tokens.heads
        counts = tokens.counts
        is_state = tokens.equal(heads, b"state")
        is_action = tokens.equal(heads, b"action")
        current = self.states - 1 + np.cumsum(is_state)
        tokens.require(current >= 0, heads, "'state 0'")
        self._read_states(tokens, heads[is_state], counts[is_state])

        acting = np.append(self._last_action, current[is_action])
        again = np.diff(acting) == 0
        if again.any():
            raise tokens.fault(
                heads[is_action][again.argmax()],
                "The state has a second action, as in an MDP. A Markov chain has only one.",
            )
        self._last_action = acting[-1]

        is_move = ~(is_state | is_action)
        at = heads[is_move]
        form = "a state, an action, or 'to : value'"
        tokens.require(counts[is_move] >= 3, at, form)
        tokens.require(tokens.initials[at + 1] == ord(":"), at, form)
        values = tokens.rates(at + 2)
        tokens.require(counts[is_move] == 3, at, form)
        return Arcs(current[is_move].astype(np.int32), tokens.states(at, self.size), values)

    def _read_states(self, tokens: Tokens, heads: np.ndarray, counts: np.ndarray) -> None:
        """Read lines of `state number !exit_rate [rewards] labels`; the last three are optional."""
        tokens.require(counts >= 2, heads, "'state' and its number")
        states = tokens.states(heads + 1, self.size)
        in_turn = states == self.states + np.arange(len(states))
        tokens.require(in_turn, heads, "the states in the order 0, 1, 2, ...")
        self.states += len(states)

        last = heads + counts - 1
        timed = tokens.initials[np.minimum(heads + 2, last)] == ord("!")
        self._exit_rates.append((states[timed], tokens.numbers(heads[timed] + 2, skip=1)))

        first = heads + 2 + timed
        tailed = first <= last
        self._read_labels(states[tailed], tokens.spans(first[tailed], last[tailed]))

    def _read_labels(self, states: np.ndarray, tails: list[str]) -> None:
        """Keep the labels in each state's tail, which is the text after its exit rate."""
        index = self._label_names
        parsed = {}
        for tail in dict.fromkeys(tails):
            names = [quoted or bare for quoted, bare in _LABEL.findall(tail)]
            parsed[tail] = [index.setdefault(name, len(index)) for name in names if name]
        which = [parsed[tail] for tail in tails]
        repeats = np.array([len(labels) for labels in which], int)
        flat = np.array([label for labels in which for label in labels], int)
        self._label_pairs.append((np.repeat(states, repeats), flat))

    def labels(self) -> Labels:
        return group_labels(list(self._label_names), self._label_pairs)

    def check_exit_rates(self, moves: Arcs) -> None:
        states, stated = map(np.concatenate, zip(*self._exit_rates, strict=True))
        sums = np.bincount(moves.source, moves.value, self.size)[states]
        wrong = np.abs(sums - stated) > EXIT_RATE_TOLERANCE * stated
        if wrong.any():
            at = wrong.argmax()
            raise ValueError(
                f"State {states[at]} has the exit rate !{stated[at]:g}, but its rates sum to "
                f"{sums[at]:g}. Check that the row is complete and holds rates, not probabilities."
            )


def _opens_with_key(clues: Clues) -> bool:
    return bool(re.match(r"@(type|value_type|parameters|nr_states)\b", clues.opening))


FORMAT = Format(
    name="a DRN file",
    title="DRN",
    read=lambda source, options: read_drn(source.text),
    signs={Sign.DECLARATION: _opens_with_key},
    suffixes=(".drn",),
)
