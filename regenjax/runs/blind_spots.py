"""Finding a move that a sampler never takes, though it can lead to the target."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.distributions.draws import choice, open_uniform
from regenjax.engine.lanewise.program import map_lanes
from regenjax.engine.stream import PROBE, key_for
from regenjax.exact.solution import Solution
from regenjax.models.jump import JumpModel, as_state, moves_from
from regenjax.models.listing import state_name
from regenjax.samplers import Crude, Sampler
from regenjax.samplers.base import log_proposal

CHAINS, STEPS = 64, 200
NEVER = -700.0
"""A log probability below this is as good as none."""


@jax.jit
def _search(model: JumpModel, sampler: Sampler, key: Array) -> tuple[Array, Array, Array]:
    """Walk, half by the sampler and half at random, noting moves ruled out that do not end a cycle."""
    start = as_state(model.initial_state())

    def step(key: Array, state: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        moves = moves_from(model, state)[0]
        proposal = log_proposal(model, sampler, state, moves)
        onward = (moves.rates > 0) & ~moves.returns
        blind = onward & (proposal < NEVER)
        move = choice(jnp.exp(proposal) + onward / len(onward), open_uniform(key, ()))
        following = jnp.where(moves.hits[move] | ~onward[move], start, moves.states[move])
        return following, (jnp.any(blind), state, moves.states[jnp.argmax(blind)])

    states, keys = jnp.broadcast_to(start, (CHAINS, *start.shape)), jax.random.split(key, STEPS)
    return lax.scan(lambda states, key: map_lanes(step, key, states), states, keys)[1]


def blind_spot(model: Any, sampler: Sampler, exact: Solution | None = None) -> tuple[str, ...]:
    """A warning, or none. With the exact solution the search is complete; otherwise it samples states."""
    if type(sampler) is Crude or not isinstance(model, JumpModel):
        return ()
    if exact is None:
        blind, sources, dests = jax.device_get(_search(model, sampler, key_for(0, PROBE, 1)))
        if not blind.any():
            return ()
        source, dest = sources[blind][0], f"state {state_name(model, dests[blind][0])}"
        verdict = "If the target can be reached that way, the estimates are biased"
    else:
        listing, (ideal, proposal) = exact.listing, exact.log_proposals(sampler)
        blind = (ideal > -np.inf) & (proposal == -np.inf)
        if not blind.any():
            return ()
        source, end = listing.states[listing.source[blind][0]], listing.dest[blind][0]
        dest = (
            "the target"
            if end == listing.size
            else f"state {state_name(model, listing.states[end])}"
        )
        verdict = "The target can be reached that way, so the estimates are biased"
    return (
        f"The sampler never moves from state {state_name(model, source)} to {dest}. {verdict}, "
        "with too long a mean. Give that move finite odds, or that state a guess above 0.",
    )
