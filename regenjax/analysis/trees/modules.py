"""Splitting a tree with no repair into modules that share no event, and the static gates above them.

A gate that heeds order ties all the events under it into one module. So does a dependency that can
fail one of them. A module's *outputs* are those of its elements that the rest of the tree looks at.
"""

from collections.abc import Iterable
from typing import NamedTuple

from scipy.cluster.hierarchy import DisjointSet

from regenjax.models.trees.elements import DEPENDENCIES, Element
from regenjax.models.trees.structure import Structure

DYNAMIC = ("pand", "por", "spare", "seq", "mutex")
"""The kinds of gate that heed the order of failures."""
JOINED = "\0"
"""The character that joins names into one that no user's element has."""


class Module(NamedTuple):
    """A part of a tree that shares no event with the rest, which looks only at its `outputs`."""

    structure: Structure
    outputs: tuple[str, ...]
    wider: frozenset[str]
    """The events of a larger module, which would have fewer outputs."""


class Parted(NamedTuple):
    """A tree, split into its modules and what lies above them."""

    modules: list[Module]
    gates: dict[str, Element]
    """The votes that are in no module, with children first."""
    dependencies: list[Element]
    """The dependencies, each with only those of its dependents that are in no module."""


def bearing_on_top(tree: Structure) -> set[str]:
    """Return the elements that can change when the top goes down."""
    needed = tree.within([tree.top])
    while True:
        acting = [x for x in tree.of("spare", "seq", "mutex") if tree.under(x.children) & needed]
        triggered = [x for x in tree.of(*DEPENDENCIES) if needed.intersection(x.children[1:])]
        more = tree.within(
            [
                *(gate.name for gate in acting),
                *(child for gate in acting for child in gate.children),
                *(gate.children[0] for gate in triggered),
            ]
        )
        if more <= needed:
            return needed
        needed |= more


def _tied(
    groups: Iterable[frozenset[str]], dependencies: list[Element], tree: Structure
) -> list[set[str]]:
    """Return the events of each module: the `groups`, joined where they overlap or a dependency links
    them.
    """
    sets = DisjointSet()

    def tie(events: frozenset[str]) -> None:
        for name in sorted(events):
            sets.add(name)
            sets.merge(name, min(events))

    for group in groups:
        tie(group)
    while True:
        sizes = (len(sets), sets.n_subsets)
        for gate in dependencies:
            trigger, *dependents = gate.children
            inside = [name for name in dependents if name in sets]
            if inside:  # a pdep's dependents share one chance, so they stay together
                tie(tree.below[trigger].union(dependents if gate.kind == "pdep" else inside))
        if sizes == (len(sets), sets.n_subsets):
            return sets.subsets()


def _grouped(gate: Element, home: dict[str, int]) -> list[Element]:
    """Return an `and` or an `or`, after one new gate for each module that has several of its children.

    `home` gives the module of each element that is in one, and the new gates are added to it.
    """
    by_module: dict[int, list[str]] = {}
    for child in (x for x in gate.children if x in home):
        by_module.setdefault(home[child], []).append(child)
    is_and = gate.number > 1
    children = list(gate.children)
    added = []
    for number, own in by_module.items():
        if len(own) > 1:
            name = f"{gate.name}{JOINED}{number}"
            added.append(Element(name, "vote", tuple(own), len(own) if is_and else 1))
            children = [name, *(x for x in children if x not in own)]
            home[name] = number
    return [*added, Element(gate.name, "vote", tuple(children), len(children) if is_and else 1)]


def parted(tree: Structure, together: Iterable[frozenset[str]]) -> Parted:
    """Return the tree split into modules.

    The events of each set that is to stay `together` are in one.
    """
    needed = bearing_on_top(tree)
    dependencies = [
        gate._replace(name=gate.name + JOINED)
        for gate in _with_dependents(tree.of(*DEPENDENCIES), needed)
    ]
    dynamic = [gate for gate in tree.of(*DYNAMIC) if gate.name in needed]
    groups = _tied([*(tree.under(x.children) for x in dynamic), *together], dependencies, tree)
    home = {name: number for number, events in enumerate(groups) for name in events}

    gates: list[Element] = []
    for gate in (x for x in tree.gates.values() if x.name in needed):
        if not tree.below[gate.name]:  # a dependency as a child, or a gate of such: never down
            gate = Element(gate.name, "vote", (), 1)
        homes = {home.get(name) for name in tree.below[gate.name]}
        number = homes.pop() if len(homes) == 1 else None
        if number is not None:
            home[gate.name] = number
        is_plain = gate.name not in home and gate.number in (1, len(gate.children))
        gates += _grouped(gate, home) if is_plain else [gate]
    static = {gate.name: gate for gate in gates if gate.name not in home}
    outer = _with_dependents(dependencies, needed - home.keys())

    def module(number: int, events: set[str]) -> Module:
        own = {name for name, at in home.items() if at == number}
        watching = [x for x in static.values() if own.intersection(x.children)]
        triggered = [x for x in outer if x.children[0] in own]
        seen = [
            tree.top,
            *(y for x in watching for y in x.children),
            *(x.children[0] for x in triggered),
        ]
        outputs = tuple(dict.fromkeys(name for name in seen if name in own))
        logic = [x for x in gates if x.kind != "spare" and (x.name in own or not x.children)]
        acting = [
            x for x in dynamic if x.kind not in ("pand", "por") and tree.under(x.children) & events
        ]
        elements = (*logic, *acting, *_with_dependents(dependencies, events))
        in_order = tuple(x for x in tree.events.values() if x.name in events)
        wider = tree.under(
            [*(x.name for x in watching), *(y for x in triggered for y in x.children)]
        )
        return Module(Structure(outputs[0], elements, in_order, tree), outputs, wider | events)

    return Parted([module(number, events) for number, events in enumerate(groups)], static, outer)


def _with_dependents(dependencies: list[Element], events: set[str]) -> list[Element]:
    """Return each dependency with only its dependents among `events`, unless it has none of them."""
    kept = []
    for gate in dependencies:
        trigger, *dependents = gate.children
        own = [name for name in dependents if name in events]
        if own:
            kept.append(gate._replace(children=(trigger, *own)))
    return kept
