"""A fault tree's moves, as a program.

The state holds each event's phase; its place in the line for repair, where that is not plain; a mark
for each `pand` and `por`; the child that each spare gate has claimed; and each inspection's phase.
A move works out again only the gates above what it changed.

Each move belongs to a *clock*: an event's failure or repair, or an inspection. Its rate is that clock's
parameter times a speed, which dormancy lowers. If the clock's time has a law, the parameter is 1.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from regenjax.models.compiled.evaluate import Term, evaluate
from regenjax.models.compiled.program import Move, Program, changes_from, program_of
from regenjax.models.compiled.terms import Terms
from regenjax.models.trees.elements import REPAIR_UNITS, Element, Event
from regenjax.models.trees.instant import Instant, Part, Snapshot, Values
from regenjax.models.trees.rules import Rules
from regenjax.models.trees.structure import Structure

MOST_STARTS = 2**16
"""The most combinations of the events with `prob` that are listed. It is a round number."""


class Coin(NamedTuple):
    """A part of the state that is 1 from the start, with some chance."""

    place: int
    chance: float


class TreeProgram(NamedTuple):
    """A compiled fault tree."""

    program: Program
    """The tree's moves, of which the periodic inspections come last."""
    clocks: tuple[str, ...]
    """The clock of each move, by the name of its parameter."""
    parts: tuple[Part, ...]
    """What each coordinate of a state is."""
    blank: tuple[int, ...]
    """The state with every event up."""
    coins: tuple[Coin, ...]
    opening: Program
    """The moves from the blank state, with its coins set, to each start.

    Their rates are their chances.
    """
    terms: tuple[Term, ...]
    down: dict[str, int]
    """For each element, the place in `terms` of the test that it is down."""

    def statuses(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """Return whether each element is down, in each row of `states`."""
        found = evaluate(np, self.terms, list(self.down.values()), states.T, ())
        return {x: np.broadcast_to(y, len(states)) for x, y in zip(self.down, found, strict=True)}

    def starts(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the states at time 0, some of which may be equal, and their chances."""
        states = np.array([self.blank], np.int32)
        chances = np.ones(1)
        for place, chance in self.coins:
            if len(states) > MOST_STARTS:
                raise ValueError(
                    f"The events with prob can fall in over {MOST_STARTS:,} ways, too many to list. "
                    "Use rj.estimate, or `regenjax estimate`."
                )
            fallen = np.where(np.arange(len(self.blank))[None] == place, 1, states)
            chances = np.append(chances * (1 - chance), chances * chance)
            states = np.vstack([states, fallen])[chances > 0]
            chances = chances[chances > 0]
        states, shares = self.opening.transitions_in_numpy(states, ())
        return states.reshape(-1, len(self.blank)), (chances[:, None] * shares).ravel()


class _Compiler:
    """Builds a tree's program. Its `now` is the snapshot of the state from which a move is made."""

    def __init__(self, tree: Structure, rules: Rules) -> None:
        self.tree = tree
        self.rules = dict(rules)
        self.terms = Terms()
        self.instant = Instant(tree, rules, self.terms)
        self._is = self.instant.equals
        values = {part: self.terms.variable(place) for place, part in enumerate(self._parts())}
        self.now = self.instant.snapshot(values)

    def _parts(self) -> Iterator[Part]:
        """Yield the state's coordinates, in order."""
        tree = self.tree
        yield from (("phase", name) for name in tree.events)
        for name, event in tree.events.items():
            if event.repaired and (tree.inspections(name) or tree.over(name, *REPAIR_UNITS)):
                yield "line", name
        yield from (
            (gate.kind, gate.name) for gate in tree.of("pand", "por", "spare", "inspection")
        )
        for name, event in tree.events.items():
            if event.may_be_immune:
                yield "immune", name
            if event.life == "law" and not event.repaired and tree.inspections(name):
                yield "renewed", name  # 1 just after an inspection has made it new
            if self.rules.get("erlang") == "last" and event.phases > 1 and tree.is_dependent(name):
                yield "due", name  # 1 if it is to fail as soon as it reaches its last phase
        if self.rules.get("survivors") == "active":
            spares = (x for gate in tree.of("spare") for x in gate.children[1:] if x in tree.gates)
            yield from (("woken", name) for name in dict.fromkeys(spares))

    def _rank(self, unit: Element, name: str) -> float:
        """Return an event's rank in its repair unit.

        The lowest goes first; among equals, the first to come.
        """
        if unit.kind == "ru_p":
            prio = self.tree.events[name].prio
            return -prio if self.rules["prio"] == "highest" else prio
        is_listed = unit.kind == "ru" and self.rules.get("ru") == "listed"
        return unit.children.index(name) if is_listed else 0

    def _joined(self, values: Values, name: str, calls: int) -> Values:
        """Return the values with an event in line for repair, if it `calls` and is not there yet.

        Place 1 in the line is being repaired, and 0 is out of it.
        """
        terms = self.terms
        own = values["line", name]
        values = dict(values)
        joins = terms("&", calls, self._is(own, 0))
        ahead = []
        for unit in self.tree.over(name, *REPAIR_UNITS):
            for other in (x for x in unit.children if x != name):
                place = values["line", other]
                if self._rank(unit, other) > self._rank(unit, name):
                    ahead.append(self._is(place, 1))
                    passed = terms("&", joins, terms("<", terms.one, place))
                    values["line", other] = terms("+", place, terms.count([passed]))
                else:
                    ahead.append(terms("<", terms.zero, place))
        values["line", name] = terms("if", joins, terms("+", terms.count(ahead), terms.one), own)
        return values

    def _changes(self, before: Snapshot, after: Snapshot) -> dict[int, int]:
        """Return the term for each coordinate after a move, once the lines and markers have followed
        it.
        """
        terms = self.terms
        tree = self.tree
        values = dict(after.values)
        for kind, name in self.now.values:
            moved = kind == "line" and after.down[name] != before.down[name]
            if moved and not tree.inspections(name):  # so the failure itself calls the repairman
                values = self._joined(values, name, after.down[name])
            if kind == "due":
                values[kind, name] = terms("if", after.down[name], terms.zero, values[kind, name])
            if kind == "woken":
                claims = (self.instant.claims(x, name, values) for x in tree.over(name, "spare"))
                stays = terms("&", self._is(values[kind, name], 1), after.down[name])
                values[kind, name] = terms.count([terms.any([*claims, stays])])
        return dict(enumerate(values[part] for part in self.now.values))

    def _move(self, rate: int, guard: int, after: Snapshot) -> Move:
        terms = self.terms
        changes = changes_from(terms, guard, self._changes(self.now, after))
        return terms("if", guard, rate, terms.zero), changes

    def _mending(self, rate: int, guard: int, changed: Values) -> Move:
        return self._move(rate, guard, self.instant.after_mending(self.now, changed))

    def _is_allowed(self, after: Snapshot) -> int:
        """Return the test that a failure breaks no `seq` or `mutex`."""
        terms = self.terms
        down = after.down
        tests = []
        for gate in self.tree.of("seq", "mutex"):
            for place, child in enumerate(gate.children):
                if down[child] == self.now.down[child]:
                    continue
                if gate.kind == "seq":
                    allowed = down[gate.children[place - 1]] if place else terms.true
                else:
                    allowed = terms("!", terms.any(down[x] for x in gate.children if x != child))
                tests.append(terms.any([allowed, self.now.down[child], terms("!", down[child])]))
        return terms.all(tests)

    @functools.cached_property
    def _in_use(self) -> dict[str, int]:
        """For each element, the test that it is in use and not standing by."""
        terms = self.terms
        values = self.now.values
        standing_by = self.tree.standing_by
        used = {name: terms.constant(name not in standing_by) for name in self.now.down}
        for name, gate in reversed(self.tree.gates.items()):
            if gate.kind != "spare" and name not in standing_by:
                continue  # its children are always in use, or it only watches them
            for place, child in enumerate(gate.children):
                is_spare = gate.kind == "spare" and place > 0
                claimed = self.instant.claims(gate, child, values) if is_spare else terms.true
                if is_spare and ("woken", child) in values:
                    has_failed = terms(
                        "&", self._is(values["woken", child], 1), self.now.down[child]
                    )
                    claimed = terms("|", claimed, has_failed)
                used[child] = terms("|", used[child], terms("&", used[name], claimed))
        return used

    def _failures(self, name: str, event: Event) -> Iterator[Move]:
        """Yield the moves of an event's failure clock: a phase on, or a last phase that is undone."""
        terms = self.terms
        phase = self.now.values["phase", name]
        is_last = self._is(phase, event.phases - 1)
        is_early = self.instant.is_early(name, phase)

        dorm = self.rules.get("dorm", 1.0) if event.dorm is None else event.dorm
        at_full_speed = terms("|", self._in_use[name], is_early)
        speed = terms("if", at_full_speed, terms.constant(1.0), terms.constant(float(dorm)))
        rate = terms("*", terms.parameter(f"failure {name}", 0), speed)

        guard = terms("<", phase, terms.constant(event.phases)) if event.phases > 1 else is_last
        if event.may_be_immune:
            guard = terms("&", guard, self._is(self.now.values["immune", name], 0))
        for gate in self.tree.over(name, "seq"):  # its life begins when the one before it ends
            place = gate.children.index(name)
            if place > 0:
                earlier = gate.children[place - 1]
                guard = terms("&", guard, terms("|", self.now.down[earlier], is_early))

        kept = rate
        if event.res:
            lasting = terms("if", is_last, terms.constant(1 - event.res), terms.constant(1.0))
            kept = terms("*", rate, lasting)
        worn = terms("+", phase, terms.one) if event.phases > 1 else terms.one
        if ("due", name) in self.now.values:
            was_triggered = self._is(self.now.values["due", name], 1)
            is_due = terms("&", was_triggered, self._is(worn, event.phases - 1))
            worn = terms("if", is_due, terms.constant(event.phases), worn)
        for chance, after in self.instant.after_failing(self.now, {("phase", name): worn}):
            allowed = terms("&", guard, self._is_allowed(after))
            yield self._move(terms("*", kept, terms.constant(chance)), allowed, after)
        if event.res and event.phases > 1:
            undone = terms("*", rate, terms.constant(event.res))
            yield self._mending(undone, terms("&", guard, is_last), {("phase", name): terms.zero})

    def _repair(self, name: str) -> Move:
        """Return the move that ends an event's repair, and moves its unit's line up."""
        terms = self.terms
        values = self.now.values
        guard = self.now.down[name]
        changed = {("phase", name): terms.zero}
        if ("line", name) in values:
            guard = self._is(values["line", name], 1)
            for other in (x for unit in self.tree.over(name, *REPAIR_UNITS) for x in unit.children):
                moved_up = terms("-", values["line", other], terms.one)
                changed["line", other] = terms("max", moved_up, terms.zero)
            changed["line", name] = terms.zero
        return self._mending(terms.parameter(f"repair {name}", 0), guard, changed)

    def _inspected(self, gate: Element) -> Values:
        """Return the parts that an inspection changes, with their new values."""
        terms = self.terms
        events = self.tree.events
        values = dict(self.now.values)

        def is_noticed(child: str) -> int:
            if child not in events:
                return self.now.down[child]
            return terms("<=", terms.constant(events[child].interval), values["phase", child])

        noticed = terms.any(map(is_noticed, gate.children))
        plain = all(x in events and events[x].interval == 1 for x in gate.children)
        for name in (x for x in gate.children if x in events):
            phase = values["phase", name]
            if events[name].repaired:
                calls = terms("&", noticed, terms("<", terms.zero, phase))
                values = self._joined(values, name, calls)
            else:
                renewed = terms.zero if plain else terms("if", noticed, terms.zero, phase)
                values["phase", name] = renewed
            if ("renewed", name) in values:
                values["renewed", name] = terms.count([noticed])
        return {part: term for part, term in values.items() if term != self.now.values[part]}

    def _inspection(self, gate: Element) -> Iterator[Move]:
        """Yield an inspection's moves: a phase on, if it has several, and the inspection itself."""
        terms = self.terms
        rate = self.terms.parameter(f"{gate.kind} {gate.name}", 0)
        if gate.kind == "periodic":
            yield self._mending(rate, terms.true, self._inspected(gate))
            return
        part = "inspection", gate.name
        phase = self.now.values[part]
        if gate.number > 1:
            early = terms("<", phase, terms.constant(int(gate.number) - 1))
            yield self._mending(rate, early, {part: terms("+", phase, terms.one)})
        is_due = self._is(phase, gate.number - 1)
        yield self._mending(rate, is_due, self._inspected(gate) | {part: terms.zero})

    def _blank(self) -> dict[Part, int]:
        """Return the state with every event up, in which each spare gate claims its leftmost free
        child.
        """
        blank = dict.fromkeys(self.now.values, 0)
        claimed = dict[str, str]()
        for gate in self.tree.of("spare"):
            blank["spare", gate.name] = len(gate.children)
            for place, child in enumerate(gate.children):
                if all(claimed.get(x.name) != child for x in self.instant.competitors(gate, child)):
                    blank["spare", gate.name] = place
                    claimed[gate.name] = child
                    if ("woken", child) in blank:
                        blank["woken", child] = 1
                    break
        return blank

    def _coins(self) -> Iterator[Coin]:
        places = {part: place for place, part in enumerate(self.now.values)}
        for name, event in self.tree.events.items():
            if event.may_start_down:
                yield Coin(places["phase", name], event.prob or 0.0)
            if event.may_be_immune:
                yield Coin(places["immune", name], 1 - (event.prob or 0.0))

    def _opening(self, blank: dict[Part, int]) -> Program:
        terms = self.terms
        now = self.now.values
        fixed = {part: terms.constant(x) for part, x in blank.items() if part[0] != "immune"}
        before = self.instant.snapshot(now | fixed)
        down = [name for name, event in self.tree.events.items() if event.may_start_down]
        fallen = {("phase", name): now["phase", name] for name in down}
        moves = [
            (terms.constant(chance), changes_from(terms, terms.true, self._changes(before, after)))
            for chance, after in self.instant.after_failing(before, fallen)
        ]
        return program_of(terms, moves, terms.false, None, ())

    def _moves(self) -> Iterator[tuple[str, Move]]:
        """Yield each move's clock, and the move."""
        for name, event in self.tree.events.items():
            if event.life:
                yield from ((f"failure {name}", move) for move in self._failures(name, event))
        for name, event in self.tree.events.items():
            if event.repaired:
                yield f"repair {name}", self._repair(name)
        for gate in (*self.tree.of("inspection"), *self.tree.of("periodic")):
            yield from ((f"{gate.kind} {gate.name}", move) for move in self._inspection(gate))

    def compiled(self) -> TreeProgram:
        clocked = list(self._moves())
        if not clocked:  # a program needs one move, so it gets one of rate 0
            clocked = [("none", (self.terms.zero, ()))]
        clocks, moves = zip(*clocked, strict=True)
        blank = self._blank()
        return TreeProgram(
            program=program_of(self.terms, moves, self.now.down[self.tree.top], None, ()),
            clocks=clocks,
            parts=tuple(blank),
            blank=tuple(blank.values()),
            coins=tuple(self._coins()),
            opening=self._opening(blank),
            terms=tuple(self.terms.terms),
            down=self.now.down,
        )


def compile_structure(tree: Structure, rules: Rules) -> TreeProgram:
    """Return the program of a tree that has been checked, or of a part of one."""
    return _Compiler(tree, rules).compiled()


@functools.lru_cache(32)
def compile_tree(
    top: str, gates: tuple[Element, ...], events: tuple[Event, ...], rules: Rules
) -> TreeProgram:
    """Return the program of a checked tree, which is kept for later calls."""
    return compile_structure(Structure(top, gates, events), rules)
