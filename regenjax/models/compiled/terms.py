"""Building terms, the expressions of a compiled model.

Types are checked, constants are folded, and equal terms are made only once.
"""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from regenjax.models.compiled.evaluate import (
    ARITHMETIC,
    LEAVES,
    WHOLE,
    Term,
    Value,
    apply,
    evaluate,
    needed,
)

MOST_TERMS = 500_000
"""The most terms that a model may have, which bounds the time and memory to compile it.

It is a round number.
"""
WORDS = {"bool": "true or false", "int": "a whole number", "real": "a real number"}
"""What each kind of term is called in messages."""


class Range(NamedTuple):
    """The least and the greatest value of a variable. Either may be infinite."""

    low: float
    high: float


def _kind_of(value: object) -> str:
    if isinstance(value, bool):
        return "bool"
    return "int" if isinstance(value, int) else "real"


class Terms:
    """A growing list of terms. A term is known by its place in the list, which is what methods take and
    return.

    Attributes:
        terms: each term's operation and arguments.
        kinds: each term's kind, which is `"bool"`, `"int"` or `"real"`.
        parameters: the value of each named real constant.
    """

    def __init__(self) -> None:
        self.terms: list[Term] = []
        self.kinds: list[str] = []
        self.parameters: dict[str, float] = {}
        self._places: dict[tuple[str, Term], int] = {}
        self._fixed: set[int] = set()
        self.true = self.constant(True)
        self.false = self.constant(False)
        self.zero = self.constant(0)
        self.one = self.constant(1)

    def _made(self, kind: str, name: str, *arguments: float) -> int:
        """Return the place of exactly this term, and add it if it is new."""
        term = (name, *arguments)
        place = self._places.setdefault((kind, term), len(self.terms))
        if place == len(self.terms):
            if place >= MOST_TERMS:
                raise ValueError(
                    f"The model has over {MOST_TERMS:,} terms, the limit. Simplify it."
                )
            self.terms.append(term)
            self.kinds.append(kind)
        return place

    def constant(self, value: float, kind: str | None = None) -> int:
        """Return the term for a number or a bool. By default its kind is that of its Python type."""
        kind = kind or _kind_of(value)
        if kind == "bool":
            return self._made(kind, "constant", bool(value))
        if kind == "int" and abs(value) < 2**31:
            return self._made(kind, "constant", int(value))
        if not abs(value) < 1e308:
            value = math.inf if value > 0 else -math.inf
        return self._made(kind, "constant", float(value))

    def variable(self, place: int, kind: str = "int") -> int:
        """Return the term for this coordinate of the state."""
        return self._made(kind, "flag" if kind == "bool" else "variable", place)

    def parameter(self, name: str, value: float) -> int:
        """Return the term for a named real constant, which stays a traced field of the model."""
        self.parameters.setdefault(name, float(value))
        return self._made("real", "parameter", list(self.parameters).index(name))

    def known(self, term: int) -> float | None:
        """Return a term's value if it is a plain constant, and otherwise None."""
        name, value, *_ = self.terms[term]
        return value if name == "constant" else None

    def leaves(self, roots: Iterable[int], *names: str) -> set[int]:
        """Return the argument of each leaf that the `roots` depend on, if its operation is among
        `names`.

        For `"variable"`, those are places in the state.
        """
        return {self.terms[x][1] for x in needed(self.terms, roots) if self.terms[x][0] in names}

    def fix(self, roots: Iterable[int]) -> None:
        """Make constants of the parameters that these terms depend on.

        There is no derivative by a number that shapes the states or the moves.
        """
        self._fixed |= self.leaves(roots, "parameter")

    def is_fixed(self, parameter: int) -> bool:
        return parameter in self._fixed

    def value(self, term: int, what: str) -> Value:
        """Return the value of a term that must not depend on the state. `what` names it in messages."""
        if self.leaves([term], "variable", "flag"):
            raise ValueError(f"{what} must be constant, and depends on a variable.")
        (found,) = self.on([term], ())
        if not np.isfinite(found):
            raise ValueError(f"{what} is {found}: it overflows, or divides by zero.")
        return np.asarray(found).item()

    def on(self, roots: Sequence[int], states: np.ndarray | Sequence[Value]) -> list[Value]:
        """Return the values of the `roots` in NumPy, for states whose coordinates lie along the first
        axis.
        """
        return evaluate(np, self.terms, roots, states, list(self.parameters.values()))

    def require(self, term: int, kind: str, what: str) -> int:
        """Return the term, or raise unless it is of this kind. A whole number will do for a real one."""
        found = self.kinds[term]
        if found == kind or (found == "int" and kind == "real"):
            return term
        remedy = " Round it with floor or ceil." if found == "real" and kind == "int" else ""
        wanted = "a number" if kind == "real" else WORDS[kind]
        raise ValueError(f"{what} must be {wanted}, and is {WORDS[found]}.{remedy}")

    def _kind(self, name: str, arguments: tuple[int, ...]) -> str:
        """Check the kinds of an operation's arguments, and return that of its result."""
        leading_tests = {"&": 2, "|": 2, "!": 1, "if": 1, "provided": 1}.get(name, 0)
        others = [self.kinds[x] for x in arguments[leading_tests:]]
        on_bools = name in ("=", "if") and others[0] == "bool"
        for place, argument in enumerate(arguments):
            wanted = "bool" if place < leading_tests or on_bools else "real"
            self.require(argument, wanted, f"An operand of {name}")
        if on_bools or name in ("&", "|", "!", "<", "<=", "="):
            return "bool"
        stays_whole = set(others) == {"int"} and name not in ("/", "log")
        return "int" if name in WHOLE or stays_whole else "real"

    def _simpler(self, name: str, kind: str, arguments: tuple[int, ...]) -> int | None:
        """Return a term that is already made and equals this operation, if one is plain to see."""
        first = arguments[0]
        last = arguments[-1]
        if name in ("&", "|"):
            neutral = self.true if name == "&" else self.false
            absorbing = self.false if name == "&" else self.true
            if absorbing in arguments:
                return absorbing
            others = set(arguments) - {neutral}
            if not others:
                return neutral
            return others.pop() if len(others) == 1 else None
        if name == "!" and self.terms[first][0] == "!":
            return self.terms[first][1]
        if name == "provided" and first == self.true:
            return last
        if name == "if":
            test, then, otherwise = arguments
            if test == self.true:
                return self._as(kind, then)
            if test == self.false or then == otherwise:
                return self._as(kind, otherwise)
        if name in ("+", "-", "*", "/"):
            identity = 1 if name in ("*", "/") else 0
            if self.known(last) == identity:
                return self._as(kind, first)
            if name in ("+", "*") and self.known(first) == identity:
                return self._as(kind, last)
        return None

    def _as(self, kind: str, term: int) -> int | None:
        return term if self.kinds[term] == kind else None

    def _folded(self, name: str, kind: str, arguments: tuple[int, ...]) -> int | None:
        """Return the constant that an operation on constants gives, unless that is NaN or not of its kind."""
        values = [self.known(x) for x in arguments]
        if None in values:
            return None
        with np.errstate(all="ignore"):
            value = np.asarray(apply(np, name, *values)).item()
        is_fraction = math.isfinite(value) and value % 1 != 0
        if math.isnan(value) or (kind == "int" and is_fraction):
            return None
        return self.constant(value, kind)

    def __call__(self, name: str, *arguments: int) -> int:
        """Return the term for the operation `name` on these terms, simplified where it can be."""
        if name in (">", ">="):
            return self(name.replace(">", "<"), *arguments[::-1])
        if name == "!=":
            return self("!", self("=", *arguments))
        if name == "=>":
            return self("|", self("!", arguments[0]), arguments[1])
        kind = self._kind(name, arguments)
        simpler = self._simpler(name, kind, arguments)
        if simpler is not None:
            return simpler
        folded = self._folded(name, kind, arguments)
        if folded is not None:
            return folded
        if name == "pow" and kind == "int" and not (self.known(arguments[1]) or 0) > 0:
            power = self._made(kind, name, *arguments)  # of whole numbers, it has to be whole
            return self("provided", self("<=", self.zero, arguments[1]), power)
        assert name in ARITHMETIC or name in ("<", "<=", "=", "&", "|", "!", "if", "provided")
        return self._made(kind, name, *arguments)

    def real_power(self, base: int, exponent: int) -> int:
        """Return a power for which a negative exponent is no fault.

        It still counts as whole, if it may be.
        """
        known = self.known(exponent)
        if self._kind("pow", (base, exponent)) == "real" or (known is not None and known >= 0):
            return self("pow", base, exponent)
        if known is not None:
            return self("pow", base, self.constant(known, "real"))
        return self._made("int", "pow", base, exponent)

    def substituted(self, term: int, values: Mapping[int, int]) -> int:
        """Return the term with each key of `values`, a term, replaced by its value."""
        if not values:
            return term
        made = dict(values)
        for place in needed(self.terms, [term]):
            name, *arguments = self.terms[place]
            if name not in LEAVES and not made.keys().isdisjoint(arguments):
                arguments = [made.get(x, x) for x in arguments]
                remake = self.real_power if name == "pow" else functools.partial(self, name)
                made[place] = remake(*arguments)
        return made.get(term, term)

    def all(self, terms: Iterable[int]) -> int:
        return functools.reduce(functools.partial(self, "&"), terms, self.true)

    def any(self, terms: Iterable[int]) -> int:
        return functools.reduce(functools.partial(self, "|"), terms, self.false)

    def sum(self, terms: Iterable[int]) -> int:
        return functools.reduce(functools.partial(self, "+"), terms, self.zero)

    def count(self, tests: Iterable[int]) -> int:
        """Return the term for how many of these tests hold."""
        return self.sum(self("if", test, self.one, self.zero) for test in tests)

    def bounds(self, test: int) -> dict[int, Range]:
        """Return, by the places of some variables, a range in which each lies wherever the test holds."""
        found: dict[int, Range] = {}
        waiting = [test]
        seen = set()
        while waiting:
            term = waiting.pop()
            name, *parts = self.terms[term]
            if name == "&" and term not in seen:
                seen.add(term)
                waiting += parts
                continue
            for variable, new in self._limits(term).items():
                old = found.get(variable, new)
                found[variable] = Range(max(old.low, new.low), min(old.high, new.high))
        return found

    def _limits(self, test: int) -> dict[int, Range]:
        """Return what `bounds` does, for a test of one flag, or of one variable against a whole number."""
        name, *parts = self.terms[test]
        if name == "flag":
            return {parts[0]: Range(1, 1)}
        if name == "!":
            inner, place, *_ = self.terms[parts[0]]
            return {place: Range(0, 0)} if inner == "flag" else {}
        if name not in ("<", "<=", "="):
            return {}
        left, right = parts
        gap = 1 if name == "<" else 0
        variable = self._place_of(left)
        value = self.known(right)
        if variable is not None and isinstance(value, int):
            return {variable: Range(value if name == "=" else -math.inf, value - gap)}
        variable = self._place_of(right)
        value = self.known(left)
        if variable is not None and isinstance(value, int):
            return {variable: Range(value + gap, value if name == "=" else math.inf)}
        return {}

    def _place_of(self, term: int) -> int | None:
        """Return a term's place in the state if it is a numeric variable, and otherwise None."""
        name, place, *_ = self.terms[term]
        return place if name == "variable" else None

    def shift(self, term: int, variable: int) -> int | None:
        """Return by what whole number the term exceeds the variable at this place, or None if unclear."""
        name, *parts = self.terms[term]
        if name in ("variable", "flag"):
            return 0 if parts[0] == variable else None
        if name not in ("+", "-"):
            return None
        left, right = parts
        value = self.known(right)
        if self._place_of(left) == variable and isinstance(value, int):
            return value if name == "+" else -value
        value = self.known(left)
        if name == "+" and self._place_of(right) == variable and isinstance(value, int):
            return value
        return None
