"""Listing the states and moves of a jump model, for tables and for the exact solver."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from regenjax.basics.budget import Budget
from regenjax.models.chain import Chain, Opened
from regenjax.models.jump import JumpModel, defines
from regenjax.models.rates import state_name
from regenjax.models.search.breadth_first import Found, in_batches, keys_of, search
from regenjax.models.search.neighbours import Rows, check_moves, moves_in, rows_of
from regenjax.models.views import base_of

MAX_STATES = 2_000_000
"""No model with more states than this outside its target is listed. A round number."""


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
    """The number of the state at which cycles end. It is negative if no listed state is."""
    discrete: bool
    instant: bool = False
    """Whether the start takes no time, and only picks a state."""

    @property
    def size(self) -> int:
        """The number of states, the target aside."""
        return len(self.states)

    @functools.cached_property
    def exit_rate(self) -> np.ndarray:
        """The total rate of each state's moves."""
        return np.bincount(self.source, self.rate, self.size)

    @functools.cached_property
    def timed(self) -> np.ndarray:
        """1 for each state in which time passes, and 0 for any other."""
        timed = np.ones(self.size)
        if self.instant:
            timed[0] = 0.0
        return timed

    @functools.cached_property
    def doomed(self) -> np.ndarray:
        """For each state, whether no way leads from it to the target."""
        backward = sp.csr_array(self.matrix(self.rate).T)
        leading = csgraph.breadth_first_order(backward, self.size, return_predecessors=False)
        doomed = np.ones(self.size + 1, bool)
        doomed[leading] = False
        return doomed[:-1]

    def without_loops(self) -> "Listing":
        """Return the listing without its self-loops, which only lengthen holding times."""
        kept = self.source != self.dest
        return dataclasses.replace(
            self,
            source=self.source[kept],
            dest=self.dest[kept],
            rate=self.rate[kept],
            slot=self.slot[kept],
        )

    @functools.cached_property
    def probability(self) -> np.ndarray:
        """The probability of each move, given that its source is left."""
        return self.rate / self.exit_rate[self.source]

    @functools.cached_property
    def fewest_steps(self) -> int:
        """The length of the shortest path from the start to the target."""
        _, before = csgraph.breadth_first_order(self.matrix(self.rate), 0)
        state = self.size
        steps = 0
        while state != 0:
            state = before[state]
            steps += 1
        return steps

    def rate_into(self, state: int) -> np.ndarray:
        """Return the total rate of the moves from each state to `state`."""
        return np.bincount(self.source, self.rate * (self.dest == state), self.size)

    def matrix(self, values: np.ndarray) -> sp.csr_array:
        """Return a value for each move as a square sparse matrix, whose last state is the target."""
        side = self.size + 1
        return sp.csr_array((values, (self.source, self.dest)), shape=(side, side))


def chain_moves(chain: Chain, past_target: bool = False) -> Found:
    """Return a chain's moves from its own arrays, which saves padding rows to the largest degree."""
    target = np.asarray(chain.target)
    row_starts = np.asarray(chain.row_starts)
    states = np.arange(len(target), dtype=np.int32)
    rate = np.asarray(chain.rates)
    source = np.repeat(states, np.diff(row_starts))
    dest = np.asarray(chain.columns)
    slot = np.arange(len(rate)) - row_starts[source]
    ends = np.zeros_like(target) if past_target else target
    stops = ends if chain.avoid is None else ends | np.asarray(chain.avoid)
    kept = ~stops[source] & (rate > 0)
    return Found(
        states=states,
        source=source[kept],
        dest=np.where(ends[dest], -1, dest)[kept],
        rate=rate[kept],
        slot=slot[kept],
        hits=target[dest][kept],
        done=len(states),
    )


def check_rows(model: JumpModel, states: np.ndarray, rows: Rows) -> None:
    """Refuse rates that make no sense."""
    check_moves(model, states, rows.rates, rows.stays)


def searched(
    model: JumpModel, start: np.ndarray, limit: int, past_target: bool, budget: Budget
) -> Found:
    """Return what a search from the start finds, refusing rates that make no sense."""
    check = functools.partial(check_rows, model)
    return search(model, start[None], limit, check, past_target, budget)


def _moves_among(model: JumpModel, states: np.ndarray, start: np.ndarray) -> Found:
    """Return the moves of the states that a model's `all_states` gave."""
    rows = in_batches(rows_of, states, model)
    check_rows(model, states, rows)
    moves = moves_in(rows.rates, model.time == "discrete")
    number = state_numbers(states)
    hits = rows.hits[moves.source, moves.slot]
    dest = np.where(hits, -1, number(rows.states[moves.source, moves.slot]))
    if (dest[~hits] < 0).any() or number(start[None])[0] < 0:
        raise ValueError(f"{type(model).__name__}.all_states leaves out states that are reached.")
    return Found(states, moves.source, dest, moves.rate, moves.slot, hits, len(states))


def list_moves(model: JumpModel, start: np.ndarray, limit: int, budget: Budget) -> Listing | None:
    """Return every move, whatever the regeneration state; or None if there are over `limit` states.

    The states are in no special order, and some may be out of reach. Self-loops are still there.
    """
    if isinstance(model, Chain):
        found = chain_moves(model)
    elif defines(model, "all_states"):
        states = model.all_states(limit)
        if states is None:
            return None
        found = _moves_among(model, np.asarray(states, np.int32), start)
    else:
        found = searched(model, start, limit, False, budget)
    if found.done < len(found.states):
        return None
    return Listing(
        states=found.states,
        source=found.source,
        dest=np.where(found.dest < 0, found.done, found.dest),
        rate=found.rate,
        slot=found.slot,
        regeneration=-1,
        discrete=model.time == "discrete",
    )


def state_numbers(states: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function from states to their positions in `states`, or to -1."""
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
    """Return the listing for the start `first` and the regeneration state `last`.

    `whole` is from `list_moves`. The states that the start leads to are numbered breadth first.
    """
    apart = "The regeneration state cannot be reached from the start. Choose another."
    start = _number(whole.states, first)
    end = _number(whole.states, last)
    if start < 0:
        raise ValueError(apart)
    order = csgraph.breadth_first_order(whole.matrix(whole.rate), start, return_predecessors=False)
    if whole.size not in order:
        raise Unreachable(
            f"The target cannot be reached from the start, {state_name(model, first)}. "
            "Check the target, and that no rate on the way to it is 0."
        )
    order = order[order != whole.size]
    number = np.full(whole.size + 1, -1)
    number[order] = np.arange(len(order))
    number[whole.size] = len(order)
    if end < 0 or number[end] < 0:
        raise ValueError(apart)
    moving = whole.source != whole.dest
    if whole.discrete:  # a step from the regeneration state to itself is a whole cycle
        moving |= whole.source == end
    source = np.where(moving, number[whole.source], -1)
    dropped = np.count_nonzero(source < 0)
    kept = np.argsort(source, kind="stable")[dropped:]
    base = base_of(model)
    return Listing(
        states=whole.states[order],
        source=source[kept],
        dest=number[whole.dest[kept]],
        rate=whole.rate[kept],
        slot=whole.slot[kept],
        regeneration=int(number[end]),
        discrete=whole.discrete,
        instant=isinstance(base, Opened) and int(first) == base.initial_state(),
    )


def _number(states: np.ndarray, state: np.ndarray) -> int:
    """Return the position of one state, or -1."""
    same = (states == state[None]).reshape(len(states), -1).all(axis=1)
    return int(same.argmax()) if same.any() else -1
