"""The law of the time to a tree's top event, from its independent parts."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from regenjax.analysis.solver.steps import Tails
from regenjax.analysis.times import Times
from regenjax.analysis.trees.diagram import FALSE, TRUE, Diagram, Functions
from regenjax.analysis.trees.modules import Parted, bearing_on_top, parted
from regenjax.analysis.trees.variables import Outcome, Variable, coin, of_event, of_module
from regenjax.basics.budget import Budget
from regenjax.models.trees.parts import Specification

NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)
"""The Gauss-Legendre rule for each interval of an integral."""
TOLERANCE = 1e-11
"""The error allowed in each interval, relative to the whole integral: a tenth of what `ExactLaw`
states.
"""
MOST_HALVINGS = 60
"""The most times that an interval is halved, which is more than a float's 53 bits can tell apart."""
MOST_LANDMARKS = 100
"""The most landmarks that become ends of intervals. Halving finds a bend without them, but more slowly.

It is a round number.
"""
LATEST = 1e300
"""The latest time that is looked at, which is near the largest float."""


def _solved_modules(tree: Specification, budget: Budget) -> tuple[Parted, list[Variable]]:
    """Return the tree's split, and a variable for each module.

    A module that is large and has several outputs grows, until it has one.
    """
    together: list[frozenset[str]] = []
    # Under this rule a dependency's effect depends on when it acts.
    if dict(tree.rules).get("erlang") == "last":
        needed = filter(tree.structure.is_dependent, sorted(bearing_on_top(tree.structure)))
        together += [frozenset([x]) for x in needed if tree.structure.events[x].phases > 1]
    solved: dict[tuple[frozenset[str], tuple[str, ...]], Variable | None] = {}
    while True:
        parts = parted(tree.structure, together)
        variables = []
        for module in parts.modules:
            key = (frozenset(module.structure.events), module.outputs)
            if key not in solved:
                solved[key] = of_module(tree, module, budget)
            variable = solved[key]
            if variable is None:
                together.append(module.wider)
                break
            variables.append(variable)
        else:
            return parts, variables


def _in_order(tree: Specification, parts: Parted, modules: list[Variable]) -> list[Variable]:
    """Return all the variables, as a walk down from the top meets them. That keeps the diagram small."""
    by_output = {name: module for module in modules for name in module.outputs}
    variables = []
    waiting = [tree.structure.top]
    seen = set()
    while waiting:
        name = waiting.pop()
        if name in seen:
            continue
        seen.add(name)
        if name in parts.gates:
            waiting += reversed(parts.gates[name].children)
            continue
        variables.append(by_output.get(name) or of_event(tree, name))
        seen.update(variables[-1].outputs)
        for gate in parts.dependencies:
            if name not in gate.children[1:] or gate.name in seen:
                continue
            seen.add(gate.name)
            variables.append(coin(gate.name, gate.number if gate.kind == "pdep" else 1.0))
            waiting.append(gate.children[0])
    return variables


def _top(
    diagram: Diagram,
    top: str,
    parts: Parted,
    variables: list[Variable],
    which: Callable[[Outcome], frozenset[str]],
) -> int:
    """Return the function that is true where the top is down, if `which` gives the outputs that are
    down.

    A trigger may lie above its own dependent, so the gates are worked out until nothing changes.
    """
    own = {
        name: diagram.node(number, [int(name in which(outcome)) for outcome in variable.outcomes])
        for number, variable in enumerate(variables)
        for name in variable.outputs
    }
    down = dict(own)
    earlier = None
    while down != earlier:
        earlier = dict(down)
        for name, gate in parts.gates.items():
            children = [down.get(child, FALSE) for child in gate.children]
            down[name] = diagram.at_least(int(gate.number), children)
        for gate in (x for x in parts.dependencies if x.name in own):
            trigger, *dependents = gate.children
            acts = diagram.choose(own[gate.name], down[trigger], FALSE)
            down |= {x: diagram.choose(acts, TRUE, down[x]) for x in dependents if x in down}
    return down[top]


class _Chances(NamedTuple):
    """The chances that the top is down, that it will be later, and that it never will, at each time."""

    down: np.ndarray
    later: np.ndarray
    never: np.ndarray


