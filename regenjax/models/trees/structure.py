"""How a fault tree's gates and events fit together."""

import functools
import graphlib
from collections.abc import Iterable

from regenjax.basics import valid
from regenjax.models.trees.elements import DEPENDENCIES, LOGIC, Element, Event, TreeError, about

MOST_ELEMENTS = 2000
"""The most gates and events that a tree may have in all. It is a round number."""


class Structure:
    """A tree's elements by name, and the questions that can be asked of how they are joined.

    Attributes:
        top: the name of the top event.
        events: the basic events.
        all_gates: every element that has children, in the order given.
        gates: those of them that can be up or down, in an order in which children come first.
        below: the events under each of `gates` and `events`.
    """

    def __init__(
        self,
        top: str,
        gates: tuple[Element, ...],
        events: tuple[Event, ...],
        whole: "Structure | None" = None,
    ) -> None:
        """Order the gates, and check the names of a whole tree.

        If the elements are a part of a larger tree, `whole` is that tree, and says which of them are
        spares.
        """
        self.top = top
        self.all_gates = gates
        self._whole = whole
        self.events = {event.name: event for event in events}
        self._parents: dict[str, list[Element]] = {}
        for gate in gates:
            for child in gate.children:
                self._parents.setdefault(child, []).append(gate)
        logic = {gate.name: gate for gate in gates if gate.kind in LOGIC}
        if whole is None:
            self._check_names(logic)
        for dependency in self.of(*DEPENDENCIES):
            if dependency.name in self._parents:  # as a child, it is never down
                logic[dependency.name] = Element(dependency.name, "vote", (), 1)
        try:
            order = list(graphlib.TopologicalSorter(self._before(logic)).static_order())
        except graphlib.CycleError as error:
            cycle = list(dict.fromkeys(error.args[1]))
            raise TreeError(
                cycle[0], f"The gates {', '.join(map(repr, cycle))} form a cycle. Break it."
            ) from None
        self.gates = {name: logic[name] for name in order if name in logic}
        self.below: dict[str, frozenset[str]] = {name: frozenset([name]) for name in self.events}
        for gate in self.gates.values():
            self.below[gate.name] = self.under(gate.children)

    def _check_names(self, logic: dict[str, Element]) -> None:
        named = {gate.name: gate for gate in self.all_gates}
        if len(named) + len(self.events) > MOST_ELEMENTS:
            raise ValueError(
                f"The tree has over {MOST_ELEMENTS:,} gates and events, the limit. Study it in parts."
            )
        both = named.keys() & self.events.keys()
        if both:
            name = min(both)
            raise TreeError(name, f"{name!r} is both a gate and an event. Rename one.")
        with about(self.top):
            valid.choice("top event", self.top, [*self.events, *logic])
        for gate in self.all_gates:
            with about(gate.name):
                for child in gate.children:
                    if child not in named and child not in self.events:
                        valid.choice("child", child, [*self.events, *logic])
                    if child in named and named[child].kind not in (*LOGIC, *DEPENDENCIES):
                        raise ValueError(
                            f"{child!r} is never up or down, so it is no child. Remove it here: "
                            "it acts all the same."
                        )

    def _before(self, logic: dict[str, Element]) -> dict[str, list[str]]:
        """Return what must come before each gate: its children, and a spare gate's earlier rivals."""
        before = {name: list(gate.children) for name, gate in logic.items()}
        given: set[str] = set()
        for gate in self.of("spare"):
            before[gate.name] += [x.name for x in self.rivals(gate) if x.name in given]
            given.add(gate.name)
        return before

    def under(self, names: Iterable[str]) -> frozenset[str]:
        """Return the events under any of these elements."""
        return frozenset().union(*(self.below[name] for name in names))

    def of(self, *kinds: str) -> list[Element]:
        """Return the gates of these kinds, in the order in which they were given."""
        return [gate for gate in self.all_gates if gate.kind in kinds]

    def over(self, name: str, *kinds: str) -> list[Element]:
        """Return the gates of these kinds that have this child."""
        return [gate for gate in self._parents.get(name, ()) if gate.kind in kinds]

    def inspections(self, event: str) -> list[Element]:
        return self.over(event, "inspection", "periodic")

    def is_mended(self, event: str) -> bool:
        """Return whether an event is ever made good, by its own repair or by an inspection."""
        return self.events[event].repaired or bool(self.inspections(event))

    @property
    def has_repair(self) -> bool:
        return any(map(self.is_mended, self.events))

    def is_dependent(self, event: str) -> bool:
        """Return whether an `fdep` or a `pdep` can fail this event."""
        return any(event in gate.children[1:] for gate in self.over(event, *DEPENDENCIES))

    def rivals(self, gate: Element) -> list[Element]:
        """Return the other spare gates that share a child with this one."""
        sharing = (x for child in gate.children for x in self.over(child, "spare"))
        return [x for x in dict.fromkeys(sharing) if x is not gate]

    def are_renewed_together(self, events: frozenset[str]) -> bool:
        """Return whether each of these events is only ever mended at the same instant as all the
        others.
        """
        if any(self.events[x].repaired for x in events):
            return False
        return len({tuple(self.inspections(x)) for x in events}) <= 1

    def idle_events(self) -> list[str]:
        """Return the events that can have no effect on the top."""
        linking = (x for x in self.all_gates if x.kind == "spare" or x.kind not in LOGIC)
        links = [self.under(gate.children) for gate in linking]
        used = set(self.below[self.top])
        while True:
            joined = [x for x in links if x & used and not x <= used]
            if not joined:
                return [name for name in self.events if name not in used]
            used.update(*joined)

    def within(self, names: Iterable[str]) -> set[str]:
        """Return these elements, and all the gates and events under them."""
        found = set(names)
        for gate in reversed(self.gates.values()):
            if gate.name in found:
                found.update(gate.children)
        return found

    @functools.cached_property
    def standing_by(self) -> set[str]:
        """The elements that are only ever in use as a spare, or as part of one.

        A gate outside the top, such as the trigger of a dependency, watches a spare without using it.
        """
        if self._whole is not None:
            return self._whole.standing_by
        in_spares = self.within(x for gate in self.of("spare") for x in gate.children[1:])
        under_top = self.within([self.top])
        used = self.below.keys() - in_spares | {self.top}
        for gate in reversed(self.gates.values()):
            if gate.name in used and gate.kind == "spare":
                used.add(gate.children[0])
            elif gate.name in used and (gate.name in under_top or gate.name in in_spares):
                used.update(gate.children)
        return self.below.keys() - used

    @functools.cached_property
    def cascades(self) -> set[frozenset[str]]:
        """The sets of events that can go down in one instant, in no set order."""
        dependencies = [
            (self.below[gate.children[0]], frozenset(gate.children[1:]))
            for gate in self.of(*DEPENDENCIES)
        ]
        at_start = frozenset(name for name, event in self.events.items() if event.may_start_down)
        triggering = frozenset().union(*(trigger for trigger, _ in dependencies))

        def following(causes: frozenset[str]) -> frozenset[str]:
            found: frozenset[str] = frozenset()
            while True:
                failing = causes | found
                more = found.union(*(own for trigger, own in dependencies if trigger & failing))
                if more == found:
                    return found
                found = more

        return {at_start, following(at_start), *(following(frozenset([x])) for x in triggering)}
