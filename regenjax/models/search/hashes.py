"""Names for states, by which a table is searched on the host or in a kernel."""

from typing import Any

import numpy as np

U32 = np.uint32


def factors_for(size: int) -> np.ndarray:
    """For each half of a name, a factor for each coordinate."""
    return np.random.default_rng(size).integers(2**32, size=(2, size), dtype=U32) | U32(1)


def halves_of(states: Any, factors: Any) -> list[Any]:
    """Two hashes of 32 bits for each of the states, in NumPy or traced."""
    flat = states.reshape(len(states), factors.shape[1]).astype(U32)
    sums = [(flat * row[None]).sum(axis=1, dtype=U32) for row in factors]
    return [(x ^ x >> U32(15)) * U32(0x2C1B3C6D) for x in sums]


def hashes_of(states: Any) -> Any:
    """Different states have different names, but for a chance of about 1e-19 a pair."""
    high, low = halves_of(states, factors_for(int(np.prod(states.shape[1:]))))
    return high.astype(np.uint64) << np.uint64(32) | low.astype(np.uint64)


def places_among(
    names: np.ndarray, wanted: np.ndarray, seats: np.ndarray | None = None
) -> np.ndarray:
    """Where each wanted name is, or -1. `seats` are `seats_for(names)`, if those are at hand."""
    slots = seats_for(names) if seats is None else seats
    bits = len(slots).bit_length() - 1
    found = np.full(len(wanted), -1, np.int32)
    for shift in (0, 32):
        there = slots[(wanted << np.uint64(shift) >> np.uint64(64 - bits)).view(np.int64)]
        np.copyto(found, there, where=names[there] == wanted)
    return found


def seats_for(names: np.ndarray, least_bits: int = 4) -> np.ndarray:
    """A cuckoo table of the names' positions. Each sits where the top bits of one half say."""
    for bits in range(max(len(names).bit_length() + 2, least_bits), 33):
        slots = np.full(1 << bits, -1, np.int32)
        waiting = np.arange(len(names), dtype=np.int32)
        shifts = np.zeros(len(names), np.uint64)
        for _ in range(200):
            seat = (names[waiting] << shifts[waiting] >> np.uint64(64 - bits)).view(np.int64)
            seat, first = np.unique(seat, return_index=True)
            evicted = slots[seat]
            slots[seat] = waiting[first]
            waiting = np.concatenate([evicted[evicted >= 0], np.delete(waiting, first)])
            if not len(waiting):
                return np.maximum(slots, 0)
            shifts[waiting] ^= np.uint64(32)
    raise ValueError("The names must all differ.")
