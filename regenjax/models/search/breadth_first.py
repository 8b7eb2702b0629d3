"""Listing all the states of a jump model, breadth first.

A listing is solved exactly, so states are told apart by their coordinates and not by a hash.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from regenjax.basics.budget import UNBOUNDED, Budget
from regenjax.basics.device import on_accelerator
from regenjax.basics.fingerprint import has_own_code
from regenjax.basics.jax_internals import eval_context
from regenjax.basics.programs import Jitted
from regenjax.basics.pytree import Node
from regenjax.basics.types import PyTree
from regenjax.models.jump import JumpModel, next_states
from regenjax.models.search.hashes import mixed
from regenjax.models.search.neighbours import Rows, map_batches, moves_in, padded, rows_of

MAX_DEPTH = 10_000
"""About how many moves from the start a search goes, which ends it on an endless line of states.
A round number."""
UNCOMPILED_BATCHES = 100
"""For how many batches a model that can list its moves in NumPy does so. It is a rough figure for
the number that cost as much as compiling."""
MOST_NUMBERS = 4_000_000_000
"""A search stops once its states' next states would have this many coordinates in all, which
bounds its time on a wide model. A round number."""
ALWAYS_SEARCHED = 200_000
"""`MOST_NUMBERS` stops no search before it has this many states. A round number."""
ACCELERATOR_FACTOR = 32
"""On an accelerator a batch may be so many times larger, since each makes it wait for the host. Its
next states then take up to 256 MB. It has not been measured."""


class Found(NamedTuple):
    """The states that a search found, and their moves sorted by `source`."""

    states: np.ndarray
    source: np.ndarray
    dest: np.ndarray
    """The number of the next state, or -1 for the target."""
    rate: np.ndarray
    slot: np.ndarray
    """The move's place in the model's `transitions`."""
    hits: np.ndarray
    """Whether the move enters the target."""
    done: int
    """How many of the states have their moves here. If that is all of them, the search ended."""


def in_batches(function: Jitted, states: np.ndarray, *arguments: PyTree) -> PyTree:
    """Return `function(*arguments, states)` in NumPy arrays, for any number of states.

    The batches have one of two sizes, so that a function needs at most two programs.
    """
    size = 256 if len(states) <= 16_384 else 8192
    with eval_context():
        # Once, and not for each batch: a chain may hold hundreds of megabytes.
        on_device = [jax.device_put(x) if isinstance(x, Node) else x for x in arguments]
    on_batch = function.for_calls(math.ceil(len(states) / size))
    return map_batches(functools.partial(on_batch, *on_device), size, states)


def keys_of(states: np.ndarray) -> np.ndarray:
    """Return one value for each int32 state, by which states can be sorted and compared exactly."""
    coordinates = int(np.prod(states.shape[1:]))
    rows = np.ascontiguousarray(states.reshape(len(states), coordinates))
    if coordinates == 1:
        return rows[:, 0]
    return rows.view(f"V{coordinates * 4}")[:, 0]


class _Index:
    """A hash table with open addressing, which numbers states as it meets them.

    The numbers depend on which states contend for a seat, and a seed's digits depend on the numbers.
    So the factors must not change.
    """

    def __init__(self, coordinates: int) -> None:
        rng = np.random.default_rng(0)
        self.factors = rng.integers(2**32, size=coordinates, dtype=np.uint32) | 1
        self.states = np.empty((0, coordinates), np.int32)
        """Flattened, in order of their numbers. Only the first `count` rows are in use."""
        self.count = 0
        self.seats = np.full(0, -1, np.int32)
        """The number of the state in each seat, or -1."""

    def numbers(self, states: np.ndarray) -> np.ndarray:
        """Return the number of each flattened state. Those not met before get the next numbers."""
        if self.count + len(states) > len(self.states):
            self._make_room(self.count + len(states))
        hashes = mixed(states.view(np.uint32) @ self.factors)
        bits = len(self.seats).bit_length() - 1
        seat = (np.asarray(hashes) >> (32 - bits)).astype(np.int64)
        found = np.empty(len(states), np.int32)
        waiting = np.arange(len(states))
        while len(waiting):
            self._fill_empty(seat, states)
            there = self.seats[seat]
            found[waiting] = there
            displaced = np.flatnonzero((self.states.take(there, axis=0) != states).any(axis=1))
            waiting = waiting[displaced]
            states = states[displaced]
            seat = (seat[displaced] + 1) % len(self.seats)
        return found

    def _fill_empty(self, seat: np.ndarray, states: np.ndarray) -> None:
        """Give each empty seat to the first of the states that seek it."""
        seeking = np.flatnonzero(self.seats[seat] < 0)
        _, first = np.unique(seat[seeking], return_index=True)
        fresh = seeking[np.sort(first)]
        end = self.count + len(fresh)
        self.seats[seat[fresh]] = np.arange(self.count, end)
        self.states[self.count : end] = states[fresh]
        self.count = end

    def _make_room(self, count: int) -> None:
        """Seat the known states afresh in a larger table, and give them their old numbers back."""
        known = self.states[: self.count]
        seats = 4 << count.bit_length()
        self.states = np.empty((seats // 2, known.shape[1]), np.int32)
        self.seats = np.full(seats, -1, np.int32)
        self.count = 0
        old_numbers = np.argsort(self.numbers(known)).astype(np.int32)
        taken = self.seats >= 0
        self.seats[taken] = old_numbers[self.seats[taken]]
        self.states[: self.count] = known


class _Expander:
    """Gives the rows of one batch of states after another, by whichever way is cheapest so far."""

    def __init__(self, model: JumpModel) -> None:
        self.size = 1 << int(np.clip(21 - next_states(model).size.bit_length(), 4, 10))
        """The states in a small batch. Their next states have up to about two million coordinates."""
        self.most = self.size * (ACCELERATOR_FACTOR if on_accelerator() else 1)
        """The states in the largest."""
        self.batches = 0
        """How many small batches the states so far have taken, or would have."""
        self._on_device = jax.device_put(model)
        self._in_numpy = None if has_own_code(model) else getattr(model, "_rows_in_numpy", None)

    def rows_of(self, states: np.ndarray) -> Rows:
        rows = None
        if self._in_numpy and self.batches < UNCOMPILED_BATCHES:
            rows = self._in_numpy(states)
        if rows is None:
            # How long a search will be is unknown, so it is taken to be as long again as so far.
            on_batch = rows_of.for_calls(2 * self.batches + 1)
            size = self.size if len(states) <= self.size else self.most
            whole = on_batch(self._on_device, padded(states, size))
            rows = Rows(*(field[: len(states)] for field in whole))
        self.batches += math.ceil(len(states) / self.size)
        return rows


def search(
    model: JumpModel,
    starts: np.ndarray,
    limit: int,
    check: Callable[[np.ndarray, Rows], object],
    past_target: bool = False,
    budget: Budget = UNBOUNDED,
    depth: int = MAX_DEPTH,
) -> Found:
    """Return what a search finds, once every state is done or more than `limit` are known.

    `check` sees each batch of states with their rows, and may raise. With `past_target`, the
    target's states are numbered and followed like any others.
    """
    shape = starts.shape[1:]
    coordinates = starts[0].size
    limit = min(limit, max(ALWAYS_SEARCHED, MOST_NUMBERS // next_states(model).size))
    index = _Index(coordinates)
    index.numbers(np.ascontiguousarray(starts, np.int32).reshape(len(starts), -1))
    done = 0
    parts: list[tuple[np.ndarray, ...]] = []
    with budget.bar(None, "states", "Listing") as bar, eval_context():
        expander = _Expander(model)
        while True:
            count = min(expander.most, index.count - done)
            states = index.states[done : done + count].reshape(count, *shape)
            rows = expander.rows_of(states)
            check(states, rows)
            moves = moves_in(rows.rates, model.time == "discrete")
            hits = rows.hits.take(moves.entry)
            followed = ~hits | past_target
            following = rows.states.reshape(-1, coordinates).take(moves.entry[followed], axis=0)
            dest = np.full(len(hits), -1, np.int32)
            dest[followed] = index.numbers(following)
            source = moves.source.astype(np.int32) + done
            parts.append((source, dest, moves.rate, moves.slot.astype(np.int32), hits))
            done += count
            bar.update(count)
            # A batch that is not full holds all that is left, so it goes one move deeper.
            too_deep = expander.batches - done // expander.size >= depth
            if done == index.count or index.count > limit or too_deep:
                break
    source, dest, rate, slot, hits = map(np.concatenate, zip(*parts, strict=True))
    states = index.states[: index.count].reshape(-1, *shape).copy()
    return Found(states, source, dest, rate, slot, hits, done)


def search_states(model: JumpModel, start: np.ndarray, limit: int) -> np.ndarray | None:
    """Return the states that can be reached before the target, or None if there are too many."""
    found = search(model, start[None], limit, check=lambda *_: None)
    return found.states if found.done == len(found.states) else None
