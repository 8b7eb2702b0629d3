"""A guess of the chance that a tree fails before it is mended, to steer its samplers.

It takes the events to be independent, each with some time left in which to fail.
"""

import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.models.trees.elements import DEPENDENCIES, Element
from regenjax.models.trees.instant import Part
from regenjax.models.trees.structure import Structure

SHRUNK = 0.5
"""The share of the times for which the guess is worked out a second time, to see how it grows with
them.

Every chance here is therefore a pair. Any share below 1 would do.
"""


def _failing(left: Array, exposure: Array, most: int) -> Array:
    """Return about the chance that each event passes the phases that it has `left`.

    `exposure` is the mean number of phases that pass, and at most `most` are counted.
    """
    counts = np.arange(1, most + 1).reshape(-1, 1, 1)
    ratios = exposure[None] / counts
    is_needed = counts - 1 < left[None, :, None]
    odds = jnp.prod(jnp.where(is_needed, ratios, 1.0), axis=0)
    return jnp.where(left[:, None] > 0, odds / (1 + odds), 1.0)


def _at_least(count: int, chances: list[Array]) -> Array:
    """Return the chance that `count` or more independent things happen; for 1, the bound by their sum."""
    if count == 1:
        return jnp.minimum(sum(chances), 1.0)
    if count == len(chances):
        return jnp.asarray(math.prod(chances))
    # Entry k is the chance that k or more happen, of the things taken so far.
    at_least: Sequence[Array | float] = [1.0] + [0.0] * count
    for chance in chances:
        pairs = itertools.pairwise(at_least)
        at_least = [1.0, *(enough + (one_short - enough) * chance for one_short, enough in pairs)]
    return jnp.asarray(at_least[count])


def _gate(
    tree: Structure, gate: Element, chances: dict[str, Array], state: dict[Part, Array]
) -> Array:
    """Return the chance that a gate goes down, from its children's.

    A spare that is taken counts as down.
    """
    children = [chances[x] for x in gate.children]
    if not children:
        return jnp.zeros(2)
    if gate.kind == "por":
        return children[0]
    if gate.kind == "spare":
        for place, child in enumerate(gate.children):
            for other in (x for x in tree.over(child, "spare") if x is not gate):
                taken = state["spare", other.name] == other.children.index(child)
                children[place] = jnp.where(taken, 1.0, children[place])
    return _at_least(int(gate.number) or len(children), children)


def top_chance(tree: Structure, state: dict[Part, Array], exposure: Array) -> tuple[Array, Array]:
    """Return the log of the guess, and the power of the time by which it grows, which is at least 0.

    `exposure` is each event's rate times its time left.
    """
    phases = np.array([event.phases for event in tree.events.values()])
    left = phases - jnp.stack([state["phase", name] for name in tree.events])
    both = _failing(left, exposure[:, None] * np.array([[1.0, SHRUNK]]), min(int(phases.max()), 30))
    chances = {name: both[place] for place, name in enumerate(tree.events)}

    def work_out_gates() -> None:
        for name, gate in tree.gates.items():
            chances[name] = _gate(tree, gate, chances, state)

    work_out_gates()
    dependencies = tree.of(*DEPENDENCIES)
    if dependencies:
        for dependency in dependencies:
            trigger, *others = dependency.children
            forced = chances[trigger] * (dependency.number if dependency.kind == "pdep" else 1)
            chances |= {x: jnp.minimum(chances[x] + forced, 1.0) for x in others}
        work_out_gates()
    full, shrunk = jnp.log(jnp.maximum(chances[tree.top], 1e-300))
    return full, jnp.maximum((shrunk - full) / np.log(SHRUNK), 0.0)
