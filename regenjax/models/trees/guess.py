"""A guess of the chance that a tree fails before it is mended, to steer its samplers.

It takes the events to be independent, each with some time left in which to fail.
"""

import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.models.trees.elements import DEPENDENCIES, Element
from regenjax.models.trees.structure import Structure

SHRUNK = 0.5
"""The guess is worked out for this share of the times too, which shows how it grows with them."""


def _failing(left: Array, exposure: Array, most: int) -> Array:
    """About the chance that so many phases pass, given their mean number."""
    ratios = exposure[None] / np.arange(1, most + 1).reshape(-1, 1, 1)
    odds = jnp.prod(
        jnp.where(np.arange(most).reshape(-1, 1, 1) < left[None, :, None], ratios, 1.0), axis=0
    )
    return jnp.where(left[:, None] > 0, odds / (1 + odds), 1.0)


def _at_least(count: int, chances: list[Array]) -> Array:
    """That so many of some independent things happen. Nothing cancels."""
    if count in (1, len(chances)):
        return jnp.minimum(sum(chances), 1.0) if count == 1 else math.prod(chances)  # type: ignore[return-value]
    more: list[Any] = [1.0] + [0.0] * count
    for chance in chances:
        more = [
            1.0,
            *(above + (below - above) * chance for below, above in itertools.pairwise(more)),
        ]
    return more[-1]


def _gate(
    tree: Structure, gate: Element, chances: dict[str, Array], state: dict[Any, Array]
) -> Array:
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


def top_chance(tree: Structure, state: dict[Any, Array], exposure: Array) -> tuple[Array, Array]:
    """The log of the guess; and the power of the time by which it grows, which is at least 0.

    `exposure` is each event's rate times its time left.
    """
    phases = np.array([event.phases for event in tree.events.values()])
    left = phases - jnp.stack([state["phase", name] for name in tree.events])
    both = _failing(left, exposure[:, None] * np.array([[1.0, SHRUNK]]), min(int(phases.max()), 30))
    chances = {name: both[place] for place, name in enumerate(tree.events)}
    for turn in range(1 + bool(tree.of(*DEPENDENCIES))):
        for dependency in tree.of(*DEPENDENCIES) * turn:
            trigger, *others = dependency.children
            forced = chances[trigger] * (dependency.number if dependency.kind == "pdep" else 1)
            chances |= {x: jnp.minimum(chances[x] + forced, 1.0) for x in others}
        for name, gate in tree.gates.items():
            chances[name] = _gate(tree, gate, chances, state)
    full, shrunk = jnp.log(jnp.maximum(chances[tree.top], 1e-300))
    return full, jnp.maximum((shrunk - full) / np.log(SHRUNK), 0.0)
