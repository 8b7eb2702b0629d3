"""A fault tree's gates and events, checked, as plain data."""

import contextlib
import graphlib
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from regenjax.basics import valid
from regenjax.basics.caller import warn

MOST_ELEMENTS, MOST_PHASES = 2000, 1000
LOGIC = ("vote", "pand", "por", "spare")
"""The kinds of gate that are up or down. The others only act on their children."""
KINDS = {"and": "vote", "or": "vote", "wsp": "spare", "csp": "spare", "hsp": "spare"}
KINDS |= {x: x for x in ("pand", "por", "spare", "fdep", "seq", "mutex", "ru", "ru_f", "ru_p")}
KEYS = ("lambda", "phases", "dorm", "repair", "interval", "res", "prio")
UNREAD = {
    "prob": "a chance of being down from the start, or of never failing",
    "pdep": "a dependency that acts by chance",
}
_RUNS_ON = "; in a file, check for a missing semicolon"
_NUMBER = r"([0-9]*\.?[0-9]+(?:e[-+]?[0-9]+)?)"


class TreeError(ValueError):
    """A fault in one element, whose line a reader can add."""

    def __init__(self, element: str, cause: str) -> None:
        super().__init__(cause)
        self.element = element


class Event(NamedTuple):
    """Its rates are the tree's parameters, and are kept apart."""

    name: str
    phases: int
    dorm: float | None
    repaired: bool
    interval: int
    res: float
    prio: float


class Element(NamedTuple):
    """A gate, or any other element that has children."""

    name: str
    kind: str
    children: tuple[str, ...]
    number: float = 0
    """How many children bring a vote down; an Erlang inspection's phases; or a fixed period."""


