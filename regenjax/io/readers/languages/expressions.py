"""Parsing the PRISM language, and turning its expressions into terms."""

import functools
import re
from collections.abc import Callable
from importlib import resources
from typing import Any

import lark

from regenjax.basics import valid
from regenjax.basics.caller import warn
from regenjax.io.readers.languages.description import Description, on_line
from regenjax.io.text.lines import at_line, shown, without_comments

FUNCTIONS = {
    "min": None,
    "max": None,
    "floor": 1,
    "ceil": 1,
    "round": 1,
    "pow": 2,
    "mod": 2,
    "log": 2,
}
"""How many arguments each function takes. None stands for two or more."""
SLIPS = {
    r"(->|\+|^)\s*\[[^][]+,[^][]+\]\s*:": "That is an interval, so this is an interval DTMC, which is "
    "not read. Give each probability one value.",
    r"==|&&|\|\|": "Write = for equality, & for and, and | for or.",
    r"\blabel\s+\w": "Put a label's name in double quotes.",
    r"->(.*:)?\s*\(\s*\w+\s*=": "An update needs a prime, as in (n'=n+1).",
}
"""What may be wrong with a line that cannot be read."""


@functools.cache
def _parser() -> lark.Lark:
    grammar = (resources.files(__package__) / "prism.lark").read_text("utf-8")
    return lark.Lark(grammar, parser="lalr", start=["model", "expression"])


def parse(text: str, start: str) -> lark.Tree:
    """Return the tree of a `"model"` or an `"expression"`."""
    text = without_comments(text)
    try:
        return _parser().parse(text, start)
    except lark.UnexpectedInput as error:
        token = getattr(error, "token", None)
        if token is not None and token.type == "$END":
            cause = "The text ends too soon. Check for a missing endmodule, semicolon or bracket."
        else:
            at = error.pos_in_stream or 0
            before = text[:at].rpartition("\n")[2]
            rest = text[at:].partition("\n")[0]
            fits = (
                hint for slip, hint in SLIPS.items() if re.search(slip, before[-200:] + rest[:200])
            )
            usual = "Check it, and the semicolon before it." if start == "model" else "Correct it."
            cause = f"Cannot read {shown(rest)}. {next(fits, usual)}"
        if start == "model":
            raise at_line(max(error.line, 1), cause) from None
        raise ValueError(cause) from None


class Expressions:
    """Turns parse trees into terms, by a method for each rule of the grammar.

    `name` returns the term of each name. With `lines`, a message says which line is at fault.
    """

    def __init__(
        self, description: Description, name: Callable[[str], int], lines: bool = True
    ) -> None:
        self.description = description
        self.terms = description.terms
        self.name = name
        self.lines = lines

    def __call__(self, tree: Any) -> int:
        token = next(x for x in tree.children if isinstance(x, lark.Token))
        with on_line(token.line if self.lines else None), self.description.deeper():
            return getattr(self, f"_{tree.data}")(*tree.children)

    def _number(self, text: str) -> int:
        return self.terms.constant(float(text), "int" if text.isdecimal() else "real")

    def _truth(self, word: str) -> int:
        return self.terms.constant(word == "true")

    def _name(self, name: str) -> int:
        return self.name(str(name))

    def _quoted(self, text: str) -> int:
        labels = self.description.labels
        name = text[1:-1]
        label = valid.choice("label", label_called(self.description, name) or name, labels)
        return labels[label]()

    def _choice(self, test: lark.Tree, _: str, one: lark.Tree, other: lark.Tree) -> int:
        return self.terms("if", self(test), self(one), self(other))

    def _prefix(self, sign: str, tree: lark.Tree) -> int:
        if sign == "!":
            return self.terms("!", self(tree))
        return self.terms("-", self.terms.zero, self(tree))

    def _chain(self, first: lark.Tree, *rest: Any) -> int:
        term = self(first)
        for sign, tree in zip(rest[::2], rest[1::2], strict=True):
            if sign == "<=>":
                self.terms.require(term, "bool", "An operand of <=>")
            term = self.terms("=" if sign == "<=>" else str(sign), term, self(tree))
        return term

    def _tower(self, *parts: lark.Tree | lark.Token) -> int:
        *bases, term = map(self, parts[::2])
        if len(bases) > 1:
            warn(
                "a^b^c is read as a^(b^c), as PRISM's parser reads it, though its manual says "
                "(a^b)^c. Add brackets."
            )
        for base in reversed(bases):
            term = self.terms("pow", base, term)
        return term

    def _call(self, name: str, *trees: Any) -> int:
        if name == "func" and trees[0].data == "name":
            name = trees[0].children[0]
            trees = trees[1:]
        name = valid.choice("function", str(name), FUNCTIONS)
        count = FUNCTIONS[name]
        terms = self.terms
        fits = len(trees) >= 2 if count is None else len(trees) == count
        if not fits:
            raise ValueError(
                f"{name} takes {count or 'two or more'} argument(s), not {len(trees)}."
            )
        arguments = [self(tree) for tree in trees]
        if name == "round":  # a half goes up
            return terms("floor", terms("+", arguments[0], terms.constant(0.5)))
        if name == "mod":
            arguments = [terms.require(x, "int", "An argument of mod") for x in arguments]
            self.description.divisors.append(arguments[1])
        if count is None:
            return functools.reduce(functools.partial(terms, name), arguments)
        return terms(name, *arguments)


def label_called(description: Description, name: str) -> str | None:
    """Return the label that a name stands for, or None. In JANI, Storm may write `x` as `label_x`."""
    return next((x for x in (name, f"label_{name}") if x in description.labels), None)
