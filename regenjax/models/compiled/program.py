"""A model's moves as plain data, and running them.

A `Change`, a `Move` and a `Check` are plain tuples, because stored files and checkpoints hold them as
such.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics.types import Numbers
from regenjax.models.compiled.evaluate import LEAVES, Term, Value, evaluate, needed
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
    """By move and then variable, the terms for the entries that are worked out instead."""


class Program(NamedTuple):
    """A compiled model, which can be hashed and stored.

    A faulty move has the rate NaN, and the `checks` say why. `target` and `avoid` are the places of
    two tests in `terms`, and `parameters` names the constants whose values are passed in.
    """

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
        """Return the next states and the rates from each row of `states`, with no tracing."""
        keep, add, worked = self._steps(states.shape[1])
        roots = [term for row in worked.values() for term in row.values()]
        roots += [rate for rate, _ in self.moves]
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
        """Return the value of each of the `roots`, in each row of `states`."""
        found = evaluate(np, self.terms, roots, np.ascontiguousarray(states.T), parameters)
        return [x if np.ndim(x) else np.full(len(states), x) for x in found]

    def transitions(self, state: Numbers, parameters: Sequence[Value]) -> tuple[Array, Array]:
        """Return the next states and the rates from one traced state.

        Most moves add a constant to the state, in a form that the kernel sees through.
        """
        keep, add, worked = self._steps(len(state))
        roots = list({term for row in worked.values() for term in row.values()})
        found = evaluate(jnp, self.terms, roots + [x for x, _ in self.moves], state, parameters)
        rates = jnp.stack([jnp.asarray(x, float) for x in found[len(roots) :]])
        kept = state[None] if keep.all() else state[None] * keep
        following = jnp.asarray(kept + add)
        if not worked:
            return following, rates
        values = {
            term: jnp.asarray(x).astype(np.int32) for term, x in zip(roots, found, strict=False)
        }
        return _with_entries(following, worked, values), rates

    def holds(self, test: int, state: Numbers) -> Array:
        """Return whether the test at this place in `terms` holds in `state`."""
        (value,) = evaluate(jnp, self.terms, [test], state, ())
        return jnp.asarray(value, bool)

    def fault(self, state: np.ndarray, parameters: Sequence[Value]) -> str | None:
        """Return the message of the first check that fails in `state`, or None if none does."""
        roots = [term for test, value, _ in self.checks for term in (test, value)]
        found = evaluate(np, self.terms, roots, state, list(map(np.asarray, parameters)))
        for (*_, message), fails, value in zip(self.checks, found[::2], found[1::2], strict=True):
            if fails:
                return message.replace("{}", f"{float(value):.10g}", 1)
        return None


def _with_entries(
    rows: Array, worked: dict[int, dict[int, int]], values: dict[int, Array]
) -> Array:
    """Return the next states, with the entries that are worked out put in.

    It goes a column at a time, since few variables are worked out, and each by few distinct terms.
    """
    columns: dict[int, dict[int, np.ndarray]] = {}
    for row, entries in worked.items():
        for variable, term in entries.items():
            rows_by_term = columns.setdefault(variable, {})
            where = rows_by_term.setdefault(term, np.zeros(len(rows), bool))
            where[row] = True
    parts = []
    done = 0
    for variable in sorted(columns):
        column = rows[:, variable]
        for term, where in columns[variable].items():
            column = jnp.where(where, values[term], column)
        before = rows[:, done:variable]
        if done < variable:
            parts.append(before)
        parts.append(column[:, None])
        done = variable + 1
    rest = rows[:, done:]
    if done < rows.shape[1]:
        parts.append(rest)
    return jnp.concatenate(parts, axis=1)


def changes_from(terms: Terms, guard: int, assignments: Mapping[int, int]) -> tuple[Change, ...]:
    """Return the changes that set each variable to its term, in the simplest form that the guard
    allows.
    """
    bounds = terms.bounds(guard)
    changes = []
    for variable, term in sorted(assignments.items()):
        before = bounds.get(variable)
        value = terms.known(term)
        shift = terms.shift(term, variable)
        if isinstance(value, int) and before is not None and before.low == before.high:
            shift = int(value - before.low)
        if shift == 0:
            continue
        if shift is not None and abs(shift) < 2**31:
            changes.append((variable, "add", shift))
        elif isinstance(value, int):
            changes.append((variable, "set", int(value)))
        else:
            changes.append((variable, "work out", term))
    return tuple(changes)


def program_of(
    terms: Terms, moves: Sequence[Move], target: int, avoid: int | None, checks: Sequence[Check]
) -> Program:
    """Return the program of these moves, with only the terms that it needs.

    Fixed parameters become constants.
    """
    worked = [value for _, changes in moves for _, how, value in changes if how == "work out"]
    ends = [target] if avoid is None else [target, avoid]
    terms.fix([*worked, *ends])
    rates = [rate for rate, _ in moves]
    checked = [term for test, value, _ in checks for term in (test, value)]
    used = needed(terms.terms, [*worked, *ends, *rates, *checked])
    place = {old: new for new, old in enumerate(used)}

    names = list(terms.parameters)
    free: list[str] = []
    kept: list[Term] = []
    for old in used:
        name, *arguments = terms.terms[old]
        if name not in LEAVES:
            kept.append((name, *(place[x] for x in arguments)))
        elif name != "parameter":
            kept.append(terms.terms[old])
        elif terms.is_fixed(arguments[0]):
            kept.append(("constant", terms.parameters[names[arguments[0]]]))
        else:
            kept.append(("parameter", len(free)))
            free.append(names[arguments[0]])

    def renumbered(change: Change) -> Change:
        variable, how, value = change
        return (variable, how, place[value]) if how == "work out" else change

    return Program(
        terms=tuple(kept),
        moves=tuple((place[rate], tuple(map(renumbered, changes))) for rate, changes in moves),
        target=place[target],
        avoid=None if avoid is None else place[avoid],
        checks=tuple((place[test], place[value], text) for test, value, text in checks),
        parameters=tuple(free),
    )
