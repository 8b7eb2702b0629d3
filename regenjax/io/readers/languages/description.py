"""What the readers of both languages give, and the constants that the user sets."""

import contextlib
import dataclasses
import fractions
import re
import sys
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping

import numpy as np

from regenjax.basics import valid
from regenjax.basics.caller import warn
from regenjax.io.text.lines import at_line
from regenjax.models.compiled.commands import WIDEST, Action, Assignment, Variable
from regenjax.models.compiled.terms import Terms

MOST_DEPTH = 1000
"""How many levels deep an expression may nest, with the formulas in it. It is a round number."""
MOST_CHARACTERS = 2**24
"""The most characters in a model or a fault tree. It is a round number."""
MOST_VARIABLES = 2000
"""The most variables in a model. It is a round number."""

Definitions = dict[str, Callable[[], int]]
"""For each name, a function that returns its term, which is made only when it is first needed."""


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
    """Raise Python's limit on recursion for a while, as it would come before `MOST_DEPTH`."""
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


def pairs_in(given: object, option: str, example: str) -> dict[str, str]:
    """Return each name's value as text, from a mapping or from `"N=2,p=0.7"`."""
    if isinstance(given, Mapping | None):
        return {str(name): str(value).lower() for name, value in (given or {}).items()}
    pairs = [part.partition("=")[::2] for part in str(given).split(",")]
    values = {name.strip(): value.strip().lower() for name, value in pairs}
    if len(values) < len(pairs) or not all(re.fullmatch(r"[\w.+/-]+", x) for x in values.values()):
        raise ValueError(
            f'{option} must give each name one value, as in "{example}", not {given!r}.'
        )
    return values


