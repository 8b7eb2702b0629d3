"""All that follows at once from a change in a tree's events, as terms.

The gates follow the change. Each dependency whose trigger went down then fails its dependents, and the
gates follow those. That is one wave; the dependents may set off another. No time passes, but the gates
that heed order see each wave as later than the last.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from regenjax.models.compiled.terms import Terms
from regenjax.models.trees.elements import DEPENDENCIES, Element, TreeError
from regenjax.models.trees.rules import Rules, may_tie
from regenjax.models.trees.structure import Structure

Part = tuple[str, str]
"""One number of the state, as its kind and its element's name, such as `("phase", "pump")`."""
Values = dict[Part, int]
"""A term for each part."""
MOST_CHANCES = 8
"""The most `pdep`s that one failure may set off. Each doubles its moves, so this allows 256."""


class Snapshot(NamedTuple):
    """A tree's state at one moment, as terms in the state before the move."""

    values: Values
    down: dict[str, int]
    """For each element, the test that it is down."""


class Instant:
    """Builds the terms for the state that a failure or a mending leads to.

    Its methods take and return terms, which are places in `terms`. If two terms have one place, they
    are equal in every state.
    """

    def __init__(self, tree: Structure, rules: Rules, terms: Terms) -> None:
        self.tree = tree
        self.rules = dict(rules)
        self.terms = terms
        self._dependencies = tree.of(*DEPENDENCIES)
        ties = (may_tie(tree, gate.name) for gate in tree.of("spare"))
        self._ties = sum(ties) if "ties" in self.rules else 0

    def equals(self, term: int, value: float) -> int:
        """Return the test that a term equals a whole number."""
        return self.terms("=", term, self.terms.constant(int(value)))

    def _status(self, gate: Element, values: Values, down: dict[str, int]) -> int:
        """Return the test that a gate is down."""
        terms = self.terms
        children = [down[x] for x in gate.children]
        if gate.kind != "vote":
            last = 1 if gate.kind == "por" else len(children)
            return self.equals(values[gate.kind, gate.name], last)
        if gate.number == 1:
            return terms.any(children)
        if gate.number == len(children):
            return terms.all(children)
        return terms("<=", terms.constant(int(gate.number)), terms.count(children))

    def _failed(self, values: Values) -> dict[str, int]:
        events = self.tree.events.values()
        return {x.name: self.equals(values["phase", x.name], x.phases) for x in events}

    def snapshot(self, values: Values) -> Snapshot:
        """Return the snapshot of a state whose gates have already followed its events."""
        down = self._failed(values)
        for name, gate in self.tree.gates.items():
            down[name] = self._status(gate, values, down)
        return Snapshot(values, down)

    def _mark(self, gate: Element, before: Snapshot, now: Snapshot) -> int:
        """Return a `pand`'s new state: how many children, from the left, are down and went down in
        order.
        """
        terms = self.terms
        held = [self.terms.true]
        for place, child in enumerate(gate.children):
            was_counted = terms("<", terms.constant(place), before.values["pand", gate.name])
            in_order = terms("|", was_counted, terms("!", before.down[child]))
            held.append(terms.all([held[-1], now.down[child], in_order]))
        return terms.count(held[1:])

    def _first(self, gate: Element, before: Snapshot, now: Snapshot) -> int:
        """Return a `por`'s new state: 1 if its first child is down, and went down first."""
        terms = self.terms
        all_were_up = terms("!", terms.any(before.down[x] for x in gate.children))
        holds = terms("|", self.equals(before.values["por", gate.name], 1), all_were_up)
        return terms.count([terms("&", now.down[gate.children[0]], holds)])

    def competitors(self, gate: Element, child: str) -> list[Element]:
        """Return the other spare gates that may keep this child from `gate`."""
        others = [x for x in self.tree.over(child, "spare") if x is not gate]
        if self.rules.get("primary") == "shared" and gate.children[0] == child:
            return [x for x in others if x.children[0] != child]
        return others

    def claims(self, gate: Element, child: str, values: Values) -> int:
        """Return the test that a spare gate is using this child."""
        return self.equals(values["spare", gate.name], gate.children.index(child))

    def _claim(self, gate: Element, _: Snapshot, now: Snapshot) -> int:
        """Return a spare gate's new state: the leftmost child that is up and that no other gate uses."""
        terms = self.terms
        claim = self.terms.constant(len(gate.children))
        for place, child in reversed(list(enumerate(gate.children))):
            taken = terms.any(
                self.claims(x, child, now.values) for x in self.competitors(gate, child)
            )
            claim = terms("if", terms("|", now.down[child], taken), claim, terms.constant(place))
        return claim

    def _through_gates(self, before: Snapshot, changed: Values, passes: int = 1) -> Snapshot:
        """Return the snapshot once the gates have followed a change of phases.

        Each further pass lets a gate claim a spare that a later gate freed.
        """
        rules = {"pand": self._mark, "por": self._first, "spare": self._claim}
        values = before.values | changed
        for _ in range(passes):
            now = Snapshot(values, self._failed(values))
            for name, gate in self.tree.gates.items():
                rivals = self.tree.rivals(gate) if passes > 1 and gate.kind == "spare" else []
                freed = any(
                    values["spare", x.name] != before.values["spare", x.name] for x in rivals
                )
                moved = freed or any(now.down[x] != before.down[x] for x in gate.children)
                if gate.kind != "vote" and moved:
                    values[gate.kind, name] = rules[gate.kind](gate, before, now)
                now.down[name] = (
                    self._status(gate, values, now.down) if moved else before.down[name]
                )
        return now

    def is_early(self, name: str, phase: int) -> int:
        """Return the test that an event is in a phase on which no spare gate, `seq` or dependency acts
        yet.
        """
        last = self.tree.events[name].phases - 1
        if self.rules.get("erlang") != "last" or not last:
            return self.terms.false
        return self.terms("<", phase, self.terms.constant(last))

    def _forced(self, name: str, test: int, phase: int) -> int:
        """Return an event's phase, with the event failed where the test holds."""
        return self.terms("if", test, self.terms.constant(self.tree.events[name].phases), phase)

    def after_mending(self, before: Snapshot, changed: Values) -> Snapshot:
        """Return the snapshot after a change that brings nothing down.

        No trigger fires, but under the rule `fdep=held` one that stays down keeps its dependents
        down.
        """
        changed = dict(changed)
        passes = 1 + self._ties
        holding = self.tree.of("fdep") if self.rules.get("fdep") == "held" else []
        for _ in holding:  # a dependent that is held may hold others
            down = self._through_gates(before, changed, passes).down
            earlier = dict(changed)
            for trigger, *dependents in (gate.children for gate in holding):
                for name in (x for x in dependents if ("phase", x) in changed):
                    phase = changed["phase", name]
                    if self.terms.terms[phase][:2] != ("if", down[trigger]):
                        changed["phase", name] = self._forced(name, down[trigger], phase)
            if changed == earlier:
                break
        return self._through_gates(before, changed, passes)

    def _in_order(self, before: Snapshot, changed: Values) -> Snapshot:
        """Return the snapshot after failures in one instant, taken in the order that the rules give."""
        order = self.rules.get("order", "together")
        if order == "together":
            return self._through_gates(before, changed)
        for part in changed if order == "listed" else reversed(changed):
            before = self._through_gates(before, {part: changed[part]})
        return before

    def _waves(
        self, before: Snapshot, changed: Values, idle: set[str]
    ) -> tuple[Snapshot, list[Element]]:
        """Return the snapshot after the last wave, and the dependencies that may have been set off.

        The dependencies that are named in `idle` do nothing.
        """
        terms = self.terms
        now = self._in_order(before, changed)
        reached: list[Element] = []
        spent = set(idle)
        for _ in self._dependencies:
            waiting = (x for x in self._dependencies if x.name not in spent)
            fired = [x for x in waiting if now.down[x.children[0]] != before.down[x.children[0]]]
            if not fired:
                break
            if len(fired) == 1:  # all later waves come of it, so its trigger is down by then
                spent.add(fired[0].name)
            reached += fired
            failing: Values = {}
            for trigger, *dependents in (gate.children for gate in fired):
                went_down = terms("&", now.down[trigger], terms("!", before.down[trigger]))
                for name in dependents:
                    phase = failing.get(("phase", name), now.values["phase", name])
                    acts = terms("&", went_down, terms("!", self.is_early(name, phase)))
                    failing["phase", name] = self._forced(name, acts, phase)
                    due = ("due", name)
                    if due in now.values:
                        was_due = failing.get(due, now.values[due])
                        failing[due] = terms("if", went_down, terms.one, was_due)
            before = now
            now = self._in_order(now, failing)
        return now, list(dict.fromkeys(reached))

    def after_failing(self, before: Snapshot, changed: Values) -> Iterator[tuple[float, Snapshot]]:
        """Yield the chance and the snapshot of each way in which a failure's `pdep`s may turn out."""
        _, reached = self._waves(before, changed, idle=set())
        chancy = [gate for gate in reached if gate.kind == "pdep" and gate.number < 1]
        if len(chancy) > MOST_CHANCES:
            raise TreeError(
                chancy[0].name,
                f"One failure can set off {chancy[0].name!r} and {len(chancy) - 1} other pdeps, and the "
                f"limit is {MOST_CHANCES}. Write some as an and of the trigger and an event with prob.",
            )
        for acting in itertools.product((True, False), repeat=len(chancy)):
            chance = 1.0
            idle = set()
            for gate, acts in zip(chancy, acting, strict=True):
                if acts:
                    chance *= gate.number
                else:
                    chance *= 1 - gate.number
                    idle.add(gate.name)
            if chance:
                after, _ = self._waves(before, changed, idle)
                yield chance, after
