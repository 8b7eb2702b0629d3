"""Finding the states that cycles visit most, in a model that cannot be listed.

A `Region` grows from the start, in rounds. Each round works out how often cycles visit its states
under the sampler, and adds those just outside into which they pass most often. It takes no random
numbers. The choice affects only speed, since a cycle that leaves these states goes on by steps.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from regenjax.basics.programs import jit
from regenjax.kernels.lanewise.program import Lanewise
from regenjax.kernels.steps.jump_stepper import JumpStepper
from regenjax.models.jump import moves_from
from regenjax.models.search.neighbours import OUTSIDE, TARGET, map_batches
from regenjax.models.search.region import Layer, Region

RETURN = -3
"""The `dest` of a move into the regeneration state, beside `OUTSIDE` and `TARGET`."""
ROUNDS = 48
"""The most rounds of growth, and so the most moves from the start to a state. A judgement."""
STEPS = 200
"""For how many steps a cycle's visits are followed exactly. A round number."""
LONGEST = 1e5
"""The rest of its visits are extrapolated, to at most this many more steps. A round number."""
LANES = 64
"""How many states the sampler is asked about side by side. A round number."""
SPAN = 1e30
"""A state whose holding time is further than this factor from the start's does not fit a table. It
leaves a margin within the range of the float32 in which a table keeps them."""


class FrequentStates(NamedTuple):
    """States numbered from the start, and their moves under a sampler, sorted by `source`.

    A state with no moves here is left to the step kernel.
    """

    states: np.ndarray
    source: np.ndarray
    slot: np.ndarray
    """The move's place in the model's `transitions`."""
    dest: np.ndarray
    """The number of the next state, or `OUTSIDE`, `TARGET` or `RETURN`."""
    rate: np.ndarray
    chance: np.ndarray
    """The probability that the sampler draws the move."""

    def with_moves(self, kept: np.ndarray) -> "FrequentStates":
        """Return the same states, with only the moves that a mask keeps."""
        return FrequentStates(
            states=self.states,
            source=self.source[kept],
            slot=self.slot[kept],
            dest=self.dest[kept],
            rate=self.rate[kept],
            chance=self.chance[kept],
        )

    def first(self, size: int) -> "FrequentStates":
        """Return the first `size` states. Moves to the others become moves `OUTSIDE`."""
        kept = self.with_moves(self.source < size)
        dest = np.where(kept.dest < size, kept.dest, OUTSIDE)
        return kept._replace(states=self.states[:size], dest=dest)


class _Drawn(NamedTuple):
    """Moves as the step kernel draws them. A self-loop has rate 0, as in `moves_from`."""

    rate: np.ndarray
    chance: np.ndarray
    """All 0 if the state is unsound, so that the step kernel meets it, and says why."""
    returns: np.ndarray
    """Whether the move enters the regeneration state."""


@jit()
def _drawn_rows(stepper: JumpStepper, states: Array) -> _Drawn:
    """Return the moves of a batch of states, by state and slot.

    It runs in lanes, since under `vmap` a sampler's guess builds whole matrices for every state.
    """

    def row(_key: Array, state: Array) -> tuple[Array, Array, Array]:
        moves, staying = moves_from(stepper.model, state)
        odds = stepper.odds(state, moves)
        rate = moves.rates
        if stepper.model.time == "discrete":
            rate /= jnp.sum(rate) + staying
        sound = stepper.is_sound(moves, staying) & jnp.isfinite(jnp.sum(odds))
        return rate, jnp.where(sound, odds / jnp.sum(odds), 0.0), moves.returns

    program = Lanewise(row, states[0])
    no_stream = jnp.zeros(LANES, np.uint64)
    rows = program(no_stream, no_stream, jnp.moveaxis(states, 0, -1))
    return jax.tree.map(lambda field: jnp.moveaxis(field, -1, 0), _Drawn(*rows))


