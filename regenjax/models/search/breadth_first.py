"""Asking a jump model about many states at once, and searching for all its states."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from regenjax.basics.budget import UNBOUNDED, Budget
from regenjax.basics.fingerprint import has_own_code
from regenjax.basics.jax_internals import eval_context
from regenjax.basics.programs import Jitted, jit
from regenjax.basics.pytree import Node
from regenjax.models.jump import JumpModel, as_state, next_states

MAX_DEPTH = 10_000
"""A search goes no further than about this many moves from the start."""
UNCOMPILED_BATCHES = 100
"""A model that can list its moves in NumPy does so for so many batches, which cost less than compiling."""
ALWAYS_SEARCHED = 200_000
MOST_NUMBERS = 4_000_000_000
"""Past so many states, it stops once their next states would have so many coordinates in all."""


class Rows(NamedTuple):
    """By state and move, as `transitions` gives them. An avoided state stays where it is."""

    states: Any
    rates: Any
    hits: Any
    stays: Any


class Found(NamedTuple):
    """States, and their moves sorted by `source`. A `dest` of -1 is the target."""

    states: np.ndarray
    source: np.ndarray
    dest: np.ndarray
    rate: np.ndarray
    slot: np.ndarray
    hits: np.ndarray
    done: int
    """How many of the states have their moves here."""


def in_batches(function: Jitted, states: np.ndarray, *arguments: Any) -> Any:
    """Apply `function(*arguments, states)` in batches of few sizes, which need few programs."""
    size = 256 if len(states) <= 16_384 else 8192
    firsts = range(0, len(states), size)
    apply = function.for_calls(len(firsts))
    with eval_context():
        # Once, and not for each batch: a chain may hold hundreds of megabytes.
        on_device = [jax.device_put(x) if isinstance(x, Node) else x for x in arguments]
    parts = []
    for first in firsts:
        batch = states[np.minimum(np.arange(first, first + size), len(states) - 1)]
        parts.append(apply(*on_device, batch))
    return jax.tree.map(lambda *part: np.concatenate(part)[: len(states)], *parts)


@jit()
def rows_of(model: JumpModel, states: jax.Array) -> Rows:
    """For `in_batches`."""

    def row(state: jax.Array) -> Rows:
        following, rates = model.transitions(state)
        avoided = jnp.asarray(model.is_avoided(state))
        following = jnp.where(avoided, state[None], as_state(following))
        rates = jnp.where(avoided, np.eye(1, len(following))[0], jnp.asarray(rates, float))
        stays = jax.vmap(jnp.array_equal, (0, None))(following, state)
        return Rows(following, rates, jax.vmap(model.is_target)(following), stays)

    return jax.vmap(row)(states)


def keys_of(states: np.ndarray) -> np.ndarray:
    """One sortable key a state."""
    rows = np.ascontiguousarray(states.reshape(len(states), int(np.prod(states.shape[1:]))))
    return rows[:, 0] if rows.shape[1] == 1 else rows.view(f"V{rows.shape[1] * 4}")[:, 0]


class _Index:
    """A hash table with open addressing, which numbers states as it meets them."""

    def __init__(self, width: int) -> None:
        self.factors = np.random.default_rng(0).integers(2**32, size=width, dtype=np.uint32) | 1
        self.rows = np.empty((0, width), np.int32)
        self.count = 0
        self.seats = np.full(0, -1, np.int32)

    def numbers(self, rows: np.ndarray) -> np.ndarray:
        if self.count + len(rows) > len(self.rows):
            known = self.rows[: self.count]
            room = 4 << (self.count + len(rows)).bit_length()
            self.rows = np.empty((room // 2, rows.shape[1]), np.int32)
            self.seats = np.full(room, -1, np.int32)
            self.count = 0
            # They are seated afresh, and then get their old numbers back.
            old = np.argsort(self.numbers(known)).astype(np.int32)
            self.seats[self.seats >= 0] = old[self.seats[self.seats >= 0]]
            self.rows[: self.count] = known
        mixed = rows.view(np.uint32) @ self.factors
        mixed = (mixed ^ mixed >> 15) * np.uint32(0x2C1B3C6D)
        seat = (mixed >> 33 - len(self.seats).bit_length()).astype(np.int64)
        found = np.empty(len(rows), np.int32)
        waiting = np.arange(len(rows))
        while len(waiting):
            empty = np.flatnonzero(self.seats[seat] < 0)
            fresh = empty[np.sort(np.unique(seat[empty], return_index=True)[1])]
            self.seats[seat[fresh]] = np.arange(self.count, self.count + len(fresh))
            self.rows[self.count : self.count + len(fresh)] = rows[fresh]
            self.count += len(fresh)
            found[waiting] = there = self.seats[seat]
            other = np.flatnonzero((self.rows.take(there, axis=0) != rows).any(axis=1))
            waiting = waiting[other]
            rows = rows[other]
            seat = (seat[other] + 1) % len(self.seats)
        return found


def search(
    model: JumpModel,
    starts: np.ndarray,
    limit: int,
    check: Callable[[np.ndarray, Rows], Any],
    past_target: bool = False,
    budget: Budget = UNBOUNDED,
    depth: int = MAX_DEPTH,
) -> Found:
    """Breadth first from the starts, until every state is done or more than `limit` are known."""
    numbers = next_states(model).size
    start = starts[0]
    size = 1 << int(np.clip(21 - numbers.bit_length(), 4, 10))
    limit = min(limit, max(ALWAYS_SEARCHED, MOST_NUMBERS // numbers))
    own_rows = None if has_own_code(model) else getattr(model, "_rows_in_numpy", None)
    index = _Index(start.size)
    done = 0
    parts: list[tuple[np.ndarray, ...]] = []
    index.numbers(np.ascontiguousarray(starts, np.int32).reshape(len(starts), -1))
    with budget.bar(None, "states", "Listing") as bar, eval_context():
        on_device = jax.device_put(model)
        while not done or (done < index.count <= limit and len(parts) < depth + done // size):
            count = min(size, index.count - done)
            states = index.rows[done : done + count].reshape(count, *start.shape)
            rows = own_rows(states) if own_rows and len(parts) < UNCOMPILED_BATCHES else None
            if rows is None:
                padded = states[np.minimum(np.arange(size), count - 1)]
                # How long a search will be is unknown, so it is taken to be as long again as so far.
                found = rows_of.for_calls(2 * len(parts) + 1)(on_device, padded)
                rows = Rows(*(x[:count] for x in found))
            check(states, rows)
            moves = np.flatnonzero(rows.rates > 0)
            (source, slot) = np.divmod(moves, rows.rates.shape[1])
            hits = rows.hits.take(moves)
            rate = rows.rates.take(moves)
            on = ~hits | past_target
            if model.time == "discrete":
                rate /= rows.rates.sum(axis=1)[source]
            dest = np.full(len(moves), -1, np.int32)
            dest[on] = index.numbers(rows.states.reshape(-1, start.size).take(moves[on], axis=0))
            parts.append((source.astype(np.int32) + done, dest, rate, slot.astype(np.int32), hits))
            done += count
            bar.update(count)
    source, dest, rate, slot, hits = map(np.concatenate, zip(*parts, strict=True))
    states = index.rows[: index.count].reshape(-1, *start.shape).copy()
    return Found(states, source, dest, rate, slot, hits, done)


def search_states(model: JumpModel, start: np.ndarray, limit: int) -> np.ndarray | None:
    """Those that can be reached before the target; or None if there are too many."""
    found = search(model, start[None], limit, lambda *_: None)
    return found.states if found.done == len(found.states) else None