class ModularTimes(Times):
    """The law of a tree with no repair, whose top has gone down by a time just if it is down then."""

    discrete = False

    def __init__(
        self, variables: list[Variable], diagram: Diagram, now: int, in_the_end: int
    ) -> None:
        """`now` and `in_the_end` are the diagram's functions for the top being down at a time, and
        ever.
        """
        later = diagram.choose(now, FALSE, in_the_end)
        never = diagram.choose(in_the_end, FALSE, TRUE)
        self._functions = Functions(diagram, [now, later, never])
        self._variables = {number: variables[number] for number in self._functions.variables}
        self.states = sum(variable.states for variable in variables)
        at_start = self._chances(np.zeros(1))
        self._missed = at_start.never.item()
        self.may_miss = self._missed > 0
        self._reached = (
            min(at_start.down.item() + at_start.later.item(), 1.0) if self.may_miss else 1.0
        )

    def _chances(self, times: np.ndarray) -> _Chances:
        times = np.minimum(times, LATEST)
        with np.errstate(over="ignore"):
            outcomes = {number: own.chances(times) for number, own in self._variables.items()}
        return _Chances(*self._functions.chances(outcomes, len(times)))

    @property
    def reached(self) -> float:
        return self._reached

    @property
    def missed(self) -> float:
        return self._missed

    def _require_reached(self) -> float:
        if not self._reached:
            raise ValueError(
                "The top event cannot happen, or its chance is below 1e-300, so no run reaches it. Its cdf "
                "is 0. Check the gates, and that no rate on the way to it is 0."
            )
        return self._reached

    def at(self, t: float, given_reached: bool) -> Tails:
        chances = self._chances(np.array([t]))
        cdf = chances.down.item()
        sf = chances.later.item()
        if given_reached:
            cdf /= self._require_reached()
            sf /= self._reached
        else:
            sf += chances.never.item()
        return Tails(cdf=min(cdf, 1.0), sf=min(sf, 1.0), excess=np.nan, density=np.nan)

    @functools.cached_property
    def _landmarks(self) -> np.ndarray:
        return np.unique([t for own in self._variables.values() for t in own.landmarks] or [1.0])

    def _integrals(self, lows: np.ndarray, highs: np.ndarray, order: int) -> np.ndarray:
        """Return, for each interval, the integral of order * t ** (order - 1) * P(t < T < infinity)."""
        halves = (highs - lows)[:, None] / 2
        times = lows[:, None] + halves * (1 + NODES[None])
        later = self._chances(times.ravel()).later.reshape(times.shape)
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.where(later > 0, order * times ** (order - 1) * later * halves, 0.0)
        return values @ WEIGHTS

    def _beyond(self, start: float, order: int) -> float:
        """Return E[T ** order - start ** order; start < T < infinity].

        Intervals that grow fourfold are added until the last is negligible. Then each is halved until
        its halves agree with it.
        """
        marks = self._landmarks
        powers = np.arange(-2, np.log(marks[-1] / marks[0]) / np.log(4) + 3)
        edges = start + marks[0] * 4.0**powers
        if len(marks) <= MOST_LANDMARKS:
            edges = np.append(edges, marks[marks > start])
        edges = np.unique([start, *edges])
        found = self._integrals(edges[:-1], edges[1:], order)
        while len(found) == 0 or found[-1] > TOLERANCE**1.5 * found.sum():
            if edges[-1] > LATEST or not np.isfinite(found.sum()):
                raise ValueError(
                    f"Moment {order} of the time is infinite, or too large for a 64-bit float: a lifetime "
                    "has a heavy tail. Ask for the cdf or a quantile."
                )
            more = edges[-1] * 4.0 ** np.arange(3)
            edges = np.append(edges, more[1:])
            found = np.append(found, self._integrals(more[:-1], more[1:], order))

        lows = edges[:-1]
        highs = edges[1:]
        total = 0.0
        allowed = TOLERANCE * found.sum()
        for _ in range(MOST_HALVINGS):
            middles = (lows + highs) / 2
            lows = np.stack([lows, middles])
            highs = np.stack([middles, highs])
            halves = self._integrals(lows.ravel(), highs.ravel(), order).reshape(2, -1)
            rough = np.abs(halves.sum(axis=0) - found) > allowed
            total += halves[:, ~rough].sum()
            lows = lows[:, rough].ravel()
            highs = highs[:, rough].ravel()
            found = halves[:, rough].ravel()
            if not rough.any():
                break
        return float(total + found.sum())

    def moment(self, order: int) -> float:
        return self._beyond(0.0, order) / self._require_reached()

    @functools.cached_property
    def _mean(self) -> float:
        return self.moment(1)

    def mean(self) -> float:
        return self._mean

    def overshoot(self, t: float) -> float:
        later = self._chances(np.array([t])).later.item()
        return self._beyond(t, 1) / later if later else 0.0

    def typical(self) -> float:
        return float(np.exp(np.log(self._landmarks).mean()))


def by_modules(tree: Specification, budget: Budget) -> ModularTimes:
    """Return the law of a tree in which nothing is mended."""
    parts, modules = _solved_modules(tree, budget)
    variables = _in_order(tree, parts, modules)
    diagram = Diagram()
    top = functools.partial(_top, diagram, tree.structure.top, parts, variables)
    return ModularTimes(variables, diagram, top(lambda x: x.now), top(lambda x: x.in_the_end))


def constant(is_down: bool) -> ModularTimes:
    """Return the law of a top that is down from the start, or never."""
    return ModularTimes([], Diagram(), int(is_down), int(is_down))
