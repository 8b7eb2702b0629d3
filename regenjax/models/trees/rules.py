"""The choices that a user makes where the dialects differ."""

import contextlib
from collections.abc import Mapping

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
"""The words that each rule may be set to. The one other rule, `dorm`, takes a number."""
Rules = tuple[tuple[str, str | float], ...]
"""The rules that a user set, as pairs of a name and a value, sorted so that they can be hashed."""


def read_rules(rules: object) -> Rules:
    """Check the user's dict of rules, and return it as sorted pairs."""
    if not isinstance(rules, Mapping | tuple | None):
        raise ValueError(f'rules must be a dict, such as {{"dorm": 0}}, not {rules!r}.')
    found: dict[str, str | float] = {}
    for name, value in dict(rules or {}).items():
        valid.choice("rule", name, ["dorm", *CHOICES])
        if name == "dorm":
            with contextlib.suppress(TypeError, ValueError):  # the command gives it as text
                value = float(value)
            found[name] = valid.positive("dorm", value, zero=True)
        else:
            found[name] = valid.choice(f"choice for {name}", value, CHOICES[name])
    return tuple(sorted(found.items()))


def dorm_rule(rules: Rules) -> float | None:
    """Return the dormancy factor for spares that have none of their own, if a rule gives one."""
    dorm = dict(rules).get("dorm")
    return None if dorm is None else float(dorm)


def may_tie(tree: Structure, name: str) -> bool:
    """Return whether a spare gate and a rival can come to want a spare at the same instant."""
    gate = tree.gates[name]
    for rival in tree.rivals(gate):
        own = tree.under(x for x in gate.children if x not in rival.children)
        theirs = tree.under(x for x in rival.children if x not in gate.children)
        everything = tree.below[name] | tree.below[rival.name]
        if own & theirs or not tree.are_renewed_together(everything):
            return True
        for cascade in tree.cascades:
            failing = cascade & everything
            is_one_sided = failing <= own or failing <= theirs
            if len(failing) > 1 and failing & (own | theirs) and not is_one_sided:
                return True
    return False
