"""Refusing a tree that has no meaning, and warning of one that may have another."""

from regenjax.basics.caller import warn
from regenjax.models.trees.elements import DEPENDENCIES, LOGIC, REPAIR_UNITS, Element, TreeError
from regenjax.models.trees.questions import Question, doubts, open_questions
from regenjax.models.trees.rules import CHOICES, Rules, dorm_rule
from regenjax.models.trees.structure import Structure


def _check_children(tree: Structure) -> None:
    """Raise a `TreeError` for the first child that its gate cannot have."""

    def refusal(gate: Element, child: str, fault: str) -> TreeError:
        return TreeError(gate.name, f"In {gate.name!r}: The child {child!r} {fault}.")

    ordered = tree.under(child for gate in tree.of("seq", "mutex") for child in gate.children)
    for gate in tree.of(*DEPENDENCIES, *REPAIR_UNITS):
        is_unit = gate.kind in REPAIR_UNITS
        acted_on = gate.children if is_unit else gate.children[1:]
        for child in acted_on:
            if child not in tree.events:
                raise refusal(gate, child, "is a gate. Name its basic events")
            if not is_unit and child in ordered:
                cause = "is under a seq or a mutex too, which its failure could break"
                raise refusal(gate, child, f"{cause}. Keep one of them")
            if is_unit and not tree.events[child].repaired:
                raise refusal(gate, child, "has no repair rate. Give it repair")
            if is_unit and len(tree.over(child, *REPAIR_UNITS)) > 1:
                raise refusal(gate, child, "has two repair units. Keep one")
    for gate in tree.of("seq", "mutex"):
        held_back = gate.children[1:] if gate.kind == "seq" else gate.children
        for child in held_back:
            if any(tree.events[x].may_start_down for x in tree.below[child]):
                cause = "may be down from the start, which could break it"
                raise refusal(gate, child, f"{cause}. Keep one of them")


def _warn_of_dormancy(tree: Structure, rules: Rules) -> None:
    factors = {f"The event {name!r}": event.dorm for name, event in tree.events.items()}
    factors["The rule"] = dorm_rule(rules)
    for whose, dorm in factors.items():
        if dorm is not None and dorm > 1:
            warn(
                f"{whose} has dorm={dorm:g}, so a spare fails faster while it waits than in use. It is a "
                "factor on lambda, from 0 (cold) to 1 (hot): write 20% as 0.2."
            )


def _warn_of_joined_spares(tree: Structure) -> None:
    for gate in tree.gates.values():
        spares = tree.standing_by.intersection(gate.children)
        if gate.kind == "spare" or gate.name in tree.standing_by or not spares:
            continue
        for name in sorted(tree.below[gate.name] - tree.standing_by):
            event = tree.events[name]
            if event.life and event.dorm not in (None, 1):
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
        first_choice = CHOICES[question.rule][0] if question.rule in CHOICES else 0
        example = f"{question.rule}={first_choice}"
        remedy = f'Choose, as with rules="{example}" (--rules {example}).'
        return f"{question.element!r} {question.text}. {remedy}"

    _check_children(tree)
    settled = set(dict(rules))
    for question in open_questions(tree):
        if question.rule not in settled:
            raise TreeError(question.element, message(question))
    if with_warnings:
        _warn_of_dormancy(tree, rules)
        if not tree.has_repair:  # or else Storm refuses it
            _warn_of_joined_spares(tree)
            _warn_of_dependencies_as_children(tree)
        for question in doubts(tree, rules):
            if question.rule not in settled:
                warn(message(question))
                settled.add(question.rule)
