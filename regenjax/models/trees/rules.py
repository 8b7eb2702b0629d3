"""What a tree must say of itself where the dialects differ, or give no meaning."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from regenjax.basics import valid
from regenjax.basics.caller import warn
from regenjax.models.trees.elements import DEPENDENCIES, LOGIC, REPAIR_UNITS, TreeError
from regenjax.models.trees.structure import Structure

CHOICES = {
    "fdep": ("once", "held"),
    "ru": ("first_come", "listed"),
    "prio": ("highest", "lowest"),
    "ties": ("listed",),
    "por": ("reset",),
    "order": ("together", "listed", "reversed"),
    "survivors": ("dormant", "active"),
    "erlang": ("whole", "last"),
    "primary": ("first", "shared"),
}
Rules = tuple[tuple[str, Any], ...]


def read_rules(rules: Any) -> Rules:
    """Sorted pairs, from a dict."""
    if not isinstance(rules, Mapping | tuple | None):
        raise ValueError(f'rules must be a dict, such as {{"dorm": 0}}, not {rules!r}.')
    found: dict[str, Any] = {}
    for name, value in dict(rules or {}).items():
        if valid.choice("rule", name, ["dorm", *CHOICES]) != "dorm":
            found[name] = valid.choice(f"choice for {name}", value, CHOICES[name])
        else:
            found[name] = valid.positive("dorm", _number(value), zero=True)
    return tuple(sorted(found.items()))


def _number(value: Any) -> Any:
    try:
        return float(value)
    except (TypeError, ValueError):
        return value


class Question(NamedTuple):
    element: str
    rule: str
    text: str
    """It follows the element's name, and says what there is to choose."""