@contextlib.contextmanager
def _about(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise TreeError(name, f"In {name!r}: {error}") from None


def _unread(word: str) -> None:
    if (key := word.partition("=")[0]) in UNREAD:
        raise ValueError(
            f"{key}, {UNREAD[key]}, is not read. For such a tree use Storm or DFTCalc."
        )


def read_dorm(whose: str, value: Any) -> float:
    """The factor on a waiting spare's failure rate."""
    if (dorm := valid.positive("dorm", value, zero=True)) > 1:
        warn(
            f"{whose} has dorm={dorm:g}, so a spare fails faster while it waits than in use. It is a "
            "factor on lambda, from 0 (cold) to 1 (hot): write 20% as 0.2."
        )
    return dorm


def read_event(name: str, table: Any) -> tuple[Event, float, float | None]:
    """The event, with its rates of failure and repair."""
    with _about(name):
        table = table if isinstance(table, Mapping) else {"lambda": table}
        for key in table:
            _unread(str(key))
            valid.choice("key", key, KEYS)
        if "lambda" not in table:
            raise ValueError("A basic event needs a failure rate. Give it lambda.")
        values = {key: valid.positive(key, x, zero=True) for key, x in table.items()}
        phases = valid.whole("phases", table.get("phases", 1))
        interval = valid.whole("interval", table.get("interval", phases))
        if not interval <= phases <= MOST_PHASES or values.get("res", 0) > 1:
            raise ValueError(
                f"It needs interval <= phases <= {MOST_PHASES:,}, and res of at most 1. The interval "
                "is the phase after which an inspection notices the event, and not a time."
            )
        repair = values.get("repair") or None
        event = Event(
            name,
            phases,
            read_dorm(f"The event {name!r}", values["dorm"]) if "dorm" in values else None,
            bool(repair),
            interval,
            values.get("res", 0.0),
            values.get("prio", 0.0),
        )
        return event, values["lambda"], repair


def read_gate(name: str, given: Any) -> tuple[Element, float | None]:
    """From its word and its children: the gate, and an Erlang inspection's rate."""
    with _about(name):
        if (
            not isinstance(given, list | tuple)
            or len(given) < 2
            or not all(isinstance(x, str) for x in given)
        ):
            raise ValueError(
                f'A gate is its kind and then its children, as ["and", "A", "B"], not {given!r}.'
            )
        word, children = given[0].lower(), tuple(given[1:])
        _unread(word)
        if len(set(children)) < len(children):
            raise ValueError(f"A child is named twice. Name it once{_RUNS_ON}.")
        if vote := re.fullmatch(r"([0-9]{1,9})of([0-9]{1,9})|vot([0-9]{1,9})", word):
            least, of = int(vote[1] or vote[3]), int(vote[2] or len(children))
            if not 1 <= least <= of == len(children):
                raise ValueError(
                    f"A gate {word} does not fit its {len(children)} children. Correct one or the "
                    f"other{_RUNS_ON}."
                )
            return Element(name, "vote", children, least), None
        if inspection := re.fullmatch(rf"([0-9]{{1,3}})?insp{_NUMBER}", word):
            number = valid.positive("An inspection's rate or period", float(inspection[2]))
            if inspection[1] is None:
                return Element(name, "periodic", children, number), None
            return Element(
                name, "inspection", children, valid.whole("Its phases", int(inspection[1]))
            ), number
        valid.choice("kind of gate", word, [*KINDS, "2of3", "vot2", "2insp4", "insp0.5"])
        return Element(
            name, KINDS[word], children, {"and": len(children), "or": 1}.get(word, 0)
        ), None


class Structure:
    """The elements by name, with the gates in an order in which children come first."""

    def __init__(self, top: str, gates: tuple[Element, ...], events: tuple[Event, ...]) -> None:
        self.top, self.all_gates = top, gates
        self.events, named = {x.name: x for x in events}, {x.name: x for x in gates}
        if len(gates) + len(events) > MOST_ELEMENTS:
            raise ValueError(
                f"The tree has over {MOST_ELEMENTS:,} gates and events, the limit. Study it in parts."
            )
        for name in named.keys() & self.events.keys():
            raise TreeError(name, f"{name!r} is both a gate and an event. Rename one.")
        with _about(top):
            valid.choice(
                "top event", top, [*self.events, *(x.name for x in gates if x.kind in LOGIC)]
            )
        logic = {x.name: x for x in gates if x.kind in LOGIC}
        for gate in gates:
            with _about(gate.name):
                for child in gate.children:
                    if child not in named and child not in self.events:
                        valid.choice("child", child, [*self.events, *logic])
                    if child in named and child not in logic:
                        raise ValueError(
                            f"{child!r} is never up or down, so it is no child. Remove it here: "
                            "it acts all the same."
                        )
        try:
            order = list(graphlib.TopologicalSorter(self._before(logic)).static_order())
        except graphlib.CycleError as error:
            cycle = list(dict.fromkeys(error.args[1]))
            raise TreeError(
                cycle[0], f"The gates {', '.join(map(repr, cycle))} form a cycle. Break it."
            ) from None
        self.gates = {name: logic[name] for name in order if name in logic}
        self.below: dict[str, frozenset[str]] = {name: frozenset([name]) for name in self.events}
        """The events under each element."""
        for gate in self.gates.values():
            self.below[gate.name] = frozenset().union(*(self.below[x] for x in gate.children))

    def _before(self, logic: dict[str, Element]) -> dict[str, list[str]]:
        """A gate comes after its children; and a spare gate after the rivals that were given before it."""
        before = {name: list(gate.children) for name, gate in logic.items()}
        for place, gate in enumerate(spares := self.of("spare")):
            before[gate.name] += [
                x.name for x in spares[:place] if set(x.children) & set(gate.children)
            ]
        return before

    def of(self, *kinds: str) -> list[Element]:
        """In the order in which they were given."""
        return [gate for gate in self.all_gates if gate.kind in kinds]

    def over(self, name: str, *kinds: str) -> list[Element]:
        """The gates of these kinds that have this child."""
        return [gate for gate in self.of(*kinds) if name in gate.children]

    def inspections(self, event: str) -> list[Element]:
        return self.over(event, "inspection", "periodic")

    def is_mended(self, event: str) -> bool:
        return self.events[event].repaired or bool(self.inspections(event))

    def rivals(self, gate: Element) -> list[Element]:
        """The other spare gates that share a child with this one."""
        return [
            x for x in self.of("spare") if x is not gate and set(x.children) & set(gate.children)
        ]

    def are_renewed_together(self, events: frozenset[str]) -> bool:
        """Whether none is ever mended but at the same instant as all the others."""
        ways = {(self.events[x].repaired, *self.inspections(x)) for x in events}
        return len(ways) == 1 and not ways.pop()[0]

    def idle_events(self) -> list[str]:
        """Those that can have no effect on the top."""
        links = [
            frozenset().union(*(self.below[x] for x in gate.children))
            for gate in self.all_gates
            if gate.kind == "spare" or gate.kind not in LOGIC
        ]
        used = set(self.below[self.top])
        while joined := [x for x in links if x & used and not x <= used]:
            used.update(*joined)
        return [name for name in self.events if name not in used]

    def may_stand_by(self) -> set[str]:
        """The elements that are only ever in use as a spare, or as part of one."""
        children = {child for gate in self.gates.values() for child in gate.children}
        used = {self.top} | (self.below.keys() - children)
        for gate in reversed(self.gates.values()):
            used |= set(
                gate.children[: 1 if gate.kind == "spare" else None] if gate.name in used else ()
            )
        return self.below.keys() - used
