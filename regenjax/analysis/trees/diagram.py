"""A decision diagram over independent variables, each of which has a few outcomes (Bryant, 1986).

The chance that a function is true is then a sum of products, with no subtraction. So a chance of 1e-200
keeps its digits, and an event that several gates share is counted once.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

FALSE = 0
TRUE = 1
MOST_NODES = 1_000_000
"""The most results of `choose` that a diagram may hold, which bounds its nodes. It is a round number."""
MOST_NUMBERS = 20_000_000
"""The most floats to hold at once, one for each node and time: a round 160 MB."""
LAST = 2**31
"""The variable of the two constants, which come after all the others."""


class Node(NamedTuple):
    variable: int
    children: tuple[int, ...]
    """The function that is left, for each outcome of the variable."""


class Diagram:
    """A store of Boolean functions.

    Each is known by the place of its node, and equal ones have one place.
    """

    def __init__(self) -> None:
        self.nodes = [Node(LAST, ()), Node(LAST, ())]
        self._places: dict[Node, int] = {}
        self._chosen: dict[tuple[int, int, int], int] = {}

    def node(self, variable: int, children: Sequence[int]) -> int:
        """Return the function that branches on `variable` to these children, whose variables must come
        later.
        """
        if len(set(children)) == 1:
            return children[0]
        node = Node(variable, tuple(children))
        if node not in self._places:
            self._places[node] = len(self.nodes)
            self.nodes.append(node)
        return self._places[node]

    def _known(self, test: int, then: int, otherwise: int) -> int | None:
        """Return what `choose` would, if that is trivial or has been worked out; and otherwise None."""
        if test == FALSE:
            return otherwise
        if test == TRUE or then == otherwise:
            return then
        if then == TRUE and otherwise == FALSE:
            return test
        return self._chosen.get((test, then, otherwise))

    def choose(self, test: int, then: int, otherwise: int) -> int:
        """Return the function that is `then` where `test` is true, and elsewhere `otherwise`.

        It keeps its own stack, since a diagram may be deeper than Python lets calls nest.
        """
        waiting = [(test, then, otherwise)]
        while waiting:
            three = waiting[-1]
            if self._known(*three) is not None:
                waiting.pop()
                continue
            nodes = [self.nodes[x] for x in three]
            first = min(nodes)
            parts = [
                node.children if node.variable == first.variable else (x,) * len(first.children)
                for x, node in zip(three, nodes, strict=True)
            ]
            cases = list(zip(*parts, strict=True))
            results = [self._known(*case) for case in cases]
            known = [x for x in results if x is not None]
            if len(known) < len(cases):
                waiting += cases
            elif len(self._chosen) > MOST_NODES:
                raise ValueError(
                    "The tree's shared events are too entangled to solve exactly: its decision diagram "
                    f"has over {MOST_NODES:,} nodes. Use rj.estimate, or `regenjax estimate`."
                )
            else:
                self._chosen[three] = self.node(first.variable, known)
        found = self._known(test, then, otherwise)
        assert found is not None
        return found

    def at_least(self, count: int, functions: Sequence[int]) -> int:
        """Return the function that is true where `count` or more of the functions are."""
        ordered = sorted(functions, key=lambda x: -self.nodes[x].variable)
        # Entry k is true where k or more are, of the functions taken so far.
        more = [TRUE] + [FALSE] * count
        for taken, function in enumerate(ordered, 1):
            fewest = max(count - (len(ordered) - taken), 1)
            for number in range(min(count, taken), fewest - 1, -1):
                more[number] = self.choose(function, more[number - 1], more[number])
        return more[count]


class Functions:
    """Some of a diagram's functions, ready to be given chances."""

    def __init__(self, diagram: Diagram, roots: Sequence[int]) -> None:
        used = {FALSE, TRUE}
        waiting = list(roots)
        while waiting:
            place = waiting.pop()
            if place not in used:
                used.add(place)
                waiting += diagram.nodes[place].children
        number = {place: count for count, place in enumerate(sorted(used))}
        self._roots = [number[root] for root in roots]
        self._size = len(used)
        rows: dict[int, list[list[int]]] = {}
        for place in sorted(used - {FALSE, TRUE}):
            variable, children = diagram.nodes[place]
            rows.setdefault(variable, []).append([number[x] for x in (place, *children)])
        self._levels = {
            variable: np.array(rows[variable]) for variable in sorted(rows, reverse=True)
        }

    @functools.cached_property
    def variables(self) -> list[int]:
        """The variables that the functions depend on."""
        return list(self._levels)

    def chances(self, outcomes: dict[int, np.ndarray], cases: int) -> np.ndarray:
        """Return the chance that each function is true, in a row with a column for each of the `cases`.

        `outcomes` has, for each variable, such a row for each of its outcomes.
        """
        width = max(MOST_NUMBERS // self._size, 1)
        found = []
        for first in range(0, cases, width):
            values = np.zeros((self._size, min(width, cases - first)))
            values[TRUE] = 1.0
            for variable, rows in self._levels.items():
                own = outcomes[variable][:, first : first + width]
                values[rows[:, 0]] = np.einsum("noc,oc->nc", values[rows[:, 1:]], own)
            found.append(values[self._roots])
        return np.hstack(found)
