"""The repair crews of an HRMS and its failures that spread, read from dicts and lists."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from regenjax.basics import valid
from regenjax.basics.pytree import Node, is_concrete, static
from regenjax.basics.types import Numbers

POLICIES = ("first_come", "priority", "shared")


class Crew(NamedTuple):
    """A class of `size` repairmen, who serve some types of component under one policy."""

    size: int
    types: tuple[int, ...]
    policy: str


class Spread(Node):
    """With some probability, a failure of type `source` takes one more for each entry of `takes`."""

    source: int = static()
    takes: tuple[int, ...] = static()
    probability: Numbers | float


def is_list(value: object) -> TypeGuard[Sequence[object]]:
    """Return whether `value` is a plain list or tuple. A `Crew`, which is a named tuple, is not."""
    return type(value) in (list, tuple)


def read_table(
    name: str, value: object, required: Collection[str], optional: Collection[str] = ()
) -> Mapping[str, Any]:
    """Return a user's dict, checked to have the right keys.

    A `Crew` or a `Spread` is read as its dict.
    """
    if isinstance(value, Crew):
        value = value._asdict()
    elif isinstance(value, Spread):
        value = vars(value)
    keys = [*required, *optional]
    if not isinstance(value, Mapping):
        raise ValueError(f"{name} needs a table with the keys {', '.join(keys)}, not {value!r}.")
    for key in value:
        valid.choice(f"key in {name}:", key, keys)
    missing = [key for key in required if key not in value]
    if missing:
        raise ValueError(f"{name} needs a value for {', '.join(missing)} in {dict(value)!r}.")
    return value


def read_types(name: str, value: object, count: int, *, repeats: bool = False) -> tuple[int, ...]:
    """Return the numbers of one or more of the `count` types, checked."""
    types = valid.wholes(name, value if hasattr(value, "__len__") else [value], least=0)
    if max(types) >= count:
        raise ValueError(f"{name} has type {max(types)}, but types run from 0 to {count - 1}.")
    if not repeats and len(set(types)) < len(types):
        raise ValueError(f"{name} names a type twice, in {list(types)}. Name each once at most.")
    return types


def read_names(value: Any, count: int) -> tuple[str, ...] | None:
    """Return a name for each of the `count` types, checked; or None if none are given."""
    if value is None:
        return None
    names = tuple(value) if np.ndim(value) == 1 else ()
    if (
        not all(isinstance(name, str) for name in names)
        or not len(set(names)) == len(names) == count
    ):
        raise ValueError(f"names must be a list of {count} different words, not {value!r}.")
    return tuple(map(str, names))


def numbered(value: object, names: tuple[str, ...] | None, key: object = None) -> object:
    """Return the user's crews, spread or blocks, with each type that is named replaced by its number."""
    if isinstance(value, Mapping):
        return {inner: numbered(entry, names, inner) for inner, entry in value.items()}
    if is_list(value):
        return [numbered(entry, names, key) for entry in value]
    if not isinstance(value, str) or key not in ("types", "source", "takes"):
        return value
    if names is None:
        raise ValueError(
            f"{key} has the name {value!r}. Give names for the types, or number them from 0."
        )
    return names.index(valid.choice("type", value, names))


def _entries(value: object) -> list[object]:
    return list(value) if is_list(value) else [value]


def read_crews(value: object, count: int) -> tuple[Crew, ...] | None:
    """Return the crews, from one or a list of them; or None if there are none.

    Numbers are sizes: of one crew for all types, or of one for each.
    """
    if value is None:
        return None
    if is_list(value) and value and all(isinstance(x, int | float) for x in value):
        sizes = valid.wholes("crews", value, count=count)
        value = [{"size": size, "types": [kind]} for kind, size in enumerate(sizes)]
    crews = []
    for entry in _entries({"size": value} if isinstance(value, int | float) else value):
        table = read_table("crews", entry, ["size"], ["types", "policy"])
        size = valid.whole("crews size", table["size"])
        types = read_types("crews types", table.get("types", list(range(count))), count)
        policy = valid.choice("repair policy", table.get("policy", "first_come"), POLICIES)
        crews.append(Crew(size, types, policy))
    served = [kind for crew in crews for kind in crew.types]
    twice = [kind for kind in served if served.count(kind) > 1]
    if twice:
        raise ValueError(f"crews overlap in type {twice[0]}. Give each crew types of its own.")
    return tuple(crews) or None


def read_spread(value: object, count: int) -> tuple[Spread, ...] | None:
    """Return the ways in which a failure may spread, from one or a list of them; or None if there are
    none.
    """
    if value is None:
        return None
    rules = []
    for entry in _entries(value):
        table = read_table("spread", entry, ["source", "takes", "probability"])
        source = valid.whole("spread source", table["source"], least=0)
        read_types("spread source", source, count)
        takes = read_types("spread takes", table["takes"], count, repeats=True)
        chance = valid.positive("spread probability", table["probability"], zero=True)
        rules.append(Spread(source, takes, chance))
    for source in range(count):
        total = sum(rule.probability for rule in rules if rule.source == source)
        if is_concrete(total) and total > 1 + 1e-12:
            raise ValueError(
                f"spread from type {source} has probabilities that sum to {total:g}. A failure "
                "spreads in one way at most, so they must not exceed 1."
            )
    return tuple(rules) or None
