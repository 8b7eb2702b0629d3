"""Finding the core of a model that cannot be listed: the states that its cycles visit most.

The core grows from the start, in rounds. Each round works out how often cycles visit the states so
far, and adds those just outside into which they pass most often. It takes no random numbers.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array, lax

from regenjax.basics.programs import jit
from regenjax.kernels.lanewise.program import Lanewise
from regenjax.kernels.steps.jump_stepper import JumpStepper
from regenjax.models.jump import moves_from

OUTSIDE = -1
RETURN = -2
TARGET = -3
"""Where a move leads, if not to a state of the core."""
ROUNDS = 48
STEPS = 200
LONGEST = 1e5
"""Visits are followed for so many steps, and from there carried on to at most so many."""
LANES = 64
BATCH = 1024
SPAN = 1e30
"""A state whose holding time is further than this factor from the start's does not fit a table."""


class Core(NamedTuple):
    """States numbered from the start, and their moves, sorted by `source`."""

    states: np.ndarray
    source: np.ndarray
    slot: np.ndarray
    """The move's place in the model's `transitions`."""
    dest: np.ndarray
    rate: np.ndarray
    chance: np.ndarray
    """Under the sampler."""


class _Row(NamedTuple):
    """One state's moves."""

    rate: Any
    chance: Any
    """All 0 if the state is unsound, so that the step kernel meets it, and says why."""
    end: Any
    name: Any
    """A hash of the next state."""


