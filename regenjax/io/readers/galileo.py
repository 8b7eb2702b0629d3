"""Fault trees in the Galileo format."""

import re
from collections.abc import Iterator
from typing import Any

from regenjax.basics.caller import warn
from regenjax.distributions import Distribution, Lognormal, Weibull
from regenjax.io.readers.languages.description import (
    MOST_CHARACTERS,
    Description,
    on_line,
    pairs_in,
    room_to_nest,
)
from regenjax.io.readers.options import Options
from regenjax.io.text.lines import at_line, is_decoded, shown, without_comments
from regenjax.models import FaultTree
from regenjax.models.trees.elements import TreeError
from regenjax.models.trees.structure import Structure

_TOKEN = re.compile(r'"[^"\n]*"|[^\s";=]+|[";=\n]')
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?", re.IGNORECASE)
_LAWS = {("shape", "rate"): Weibull, ("mean", "stddev"): Lognormal}
"""By their keys, as Storm has them: `rate` is the scale, and `mean` is that of the logarithm."""


def _statements(text: str) -> Iterator[tuple[int, list[str]]]:
    """Each with its first line."""
    line = 1
    first = 1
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


class _Numbers:
    """Reads a number, or an expression in the tree's parameters."""

    def __init__(self, statements: list[tuple[int, list[str]]], constants: object) -> None:
        self._model = Description(pairs_in(constants, "constants", "x=0.01,y=2"))
        for line, words in statements:
            if _is_parameter(words):
                with on_line(line):
                    self._model.constant(words[1].strip('"'), "real", None, line)
        self._model.check_given()

    def __call__(self, key: str, text: str) -> float:
        if _NUMBER.fullmatch(text):
            return float(text)
        if not self._model.names or "," in text:
            raise ValueError(f"{key} must be a number with a decimal point, not {shown(text)}.")
        from regenjax.io.readers.languages.expressions import (  # lark is slow to import
            Expressions,
            parse,
        )

        with room_to_nest():
            term = Expressions(self._model, self._model.look_up, lines=False)(
                parse(text, "expression")
            )
        terms = self._model.terms
        return float(terms.value(terms.require(term, "real", key), key))


def _is_parameter(words: list[str]) -> bool:
    return len(words) == 2 and words[0].lower() == "param"


def _event(words: list[str], number: _Numbers) -> dict[str, float | Distribution]:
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
    if words[0].lower() == "pdep" and words[1:2] == ["="] and words[2:]:
        words = [f"pdep={number('pdep', words[2])!r}", *words[3:]]
    return [word.strip('"') for word in words]


def read_galileo(text: str, options: Options) -> Any:
    """The tree, whose target is its top event."""
    options.refuse("a fault tree, which runs until its top event", "target", "start", "avoid")
    options.settle_time("continuous")
    if len(text) > MOST_CHARACTERS:
        raise ValueError(
            f"The tree has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}."
        )
    tops: list[tuple[int, str]] = []
    lines: dict[str, int] = {}
    gates = {}
    events = {}
    statements = list(_statements(text))
    number = _Numbers(statements, options.constants)
    for line, (first, *rest) in (x for x in statements if not _is_parameter(x[1])):
        name = first.strip('"')
        if first.startswith(("#", "%")):
            raise at_line(line, f"Cannot read {shown(first)}. Begin a comment with //.")
        if first.lower() == "toplevel" and len(rest) == 1:
            tops.append((line, rest[0].strip('"')))
        elif first.lower() in ("toplevel", "param") or not rest:
            statement = shown(" ".join([first, *rest]))
            raise at_line(line, f"Cannot read {statement}. Check the semicolons.")
        elif lines.setdefault(name, line) != line or name in gates or name in events:
            raise at_line(line, f"{name!r} was defined on line {lines[name]}. Rename one.")
        elif rest[1:2] == ["="] and rest[0].lower() != "pdep":
            with on_line(line):
                events[name] = _event(rest, number)
        elif "=" in rest[2:]:
            raise at_line(
                line, f"The gate {name!r} runs on into an event. End it with a semicolon."
            )
        else:
            with on_line(line):
                gates[name] = _gate(rest, number)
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
