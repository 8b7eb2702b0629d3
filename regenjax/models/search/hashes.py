"""The hash of a state, and a table in which to find a hash, on the host or in a kernel.

Stored `Explored` samplers hold these hashes, so they must not change.
"""

from typing import overload

import numpy as np
from jax import Array

from regenjax.basics.types import Numbers

U32 = np.uint32
U64 = np.uint64
MOST_EVICTIONS = 200
"""The rounds of evictions after which a cuckoo table starts again at twice the size. A round number."""


def factors_for(size: int) -> np.ndarray:
    """Return a row of odd multipliers for each half of the hash of a state with `size` coordinates."""
    return np.random.default_rng(size).integers(2**32, size=(2, size), dtype=U32) | U32(1)


def mixed(words: Numbers) -> Numbers:
    """Return the 32-bit words scrambled, so that the top bits of each depend on all its bits."""
    return (words ^ (words >> U32(15))) * U32(0x2C1B3C6D)


def halves_of(states: Numbers, factors: Numbers) -> list[Numbers]:
    """Return the high and the low 32 bits of each state's hash, in NumPy or traced."""
    flat = states.reshape(len(states), factors.shape[1]).astype(U32)
    sums = [(flat * row[None]).sum(axis=1, dtype=U32) for row in factors]
    return [mixed(words) for words in sums]


@overload
def hashes_of(states: np.ndarray) -> np.ndarray: ...
@overload
def hashes_of(states: Array) -> Array: ...
def hashes_of(states: Numbers) -> Numbers:
    """Return a 64-bit hash of each state. Two states share one with a chance of about 1e-19."""
    coordinates = int(np.prod(states.shape[1:]))
    high, low = halves_of(states, factors_for(coordinates))
    return (high.astype(U64) << U64(32)) | low.astype(U64)


def _seat(hashes: np.ndarray, shift: np.ndarray | np.uint64, bits: int) -> np.ndarray:
    """Return the top bits of each hash's high half, or with a `shift` of 32 of its low half."""
    return ((hashes << shift) >> U64(64 - bits)).view(np.int64)


def seats_for(hashes: np.ndarray, least_bits: int = 4) -> np.ndarray:
    """Return a cuckoo table of the hashes' positions, with at least `2 ** least_bits` seats.

    Each hash has two possible seats, one for each of its halves. An empty seat holds 0.
    """
    for bits in range(max(len(hashes).bit_length() + 2, least_bits), 33):
        seats = np.full(1 << bits, -1, np.int32)
        waiting = np.arange(len(hashes), dtype=np.int32)
        shifts = np.zeros(len(hashes), U64)
        for _ in range(MOST_EVICTIONS):
            sought = _seat(hashes[waiting], shifts[waiting], bits)
            taken, winners = np.unique(sought, return_index=True)
            evicted = seats[taken]
            seats[taken] = waiting[winners]
            waiting = np.concatenate([evicted[evicted >= 0], np.delete(waiting, winners)])
            if not len(waiting):
                return np.maximum(seats, 0)
            shifts[waiting] ^= U64(32)
    raise ValueError("The hashes must all differ.")


def places_among(
    hashes: np.ndarray, wanted: np.ndarray, seats: np.ndarray | None = None
) -> np.ndarray:
    """Return the position in `hashes` of each wanted hash, or -1 if it is not there.

    Pass `seats_for(hashes)` as `seats` to save building that table again.
    """
    if seats is None:
        seats = seats_for(hashes)
    bits = len(seats).bit_length() - 1
    found = np.full(len(wanted), -1, np.int32)
    for shift in (U64(0), U64(32)):
        there = seats[_seat(wanted, shift, bits)]
        np.copyto(found, there, where=hashes[there] == wanted)
    return found
