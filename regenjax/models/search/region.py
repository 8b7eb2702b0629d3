"""A set of states with all their moves, to which more can be added."""

import collections
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics.programs import Jitted, jit
from regenjax.models.jump import JumpModel, as_state, next_states, start_of
from regenjax.models.rates import check_rates
from regenjax.models.search.hashes import U32, hashes_of, places_among

OUTSIDE = -1
TARGET = -2
FEATURES = 2**16
"""Features are hashed to so many."""


class Exits(NamedTuple):
    """Moves, sorted by `source`."""

    source: np.ndarray
    slot: np.ndarray
    """The move's place in the model's `transitions`."""
    rate: np.ndarray
    name: np.ndarray
    """Of the next state."""
    dest: np.ndarray
    features: np.ndarray
    """Two of the next state: the value of a coordinate that changes, and its distance from the start."""

    def take(self, index: Any) -> "Exits":
        return Exits(*(field[index] for field in self))


@jit()
def _rows(model: JumpModel, states: Array) -> Any:
    def row(state: Array) -> Any:
        following, rates = model.transitions(state)
        hits = jax.vmap(model.is_target)(following := as_state(following))
        flat = following.reshape(len(following), -1)
        away = flat - start_of(model).reshape(1, -1)
        # Of the coordinates that change, the one that ends furthest from the start.
        code = (abs(away) << 16) + 2 * np.arange(flat.shape[1], dtype=np.int32)[None] + (away > 0)
        value = jnp.max(jnp.where(flat != state.reshape(1, -1), code, -1), axis=1)
        features = jnp.stack([value, ~jnp.sum(abs(away), axis=1, dtype=np.int32)], axis=1)
        features = (features.astype(U32) * U32(0x9E3779B1) >> U32(16)).astype(np.uint16)
        return jnp.asarray(rates, float), hits, hashes_of(following), features

    return jax.vmap(row)(states)


@jit()
def _following(model: JumpModel, states: Array, slots: Array) -> Array:
    return jax.vmap(lambda x, slot: as_state(model.transitions(x)[0])[slot])(states, slots)


class Neighbours:
    """The moves of any of a model's states, a batch at a time."""

    def __init__(self, model: JumpModel, expected_calls: float = 0.0) -> None:
        """Its programs are compiled once the calls so far, and those expected, repay that."""
        self.model = model
        self._on_device = jax.device_put(model)
        self.width = len(next_states(model))
        """How many moves a state lists."""
        self._calls: collections.Counter[Jitted] = collections.Counter()
        self._expected_calls = expected_calls
        self._batch = int(np.clip(2**20 // next_states(model).size, 16, 512))

    def _in_batches(self, function: Jitted, *rows: np.ndarray) -> Any:
        count = len(rows[0])
        places = np.minimum(np.arange(-(-count // self._batch) * self._batch), count - 1)
        batches = places.reshape(-1, self._batch)
        self._calls[function] += len(batches)
        apply = function.for_calls(max(2 * self._calls[function], self._expected_calls))
        parts = [apply(self._on_device, *(x[at] for x in rows)) for at in batches]
        return jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)

    def exits_of(self, states: np.ndarray) -> Exits:
        """The moves of any states, with no `dest` known but the target."""
        rates, hits, names, features = self._in_batches(_rows, states)
        stays = names == hashes_of(states)[:, None]
        check_rates(self.model, states, np.where(stays, 0.0, rates), rates.sum(axis=1, where=stays))
        if self.model.time == "discrete":
            rates = rates / rates.sum(axis=1, keepdims=True)
        kept = (rates > 0) & (~stays | (self.model.time == "discrete"))
        source, slot = (x.astype(np.int32) for x in np.nonzero(kept))
        dest = np.where(hits[kept], np.int32(TARGET), np.int32(OUTSIDE))
        return Exits(source, slot, rates[kept], names[kept], dest, features[kept])

    def ends_of(self, states: np.ndarray, moves: Exits) -> np.ndarray:
        """Where these moves of those states lead."""
        return self._in_batches(_following, states[moves.source], moves.slot)


class Region:
    """The states, numbered from the start as 0, and their moves. Self-loops are among those."""

    def __init__(self, model: JumpModel, start: np.ndarray, regeneration: np.ndarray) -> None:
        self.model = model
        self.neighbours = Neighbours(model)
        self.states = np.stack([start, regeneration])[: 2 - np.array_equal(start, regeneration)]
        self.names, self.exits = hashes_of(self.states), self.neighbours.exits_of(self.states)
        self.add([])

    def add(self, blocks: list[tuple[np.ndarray, Exits]]) -> None:
        """Take in new states, each lot with its `exits_of`."""
        firsts = np.cumsum([len(self.states), *(len(states) for states, _ in blocks)]).tolist()
        moved = [
            x._replace(source=x.source + at) for (_, x), at in zip(blocks, firsts, strict=False)
        ]
        self.exits = exits = Exits(*map(np.concatenate, zip(self.exits, *moved, strict=True)))
        self.states = np.concatenate([self.states, *(states for states, _ in blocks)])
        self.names = np.concatenate([self.names, hashes_of(self.states[len(self.names) :])])
        open_ = np.flatnonzero(exits.dest == OUTSIDE)
        exits.dest[open_] = places_among(self.names, exits.name[open_])
