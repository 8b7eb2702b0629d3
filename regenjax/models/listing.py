"""Listing the states and moves of a jump model, for tables and for the exact solver."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from regenjax._pytree import cache_by_value
from regenjax.models.chain import ROW_SUM_TOLERANCE, Chain
from regenjax.models.jump import JumpModel, as_state, defines, moves_from
from regenjax.models.rebased import base_of, rebase
from regenjax.models.shapes import check_shapes

MAX_STATES = 2_000_000
"""No model with more states outside its target is listed."""
MAX_SEARCHED = 200_000
"""The same, for a model whose states must be searched for one move at a time."""
MAX_DEPTH = 10_000
"""Nor does the search go further than this many moves from the start."""


@dataclasses.dataclass(frozen=True, eq=False)
class Listing:
    """The states that can be reached before the target, numbered with the start as 0.

    Moves are sorted by `source`. A `dest` equal to `size` is the target, and `slot` is the
    move's position in the model's `transitions`. Self-loops are left out as in `moves_from`.
    """

    states: np.ndarray
    source: np.ndarray
    dest: np.ndarray
    rate: np.ndarray
    slot: np.ndarray
    home: int
    discrete: bool

    @property
    def size(self) -> int:
        return len(self.states)

    @functools.cached_property
    def exit_rate(self) -> np.ndarray:
        return np.bincount(self.source, self.rate, self.size)

    @functools.cached_property
    def probability(self) -> np.ndarray:
        """Of each move, given that its source is left."""
        return self.rate / self.exit_rate[self.source]

    @functools.cached_property
    def fewest_steps(self) -> int:
        """On a path from the start to the target."""
        order, before = csgraph.breadth_first_order(self.matrix(self.rate), 0)
        state, steps = self.size, 0
        while state != order[0]:
            state, steps = before[state], steps + 1
        return steps

    def rate_into(self, state: int) -> np.ndarray:
        """From each state, the rate of the moves to `state`."""
        return np.bincount(self.source, self.rate * (self.dest == state), self.size)

    def matrix(self, values: np.ndarray) -> Any:
        """A value for each move as a square sparse matrix, whose last state is the target."""
        return sp.csr_array((values, (self.source, self.dest)), shape=(self.size + 1,) * 2)


def in_batches(function: Callable[..., Any], states: np.ndarray, *arguments: Any) -> Any:
    """Apply a jitted `function(*arguments, states)` in batches of few sizes, and so few compiles."""
    size = 256 if len(states) <= 16_384 else 8192
    parts = []
    with jax.core.eval_context():  # type: ignore[attr-defined]
        arguments = jax.device_put(arguments)
        for first in range(0, len(states), size):
            batch = states[np.minimum(np.arange(first, first + size), len(states) - 1)]
            parts.append(jax.tree.map(np.asarray, function(*arguments, batch)))
    return jax.tree.map(lambda *part: np.concatenate(part)[: len(states)], *parts)


@jax.jit
def _moves(model: JumpModel, states: jax.Array) -> Any:
    return jax.vmap(moves_from, (None, 0))(model, states)


@jax.jit
def _landmarks(model: JumpModel) -> Any:
    start, home = as_state(model.initial_state()), as_state(model.regeneration_state())
    return start, home, model.is_target(start), model.is_target(home)


def landmarks(model: JumpModel) -> tuple[np.ndarray, np.ndarray]:
    """The initial and the regeneration state of a model whose methods have been checked."""
    check_shapes(model)
    with jax.core.eval_context():  # type: ignore[attr-defined]
        start, home, *inside = jax.tree.map(np.asarray, _landmarks(model))
    for role, state, hit in zip(
        ("start", "regeneration state"), (start, home), inside, strict=True
    ):
        if hit:
            raise ValueError(
                f"The {role}, {state_name(model, state)}, is inside the target. "
                f"Choose another {role} or target."
            )
    return start, home


def state_name(model: JumpModel, state: Any) -> str:
    """A state as the user knows it."""
    names = base.names if isinstance(base := base_of(model), Chain) else None
    return repr(names[int(state)]) if names else str(np.asarray(state).tolist())


def regenerating_at(model: JumpModel, state: Any) -> JumpModel:
    """The model with the user's regeneration state, which for a `Chain` may be a name."""
    if state is None:
        return model
    if not isinstance(model, JumpModel):
        raise ValueError(
            "regeneration= is for jump models. A general model says itself when it regenerates."
        )
    start, _ = landmarks(model)
    if isinstance(base := base_of(model), Chain):
        state = base._number("regeneration", state)
    if np.shape(state) != start.shape or np.asarray(state).dtype.kind not in "iu":
        raise ValueError(f"regeneration must be a state, such as {start.tolist()}, not {state!r}.")
    return rebase(model, start, state)


