"""From guarded commands, some of which act together, to a jump model's moves."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from regenjax.models.chain import ROW_SUM_TOLERANCE
from regenjax.models.compiled.evaluate import needed
from regenjax.models.compiled.program import Change, Check, Move, changes_from
from regenjax.models.compiled.terms import Terms

MOST_MOVES = 20_000
"""The most moves that a state may have, counting each branch of each combination.

It is a round number.
"""
WIDEST = 2**31 - 100
"""The bound of an integer that has none of its own: just inside what 32 bits hold."""


class Variable(NamedTuple):
    """A coordinate of the state, whose `kind` is `"bool"` or `"int"`, with its declared range."""

    name: str
    kind: str
    low: int
    high: int

    @property
    def is_bounded(self) -> bool:
        return max(-self.low, self.high) < WIDEST


class Assignment(NamedTuple):
    """An update that sets the variable `name` to the term `value`."""

    name: str
    place: int
    """The variable's place in the state, which is negative for a transient variable."""
    kind: str
    value: int
    order: int = 0
    """Those of a lower order act first, among all the commands that act together."""


def checked_assignments(assignments: list[Assignment]) -> list[Assignment]:
    """Return one branch's assignments, or raise a `ValueError` if two set one variable at once."""
    seen = set()
    for each in assignments:
        if (each.place, each.order) in seen:
            raise ValueError(f"{each.name} is set twice in one update. Keep one.")
        seen.add((each.place, each.order))
    return assignments


class Branch(NamedTuple):
    """One outcome of a command."""

    weight: int
    """The term for its rate or probability."""
    assignments: list[Assignment]


class Command(NamedTuple):
    """A guarded command, from this `line` of the file. Its `guard` and its `rate` are terms."""

    guard: int
    rate: int | None
    """If it has one of its own, or time is discrete, the branches have probabilities."""
    branches: list[Branch]
    line: int


Action = list[list[Command]]
"""One command from each list acts, and all at once."""


def _within(terms: Terms, term: int, variable: int, own: Variable, guard: int) -> int:
    """Return the test that a term is in a variable's range, without what the guard already proves."""
    if own.kind == "bool":
        return terms.true
    low, high = terms.bounds(guard).get(variable, (own.low, own.high))
    shift = terms.shift(term, variable)
    tests = []
    if shift is None or max(low, own.low) + shift < own.low:
        tests.append(terms("<=", terms.constant(own.low), term))
    if shift is None or min(high, own.high) + shift > own.high:
        tests.append(terms("<=", term, terms.constant(own.high)))
    if shift is None and any(terms.terms[x][0] == "pow" for x in needed(terms.terms, [term])):
        tests.append(terms("=", term, terms("floor", term)))  # JANI's may be a fraction
    return terms.all(tests)


class _Chosen(NamedTuple):
    """One command's share in a move."""

    command: Command
    branch: Branch
    weight: int
    """The term for the branch's rate or probability, which is NaN where that is faulty."""