def _given(name: str, kind: str, text: str) -> bool | float:
    """Return the value that the user gave as text for a constant of this kind."""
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
    """A model of guarded commands, whose expressions are terms: whole numbers that index `terms`.

    Names are looked up when they are first met, so the order of their definitions is free.
    """

    given: dict[str, str]
    """The user's values for constants."""
    terms: Terms = dataclasses.field(default_factory=Terms)
    time: str = ""
    variables: list[Variable] = dataclasses.field(default_factory=list)
    starts: list[int] = dataclasses.field(default_factory=list)
    """Tests that the initial states pass."""
    actions: list[Action] = dataclasses.field(default_factory=list)
    names: Definitions = dataclasses.field(default_factory=dict)
    labels: Definitions = dataclasses.field(default_factory=dict)
    divisors: list[int] = dataclasses.field(default_factory=list)
    """The second argument of each `mod`."""
    resting: dict[int, int] = dataclasses.field(default_factory=dict)
    """For each transient variable that an assignment reads, its value until one sets it."""
    _constants: dict[str, bool] = dataclasses.field(default_factory=dict)
    _found: dict[Hashable, int | None] = dataclasses.field(default_factory=dict)
    _depth: int = 0

    @contextlib.contextmanager
    def deeper(self) -> Iterator[None]:
        """Count a level of nesting, and raise `RecursionError` past `MOST_DEPTH`."""
        if self._depth >= MOST_DEPTH:
            raise RecursionError
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1

    def once(self, key: Hashable, name: str, make: Callable[[], int]) -> int:
        """Return the term of a definition, which may not come back to itself."""
        if key not in self._found:
            self._found[key] = None
            self._found[key] = make()
        term = self._found[key]
        if term is None:
            raise ValueError(f"{name} is defined in terms of itself. Break the cycle.")
        return term

    def declare(self, name: str, make: Callable[[], int], among: Definitions | None = None) -> None:
        """Define a name in `among`, which by default is `names`. `make` returns its term."""
        among = self.names if among is None else among
        if name in among:
            raise ValueError(f"{name} is declared twice. Rename one.")
        among[name] = lambda: self.once((id(among), name), name, make)

    def look_up(self, name: str, others: Collection[str] = ()) -> int:
        """Return a name's term. A message about an unknown one also offers the `others`."""
        if name not in self.names:
            valid.choice("name", name, [*self.names, *others])
        return self.names[name]()

    def constant(self, name: str, kind: str, value: Callable[[], int] | None, line: int) -> None:
        """Declare a constant, whose `value` is None if the user must give it.

        A real constant that depends on no other becomes a parameter of the model.
        """
        terms = self.terms
        self._constants[name] = value is None

        def make() -> int:
            if value is None and name not in self.given:
                example = ",".join(f"{x}=..." for x in self.open_constants())
                raise at_line(
                    line,
                    f'{name} has no value. Pass constants="{example}" (--constants {example}).',
                )
            if value is None:
                given = _given(name, kind, self.given[name])
                term = terms.constant(given, kind)
            else:
                term = value()
            with on_line(line):
                number = terms.value(terms.require(term, kind, name), name)
            if kind == "real":
                return term if terms.leaves([term], "parameter") else terms.parameter(name, number)
            terms.fix([term])
            return terms.constant(number, kind)

        self.declare(name, make)

    def open_constants(self) -> list[str]:
        """Return the constants to which neither the file nor the user has given a value."""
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
        """Return the place of a new variable, whose range is still to come."""
        if len(self.variables) >= MOST_VARIABLES:
            raise ValueError(f"The model has over {MOST_VARIABLES:,} variables, the limit.")
        if kind == "bool":
            self.variables.append(Variable(name, kind, 0, 1))
        else:
            self.variables.append(Variable(name, kind, -WIDEST, WIDEST))
        return len(self.variables) - 1

    def _fixed(self, term: int, kind: str, what: str) -> int:
        """Return a constant term's value. The constants in it can then no longer be parameters."""
        self.terms.fix([term])
        return int(self.terms.value(self.terms.require(term, kind, what), what))

    def settle(self, place: int, low: int | None, high: int | None, start: int | None) -> None:
        """Give a variable its range and any initial value, from terms."""
        own = self.variables[place]
        if low is not None:
            own = own._replace(low=self._fixed(low, "int", f"A bound of {own.name}"))
        if high is not None:
            own = own._replace(high=self._fixed(high, "int", f"A bound of {own.name}"))
        self.variables[place] = own
        if not -WIDEST <= own.low <= own.high <= WIDEST:
            raise ValueError(
                f"The range of {own.name}, {own.low}..{own.high}, is empty or wider than 32 bits."
            )
        if start is not None:
            value = self._fixed(start, own.kind, f"The start of {own.name}")
            if not own.low <= value <= own.high:
                raise ValueError(
                    f"{own.name} starts at {value}, outside its range, {own.low}..{own.high}."
                )
            self.starts.append(
                self.terms("=", self.terms.variable(place), self.terms.constant(value))
            )

    def assignment(self, place: int, term: int, index: int = 0) -> Assignment:
        """Return the assignment of a term to the variable at this place, with its type checked."""
        own = self.variables[place]
        value = self.terms.require(term, own.kind, f"The new value of {own.name}")
        return Assignment(own.name, place, own.kind, value, index)

    def warn_of_negative_divisors(self) -> None:
        """Warn if the divisor of a `mod` is negative at some corner of the variables' ranges.

        The corners tried have all variables at one end, or all but one.
        """
        low = np.array([own.low if own.is_bounded else 0 for own in self.variables])[:, None]
        high = np.array([own.high for own in self.variables])[:, None]
        flipped = np.eye(len(low), len(low) + 1, dtype=bool)
        states = np.hstack([np.where(flipped, low, high), np.where(flipped, high, low)])
        if any(np.any(x < 0) for x in self.terms.on(self.divisors, states)):
            warn(
                "The divisor of a mod can be negative. PRISM refuses that. Storm, which is followed "
                "here, gives mod(1,-3) = 1 and mod(-1,-3) = -4. Keep divisors positive."
            )
