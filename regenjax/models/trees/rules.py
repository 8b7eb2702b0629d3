"""The choices that a user makes where the dialects differ."""

from collections.abc import Mapping
from typing import Any

from regenjax.basics import valid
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
