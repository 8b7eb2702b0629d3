"""The one cache of what is found out about models: listings, solutions, tables and samplers."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

T = TypeVar("T")
MOST_BYTES = 2**29
"""The most bytes of arrays that are kept in all. It is a round number that a laptop can spare."""
MOST_ENTRIES = 64
"""The most values that are kept, however small. It is a round number."""
BYTES_A_NONZERO = 12
"""An entry of a sparse matrix takes a 64-bit float and a 32-bit index."""

_kept: dict[Hashable, Any] = {}
"""The most recently used is last."""
_lock = threading.Lock()


def recall(key: Hashable, make: Callable[[], T], keep: bool = True) -> T:
    """Return what `make()` gave for this key, if that is still kept; and otherwise call it now.

    A new value is kept for later unless `keep` is false.
    """
    with _lock:
        if key in _kept:
            _kept[key] = _kept.pop(key)  # which moves it to the end
            return _kept[key]
    value = make()
    if keep:
        with _lock:
            _kept[key] = value
            _trim()
    return value


def _trim() -> None:
    """Drop what does not fit. All are weighed again, since a solution grows as it is asked questions."""
    room = MOST_BYTES
    for age, key in enumerate(list(reversed(_kept))):
        size = _bytes(_kept[key], set())
        if age < MOST_ENTRIES and size <= room:
            room -= size
        else:
            del _kept[key]


def _bytes(value: object, seen: set[int]) -> int:
    """Return the size of the arrays and sparse factors that a value holds, but for those `seen`."""
    total = 0
    for leaf in jax.tree.leaves(value):
        if id(leaf) in seen or callable(leaf):
            continue
        seen.add(id(leaf))
        if hasattr(leaf, "nbytes"):
            total += leaf.nbytes
        elif hasattr(leaf, "__dict__"):
            total += _bytes(list(vars(leaf).values()), seen)
        else:
            total += BYTES_A_NONZERO * getattr(leaf, "nnz", 0)
    return total
