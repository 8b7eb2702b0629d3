"""The one cache of what is found out about models: listings, solutions, tables and samplers."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

T = TypeVar("T")
MOST_BYTES = 2**29
MOST_ENTRIES = 64
_kept: dict[Hashable, Any] = {}
"""The most recently used is last."""
_lock = threading.Lock()


def recall(key: Hashable, make: Callable[[], T], keep: bool = True) -> T:
    """What `make()` gave for this key, if that is still kept; and otherwise what it gives now."""
    with _lock:
        if key in _kept:
            return _kept.setdefault(key, _kept.pop(key))
    value = make()
    room = MOST_BYTES
    if not keep:
        return value
    with _lock:
        _kept[key] = value
        # All are weighed again, since a solution grows as it is asked questions.
        for age, each in enumerate(list(reversed(_kept))):
            if age < MOST_ENTRIES and (size := _bytes(_kept[each], set())) <= room:
                room -= size
            else:
                del _kept[each]
    return value


def _bytes(value: Any, seen: set[int]) -> int:
    """Of the arrays and sparse factors that a value holds."""
    total = 0
    for leaf in jax.tree.leaves(value):
        if id(leaf) not in seen and not callable(leaf):
            seen.add(id(leaf))
            if hasattr(leaf, "nbytes") or not hasattr(leaf, "__dict__"):
                total += getattr(leaf, "nbytes", 12 * getattr(leaf, "nnz", 0))
            else:
                total += _bytes(list(vars(leaf).values()), seen)
    return total
