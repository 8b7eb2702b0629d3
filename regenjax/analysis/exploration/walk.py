"""Where a chain spends its steps, by running it as it is.

A region grows from the start. If the chain drifts far from there for good, the region's cycles end
at its boundary, and its solution cannot show how seldom the start is revisited.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics.programs import jit
from regenjax.distributions.draws import choice
from regenjax.models.jump import JumpModel, as_state, next_states
from regenjax.models.search.hashes import hashes_of

LANES = 32
"""How many walks run side by side. A round number."""
MOST_STEPS = 2_000_000
"""The most steps that the walks take between them. A round number."""
MOST_NUMBERS = 1_000_000_000
"""The most coordinates of next states that they work out, which bounds a wide model's time. A round
number."""
ENOUGH_VISITS = 30
"""The fewest visits to a state from which the length of its cycles is judged. A judgement."""
BUSIER = 4
"""Another state replaces the given one only if it has this many times the visits. A judgement."""


class BusyState(NamedTuple):
    """A state at which cycles should end."""

    state: np.ndarray
    steps: float
    """The mean number of steps of such a cycle."""


@jit("length")
def _walk(model: JumpModel, start: Array, length: int) -> Array:
    """Return the states visited, by step and lane. A lane that hits, or has no move, begins again."""

    def step(state: Array, uniform: Array) -> Array:
        following, rates = model.transitions(state)
        rates = jnp.asarray(rates, float)
        state = as_state(following)[choice(rates, uniform)]
        over = jnp.logical_or(model.is_target(state), ~(rates.sum() > 0))
        return jnp.where(over, start, state)

    def step_all(states: Array, uniforms: Array) -> tuple[Array, Array]:
        states = jax.vmap(step)(states, uniforms)
        return states, states

    uniforms = jax.random.uniform(jax.random.key(0), (length, LANES))
    first = jnp.broadcast_to(start, (LANES, *start.shape))
    _, visited = jax.lax.scan(step_all, first, uniforms)
    return visited


def busy_state_from(model: JumpModel, state: np.ndarray) -> BusyState | None:
    """Return this state, or a much busier one; or None if the walks seldom come back to any."""
    length = min(MOST_STEPS, MOST_NUMBERS // next_states(model).size) // LANES + 2
    burn_in = length // 4
    visited = np.asarray(_walk(model, state, length))[burn_in:].reshape(-1, *state.shape)
    hashes, first, visits = np.unique(hashes_of(visited), return_index=True, return_counts=True)
    if visits.max() < ENOUGH_VISITS:
        return None
    own_visits = visits[hashes == hashes_of(state[None])].sum()
    if visits.max() < BUSIER * own_visits:
        return BusyState(state, len(visited) / own_visits)
    return BusyState(visited[first[visits.argmax()]], len(visited) / visits.max())
