"""Where a tree needs a rule, since the dialects differ or give it no meaning."""

from collections.abc import Iterator
from typing import NamedTuple

from regenjax.models.trees.elements import DEPENDENCIES, LOGIC
from regenjax.models.trees.rules import Rules, dorm_rule, may_tie
from regenjax.models.trees.structure import Structure


class Question(NamedTuple):
    """A point on which one `element` can be read in several ways, and the `rule` that settles it."""

    element: str
    rule: str
    text: str
    """It follows the element's name, and says what there is to choose."""


def open_questions(tree: Structure) -> Iterator[Question]:
    """Yield the questions that have no usual answer, and so must be settled by a rule."""
    for name, event in tree.events.items():
        if event.dorm is None and event.life and name in tree.standing_by:
            yield Question(
                name,
                "dorm",
                "is a spare with no dorm, which alone makes it cold or hot, whether its gate is csp, "
                "wsp or hsp. While it stands by, Storm lets it fail at its full rate "
                "(dorm=1), and DFTCalc not at all (dorm=0)",
            )
    for gate in tree.of("fdep"):
        if any(tree.is_mended(x) for x in tree.under(gate.children)):
            yield Question(
                gate.name,
                "fdep",
                "has children that are repaired, for which fdep has no agreed meaning. It may fail the "
                "others as its trigger fails, and leave them to their own repair (fdep=once); or keep "
                "them down for as long as the trigger is (fdep=held)",
            )
    for gate in tree.of("ru"):
        if len(gate.children) > 2:
            yield Question(
                gate.name,
                "ru",
                "does not say which child its repairman takes next. That may be the one that has "
                "waited longest (ru=first_come), or the leftmost (ru=listed)",
            )
    for gate in tree.of("ru_p"):
        yield Question(
            gate.name,
            "prio",
            "may take next the child with the highest prio (prio=highest), or the lowest (prio=lowest)",
        )
    for gate in tree.of("por"):
        if not tree.are_renewed_together(tree.below[gate.name]):
            yield Question(
                gate.name,
                "por",
                "has children that are repaired, for which por has no agreed meaning. It can be down from "
                "when its first child fails with the others up, until that one is repaired (por=reset)",
            )
    for gate in tree.of("spare"):
        if may_tie(tree, gate.name):
            yield Question(
                gate.name,
                "ties",
                "and another gate may want one spare at the same instant, which has no agreed outcome. "
                "The gate that is listed first can take it (ties=listed)",
            )


def _open_orders(tree: Structure) -> Iterator[Question]:
    for gate in tree.of("pand", "por"):
        for cascade in tree.cascades:
            touched = [child for child in gate.children if cascade & tree.below[child]]
            if len(touched) > 1 and len(cascade & tree.below[gate.name]) > 1:
                yield Question(
                    gate.name,
                    "order",
                    "has children that can go down in one instant, in no set order, so Storm gives a "
                    "range. They are taken to fail together, which counts as in order (order=together). "
                    "They can fail one by one instead (order=listed, or order=reversed)",
                )


def _is_slowed(tree: Structure, rules: Rules, name: str) -> bool:
    """Return whether an event fails at another rate while it stands by."""
    event = tree.events[name]
    dorm = dorm_rule(rules) if event.dorm is None else event.dorm
    return name in tree.standing_by and event.life is not None and dorm != 1


def _watched_survivors(tree: Structure, rules: Rules) -> Iterator[Question]:
    for module in (x for gate in tree.of("spare") for x in gate.children[1:] if x in tree.gates):
        if len(tree.below[module]) < 2:
            continue
        inside = tree.within([module])
        for name in sorted(inside - {module}):
            watchers = tree.over(name, *LOGIC, "seq", "mutex")
            watchers += [x for x in tree.over(name, *DEPENDENCIES) if x.children[0] == name]
            is_watched = any(gate.name not in inside for gate in watchers)
            if is_watched and any(_is_slowed(tree, rules, x) for x in tree.below[name]):
                yield Question(
                    name,
                    "survivors",
                    f"may outlive the spare {module!r}, and still matter. It is taken to stand by again "
                    "(survivors=dormant). In Storm it stays in use (survivors=active)",
                )


def _held_phases(tree: Structure, rules: Rules) -> Iterator[Question]:
    for name, event in tree.events.items():
        waits = any(gate.children[0] != name for gate in tree.over(name, "seq"))
        if event.phases > 1 and (waits or tree.is_dependent(name) or _is_slowed(tree, rules, name)):
            yield Question(
                name,
                "erlang",
                "has phases, and is a spare, a dependent or under a seq. That is taken to act on it in "
                "every phase (erlang=whole). In Storm it waits for the last (erlang=last)",
            )


def doubts(tree: Structure, rules: Rules) -> Iterator[Question]:
    """Yield the questions whose first choice is taken, with a warning, unless a rule settles them."""
    yield from _open_orders(tree)
    if not tree.has_repair:  # or else Storm refuses it
        yield from _watched_survivors(tree, rules)
        yield from _held_phases(tree, rules)
    for gate in tree.of("spare"):
        if any(rival.children[0] == gate.children[0] for rival in tree.rivals(gate)):
            yield Question(
                gate.name,
                "primary",
                "shares its first child with another spare gate, which Storm refuses. The gate that is "
                "listed first is taken to have it (primary=first). Both can use it (primary=shared)",
            )
