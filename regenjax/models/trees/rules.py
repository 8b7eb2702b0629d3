"""What a tree must say of itself where the dialects differ, or give no meaning."""

from collections.abc import Iterator, Mapping
from typing import Any

from regenjax.basics import valid
from regenjax.models.trees.structure import Structure, TreeError, read_dorm

CHOICES = {
    "fdep": ("once", "held"),
    "ru": ("first_come", "listed"),
    "prio": ("highest", "lowest"),
    "ties": ("listed",),
    "por": ("reset",),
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
            found[name] = read_dorm("The rule", _number(value))
    return tuple(sorted(found.items()))


def _number(value: Any) -> Any:
    try:
        return float(value)
    except (TypeError, ValueError):
        return value


def _open_questions(tree: Structure) -> Iterator[tuple[str, str, str]]:
    """Each as an element, a rule, and what to choose."""
    spare = tree.may_stand_by()
    for name, event in tree.events.items():
        if event.dorm is None and name in spare:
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


def may_tie(tree: Structure, name: str) -> bool:
    """Whether a spare gate and a rival can come to want a spare at once."""
    gate = tree.gates[name]
    forced = {x for dependency in tree.of("fdep") for x in dependency.children[1:]}
    for rival in tree.rivals(gate):
        own, theirs = (
            frozenset().union(*(tree.below[x] for x in a.children if x not in b.children))
            for a, b in ((gate, rival), (rival, gate))
        )
        everything = tree.below[name] | tree.below[rival.name]
        if own & theirs or forced & (own | theirs) or not tree.are_renewed_together(everything):
            return True
    return False


def check_tree(tree: Structure, rules: Rules) -> None:
    """Refuse what has no meaning, or more than one."""
    ordered = {
        x for gate in tree.of("seq", "mutex") for child in gate.children for x in tree.below[child]
    }
    for gate in tree.of("fdep", "ru", "ru_f", "ru_p"):
        for child in gate.children[gate.kind == "fdep" :]:
            fault = None
            if child not in tree.events:
                fault = "is a gate. Name its basic events"
            elif gate.kind == "fdep" and child in ordered:
                fault = (
                    "is under a seq or a mutex too, which its failure could break. Keep one of them"
                )
            elif gate.kind != "fdep" and not tree.events[child].repaired:
                fault = "has no repair rate. Give it repair"
            elif gate.kind != "fdep" and len(tree.over(child, "ru", "ru_f", "ru_p")) > 1:
                fault = "has two repair units. Keep one"
            if fault:
                raise TreeError(gate.name, f"In {gate.name!r}: The child {child!r} {fault}.")
    for element, rule, question in _open_questions(tree):
        if rule not in dict(rules):
            example = f"{rule}={CHOICES[rule][0] if rule in CHOICES else 0}"
            raise TreeError(
                element,
                f'{element!r} {question}. Choose, as with rules="{example}" (--rules {example}).',
            )