class _Compiler:
    def __init__(
        self, terms: Terms, variables: Sequence[Variable], discrete: bool, resting: dict[int, int]
    ) -> None:
        self.terms = terms
        self.variables = variables
        self.discrete = discrete
        self.resting = resting
        self.checks: dict[Check, None] = {}
        self.tried = 0.0

    def _combinations(self, action: Action) -> Iterator[tuple[int, tuple[Command, ...]]]:
        """Yield the guard and the commands of each way to do an action, unless they plainly contradict."""
        waiting: list[tuple[int, tuple[Command, ...]]] = [(self.terms.true, ())]
        while waiting:
            guard, chosen = waiting.pop()
            self._count(0.05)
            ranges = self.terms.bounds(guard).values()
            if guard == self.terms.false or any(x.low > x.high for x in ranges):
                continue
            if len(chosen) == len(action):
                yield guard, chosen
            else:
                waiting += [
                    (self.terms("&", guard, x.guard), (*chosen, x))
                    for x in action[len(chosen)][::-1]
                ]

    def _count(self, moves: float) -> None:
        """Count this much work, in moves, and raise a `ValueError` once it passes the limit."""
        self.tried += moves
        if self.tried > MOST_MOVES:
            raise ValueError(
                f"The commands combine in too many ways: a state may have about {MOST_MOVES:,} moves. "
                "Let fewer commands share an action."
            )

    def _checked(self, weight: int, when: int, rule: int, value: int, message: str) -> int:
        """Return the weight, as NaN where it breaks the rule; and record the check that says why."""
        if rule != self.terms.true:
            self.checks[self.terms("&", when, self.terms("!", rule)), value, message] = None
        return self.terms("provided", rule, weight)

    def _size(self, term: int, guard: int, what: str, line: int) -> int:
        """Return a rate or a probability, checked to be finite and not negative."""
        terms = self.terms
        sound = terms(
            "&", terms("<=", terms.zero, term), terms("<", term, terms.constant(math.inf))
        )
        message = (
            f"The command on line {line} has a {what} of {{}}. It must be finite, and not negative."
        )
        return self._checked(term, guard, sound, term, message)

    def _weights(self, command: Command, guard: int) -> list[int]:
        """Return the checked rate or probability of each of a command's branches."""
        terms = self.terms
        weights = [branch.weight for branch in command.branches]
        if not self.discrete and command.rate is None:
            return [self._size(weight, guard, "rate", command.line) for weight in weights]
        rate = terms.one
        if command.rate is not None:
            rate = self._size(command.rate, guard, "rate", command.line)
        idle = terms("=", rate, terms.zero)
        guard = terms("&", guard, terms("!", idle))
        total = terms.sum(weights)
        gap = terms("abs", terms("-", total, terms.one))
        whole = terms("<=", gap, terms.constant(ROW_SUM_TOLERANCE))
        weights = [self._size(weight, guard, "probability", command.line) for weight in weights]
        message = f"The probabilities of the command on line {command.line} sum to {{}}, not 1. Correct them."
        weights = [self._checked(weight, guard, whole, total, message) for weight in weights]
        if weights == [terms.one]:
            return [rate]
        return [terms("if", idle, terms.zero, terms("*", rate, weight)) for weight in weights]

    def _effects(self, parts: Sequence[_Chosen]) -> dict[int, tuple[int, int]]:
        """Return, by the place of each variable that is set, its last value and the line that gives it."""
        every = [(each, part.command.line) for part in parts for each in part.branch.assignments]
        values = dict(self.resting)
        effects = {}
        earlier: dict[int, Assignment] = {}
        for order in sorted({each.order for each, _ in every}):
            values |= {self.terms.variable(x.place, x.kind): x.value for x in earlier.values()}
            earlier = {}
            for each, line in every:
                if each.order != order:
                    continue
                if each.place in earlier:
                    raise ValueError(
                        f"Line {line}: This command and one that acts with it both set "
                        f"{each.name}. Leave that to one of them."
                    )
                value = self.terms.substituted(each.value, values)
                earlier[each.place] = each._replace(value=value)
                effects[each.place] = (value, line)
        return {place: effect for place, effect in effects.items() if place >= 0}

    def _move(self, guard: int, parts: Sequence[_Chosen]) -> Move:
        terms = self.terms
        rate = self.terms.one
        assignments: dict[int, int] = {}
        for part in parts:
            rate = terms("*", rate, part.weight)
        taken = terms("&", guard, terms("!=", rate, terms.zero))
        in_range = terms.true
        for variable, (term, line) in self._effects(parts).items():
            own = self.variables[variable]
            assignments[variable] = term
            rule = _within(terms, term, variable, own, guard)
            span = (
                f"{own.low}..{own.high}"
                if own.is_bounded
                else "that of 32-bit integers, an overflow"
            )
            message = (
                f"The command on line {line} takes {own.name} to {{}}, out of its range, "
                f"{span}. Widen the range, or tighten the guard."
            )
            self._checked(rate, taken, rule, term, message)
            in_range = terms("&", in_range, rule)
        rate = terms("provided", terms("|", in_range, terms("=", rate, terms.zero)), rate)
        return terms("if", guard, rate, terms.zero), changes_from(terms, guard, assignments)

    def moves(self, actions: Sequence[Action]) -> tuple[list[Move], list[int]]:
        """Return the moves of these actions, and the guard of each combination of commands."""
        found = []
        moves = []
        for guard, commands in itertools.chain.from_iterable(map(self._combinations, actions)):
            self._count(math.prod(len(command.branches) for command in commands))
            found.append((guard, commands))
        for guard, commands in found:
            choices = []
            for command in commands:
                weighted = zip(command.branches, self._weights(command, guard), strict=True)
                choices.append([_Chosen(command, branch, weight) for branch, weight in weighted])
            moves += [self._move(guard, parts) for parts in itertools.product(*choices)]
        return moves, [guard for guard, _ in found]


class Compiled(NamedTuple):
    """What a model's commands come to."""

    moves: list[Move]
    """In the order in which Storm follows them."""
    checks: list[Check]
    deadlock: int
    """The test that no combination of commands is enabled."""


def compile_commands(
    terms: Terms,
    variables: Sequence[Variable],
    actions: Sequence[Action],
    discrete: bool,
    resting: dict[int, int],
) -> Compiled:
    """Return the moves that these actions make, with the checks on them.

    In discrete time, one of the enabled combinations is taken at random; or, if none is, the chain
    waits. `resting` has the value of each transient variable until an assignment sets it.
    """
    compiler = _Compiler(terms, variables, discrete, resting)
    moves, guards = compiler.moves(actions)
    terms.fix(guards)
    deadlock = terms("!", terms.any(guards))
    if discrete:
        count = terms("max", terms.count(guards), terms.one)
        moves = [(terms("/", rate, count), changes) for rate, changes in moves]
        moves.append((terms.count([deadlock]), ()))
    return Compiled(moves or [(terms.zero, ())], list(compiler.checks), deadlock)


def merged(terms: Terms, moves: Sequence[Move]) -> list[Move]:
    """Return one move for all those that make the same changes, so that a step has fewer to look at."""
    rates: dict[tuple[Change, ...], list[int]] = {}
    for rate, changes in moves:
        rates.setdefault(changes, []).append(rate)
    return [(terms.sum(parts), changes) for changes, parts in rates.items()]
