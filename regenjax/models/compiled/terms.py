"""Making terms. Types are checked, constants are folded, and equal terms are made only once."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from regenjax.models.compiled.evaluate import (
    ARITHMETIC,
    LEAVES,
    WHOLE,
    Term,
    apply,
    evaluate,
    needed,
)

MOST_TERMS = 500_000
WORDS = {"bool": "true or false", "int": "a whole number", "real": "a real number"}


class Terms:
    """A term is known by its place."""

    def __init__(self) -> None:
        self.terms: list[Term] = []
        self.kinds: list[str] = []
        self.parameters: dict[str, float] = {}
        self._places: dict[tuple[str, Term], int] = {}
        self._fixed: set[int] = set()
        self.true, self.false, self.zero, self.one = map(self.constant, (True, False, 0, 1))

    def _made(self, kind: str, *term: Any) -> int:
        if (place := self._places.setdefault((kind, term), len(self.terms))) == len(self.terms):
            if place >= MOST_TERMS:
                raise ValueError(
                    f"The model has over {MOST_TERMS:,} terms, the limit. Simplify it."
                )
            self.terms.append(term)
            self.kinds.append(kind)
        return place

    def constant(self, value: Any, kind: str | None = None) -> int:
        kind = kind or (
            "bool" if isinstance(value, bool) else "int" if isinstance(value, int) else "real"
        )
        if kind == "int" and abs(value) < 2**31:
            return self._made(kind, "constant", int(value))
        if kind != "bool" and not abs(value) < 1e308:
            value = math.inf if value > 0 else -math.inf
        return self._made(kind, "constant", bool(value) if kind == "bool" else float(value))

    def variable(self, place: int, kind: str = "int") -> int:
        return self._made(kind, "flag" if kind == "bool" else "variable", place)

    def parameter(self, name: str, value: float) -> int:
        self.parameters.setdefault(name, float(value))
        return self._made("real", "parameter", list(self.parameters).index(name))

    def known(self, term: int) -> Any:
        """Its value, if it is a plain constant; and otherwise None."""
        return self.terms[term][1] if self.terms[term][0] == "constant" else None

    def leaves(self, roots: Iterable[int], *names: str) -> set[int]:
        """The places of the variables, say, that these terms depend on."""
        return {self.terms[x][1] for x in needed(self.terms, roots) if self.terms[x][0] in names}

    def fix(self, roots: Iterable[int]) -> None:
        """What shapes the states or the moves is no parameter, as there is no derivative by it."""
        self._fixed |= self.leaves(roots, "parameter")

    def is_fixed(self, parameter: int) -> bool:
        return parameter in self._fixed

    def value(self, term: int, what: str) -> Any:
        """Of a term that may not depend on the state."""
        if self.leaves([term], "variable", "flag"):
            raise ValueError(f"{what} must be constant, and depends on a variable.")
        if not np.isfinite(found := self.on([term], ())[0]):
            raise ValueError(f"{what} is {found}: it overflows, or divides by zero.")
        return np.asarray(found).item()

    def on(self, roots: Sequence[int], states: Any) -> list[Any]:
        """The values in NumPy, for states with their coordinates first."""
        return evaluate(np, self.terms, roots, states, list(self.parameters.values()))

    def require(self, term: int, kind: str, what: str) -> int:
        """The term, if it is of this kind. A whole number will do for a real one."""
        if self.kinds[term] not in ((kind, "int") if kind == "real" else (kind,)):
            remedy = " Round it with floor or ceil." * ((kind, self.kinds[term]) == ("int", "real"))
            wanted = "a number" if kind == "real" else WORDS[kind]
            raise ValueError(f"{what} must be {wanted}, and is {WORDS[self.kinds[term]]}.{remedy}")
        return term

    def _kind(self, name: str, arguments: tuple[int, ...]) -> str:
        tests = {"&": 2, "|": 2, "!": 1, "if": 1, "provided": 1}.get(name, 0)
        kinds = {self.kinds[x] for x in arguments[tests:]}
        alike = name in ("=", "if") and self.kinds[arguments[tests]] == "bool"
        for place, argument in enumerate(arguments):
            self.require(
                argument, "bool" if place < tests or alike else "real", f"An operand of {name}"
            )
        if alike or name in ("&", "|", "!", "<", "<=", "="):
            return "bool"
        return "int" if name in WHOLE or (kinds == {"int"} and name not in ("/", "log")) else "real"

    def _simpler(self, name: str, kind: str, arguments: tuple[int, ...]) -> int | None:
        first = arguments[0]
        last = arguments[-1]
        if name in ("&", "|"):
            neutral, absorbing = (self.true, self.false)[:: 1 if name == "&" else -1]
            others = set(arguments) - {neutral} or {neutral}
            return absorbing if absorbing in others else others.pop() if len(others) == 1 else None
        if name == "!" and self.terms[first][0] == "!":
            return self.terms[first][1]
        if name == "provided" and first == self.true:
            return last
        if name == "if" and (first in (self.true, self.false) or arguments[1] == last):
            return self._as(kind, arguments[1] if first == self.true else last)
        for own, other in ((first, last), (last, first))[
            : {"+": 2, "*": 2, "-": 1, "/": 1}.get(name, 0)
        ]:
            if self.known(other) == (name in "*/"):
                return self._as(kind, own)
        return None

    def _as(self, kind: str, term: int) -> int | None:
        return term if self.kinds[term] == kind else None

    def __call__(self, name: str, *arguments: int) -> int:
        """The term for an operation on these."""
        if name in (">", ">="):
            return self(name.replace(">", "<"), *arguments[::-1])
        if name == "!=":
            return self("!", self("=", *arguments))
        if name == "=>":
            return self("|", self("!", arguments[0]), arguments[1])
        kind = self._kind(name, arguments)
        if (simpler := self._simpler(name, kind, arguments)) is not None:
            return simpler
        if None not in (values := list(map(self.known, arguments))):
            with np.errstate(all="ignore"):
                value = np.asarray(apply(np, name, *values)).item()
            if value == value and (kind != "int" or not math.isfinite(value) or value % 1 == 0):
                return self.constant(value, kind)
        if name == "pow" and kind == "int" and not (self.known(arguments[1]) or 0) > 0:
            power = self._made(kind, name, *arguments)  # of whole numbers, it has to be whole
            return self("provided", self("<=", self.zero, arguments[1]), power)
        assert name in ARITHMETIC or name in ("<", "<=", "=", "&", "|", "!", "if", "provided")
        return self._made(kind, name, *arguments)

    def real_power(self, base: int, exponent: int) -> int:
        """With no fault for a negative exponent. It still counts as whole, if it may be."""
        known = self.known(exponent)
        if self._kind("pow", (base, exponent)) == "real" or (known is not None and known >= 0):
            return self("pow", base, exponent)
        if known is not None:
            return self("pow", base, self.constant(known, "real"))
        return self._made("int", "pow", base, exponent)

    def substituted(self, term: int, values: Mapping[int, int]) -> int:
        """The term, with these values in place of those variables."""
        made = dict(values)
        for place in needed(self.terms, [term]) if values else ():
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
        return self.sum(self("if", test, self.one, self.zero) for test in tests)

    def bounds(self, test: int) -> dict[int, tuple[float, float]]:
        """For some variables, the ends of a range in which they lie wherever the test holds."""
        found: dict[int, tuple[float, float]] = {}
        waiting = [test]
        seen = set()
        while waiting:
            name, *parts = self.terms[term := waiting.pop()]
            if name == "&" and term not in seen:
                seen.add(term)
                waiting += parts
            elif limits := self._limits(term):
                low, high = found.get(limits[0], (-math.inf, math.inf))
                found[limits[0]] = max(low, limits[1]), min(high, limits[2])
        return found

    def _limits(self, test: int) -> tuple[int, float, float] | None:
        name, *parts = self.terms[test]
        if name == "flag" or (name == "!" and self.terms[parts[0]][0] == "flag"):
            return (parts[0], 1, 1) if name == "flag" else (self.terms[parts[0]][1], 0, 0)
        for side in (0, 1) if name in ("<", "<=", "=") else ():
            own = self.terms[parts[side]]
            value = self.known(parts[1 - side])
            if own[0] == "variable" and isinstance(value, int):
                if name == "=":
                    return own[1], value, value
                strict = name == "<"
                return (
                    (own[1], value + strict, math.inf)
                    if side
                    else (own[1], -math.inf, value - strict)
                )
        return None

    def shift(self, term: int, variable: int) -> int | None:
        """How much the term exceeds this variable, if that is plain to see."""
        name, *parts = self.terms[term]
        if name in ("variable", "flag"):
            return 0 if parts[0] == variable else None
        for side in {"+": (0, 1), "-": (0,)}.get(name, ()):
            value = self.known(parts[1 - side])
            if self.terms[parts[side]] == ("variable", variable) and isinstance(value, int):
                return value if name == "+" else -value
        return None