def _open_questions(tree: Structure) -> Iterator[tuple[str, str, str]]:
    """Those with no usual answer, each as the fields of a `Question`."""
    spare = tree.standing_by
    for name, event in tree.events.items():
        if event.dorm is None and event.life and name in spare:
            yield (
                name,
                "dorm",
                (
                    "is a spare with no dorm, which alone makes it cold or hot, whether its gate is csp, "
                    "wsp or hsp. While it stands by, Storm lets it fail at its full rate "
                    "(dorm=1), and DFTCalc not at all (dorm=0)"
                ),
            )
    for gate in tree.of("fdep"):
        if any(tree.is_mended(x) for child in gate.children for x in tree.below[child]):
            yield (
                gate.name,
                "fdep",
                (
                    "has children that are repaired, for which fdep has no agreed meaning. It may fail the "
                    "others as its trigger fails, and leave them to their own repair (fdep=once); or keep "
                    "them down for as long as the trigger is (fdep=held)"
                ),
            )
    for gate in tree.of("ru"):
        if len(gate.children) > 2:
            yield (
                gate.name,
                "ru",
                (
                    "does not say which child its repairman takes next. That may be the one that has "
                    "waited longest (ru=first_come), or the leftmost (ru=listed)"
                ),
            )
    for gate in tree.of("ru_p"):
        yield (
            gate.name,
            "prio",
            "may take next the child with the highest prio (prio=highest), or the lowest (prio=lowest)",
        )
    for gate in tree.of("por"):
        if not tree.are_renewed_together(tree.below[gate.name]):
            yield (
                gate.name,
                "por",
                (
                    "has children that are repaired, for which por has no agreed meaning. It can "
                    "be down from "
                    "when its first child fails with the others up, until that one is repaired (por=reset)"
                ),
            )
    for gate in tree.of("spare"):
        if may_tie(tree, gate.name):
            yield (
                gate.name,
                "ties",
                (
                    "and another gate may want one spare at the same instant, which has no agreed outcome. "
                    "The gate that is listed first can take it (ties=listed)"
                ),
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
    """Whether an event's rate is another while it stands by."""
    event = tree.events[name]
    dorm = dict(rules).get("dorm") if event.dorm is None else event.dorm
    return name in tree.standing_by and event.life is not None and dorm != 1


def _watched_survivors(tree: Structure, rules: Rules) -> Iterator[Question]:
    for module in (x for gate in tree.of("spare") for x in gate.children[1:] if x in tree.gates):
        inside = tree.within([module])
        for name in sorted(inside - {module}) if len(tree.below[module]) > 1 else ():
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


def _doubts(tree: Structure, rules: Rules) -> Iterator[Question]:
    """The questions whose first choice is taken unless a rule says otherwise."""
    yield from _open_orders(tree)
    yield from _watched_survivors(tree, rules)
    for name, event in tree.events.items():
        waits = any(gate.children[0] != name for gate in tree.over(name, "seq"))
        if event.phases > 1 and (waits or tree.is_dependent(name) or _is_slowed(tree, rules, name)):
            yield Question(
                name,
                "erlang",
                "has phases, and is a spare, a dependent or under a seq. That is taken to act on it in "
                "every phase (erlang=whole). In Storm it waits for the last (erlang=last)",
            )
    for gate in tree.of("spare"):
        if any(rival.children[0] == gate.children[0] for rival in tree.rivals(gate)):
            yield Question(
                gate.name,
                "primary",
                "shares its first child with another spare gate, which Storm refuses. The gate that is "
                "listed first is taken to have it (primary=first). Both can use it (primary=shared)",
            )


def may_tie(tree: Structure, name: str) -> bool:
    """Whether a spare gate and a rival can come to want a spare at once."""
    gate = tree.gates[name]
    for rival in tree.rivals(gate):
        own = tree.under(x for x in gate.children if x not in rival.children)
        theirs = tree.under(x for x in rival.children if x not in gate.children)
        everything = tree.below[name] | tree.below[rival.name]
        if own & theirs or not tree.are_renewed_together(everything):
            return True
        for failing in (cascade & everything for cascade in tree.cascades):
            if (
                len(failing) > 1
                and failing & (own | theirs)
                and not (failing <= own or failing <= theirs)
            ):
                return True
    return False


def _faults(tree: Structure) -> Iterator[tuple[str, str, str]]:
    """Each as a gate, a child, and what is wrong with that."""
    ordered = tree.under(child for gate in tree.of("seq", "mutex") for child in gate.children)
    for gate in tree.of(*DEPENDENCIES, *REPAIR_UNITS):
        is_unit = gate.kind in REPAIR_UNITS
        for child in gate.children if is_unit else gate.children[1:]:
            if child not in tree.events:
                yield gate.name, child, "is a gate. Name its basic events"
            elif not is_unit and child in ordered:
                cause = "is under a seq or a mutex too, which its failure could break"
                yield gate.name, child, f"{cause}. Keep one of them"
            elif is_unit and not tree.events[child].repaired:
                yield gate.name, child, "has no repair rate. Give it repair"
            elif is_unit and len(tree.over(child, *REPAIR_UNITS)) > 1:
                yield gate.name, child, "has two repair units. Keep one"
    for gate in tree.of("seq", "mutex"):
        for child in gate.children[1:] if gate.kind == "seq" else gate.children:
            if any(tree.events[x].may_start_down for x in tree.below[child]):
                yield (
                    gate.name,
                    child,
                    "may be down from the start, which could break it. Keep one of them",
                )


def _warn_of_dormancy(tree: Structure, rules: Rules) -> None:
    factors = {f"The event {name!r}": event.dorm for name, event in tree.events.items()}
    for whose, dorm in (factors | {"The rule": dict(rules).get("dorm")}).items():
        if dorm is not None and dorm > 1:
            warn(
                f"{whose} has dorm={dorm:g}, so a spare fails faster while it waits than in use. It is a "
                "factor on lambda, from 0 (cold) to 1 (hot): write 20% as 0.2."
            )


def _warn_of_joined_spares(tree: Structure) -> None:
    for gate in (
        x for x in tree.gates.values() if x.kind != "spare" and x.name not in tree.standing_by
    ):
        spares = tree.standing_by.intersection(gate.children)
        others = (tree.events[x] for x in sorted(tree.below[gate.name] - tree.standing_by))
        for event in (x for x in others if spares and x.life and x.dorm not in (None, 1)):
            warn(
                f"{event.name!r} is no spare, so its dorm is not used. Storm lets it stand by with "
                f"{min(spares)!r}, since {gate.name!r} joins the two. With dorm=1 both agree."
            )
            return


def _warn_of_dependencies_as_children(tree: Structure) -> None:
    for dependency in tree.of(*DEPENDENCIES):
        for gate in tree.over(dependency.name, *LOGIC):
            if gate.kind != "vote" or gate.number == len(gate.children):
                warn(
                    f"{dependency.name!r} is a dependency, so as a child of {gate.name!r} it is never down. "
                    "Storm leaves such a child out. Remove it there: it acts all the same."
                )
                return


def check_tree(tree: Structure, rules: Rules, with_warnings: bool) -> None:
    """Refuse what has no meaning, or none that is usual; and warn of what has another besides."""

    def message(question: Question) -> str:
        example = f"{question.rule}={CHOICES[question.rule][0] if question.rule in CHOICES else 0}"
        remedy = f'Choose, as with rules="{example}" (--rules {example}).'
        return f"{question.element!r} {question.text}. {remedy}"

    for gate, child, fault in _faults(tree):
        raise TreeError(gate, f"In {gate!r}: The child {child!r} {fault}.")
    settled = set(dict(rules))
    for question in map(Question._make, _open_questions(tree)):
        if question.rule not in settled:
            raise TreeError(question.element, message(question))
    if with_warnings:
        _warn_of_dormancy(tree, rules)
        _warn_of_joined_spares(tree)
        _warn_of_dependencies_as_children(tree)
        for question in _doubts(tree, rules):
            if question.rule not in settled:
                warn(message(question))
                settled.add(question.rule)
