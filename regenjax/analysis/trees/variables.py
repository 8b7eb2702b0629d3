"""The independent parts of a tree with no repair: single events, and modules."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import special

from regenjax.analysis.survey import Survey
from regenjax.analysis.times import ListedTimes
from regenjax.analysis.trees.modules import Module
from regenjax.analysis.trees.states import Essence, Listed, list_states
from regenjax.analysis.trees.transient import Transient, lumped, path_sums
from regenjax.basics.budget import Budget
from regenjax.distributions.base import tails_at
from regenjax.models.chain import Chain
from regenjax.models.trees.moves import compile_structure
from regenjax.models.trees.parts import Specification

MOST_DENSE = 600
"""The most states of a module whose matrices are squared. At so many, that takes about half a second."""


class Outcome(NamedTuple):
    """Which of a variable's outputs are down at a time, and which are in the end."""

    now: frozenset[str]
    in_the_end: frozenset[str]


class Variable(NamedTuple):
    """One independent part of a tree, as the decision diagram sees it: by which of its outputs are
    down.
    """

    outputs: tuple[str, ...]
    outcomes: list[Outcome]
    chances: Callable[[np.ndarray], np.ndarray]
    """A function that gives a row for each outcome, with its chance at each of some times."""
    landmarks: tuple[float, ...]
    """Times that show its scales, and those at which its chances jump or bend."""
    states: int = 1


def _single(
    name: str,
    tails: Callable[[np.ndarray], np.ndarray],
    reached: float,
    missed: float,
    landmarks: tuple[float, ...] = (),
) -> Variable:
    """Return a variable with one output.

    `tails` gives its cdf and survival function, given that it goes down.
    """
    down = frozenset([name])
    up = frozenset[str]()
    outcomes = [Outcome(down, down), Outcome(up, down), Outcome(up, up)]
    possible = [reached > 0, reached > 0 and bool(landmarks), missed > 0]

    def chances(times: np.ndarray) -> np.ndarray:
        return np.vstack([reached * tails(times), np.full(len(times), missed)])[possible]

    outcomes = [outcome for outcome, kept in zip(outcomes, possible, strict=True) if kept]
    return Variable((name,), outcomes, chances, landmarks)


def coin(name: str, chance: float) -> Variable:
    """Return a variable that is down from the start with this chance, and otherwise never."""
    return _single(
        name, lambda times: np.outer([1.0, 0.0], np.ones(len(times))), chance, 1 - chance
    )


def of_event(tree: Specification, name: str) -> Variable:
    """Return the variable for a basic event that is in no module."""
    event = tree.structure.events[name]
    chance = 1.0 if event.prob is None else event.prob
    if event.life is None:
        return coin(name, chance)
    law = tree.laws.get(f"failure {name}")
    if law is not None:
        landmarks = (*law.support(), law.mean())
        finite = tuple(float(x) for x in landmarks if 0 < x < np.inf) or (1.0,)
        return _single(name, lambda times: tails_at(law, times), chance, 1 - chance, finite)
    rate = tree.rates[f"failure {name}"] * (1 - event.res)
    if rate == 0:
        return coin(name, 0.0)

    def tails(times: np.ndarray) -> np.ndarray:
        cdf = special.gammainc(event.phases, rate * times)
        sf = special.gammaincc(event.phases, rate * times)
        return np.stack([cdf, sf])

    return _single(name, tails, chance, 1 - chance, (event.phases / rate,))


def as_chain(listed: Listed, target: np.ndarray) -> Chain:
    """Return listed states as a `Chain` with this mask as its target, for the general solver."""
    starts = {int(state): float(listed.starts[state]) for state in np.flatnonzero(listed.starts)}
    return Chain.from_rates(listed.rates, target, starts)


def _stays(rates: sp.csr_array) -> tuple[float, ...]:
    """Return the shortest and the longest mean stay in a state, or nothing if the chain never moves."""
    leaving = rates.sum(axis=1)
    return (1 / leaving.max(), 1 / leaving[leaving > 0].min()) if leaving.any() else ()


def _of_large(name: str, listed: Listed, down: np.ndarray, budget: Budget) -> Variable:
    """Return the variable for a large module with one output, which the general solver works out."""
    if not down.any():
        return coin(name, 0.0)
    law = ListedTimes(Survey.of(as_chain(listed, down), budget.progress))

    def tails(times: np.ndarray) -> np.ndarray:
        found = [law.at(t, given_reached=True) for t in times.tolist()]
        return np.array([[each.cdf for each in found], [each.sf for each in found]])

    return _single(name, tails, law.reached, law.missed, _stays(listed.rates))


def _of_small(outputs: tuple[str, ...], listed: Listed, down: np.ndarray) -> Variable:
    """Return the variable for a small module.

    `down` has a row for each state and a column for each output.
    """
    patterns, pattern = np.unique(down, axis=0, return_inverse=True)
    names = [
        frozenset(x for x, is_down in zip(outputs, row, strict=True) if is_down) for row in patterns
    ]
    is_now = np.eye(len(patterns))[pattern.ravel()]
    in_the_end, depth = path_sums(listed.rates, is_now)
    now, end = np.nonzero(is_now.T @ in_the_end)
    shares = is_now[:, now] * in_the_end[:, end]
    transient = Transient(listed.rates, listed.starts, depth)
    outcomes = [Outcome(names[first], names[last]) for first, last in zip(now, end, strict=True)]
    return Variable(
        outputs, outcomes, lambda times: (transient.at(times) @ shares).T, _stays(listed.rates)
    )


def _merged(listed: Listed, classes: np.ndarray) -> Listed:
    """Return the chain with the states of each class made one."""
    _, first = np.unique(classes, return_index=True)
    into = sp.csr_array((np.ones(len(classes)), (np.arange(len(classes)), classes)))
    return Listed(
        listed.states[first], sp.csr_array(listed.rates[first] @ into), listed.starts @ into
    )


def of_module(tree: Specification, module: Module, budget: Budget) -> Variable | None:
    """Return the variable for a module, or None if it is large and has several outputs."""
    for name in module.structure.events:
        if f"failure {name}" in tree.laws:
            raise ValueError(
                f"The lifetime of {name!r} is not exponential, and a gate that heeds order depends on "
                "it, so the tree has no exact solution. Use rj.estimate, or `regenjax estimate`."
            )
    compiled = compile_structure(module.structure, tree.rules)

    def outputs(listed: Listed) -> np.ndarray:
        down = compiled.statuses(listed.states)
        return np.stack([down[name] for name in module.outputs], axis=1)

    essence = Essence(module.structure, compiled, module.outputs)
    listed = list_states(compiled, tree.rates, essence, budget)
    _, patterns = np.unique(outputs(listed), axis=0, return_inverse=True)
    listed = _merged(listed, lumped(listed.rates, patterns.ravel()))
    if len(listed.states) <= MOST_DENSE:
        found = _of_small(module.outputs, listed, outputs(listed))
    elif len(module.outputs) == 1:
        found = _of_large(module.outputs[0], listed, outputs(listed)[:, 0], budget)
    else:
        return None
    return found._replace(states=len(listed.states))
