"""What the readers of both languages give, and the constants that the user sets."""

import contextlib
import dataclasses
import fractions
import re
import sys
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from regenjax.basics import valid
from regenjax.basics.caller import warn
from regenjax.io.text.lines import at_line
from regenjax.models.compiled.commands import WIDEST, Action, Assignment, Variable
from regenjax.models.compiled.terms import Terms

MOST_DEPTH = 1000
"""Of an expression, with the formulas in it."""
MOST_CHARACTERS = 2**24
MOST_VARIABLES = 2000


@contextlib.contextmanager
def on_line(line: int | None) -> Iterator[None]:
    """Put a line before any message that has none."""
    try:
        yield
    except ValueError as error:
        if not line or str(error).startswith("Line "):
            raise
        raise at_line(line, str(error)) from None


@contextlib.contextmanager
def room_to_nest() -> Iterator[None]:
    """Python's own limit on recursion would come before `MOST_DEPTH`."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 1000 + 12 * MOST_DEPTH))
    try:
        yield
    except RecursionError:
        raise ValueError(
            f"An expression is nested over {MOST_DEPTH:,} deep. Split it up."
        ) from None
    finally:
        sys.setrecursionlimit(limit)


def pairs_in(given: Any, option: str, example: str) -> dict[str, str]:
    """Each name's value as text, from a mapping or from `"N=2,p=0.7"`."""
    if isinstance(given, Mapping | None):
        return {str(name): str(value).lower() for name, value in (given or {}).items()}
    pairs = [part.partition("=")[::2] for part in str(given).split(",")]
    values = {name.strip(): value.strip().lower() for name, value in pairs}
    if len(values) < len(pairs) or not all(re.fullmatch(r"[\w.+/-]+", x) for x in values.values()):
        raise ValueError(
            f'{option} must give each name one value, as in "{example}", not {given!r}.'
        )
    return values


def _given(name: str, kind: str, text: str) -> Any:
    with contextlib.suppress(ValueError, ZeroDivisionError, KeyError, OverflowError):
        if kind == "bool":
            return {"true": True, "false": False}[text]
        value = float(fractions.Fraction(text) if "/" in text else text)
        if abs(value) < 1e308 and (kind == "real" or value % 1 == 0):
            return value
    words = {"bool": "a Boolean", "int": "an integer", "real": "a real"}[kind]
    raise ValueError(f"{name} is {words} constant, so it cannot be {text!r}.")


