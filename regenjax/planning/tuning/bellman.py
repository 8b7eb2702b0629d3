"""Fitting a guess v by its Bellman residual, log(sum of P(x, y) v(y)) - log v(x).

The true hitting probability has no residual. It needs no finished cycle, so it gives a signal at
every step, on the states that the sampler itself visits.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from regenjax.distributions.draws import choice, open_uniform
from regenjax.kernels.lanewise.program import map_lanes
from regenjax.models.jump import JumpModel, as_state, moves_from, next_states
from regenjax.samplers.guided import Guided

CHAINS = 128
FEWER_CHAINS = 32
WIDE = 2000
VAST = 20_000
"""With more numbers than these in its next states, a model runs in lanes; and with the fewer chains."""
EXPLORATION = 0.3
"""The most often that a chain takes a move at random, to see states off the likeliest paths."""
PATIENCE = 2000
"""A chain that has not hit after this many steps starts again."""
SHORT_LIFE = 100
DAMPING = 0.02
"""With seeds, a step counts as a miss with this chance where v is near its value at regeneration."""
LEAK = 0.03
"""With seeds, this share of the gradient is that of value iteration, which cannot rest on a constant."""


class Chains(NamedTuple):
    """The chains whose states the residual is taken on."""

    state: Array
    age: Array


def start_chains(model: JumpModel) -> Chains:
    """All at the start, and of every age, so that they soon fall out of step."""
    start = as_state(model.initial_state())
    count = FEWER_CHAINS if next_states(model).size > VAST else CHAINS
    return Chains(jnp.broadcast_to(start, (count, *start.shape)), jnp.arange(count) * -3 + PATIENCE)


def residual_loss(
    sampler: Guided, model: JumpModel, chains: Chains, key: Array, rarity: Any, seeds: Array | None
) -> tuple[Array, Chains]:
    """The mean squared residual, and the chains one step on.

    Rates are raised to the power `rarity`. At 0 all moves are equally likely and the target is
    not rare, so raising it slowly to 1 leads a sampler that has no guess to the right one. Started
    at 1, it would settle on a constant, which has no residual away from the boundaries. Until then
    only v(x) is moved, as in value iteration, which cannot rest on that constant either.

    `seeds` are states all along the routes, from which chains start again after a short life.
    """
    start = as_state(model.initial_state())
    regeneration = as_state(model.regeneration_state())

    low: Any = None if seeds is None else lax.stop_gradient(sampler.log_value(model, regeneration))

    def one(key: Array, state: Array, age: Array, exploration: Array) -> tuple[Array, Any]:
        moves = moves_from(model, state)[0]
        possible = moves.rates > 0
        moves = moves._replace(
            rates=jnp.where(possible, jnp.exp(jnp.log(jnp.abs(moves.rates)) * rarity), 0.0)
        )
        odds = jnp.where(possible, sampler.log_odds(model, state, moves), -jnp.inf)
        onward = odds > -jnp.inf
        counts = jnp.any(onward) & ~jnp.array_equal(state, regeneration)
        ahead = jax.nn.logsumexp(jnp.where(counts, odds, 0.0)) - jnp.log(jnp.sum(moves.rates))
        ahead = jnp.where(rarity < 1, lax.stop_gradient(jnp.minimum(ahead, 0.0)), ahead)
        own = jnp.asarray(sampler.log_value(model, state))
        if seeds is not None:
            ahead -= DAMPING * (own < low + 1)
            ahead = (1 - LEAK) * ahead + LEAK * lax.stop_gradient(ahead)
        residual = jnp.where(counts, ahead - jnp.where(counts, own, 0.0), 0.0)

        chance = (1 - exploration) * jax.nn.softmax(
            lax.stop_gradient(odds)
        ) + exploration * onward / jnp.sum(onward)
        move = choice(jnp.where(onward, chance, 0.0), open_uniform(key, ()))
        over = moves.hits[move] | ~jnp.any(onward) | (age >= PATIENCE)
        following = jnp.where(over, start, moves.states[move])
        return residual, Chains(following, jnp.where(over, 0, age + 1))

    exploration = EXPLORATION * jnp.linspace(0, 1, len(chains.age))
    if next_states(model).size > WIDE:
        residuals, chains = map_lanes(one, key, *chains, exploration, smooth=True)
    else:  # it compiles sooner, and runs as fast
        residuals, chains = jax.vmap(one)(jax.random.split(key, CHAINS), *chains, exploration)
    if seeds is not None:
        fresh = jax.random.choice(jax.random.fold_in(key, 1), seeds, chains.age.shape)
        over = chains.age % SHORT_LIFE == 0
        chains = Chains(jax.vmap(jnp.where)(over, fresh, chains.state), chains.age * ~over)
    return jnp.mean(residuals**2), chains