@cache_by_value(4)
def list_states(model: JumpModel, limit: int = MAX_STATES) -> Listing | None:
    """List a model with concrete parameters, or give None if it has more than `limit` states."""
    start, home = landmarks(model)
    if isinstance(base := base_of(model), Chain):
        return _list_chain(base, start, home, limit)
    if defines(base, "all_states"):
        named = base.all_states(limit)
        states = None if named is None else np.asarray(named, np.int32)
    else:
        states = search_states(model, start, min(limit, MAX_SEARCHED))
    if states is None:
        return None
    moves, staying = in_batches(_moves, states, model)
    check_rates(model, states, moves.rates, staying)
    source, slot = np.nonzero(moves.rates)
    number = state_numbers(states)
    hits = moves.hits[source, slot]
    dest = np.where(hits, len(states), number(moves.states[source, slot]))
    if (dest < 0).any() or number(start[None])[0] < 0:
        raise ValueError(f"{type(model).__name__}.all_states leaves out states that are reached.")
    rate = moves.rates[source, slot]
    if model.time == "discrete":
        rate = rate / (moves.rates.sum(axis=1) + staying)[source]
    first, last = number(np.stack([start, home]))
    return _reachable(model, Listing(states, source, dest, rate, slot, last, False), first)


def _list_chain(chain: Chain, start: np.ndarray, home: np.ndarray, limit: int) -> Listing | None:
    """The same from a chain's own arrays, without padding each row to the largest degree."""
    target, row_starts = np.asarray(chain.target), np.asarray(chain.row_starts)
    size = len(target)
    source = np.repeat(np.arange(size), np.diff(row_starts))
    dest, rate = np.asarray(chain.columns), np.asarray(chain.rates)
    slot = np.arange(len(source)) - row_starts[source]
    moving = (source != dest) | ((source == home) & (chain.time == "discrete"))
    keep = moving & ~target[source] & (rate > 0)
    dest = np.where(target[dest], size, dest)
    states = np.arange(size, dtype=np.int32)
    whole = Listing(states, source[keep], dest[keep], rate[keep], slot[keep], int(home), False)
    listing = _reachable(chain, whole, int(start))
    return listing if listing.size <= limit else None


def _keys(states: np.ndarray) -> np.ndarray:
    """One sortable key a state."""
    rows = np.ascontiguousarray(states.reshape(len(states), int(np.prod(states.shape[1:]))))
    return rows[:, 0] if rows.shape[1] == 1 else rows.view(f"V{rows.shape[1] * 4}")[:, 0]


def state_numbers(states: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function from states to their positions in `states`, or to -1."""
    order = np.argsort(_keys(states))
    keys = _keys(states)[order]

    def number(wanted: np.ndarray) -> np.ndarray:
        sought = _keys(wanted.astype(np.int32))
        at = np.minimum(np.searchsorted(keys, sought), len(keys) - 1)
        return np.where(keys[at] == sought, order[at], -1)

    return number


def search_states(model: JumpModel, start: np.ndarray, limit: int) -> np.ndarray | None:
    """Breadth-first search from the start."""
    found, seen = [start[None]], set(_keys(start[None]).tolist())
    while len(found[-1]):
        if len(found) > MAX_DEPTH:
            return None
        fresh = []
        for first in range(0, len(found[-1]), 8192):
            moves, _ = in_batches(_moves, found[-1][first : first + 8192], model)
            reached = moves.states[(moves.rates > 0) & ~moves.hits]
            for at, key in enumerate(_keys(reached).tolist()):
                if key not in seen:
                    seen.add(key)
                    fresh.append(reached[at])
            if len(seen) > limit:
                return None
        found.append(np.array(fresh, np.int32).reshape(-1, *start.shape))
    return np.concatenate(found)


def check_rates(model: JumpModel, states: np.ndarray, rates: np.ndarray, staying: Any) -> None:
    """Refuse rates that make no sense, naming the first state that has any."""
    total = rates.sum(axis=1) + staying
    faults = [
        ((rates < 0).any(axis=1) | ~np.isfinite(total), "Rates must be finite and not negative")
    ]
    if model.time == "discrete":
        faults.append((np.abs(total - 1) > ROW_SUM_TOLERANCE, "Probabilities must sum to 1"))
    for wrong, rule in faults:
        if wrong.any():
            at = int(wrong.argmax())
            raise ValueError(
                f"{rule}, but in state {state_name(model, states[at])} the moves of "
                f"{type(model).__name__} have {rates[at].tolist()}. Correct its transitions."
            )


def _reachable(model: JumpModel, whole: Listing, start: int) -> Listing:
    """Keep the states that can be reached, numbered in the order of a search from the start."""
    order = csgraph.breadth_first_order(whole.matrix(whole.rate), start, return_predecessors=False)
    if whole.size not in order:
        raise ValueError(
            f"The target cannot be reached from the start, {state_name(model, whole.states[start])}. "
            "Check the target, and that no rate on the way to it is 0."
        )
    order = order[order != whole.size]
    number = np.full(whole.size + 1, -1)
    number[order], number[-1] = np.arange(len(order)), len(order)
    if whole.home < 0 or number[whole.home] < 0:
        raise ValueError("The regeneration state cannot be reached from the start. Choose another.")
    source = number[whole.source]
    keep = np.argsort(source, kind="stable")[np.count_nonzero(source < 0) :]
    return Listing(
        states=whole.states[order],
        source=source[keep],
        dest=number[whole.dest[keep]],
        rate=whole.rate[keep],
        slot=whole.slot[keep],
        home=int(number[whole.home]),
        discrete=model.time == "discrete",
    )
