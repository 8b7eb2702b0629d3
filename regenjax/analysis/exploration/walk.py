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
MOST_STEPS = 2_000_000
MOST_NUMBERS = 1_000_000_000
ENOUGH_VISITS = 30
BUSIER = 4


class BusyState(NamedTuple):
    """A state at which cycles should end."""

    state: np.ndarray
    steps: float
    """The mean of such a cycle."""


@jit("length")
def _walk(model: JumpModel, start: Array, length: int) -> Array:
    """A lane that hits, or has no move, begins again."""

    def step(state: Array, uniform: Array) -> Array:
        following, rates = model.transitions(state)
        rates = jnp.asarray(rates, float)
        state = as_state(following)[choice(rates, uniform)]
        return jnp.where(jnp.logical_or(model.is_target(state), ~(rates.sum() > 0)), start, state)

    uniforms = jax.random.uniform(jax.random.key(0), (length, LANES))
    first = jnp.broadcast_to(start, (LANES, *start.shape))
    return jax.lax.scan(lambda states, u: (jax.vmap(step)(states, u),) * 2, first, uniforms)[1]


def busy_state_from(model: JumpModel, state: np.ndarray) -> BusyState | None:
    """This state, or a much busier one. None if the walks seldom come back to any."""
    length = min(MOST_STEPS, MOST_NUMBERS // next_states(model).size) // LANES + 2
    states = np.asarray(_walk(model, state, length))[length // 4 :].reshape(-1, *state.shape)
    names, first, visits = np.unique(hashes_of(states), return_index=True, return_counts=True)
    if visits.max() < ENOUGH_VISITS:
        return None
    if visits.max() < BUSIER * (own := visits[names == hashes_of(state[None])].sum()):
        return BusyState(state, len(states) / own)
    return BusyState(states[first[visits.argmax()]], len(states) / visits.max())
