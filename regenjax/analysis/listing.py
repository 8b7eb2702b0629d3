"""Listing the states and moves of a jump model, for tables and for the exact solver."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from regenjax.basics.budget import Budget
from regenjax.models.chain import Chain, Opened
from regenjax.models.jump import JumpModel, defines
from regenjax.models.rates import check_rates, state_name
from regenjax.models.search.breadth_first import Found, Rows, in_batches, keys_of, rows_of, search
from regenjax.models.views import base_of

MAX_STATES = 2_000_000
"""No model with more states outside its target is listed."""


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
    regeneration: int
    discrete: bool
    instant: bool = False
    """Whether the start takes no time, and only picks a state."""

    @property
    def size(self) -> int:
        return len(self.states)

    @functools.cached_property
    def exit_rate(self) -> np.ndarray:
        return np.bincount(self.source, self.rate, self.size)

    @functools.cached_property
    def timed(self) -> np.ndarray:
        """1 for each state in which time passes, and 0 for any other."""
        return (np.arange(self.size) >= self.instant).astype(float)

    @functools.cached_property
    def doomed(self) -> np.ndarray:
        """The states from which no way leads to the target."""
        backward = sp.csr_array(self.matrix(self.rate).T)
        doomed = np.ones(self.size + 1, bool)
        doomed[csgraph.breadth_first_order(backward, self.size, return_predecessors=False)] = False
        return doomed[:-1]

    def without_loops(self) -> "Listing":
        """Self-loops only lengthen holding times."""
        moves = {name: getattr(self, name) for name in ("source", "dest", "rate", "slot")}
        kept = self.source != self.dest
        return dataclasses.replace(self, **{name: x[kept] for name, x in moves.items()})

    @functools.cached_property
    def probability(self) -> np.ndarray:
        """Of each move, given that its source is left."""
        return self.rate / self.exit_rate[self.source]

    @functools.cached_property
    def fewest_steps(self) -> int:
        """On a path from the start to the target."""
        order, before = csgraph.breadth_first_order(self.matrix(self.rate), 0)
        state = self.size
        steps = 0
        while state != order[0]:
            state = before[state]
            steps = steps + 1
        return steps

    def rate_into(self, state: int) -> np.ndarray:
        """From each state, the rate of the moves to `state`."""
        return np.bincount(self.source, self.rate * (self.dest == state), self.size)

    def matrix(self, values: np.ndarray) -> Any:
        """A value for each move as a square sparse matrix, whose last state is the target."""
        return sp.csr_array((values, (self.source, self.dest)), shape=(self.size + 1,) * 2)


def chain_moves(chain: Chain, past_target: bool = False) -> Found:
    """From its own arrays, without padding rows to the largest degree."""
    target = np.asarray(chain.target)
    row_starts = np.asarray(chain.row_starts)
    states = np.arange(len(target), dtype=np.int32)
    rate = np.asarray(chain.rates)
    source = np.repeat(states, np.diff(row_starts))
    dest = np.asarray(chain.columns)
    slot = np.arange(len(rate)) - row_starts[source]
    ends = target & (not past_target)
    keep = ~(ends if chain.avoid is None else ends | np.asarray(chain.avoid))[source] & (rate > 0)
    moves = (x[keep] for x in (source, np.where(ends[dest], -1, dest), rate, slot, target[dest]))
    return Found(states, *moves, len(states))  # type: ignore[call-arg, arg-type]


def check_rows(model: JumpModel, states: np.ndarray, rows: Rows) -> None:
    """Refuse rates that make no sense."""
    staying = np.sum(rows.rates, axis=1, where=rows.stays)
    check_rates(model, states, np.where(rows.stays, 0.0, rows.rates), staying)


def searched(
    model: JumpModel, start: np.ndarray, limit: int, past_target: bool, budget: Budget
) -> Found:
    """A search that refuses rates that make no sense."""
    return search(
        model, start[None], limit, functools.partial(check_rows, model), past_target, budget
    )


def _named(model: JumpModel, states: np.ndarray, start: np.ndarray) -> Found:
    check_rows(model, states, rows := in_batches(rows_of, states, model))
    source, slot = np.nonzero(rows.rates > 0)
    number = state_numbers(states)
    hits = rows.hits[source, slot]
    dest = np.where(hits, -1, number(rows.states[source, slot]))
    if (dest[~hits] < 0).any() or number(start[None])[0] < 0:
        raise ValueError(f"{type(model).__name__}.all_states leaves out states that are reached.")
    total = rows.rates.sum(axis=1)[source] if model.time == "discrete" else 1
    return Found(states, source, dest, rows.rates[source, slot] / total, slot, hits, len(states))


def list_moves(model: JumpModel, start: np.ndarray, limit: int, budget: Budget) -> Listing | None:
    """Every move, whatever the regeneration state; or None if there are over `limit` states.

    The states are in no special order, and some may be out of reach. Self-loops are still there.
    """
    if isinstance(model, Chain):
        found = chain_moves(model)
    elif not defines(model, "all_states"):
        found = searched(model, start, limit, False, budget)
    elif (named := model.all_states(limit)) is not None:
        found = _named(model, np.asarray(named, np.int32), start)
    else:
        return None
    states, source, dest, rate, slot, _, done = found
    dest = np.where(dest < 0, done, dest)
    discrete = model.time == "discrete"
    return Listing(states, source, dest, rate, slot, -1, discrete) if done == len(states) else None


def state_numbers(states: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function from states to their positions in `states`, or to -1."""
    order = np.argsort(keys_of(states))
    keys = keys_of(states)[order]

    def number(wanted: np.ndarray) -> np.ndarray:
        sought = keys_of(wanted.astype(np.int32))
        at = np.minimum(np.searchsorted(keys, sought), len(keys) - 1)
        return np.where(keys[at] == sought, order[at], -1)

    return number


class Unreachable(ValueError):
    """No path leads from the start to the target."""


def reachable(model: JumpModel, whole: Listing, first: np.ndarray, last: np.ndarray) -> Listing:
    """From `list_moves`, the listing for the start `first` and the regeneration state `last`."""
    start, end = (_number(whole.states, state) for state in (first, last))
    if start < 0:
        raise ValueError("The regeneration state cannot be reached from the start. Choose another.")
    order = csgraph.breadth_first_order(whole.matrix(whole.rate), start, return_predecessors=False)
    if whole.size not in order:
        raise Unreachable(
            f"The target cannot be reached from the start, {state_name(model, first)}. "
            "Check the target, and that no rate on the way to it is 0."
        )
    order = order[order != whole.size]
    number = np.full(whole.size + 1, -1)
    number[order] = np.arange(len(order))
    number[-1] = len(order)
    if end < 0 or number[end] < 0:
        raise ValueError("The regeneration state cannot be reached from the start. Choose another.")
    moving = (whole.source != whole.dest) | ((whole.source == end) & whole.discrete)
    source = np.where(moving, number[whole.source], -1)
    keep = np.argsort(source, kind="stable")[np.count_nonzero(source < 0) :]
    moves = source[keep], number[whole.dest[keep]], whole.rate[keep], whole.slot[keep]
    instant = isinstance(base := base_of(model), Opened) and int(first) == base.initial_state()
    return Listing(whole.states[order], *moves, int(number[end]), whole.discrete, instant)


def _number(states: np.ndarray, state: np.ndarray) -> int:
    same = (states == state[None]).reshape(len(states), -1).all(axis=1)
    return int(same.argmax()) if same.any() else -1