class _SampledRegion:
    """A region, and for each of its exits how the step kernel draws that move."""

    def __init__(self, stepper: JumpStepper) -> None:
        start = np.asarray(stepper.start())
        self._rows_of = functools.partial(_drawn_rows, stepper)
        self._start_rate = map_batches(self._rows_of, LANES, start[None]).rate.sum()
        self.region = Region(stepper.model, start, start, raw=True)
        self._drawn = self._drawn_in(Layer(self.region.states, self.region.exits))

    def _drawn_in(self, layer: Layer) -> _Drawn:
        """Return an entry for each of the layer's exits. A state that fits no table gets zeros."""
        rows = map_batches(self._rows_of, LANES, layer.states)
        with np.errstate(all="ignore"):
            against_start = rows.rate.sum(axis=1) / self._start_rate
        fits = rows.chance.any(axis=1) & (against_start < SPAN) & (against_start > 1 / SPAN)
        source = layer.exits.source
        slot = layer.exits.slot
        return _Drawn(
            rate=np.where(fits[source], rows.rate[source, slot], 0.0),
            chance=np.where(fits[source], rows.chance[source, slot], 0.0),
            returns=rows.returns[source, slot],
        )

    def add_ends_of(self, moves: np.ndarray) -> None:
        """Add the states that the exits at these positions lead to."""
        region = self.region
        states = region.neighbours.ends_of(region.states, region.exits.take(moves))
        layer = Layer.of(region.neighbours, states)
        region.add([layer])
        pairs = zip(self._drawn, self._drawn_in(layer), strict=True)
        self._drawn = _Drawn(*map(np.concatenate, pairs))

    def so_far(self) -> FrequentStates:
        """Return the states with a move for each exit, even where its rate is 0."""
        exits = self.region.exits
        returns = self._drawn.returns & (exits.dest != TARGET)
        return FrequentStates(
            states=self.region.states,
            source=exits.source,
            slot=exits.slot,
            dest=np.where(returns, RETURN, exits.dest),
            rate=self._drawn.rate,
            chance=self._drawn.chance,
        )


def _flow(found: FrequentStates) -> np.ndarray:
    """Return how often a cycle takes each move, if one that leads outside leaves it where it is."""
    size = len(found.states)
    onward = (found.dest != TARGET) & (found.dest != RETURN)
    dest = np.where(found.dest == OUTSIDE, found.source, found.dest)
    step = sp.csr_array((found.chance[onward], (dest[onward], found.source[onward])), (size, size))
    here = np.eye(1, size)[0]
    visits = np.zeros(size)
    # Two steps at a time, since many chains alternate between two sets of states.
    for _ in range(STEPS // 2):
        open_before = here.sum()
        following = step @ here
        latest = here + following
        visits += latest
        here = step @ following
        if here.sum() < 1e-12:
            break
    # What is left by now is the slowest kind of cycle, which fades at a steady rate.
    ended = max(open_before - here.sum(), open_before * 2 / LONGEST)
    visits += latest * here.sum() / ended
    return visits[found.source] * found.chance


def leaving_share(found: FrequentStates) -> float:
    """Return the share of the steps from these states that lead outside them."""
    flow = _flow(found)
    if not flow.any():
        return 1.0
    return flow[found.dest == OUTSIDE].sum() / flow.sum()


def _best_exits(found: FrequentStates, hashes: np.ndarray, room: int) -> np.ndarray:
    """Return the position of one move into each of the states, up to `room`, most worth adding.

    `hashes` are those of the moves' next states. States far less visited than the best wait for a
    later round, by when those behind the best can compete with them.
    """
    leaving = np.flatnonzero(found.dest == OUTSIDE)
    flow = _flow(found)[leaving]
    if not flow.sum() > 1e-9:
        return leaving[:0]
    likely = flow > flow.max() / 256
    leaving = leaving[likely]
    _, first, state = np.unique(hashes[leaving], return_index=True, return_inverse=True)
    inflow = np.bincount(state, flow[likely])
    count = min(room, 256 + 2 * len(found.states))
    best = np.argsort(-inflow, kind="stable")[:count]
    best = best[inflow[best] > inflow.max() / 32]
    return leaving[first[best]]


def frequent_states(stepper: JumpStepper, most: int) -> FrequentStates:
    """Return up to `most` of the states that the stepper's cycles visit most, with their moves."""
    sampled = _SampledRegion(stepper)
    region = sampled.region
    for _ in range(ROUNDS - 1):
        room = most - len(region.states)
        if not room:
            break
        moves = _best_exits(sampled.so_far(), region.exits.hash, room)
        if not len(moves):
            break
        sampled.add_ends_of(moves)
    region.unlink_collisions()
    found = sampled.so_far()
    return found.with_moves(found.rate > 0)
