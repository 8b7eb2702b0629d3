"""Asking a jump model for the moves of many states at once. Every search of states does so here.

A batch of states expands to one row each, with an entry for every move that `transitions` lists.
A full listing needs the next states themselves, and gets `Rows`. A region takes up only a few of
them, so it gets their hashes, and asks again for the states that it wants.
"""

import collections
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics.programs import Jitted, jit
from regenjax.basics.types import PyTree
from regenjax.models.jump import JumpModel, as_state, next_states, start_of
from regenjax.models.rates import check_rates
from regenjax.models.search.hashes import U32, hashes_of

R = TypeVar("R")

OUTSIDE = -1
"""The `dest` of a move to a state that has no number."""
TARGET = -2
"""The `dest` of a move into the target."""
FEATURES = 2**16
"""How many values a feature can have, since it is hashed to 16 bits."""
BATCH_NUMBERS = 2**20
"""About how many coordinates the next states of one batch have in all. A round number."""


class Rows(NamedTuple):
    """The moves of some states as `transitions` gives them. Each field is by state, then by move."""

    states: np.ndarray
    """Where the move leads."""
    rates: np.ndarray
    hits: np.ndarray
    """Whether it enters the target."""
    stays: np.ndarray
    """Whether it is a self-loop."""


class _HashedRows(NamedTuple):
    """The same, with a hash and two features in place of each next state."""

    hashes: np.ndarray
    rates: np.ndarray
    hits: np.ndarray
    features: np.ndarray


class MoveList(NamedTuple):
    """Moves with a positive rate, sorted by `source`. Each field has one entry a move."""

    source: np.ndarray
    slot: np.ndarray
    """The move's place in the model's `transitions`."""
    rate: np.ndarray
    """In discrete time, its probability."""
    entry: np.ndarray
    """Its place in the rows, if they are laid end to end."""


class Exits(NamedTuple):
    """Moves whose next states are known by their hashes. Each field has one entry a move."""

    source: np.ndarray
    """The number of the state that the move leaves. The moves are sorted by it."""
    slot: np.ndarray
    """The move's place in the model's `transitions`."""
    rate: np.ndarray
    hash: np.ndarray
    """The hash of the next state."""
    dest: np.ndarray
    """The number of the next state, or `TARGET`, or `OUTSIDE`."""
    features: np.ndarray
    """Two of the next state: the value of a coordinate that changes, and its distance from the start."""

    def take(self, index: np.ndarray) -> "Exits":
        """Return the moves that an array of positions, or a mask, picks."""
        return Exits(*(field[index] for field in self))


def padded(rows: np.ndarray, size: int) -> np.ndarray:
    """Return `size` rows, by repeating the last."""
    return rows[np.minimum(np.arange(size), len(rows) - 1)]


def map_batches(function: Callable[..., R], size: int, *arrays: np.ndarray) -> R:
    """Return `function(*arrays)`, worked out `size` rows at a time, so that one program serves.

    The last batch is `padded`, and the results of its padding are dropped.
    """
    count = len(arrays[0])
    parts = []
    for first in range(0, count, size):
        batch = [padded(array[first:], size) for array in arrays]
        parts.append(function(*batch))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)


def _transitions(model: JumpModel, state: Array) -> tuple[Array, Array]:
    following, rates = model.transitions(state)
    return as_state(following), jnp.asarray(rates, float)


@jit()
def rows_of(model: JumpModel, states: Array) -> Rows:
    """Return the rows of a batch of states. An avoided state has one move, a self-loop."""

    def row(state: Array) -> PyTree:
        following, rates = _transitions(model, state)
        avoided = jnp.asarray(model.is_avoided(state))
        following = jnp.where(avoided, state[None], following)
        rates = jnp.where(avoided, np.eye(1, len(following))[0], rates)
        stays = jax.vmap(jnp.array_equal, (0, None))(following, state)
        return following, rates, jax.vmap(model.is_target)(following), stays

    return Rows(*jax.vmap(row)(states))