def _in_lanes(function: Any, count: Array, *arguments: Array) -> Any:
    """Map `function` over the first `count` rows, and a few more."""
    program = Lanewise(lambda _, *x: function(*x), *(x[0] for x in arguments))
    unused = jnp.zeros(LANES, np.uint64)

    def some(first: Array) -> Any:
        rows = (jnp.moveaxis(lax.dynamic_slice_in_dim(x, first, LANES), 0, -1) for x in arguments)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), program(unused, unused, *rows))

    def fill(number: Array, results: Any) -> Any:
        first = number * LANES
        return jax.tree.map(
            lambda x, part: lax.dynamic_update_slice_in_dim(x, part, first, 0), results, some(first)
        )

    shapes = jax.eval_shape(jax.vmap(function), *arguments)
    return lax.fori_loop(0, -(-count // LANES), fill, jax.tree.map(jnp.zeros_like, shapes))


def hashes_of(states: Any) -> Any:
    """Equal states have equal names. The converse is checked, for each move that relies on it."""
    flat = states.reshape(len(states), -1).astype(np.uint32).astype(np.uint64)
    factors = np.random.default_rng(0).integers(2**64, size=(1, flat.shape[1]), dtype=np.uint64)
    return (flat * (factors | np.uint64(1))).sum(axis=1)


@jit()
def _rows(stepper: JumpStepper, count: Array, states: Array) -> _Row:
    def row(state: Array) -> _Row:
        moves, staying = moves_from(stepper.model, state)
        odds = stepper.odds(state, moves)
        rate = moves.rates
        if stepper.model.time == "discrete":
            rate /= jnp.sum(rate) + staying
        sound = stepper.is_sound(moves, staying) & jnp.isfinite(jnp.sum(odds))
        end = jnp.where(moves.hits, TARGET, jnp.where(moves.returns, RETURN, OUTSIDE))
        chance = jnp.where(sound, odds / jnp.sum(odds), 0.0)
        return _Row(rate, chance, end.astype(np.int32), hashes_of(moves.states))

    return _in_lanes(row, count, states)


@jit()
def _following(model: Any, count: Array, states: Array, slots: Array) -> Array:
    return _in_lanes(lambda x, slot: moves_from(model, x)[0].states[slot], count, states, slots)


def _in_batches(function: Any, fixed: Any, *arguments: np.ndarray) -> Any:
    count = len(arguments[0])
    parts = []
    for first in range(0, count, BATCH):
        rows = np.minimum(np.arange(first, first + BATCH), count - 1)
        parts.append(function(fixed, min(count - first, BATCH), *(x[rows] for x in arguments)))
    return jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)


def _grown(core: Core, names: np.ndarray, stepper: JumpStepper, fresh: np.ndarray) -> Any:
    """The core with more states, and the names of the states that its moves lead to."""
    rows = _in_batches(_rows, stepper, fresh)
    size = len(core.states)
    total = rows.rate.sum(axis=1)
    with np.errstate(all="ignore"):
        against_start = total / (core.rate[core.source == 0].sum() if size else total[0])
    fits = rows.chance.any(axis=1) & (against_start < SPAN) & (against_start > 1 / SPAN)
    at = np.nonzero((rows.rate > 0) & fits[:, None])
    more = Core(fresh, at[0] + size, at[1], rows.end[at], rows.rate[at], rows.chance[at])
    core = Core(*map(np.concatenate, zip(core, more, strict=True)))
    names = np.concatenate([names, rows.name[at]])
    known = hashes_of(core.states)
    order = np.argsort(known)
    open_ = np.flatnonzero(core.dest == OUTSIDE)
    place = order[np.minimum(np.searchsorted(known[order], names[open_]), len(order) - 1)]
    core.dest[open_] = np.where(known[place] == names[open_], place, OUTSIDE)
    return core, names


def _flux(core: Core) -> np.ndarray:
    """How often a cycle takes each move, if one out of the core leaves it where it is."""
    size = len(core.states)
    onward = core.dest >= OUTSIDE
    dest = np.where(core.dest == OUTSIDE, core.source, core.dest)
    step = sp.csr_array((core.chance[onward], (dest[onward], core.source[onward])), (size, size))
    here = np.eye(1, size)[0]
    visits = np.zeros(size)
    for _ in range(STEPS // 2):
        pair = here + (following := step @ here)
        visits, here, before = visits + pair, step @ following, here.sum()
        if here.sum() < 1e-12:
            break
    # What is left by now is the slowest kind of cycle, which fades at a steady rate.
    visits += pair * here.sum() / max(before - here.sum(), before * 2 / LONGEST)
    return visits[core.source] * core.chance


def leaving_share(core: Core) -> float:
    """The share of the steps from the core that lead out of it."""
    flux = _flux(core)
    return flux[core.dest == OUTSIDE].sum() / flux.sum() if flux.any() else 1.0


def _entries(core: Core, names: np.ndarray, room: int) -> np.ndarray:
    """A move into each of the states that are most worth adding."""
    leaving = np.flatnonzero(core.dest == OUTSIDE)
    if not room or not (flux := _flux(core)[leaving]).sum() > 1e-9:
        return leaving[:0]
    leaving, flux = (x[flux > flux.max() / 256] for x in (leaving, flux))
    _, first, state = np.unique(names[leaving], return_index=True, return_inverse=True)
    flux = np.bincount(state, flux)
    best = np.argsort(-flux, kind="stable")[: min(room, 256 + 2 * len(core.states))]
    return leaving[first[best[flux[best] > flux.max() / 32]]]


def find_core(stepper: JumpStepper, most: int) -> Core:
    """A core of at most so many states. A state with no moves in it is left to the step kernel."""
    fresh = np.asarray(stepper.start())[None]
    none = np.zeros(0, int)
    core = Core(fresh[:0], none, none, none, none * 1.0, none * 1.0)
    names = none.astype(np.uint64)
    for _ in range(ROUNDS):
        core, names = _grown(core, names, stepper, fresh)
        if not len(moves := _entries(core, names, most - len(core.states))):
            break
        fresh = _ends(stepper, core, moves)
    if len(inside := np.flatnonzero(core.dest >= 0)):
        same = _ends(stepper, core, inside) == core.states[core.dest[inside]]
        core.dest[inside[~same.reshape(len(inside), -1).all(axis=1)]] = OUTSIDE
    return core


def _ends(stepper: JumpStepper, core: Core, moves: np.ndarray) -> np.ndarray:
    return _in_batches(_following, stepper.model, core.states[core.source[moves]], core.slot[moves])
