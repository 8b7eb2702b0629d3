"""Fault trees in the Galileo format."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from regenjax.basics.caller import warn
from regenjax.distributions import Distribution, Lognormal, Weibull
from regenjax.io.readers.base import Clues, Format, Sign
from regenjax.io.readers.languages.description import (
    MOST_CHARACTERS,
    Description,
    on_line,
    pairs_in,
    room_to_nest,
)
from regenjax.io.readers.options import Options
from regenjax.io.text.lines import at_line, is_decoded, shown, without_comments
from regenjax.io.text.source import Source
from regenjax.models import FaultTree
from regenjax.models.trees.elements import TreeError
from regenjax.models.trees.structure import Structure

_TOKEN = re.compile(r'"[^"\n]*"|[^\s";=]+|[";=\n]')
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?", re.IGNORECASE)
_LAWS = {("shape", "rate"): Weibull, ("mean", "stddev"): Lognormal}
"""The laws of lifetimes by their keys, as Storm has them.

There, `rate` is the scale, and `mean` is that of the logarithm.
"""
_TOP_EVENT = r'(?im)(^|;)[^\S\n]*+toplevel[^\S\n]*+["\u201c\w][^;,\n]{0,300};'

Event = dict[str, float | Distribution]
"""A basic event's keys and values, as `FaultTree` takes them."""


class _Statement(NamedTuple):
    """The words before a semicolon, with their quotes, and the line on which they begin."""

    line: int
    words: list[str]

    @property
    def is_parameter(self) -> bool:
        return len(self.words) == 2 and self.words[0].lower() == "param"


class _TopEvent(NamedTuple):
    line: int
    name: str


def _statements(text: str) -> Iterator[_Statement]:
    """Yield the file's statements, less any that are empty."""
    line = 1
    first_line = 1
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
            if not words:
                first_line = line
            words.append(word)
        elif words:
            yield _Statement(first_line, words)
            words = []
    if words:
        raise at_line(
            first_line,
            "The last statement has no semicolon. Add one, and check that the file is whole.",
        )


class _Numbers:
    """Reads a number, or an expression in the tree's parameters."""

    def __init__(self, statements: list[_Statement], constants: object) -> None:
        self._model = Description(pairs_in(constants, "constants", "x=0.01,y=2"))
        for statement in statements:
            if statement.is_parameter:
                name = statement.words[1].strip('"')
                with on_line(statement.line):
                    self._model.constant(name, "real", None, statement.line)
        self._model.check_given()

    def __call__(self, key: str, text: str) -> float:
        """Return the value of `text`. Messages call it `key`."""
        if _NUMBER.fullmatch(text):
            return float(text)
        if not self._model.names or "," in text:
            raise ValueError(f"{key} must be a number with a decimal point, not {shown(text)}.")
        from regenjax.io.readers.languages.expressions import (  # lark is slow to import
            Expressions,
            parse,
        )

        with room_to_nest():
            expressions = Expressions(self._model, self._model.look_up, lines=False)
            term = expressions(parse(text, "expression"))
        terms = self._model.terms
        return float(terms.value(terms.require(term, "real", key), key))


def _event(words: list[str], number: _Numbers) -> Event:
    """Return a basic event from the words after its name, which go `key`, `=`, `value` and so on."""
    keys = [key.lower() for key in words[::3]]
    signs = words[1::3]
    texts = words[2::3]
    if len(words) % 3 or set(signs) != {"="} or len(set(keys)) < len(keys) or "life" in keys:
        raise ValueError(
            f"Cannot read {shown(' '.join(words))}. Give each key once, as lambda=0.1, and end "
            "with a semicolon."
        )
    values = {key: number(key, text) for key, text in zip(keys, texts, strict=True)}
    for (first, second), law in _LAWS.items():
        if first in values or second in values:
            if first not in values or second not in values or "lambda" in values:
                raise ValueError(
                    f"A {law.__name__} lifetime has {first} and {second}, and no lambda. Correct the keys."
                )
            life = law(values.pop(first), values.pop(second))
            return {**values, "life": life}
    return {**values}


def _gate(words: list[str], number: _Numbers) -> list[str]:
    """Return a gate's kind and then its children, from the words after its name."""
    if len(words) > 2 and words[0].lower() == "pdep" and words[1] == "=":
        chance = number("pdep", words[2])
        words = [f"pdep={chance!r}", *words[3:]]
    return [word.strip('"') for word in words]


class _Elements:
    """Collects a tree's top events, gates and basic events, a statement at a time."""

    def __init__(self, number: _Numbers) -> None:
        self._number = number
        self.tops: list[_TopEvent] = []
        self.gates: dict[str, list[str]] = {}
        self.events: dict[str, Event] = {}
        self.lines: dict[str, int] = {}
        """The line on which each gate or event is defined."""

    def add(self, statement: _Statement) -> None:
        line = statement.line
        first = statement.words[0]
        rest = statement.words[1:]
        if first.startswith(("#", "%")):
            raise at_line(line, f"Cannot read {shown(first)}. Begin a comment with //.")
        if first.lower() == "toplevel" and len(rest) == 1:
            self.tops.append(_TopEvent(line, rest[0].strip('"')))
        elif first.lower() in ("toplevel", "param") or not rest:
            whole = shown(" ".join(statement.words))
            raise at_line(line, f"Cannot read {whole}. Check the semicolons.")
        else:
            self._define(first.strip('"'), rest, line)

    def _define(self, name: str, words: list[str], line: int) -> None:
        if name in self.lines:
            raise at_line(line, f"{name!r} was defined on line {self.lines[name]}. Rename one.")
        self.lines[name] = line
        is_event = len(words) > 1 and words[1] == "=" and words[0].lower() != "pdep"
        if not is_event and "=" in words[2:]:
            raise at_line(
                line, f"The gate {name!r} runs on into an event. End it with a semicolon."
            )
        with on_line(line):
            if is_event:
                self.events[name] = _event(words, self._number)
            else:
                self.gates[name] = _gate(words, self._number)


def read_galileo(source: Source, options: Options) -> FaultTree:
    """Return the tree, whose target is its top event. Warn of events that cannot affect that."""
    options.refuse("a fault tree, which runs until its top event", "target", "start", "avoid")
    options.settle_time("continuous")
    text = source.text
    if len(text) > MOST_CHARACTERS:
        raise ValueError(
            f"The tree has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}."
        )
    statements = list(_statements(text))
    elements = _Elements(_Numbers(statements, options.constants))
    for statement in statements:
        if not statement.is_parameter:
            elements.add(statement)
    if len(elements.tops) != 1:
        raise ValueError(
            f'The tree has {len(elements.tops)} top events. Name one, as in: toplevel "System";'
        )
    top = elements.tops[0]
    rules = pairs_in(options.rules, "rules", "dorm=0,fdep=once")
    try:
        tree = FaultTree(top.name, elements.gates, elements.events, rules)
    except TreeError as error:
        raise at_line(elements.lines.get(error.element, top.line), str(error)) from None
    idle = Structure(tree.top, tree.gates, tree.events).idle_events()
    if idle:
        warn(
            f"{len(idle)} of the events, such as {idle[0]!r} on line {elements.lines[idle[0]]}, "
            f"have no effect on {tree.top!r}. Check that no gate has left out a child."
        )
    return tree


def _has_top_event(clues: Clues) -> bool:
    return bool(re.search(_TOP_EVENT, clues.head))


FORMAT = Format(
    name="a fault tree",
    title="Galileo fault trees",
    read=read_galileo,
    signs={Sign.DECLARATION: _has_top_event},
    suffixes=(".dft",),
    takes=("constants", "rules"),
)