def _features(model: JumpModel, state: Array, following: Array) -> Array:
    """Return two features of each next state, as `Exits` describes them."""
    flat = following.reshape(len(following), -1)
    away = flat - start_of(model).reshape(1, -1)
    # Of the coordinates that change, take the one that ends furthest from the start.
    code = (abs(away) << 16) + 2 * np.arange(flat.shape[1], dtype=np.int32)[None] + (away > 0)
    value = jnp.max(jnp.where(flat != state.reshape(1, -1), code, -1), axis=1)
    distance = jnp.sum(abs(away), axis=1, dtype=np.int32)
    features = jnp.stack([value, ~distance], axis=1)  # one sign each, so they are never equal
    return ((features.astype(U32) * U32(0x9E3779B1)) >> U32(16)).astype(np.uint16)


@jit()
def _hashed_rows_of(model: JumpModel, states: Array) -> _HashedRows:
    def row(state: Array) -> PyTree:
        following, rates = _transitions(model, state)
        hits = jax.vmap(model.is_target)(following)
        return hashes_of(following), rates, hits, _features(model, state, following)

    return _HashedRows(*jax.vmap(row)(states))


@jit()
def _ends_of(model: JumpModel, states: Array, slots: Array) -> Array:
    def end(state: Array, slot: Array) -> Array:
        return as_state(model.transitions(state)[0])[slot]

    return jax.vmap(end)(states, slots)


def check_moves(model: JumpModel, states: np.ndarray, rates: np.ndarray, stays: np.ndarray) -> None:
    """Refuse rates that make no sense. `rates` and `stays` have a row for each of the states."""
    staying = np.sum(rates, axis=1, where=stays)
    check_rates(model, states, np.where(stays, 0.0, rates), staying)


def moves_in(rates: np.ndarray, discrete: bool) -> MoveList:
    """Return the moves in some rows of rates. If `discrete`, each row is scaled to sum to 1."""
    entry = np.flatnonzero(rates > 0)
    source, slot = np.divmod(entry, rates.shape[1])
    rate = rates.take(entry)
    if discrete:
        rate /= rates.sum(axis=1)[source]
    return MoveList(source, slot, rate, entry)


class Neighbours:
    """Finds the moves of any of a model's states, and where they lead.

    It works in NumPy until the calls so far, or the `expected_calls`, repay compiling.

    With `raw`, the rates are as the model gives them: none is refused or scaled, and all self-loops
    are kept. The user of the moves must then judge which states are sound.
    """

    def __init__(self, model: JumpModel, expected_calls: float = 0.0, raw: bool = False) -> None:
        self.model = model
        self.width = len(next_states(model))
        """How many moves a state lists."""
        self._on_device = jax.device_put(model)
        self._raw = raw
        self._calls: collections.Counter[Jitted] = collections.Counter()
        self._expected_calls = expected_calls
        self._batch = int(np.clip(BATCH_NUMBERS // next_states(model).size, 16, 512))

    def _apply(self, function: Jitted[R], *arrays: np.ndarray) -> R:
        self._calls[function] += math.ceil(len(arrays[0]) / self._batch)
        calls = max(2 * self._calls[function], self._expected_calls)
        on_batch = functools.partial(function.for_calls(calls), self._on_device)
        return map_batches(on_batch, self._batch, *arrays)

    def exits_of(self, states: np.ndarray) -> Exits:
        """Return the moves of these states, each with a `dest` of `TARGET` or `OUTSIDE`.

        Self-loops are kept in discrete time, where they take a step, and otherwise left out.
        """
        rows = self._apply(_hashed_rows_of, states)
        rates = rows.rates
        discrete = self.model.time == "discrete"
        if not self._raw:
            stays = rows.hashes == hashes_of(states)[:, None]
            check_moves(self.model, states, rates, stays)
            if not discrete:
                rates = np.where(stays, 0.0, rates)
        moves = moves_in(rates, discrete and not self._raw)
        return Exits(
            source=moves.source.astype(np.int32),
            slot=moves.slot.astype(np.int32),
            rate=moves.rate,
            hash=rows.hashes.take(moves.entry),
            dest=np.where(rows.hits.take(moves.entry), np.int32(TARGET), np.int32(OUTSIDE)),
            features=rows.features.reshape(-1, 2).take(moves.entry, axis=0),
        )

    def ends_of(self, states: np.ndarray, moves: Exits) -> np.ndarray:
        """Return the state that each move leads to. Its `source` is a position in `states`."""
        return np.asarray(self._apply(_ends_of, states[moves.source], moves.slot))
