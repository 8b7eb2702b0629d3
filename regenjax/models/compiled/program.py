"""A model's moves as plain data, and running them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.models.compiled.evaluate import LEAVES, Term, evaluate, needed
from regenjax.models.compiled.terms import Terms

Change = tuple[int, str, int]
"""A variable; and `"add"` or `"set"` with a number, or `"work out"` with a term."""
Move = tuple[int, tuple[Change, ...]]
"""The term for its rate, and what it changes."""
Check = tuple[int, int, str]
"""The terms for a fault and for the value at fault, and a message with a place for that."""


class _Steps(NamedTuple):
    """By move and variable, the next state is the present one times `keep`, plus `add`."""

    keep: np.ndarray
    add: np.ndarray
    worked: dict[int, dict[int, int]]
    """The terms for those entries that are worked out instead."""


class Program(NamedTuple):
    """It can be hashed and stored. A faulty move has the rate NaN, and the `checks` say why."""

    terms: tuple[Term, ...]
    moves: tuple[Move, ...]
    target: int
    avoid: int | None
    checks: tuple[Check, ...]
    parameters: tuple[str, ...]

    def _steps(self, size: int) -> _Steps:
        keep = np.ones((len(self.moves), size), np.int32)
        add = np.zeros_like(keep)
        worked: dict[int, dict[int, int]] = {}
        for row, (_, changes) in enumerate(self.moves):
            for variable, how, value in changes:
                if how == "work out":
                    worked.setdefault(row, {})[variable] = value
                else:
                    keep[row, variable] = how == "add"
                    add[row, variable] = value
        return _Steps(keep, add, worked)

    def transitions_in_numpy(
        self, states: np.ndarray, parameters: Sequence[float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each row of `states`. Nothing is traced or compiled."""
        keep, add, worked = self._steps(states.shape[1])
        roots = [
            *(term for row in worked.values() for term in row.values()),
            *(x for x, _ in self.moves),
        ]
        values = dict(zip(roots, self.on_rows(roots, states, parameters), strict=True))
        following = states[:, None] * keep[None] + add[None]
        with np.errstate(invalid="ignore"):  # a faulty value has a rate of NaN too
            for row, entries in worked.items():
                for variable, term in entries.items():
                    following[:, row, variable] = values[term]
        return following, np.stack([values[rate] for rate, _ in self.moves], axis=1, dtype=float)

    def on_rows(
        self, roots: Sequence[int], states: np.ndarray, parameters: Sequence[float] = ()
    ) -> list[np.ndarray]:
        """The value of each term, in each row of `states`."""
        found = evaluate(np, self.terms, roots, np.ascontiguousarray(states.T), parameters)
        return [x if np.ndim(x) else np.full(len(states), x) for x in found]

    def transitions(self, state: Array, parameters: Sequence[Any]) -> tuple[Array, Array]:
        """Most moves add a constant to the state, in a form that the kernel sees through."""
        keep, add, worked = self._steps(len(state))
        roots = list({term for row in worked.values() for term in row.values()})
        found = evaluate(jnp, self.terms, roots + [x for x, _ in self.moves], state, parameters)
        rates = jnp.stack([jnp.asarray(x, float) for x in found[len(roots) :]])
        following = (state[None] if keep.all() else state[None] * keep) + add
        if not worked:
            return following, rates
        values = {
            term: jnp.asarray(x).astype(np.int32) for term, x in zip(roots, found, strict=False)
        }
        return _with_entries(following, worked, values), rates

    def holds(self, test: int, state: Array) -> Array:
        return jnp.asarray(evaluate(jnp, self.terms, [test], state, ())[0], bool)

    def fault(self, state: np.ndarray, parameters: Sequence[Any]) -> str | None:
        """The message of the first check that fails."""
        roots = [term for check in self.checks for term in check[:2]]
        found = evaluate(np, self.terms, roots, state, list(map(np.asarray, parameters)))
        for (*_, message), fails, value in zip(self.checks, found[::2], found[1::2], strict=True):
            if fails:
                return message.replace("{}", f"{float(value):.10g}", 1)
        return None


def _with_entries(
    rows: Array, worked: dict[int, dict[int, int]], values: dict[int, Array]
) -> Array:
    """A column at a time, since few variables are worked out, and each by few distinct terms."""
    columns: dict[int, dict[int, np.ndarray]] = {}
    for row, entries in worked.items():
        for variable, term in entries.items():
            columns.setdefault(variable, {}).setdefault(term, np.zeros(len(rows), bool))[row] = True
    parts = []
    done = 0
    for variable in sorted(columns):
        column = rows[:, variable]
        for term, where in columns[variable].items():
            column = jnp.where(where, values[term], column)
        parts += [rows[:, done:variable]] * (done < variable) + [column[:, None]]
        done = variable + 1
    return jnp.concatenate(parts + [rows[:, done:]] * (done < rows.shape[1]), axis=1)


def changes_from(terms: Terms, guard: int, assignments: Mapping[int, int]) -> tuple[Change, ...]:
    """In the simplest form that the guard allows."""
    bounds = terms.bounds(guard)
    changes = []
    for variable, term in sorted(assignments.items()):
        (low, high) = bounds.get(variable, (0, -1))
        value = terms.known(term)
        shift = terms.shift(term, variable)
        if isinstance(value, int) and low == high:
            shift = int(value - low)
        if shift is None or abs(shift) >= 2**31:
            changes.append(
                (variable, "set", int(value))
                if isinstance(value, int)
                else (variable, "work out", term)
            )
        elif shift:
            changes.append((variable, "add", shift))
    return tuple(changes)


def program_of(
    terms: Terms, moves: Sequence[Move], target: int, avoid: int | None, checks: Sequence[Check]
) -> Program:
    """With only the terms that it needs. A parameter that was fixed becomes a constant."""
    worked = [value for _, changes in moves for _, how, value in changes if how == "work out"]
    ends = [target, *([] if avoid is None else [avoid])]
    terms.fix([*worked, *ends])
    roots = [*worked, *ends, *(x for x, _ in moves), *(x for check in checks for x in check[:2])]
    place = {old: new for new, old in enumerate(needed(terms.terms, roots))}
    names = list(terms.parameters)
    free = []

    def moved(name: str, *arguments: Any) -> Term:
        if name == "parameter" and terms.is_fixed(arguments[0]):
            return "constant", terms.parameters[names[arguments[0]]]
        if name == "parameter":
            free.append(names[arguments[0]])
            return name, len(free) - 1
        return name, *(arguments if name in LEAVES else map(place.get, arguments))

    kept = tuple(moved(*terms.terms[old]) for old in place)
    moves = [
        (
            place[rate],
            tuple((x, how, place[y] if how == "work out" else y) for x, how, y in changes),
        )
        for rate, changes in moves
    ]
    checks = [(place[test], place[value], text) for test, value, text in checks]
    avoid = None if avoid is None else place[avoid]
    return Program(kept, tuple(moves), place[target], avoid, tuple(checks), tuple(free))
