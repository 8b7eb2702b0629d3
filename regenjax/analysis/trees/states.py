"""Listing the states of a tree, or of one of its modules, in NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from regenjax.analysis.solver.solution import MAX_SOLVED
from regenjax.basics.budget import Budget
from regenjax.models.search.breadth_first import keys_of
from regenjax.models.trees.elements import DEPENDENCIES, Element
from regenjax.models.trees.moves import TreeProgram
from regenjax.models.trees.structure import Structure

BATCH_NUMBERS = 4_000_000
"""The most coordinates of next states that are worked out at once. It is a round number."""
Flags = dict[str, np.ndarray]
"""For each element, a bool for each of some states."""


class Listed(NamedTuple):
    """A chain: a row for each of its states, and the rate from each to each."""

    states: np.ndarray
    rates: sp.csr_array
    starts: np.ndarray
    """The chance of each state at time 0."""


def list_states(
    compiled: TreeProgram,
    rates: dict[str, float],
    essence: Callable[[np.ndarray], np.ndarray],
    budget: Budget,
) -> Listed:
    """Return the chain of all states that a compiled tree can reach, under these rates of its clocks.

    States with the same `essence` count as one, which the first that is met stands for.
    """
    numbers: dict[bytes, int] = {}
    states: list[np.ndarray] = []

    def numbered(rows: np.ndarray) -> np.ndarray:
        _, first, same = np.unique(keys_of(rows), return_index=True, return_inverse=True)
        found = []
        for row, key in zip(rows[first], essence(rows[first]).astype(np.int16), strict=True):
            number = numbers.setdefault(key.tobytes(), len(states))
            found.append(number)
            if number == len(states):
                states.append(row.astype(np.int16))
        return np.array(found, np.int32)[same]

    starts, chances = compiled.starts()
    first = numbered(starts.astype(np.int32))
    parameters = [rates[clock] for clock in compiled.program.parameters]
    batch = max(BATCH_NUMBERS // (len(compiled.clocks) * len(compiled.parts)), 1)
    done = 0
    moves = []
    with budget.bar(None, "states", "Listing") as bar:
        while done < len(states):
            if len(states) > MAX_SOLVED:
                raise ValueError(
                    f"A part of the tree that cannot be split further has over {MAX_SOLVED:,} states, too "
                    "many to solve exactly. rj.estimate has no such limit."
                )
            rows = np.array(states[done : done + batch], np.int32)
            following, speeds = compiled.program.transitions_in_numpy(rows, parameters)
            source, slot = np.nonzero(speeds > 0)
            dest = numbered(following[source, slot]) if len(source) else source
            moving = dest != source + done
            moves.append((speeds[source, slot][moving], source[moving] + done, dest[moving]))
            done += len(rows)
            bar.update(len(rows))
    rate, source, dest = map(np.concatenate, zip(*moves, strict=True))
    matrix = sp.csr_array((rate, (source, dest)), shape=(done, done))
    return Listed(np.array(states), matrix, np.bincount(first, chances, done))


class Essence:
    """What of a state can still change a module's outputs. With no repair, that only ever shrinks.

    An element is *settled* once it is down, or can never be. It is *watched* while something that is
    watched and not settled depends on it. All else is left out, so that few states remain.
    """

    def __init__(self, tree: Structure, compiled: TreeProgram, outputs: tuple[str, ...]) -> None:
        self.tree = tree
        self.compiled = compiled
        self.outputs = outputs
        self._places = {part: place for place, part in enumerate(compiled.parts)}

    def _is_safe(self, gate: Element, states: np.ndarray, down: Flags, safe: Flags) -> np.ndarray:
        """Return, for each state, whether the gate can never go down."""
        never = np.zeros(len(states), bool)
        if gate.kind == "vote":
            safe_children = sum((safe[x] for x in gate.children), np.zeros(len(states), int))
            return safe_children > len(gate.children) - gate.number
        if gate.kind == "spare":
            return never
        mark = states[:, self._places[gate.kind, gate.name]]
        if gate.kind == "por":
            overtaken = np.any([down[x] for x in gate.children], axis=0) & (mark == 0)
            return overtaken | safe[gate.children[0]]
        too_early = [down[x] & (mark <= place) for place, x in enumerate(gate.children)]
        return np.any([*too_early, *(safe[x] for x in gate.children)], axis=0)

    def _watched(self, settled: Flags) -> Flags:
        """Return which elements are watched in each state, by spreading out from the outputs."""
        tree = self.tree
        never = np.zeros_like(settled[self.outputs[0]])
        watched = dict.fromkeys(settled, never) | dict.fromkeys(self.outputs, ~never)

        def is_open(name: str) -> np.ndarray:
            return watched[name] & ~settled[name]

        def any_open(events: frozenset[str] | tuple[str, ...]) -> np.ndarray:
            return np.any([never, *map(is_open, events)], axis=0)

        def count() -> int:
            return sum(int(np.count_nonzero(flags)) for flags in watched.values())

        count_before = -1
        while count() != count_before:
            count_before = count()
            for gate in reversed(tree.gates.values()):
                # A spare gate's claims wake the events under it, and deny them to others.
                if gate.kind == "spare":
                    watched[gate.name] = watched[gate.name] | any_open(tree.below[gate.name])
                for child in gate.children:
                    watched[child] = watched[child] | is_open(gate.name)
            for gate in tree.of("seq", "mutex"):
                holds_back = any_open(tree.under(gate.children))
                watched |= {child: watched[child] | holds_back for child in gate.children}
            for trigger, *dependents in (gate.children for gate in tree.of(*DEPENDENCIES)):
                watched[trigger] = watched[trigger] | any_open(tuple(dependents))
        return watched

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """Return a row for each state, which is equal for states whose outputs have the same future."""
        down = self.compiled.statuses(states)
        safe = dict.fromkeys(self.tree.events, np.zeros(len(states), bool))
        for name, gate in self.tree.gates.items():
            safe[name] = self._is_safe(gate, states, down, safe)
        settled = {name: down[name] | safe[name] for name in down}
        watched = self._watched(settled)

        columns = [np.where(watched[name], 1 * down[name] + 2 * safe[name], -1) for name in down]
        for (kind, name), place in self._places.items():
            matters = True if kind == "woken" else watched[name] & ~settled[name]
            columns.append(np.where(matters, states[:, place], -1))
        return np.stack(columns, axis=1)