@dataclasses.dataclass
class Description:
    """A model, as terms. Names are looked up when they are first met, so their order is free."""

    given: dict[str, str]
    """The user's values for constants."""
    terms: Terms = dataclasses.field(default_factory=Terms)
    time: str = ""
    variables: list[Variable] = dataclasses.field(default_factory=list)
    starts: list[int] = dataclasses.field(default_factory=list)
    """Tests that the initial states pass."""
    actions: list[Action] = dataclasses.field(default_factory=list)
    names: dict[str, Callable[[], int]] = dataclasses.field(default_factory=dict)
    labels: dict[str, Callable[[], int]] = dataclasses.field(default_factory=dict)
    divisors: list[int] = dataclasses.field(default_factory=list)
    """The second argument of each `mod`."""
    resting: dict[int, int] = dataclasses.field(default_factory=dict)
    """For each transient variable that an assignment reads, its value until one sets it."""
    _constants: dict[str, bool] = dataclasses.field(default_factory=dict)
    _found: dict[Hashable, int | None] = dataclasses.field(default_factory=dict)
    _depth: int = 0

    @contextlib.contextmanager
    def deeper(self) -> Iterator[None]:
        if self._depth >= MOST_DEPTH:
            raise RecursionError
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1

    def once(self, key: Hashable, name: str, make: Callable[[], int]) -> int:
        """The term of a definition, which may not come back to itself."""
        if key not in self._found:
            self._found[key] = None
            self._found[key] = make()
        if (term := self._found[key]) is None:
            raise ValueError(f"{name} is defined in terms of itself. Break the cycle.")
        return term

    def declare(self, name: str, make: Callable[[], int], among: Any = None) -> None:
        among = self.names if among is None else among
        if name in among:
            raise ValueError(f"{name} is declared twice. Rename one.")
        among[name] = lambda: self.once((id(among), name), name, make)

    def look_up(self, name: str, others: Collection[str] = ()) -> int:
        if name not in self.names:
            valid.choice("name", name, [*self.names, *others])
        return self.names[name]()

    def constant(self, name: str, kind: str, value: Callable[[], int] | None, line: int) -> None:
        """A real one that depends on no other is a parameter."""
        terms = self.terms
        self._constants[name] = value is None

        def make() -> int:
            if value is None and name not in self.given:
                example = ",".join(f"{x}=..." for x in self.open_constants())
                raise at_line(
                    line,
                    f'{name} has no value. Pass constants="{example}" (--constants {example}).',
                )
            term = (
                terms.constant(_given(name, kind, self.given[name]), kind)
                if value is None
                else value()
            )
            with on_line(line):
                number = terms.value(terms.require(term, kind, name), name)
            if kind == "real":
                return term if terms.leaves([term], "parameter") else terms.parameter(name, number)
            terms.fix([term])
            return terms.constant(number, kind)

        self.declare(name, make)

    def open_constants(self) -> list[str]:
        return [
            name for name, is_open in self._constants.items() if is_open and name not in self.given
        ]

    def check_given(self) -> None:
        """Refuse a value for what is no open constant."""
        known = [name for name, is_open in self._constants.items() if is_open]
        for name in self.given:
            if name in self._constants and name not in known:
                raise ValueError(f"The model already gives {name} a value. Change it in the file.")
            if not known:
                raise ValueError(
                    "The model has no open constants. Leave out constants= (--constants)."
                )
            valid.choice("constant", name, known)

    def reserve(self, name: str, kind: str) -> int:
        """The place of a new variable, whose range is still to come."""
        if len(self.variables) >= MOST_VARIABLES:
            raise ValueError(f"The model has over {MOST_VARIABLES:,} variables, the limit.")
        self.variables.append(
            Variable(name, kind, *((0, 1) if kind == "bool" else (-WIDEST, WIDEST)))
        )
        return len(self.variables) - 1

    def _fixed(self, term: int, kind: str, what: str) -> int:
        self.terms.fix([term])
        return int(self.terms.value(self.terms.require(term, kind, what), what))

    def settle(self, place: int, low: int | None, high: int | None, start: int | None) -> None:
        """Give a variable its range and any initial value, from terms."""
        own = self.variables[place]
        ends = {
            x: self._fixed(y, "int", f"A bound of {own.name}")
            for x, y in (("low", low), ("high", high))
            if y is not None
        }
        self.variables[place] = own = own._replace(**ends)  # type: ignore[arg-type]
        if not -WIDEST <= own.low <= own.high <= WIDEST:
            raise ValueError(
                f"The range of {own.name}, {own.low}..{own.high}, is empty or wider than 32 bits."
            )
        if start is not None:
            if (
                not own.low
                <= (value := self._fixed(start, own.kind, f"The start of {own.name}"))
                <= own.high
            ):
                raise ValueError(
                    f"{own.name} starts at {value}, outside its range, {own.low}..{own.high}."
                )
            self.starts.append(
                self.terms("=", self.terms.variable(place), self.terms.constant(value))
            )

    def assignment(self, place: int, term: int, index: int = 0) -> Assignment:
        """To the variable at this place, checked."""
        own = self.variables[place]
        value = self.terms.require(term, own.kind, f"The new value of {own.name}")
        return Assignment(own.name, place, own.kind, value, index)

    def warn_of_negative_divisors(self) -> None:
        """Each is tried with its variables at their least, at their greatest, and each at the other end."""
        low, high = np.array([(x.low if x.is_bounded else 0, x.high) for x in self.variables]).T
        flipped = np.eye(len(low), len(low) + 1, dtype=bool)
        ends = low[:, None], high[:, None]
        states = np.hstack([np.where(flipped, *ends), np.where(flipped, *ends[::-1])])
        if any(np.any(x < 0) for x in self.terms.on(self.divisors, states)):
            warn(
                "The divisor of a mod can be negative. PRISM refuses that. Storm, which is followed "
                "here, gives mod(1,-3) = 1 and mod(-1,-3) = -4. Keep divisors positive."
            )
