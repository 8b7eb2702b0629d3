"""Fitting a guess v by its Bellman residual, log(sum of P(x, y) v(y)) - log v(x).

Here v(x) is a guess of the chance of a hit from state x before regeneration, and P(x, y) is the
chance of a move to y. The true chance has no residual. The residual needs no finished cycle, so it
gives a signal at every step, on the states that the sampler itself visits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from regenjax.distributions.draws import choice, open_uniform
from regenjax.kernels.lanewise.program import map_lanes
from regenjax.models.jump import JumpModel, as_state, moves_from, next_states
from regenjax.samplers.guided import Guided

CHAINS = 128
"""The chains on whose states each step of the optimiser takes the residual. A round number."""
FEWER_CHAINS = 32
"""The same, for a model that is `VAST`. A round number."""
WIDE = 2000
"""A model with more numbers than this in a state's successors runs in lanes. It is a judgement."""
VAST = 20_000
"""A model with more numbers than this in a state's successors gets `FEWER_CHAINS`. A judgement."""
EXPLORATION = 0.3
"""The highest chance that a chain takes a move at random, to see states off the likeliest paths.

The chains' own chances are spread evenly from 0 up to this. It is a judgement.
"""
PATIENCE = 2000
"""A chain that has not hit after this many steps starts again. It is a round number."""
SHORT_LIFE = 100
"""With seed states, a chain starts again from one of them after this many steps. A round number."""
DAMPING = 0.02
"""With seed states, the chance that a step counts as a miss where v is near its value at regeneration.

It is a judgement.
"""
LEAK = 0.03
"""With seed states, the share of the gradient that is value iteration's, which cannot rest on a constant.

It is a judgement.
"""


class Chains(NamedTuple):
    """The chains on whose states the residual is taken."""

    state: Array
    age: Array
    """The steps since each chain last started."""


def start_chains(model: JumpModel) -> Chains:
    """Return chains that are all at the start, but differ in age, so that they soon fall out of step."""
    start = as_state(model.initial_state())
    count = FEWER_CHAINS if next_states(model).size > VAST else CHAINS
    states = jnp.broadcast_to(start, (count, *start.shape))
    ages = jnp.arange(count) * -3 + PATIENCE
    return Chains(states, ages)


def residual_loss(
    sampler: Guided,
    model: JumpModel,
    chains: Chains,
    key: Array,
    rarity: Array | float,
    seeds: Array | None,
) -> tuple[Array, Chains]:
    """Return the mean squared residual, and the chains one step on.

    Rates are raised to the power `rarity`. At 0 all moves are equally likely and the target is
    not rare, so raising it slowly to 1 leads a sampler that has no guess to the right one. Started
    at 1, it would settle on a constant, which has no residual away from the boundaries. Until then
    only v(x) is moved, as in value iteration, which cannot rest on that constant either.

    `seeds` are states all along the routes, from which chains start again after a short life.
    """
    start = as_state(model.initial_state())
    regeneration = as_state(model.regeneration_state())
    # The log of v at regeneration, which only a run with seeds needs.
    lowest = None if seeds is None else lax.stop_gradient(sampler.log_value(model, regeneration))

    def one(key: Array, state: Array, age: Array, exploration: Array) -> tuple[Array, Chains]:
        moves, _ = moves_from(model, state)
        possible = moves.rates > 0
        rates = jnp.where(possible, jnp.exp(jnp.log(jnp.abs(moves.rates)) * rarity), 0.0)
        moves = moves._replace(rates=rates)
        log_odds = jnp.where(possible, sampler.log_odds(model, state, moves), -jnp.inf)
        onward = log_odds > -jnp.inf
        counts = jnp.any(onward) & ~jnp.array_equal(state, regeneration)
        ahead = jax.nn.logsumexp(jnp.where(counts, log_odds, 0.0)) - jnp.log(jnp.sum(rates))
        ahead = jnp.where(rarity < 1, lax.stop_gradient(jnp.minimum(ahead, 0.0)), ahead)
        own = jnp.asarray(sampler.log_value(model, state))
        if lowest is not None:
            ahead -= DAMPING * (own < lowest + 1)
            ahead = (1 - LEAK) * ahead + LEAK * lax.stop_gradient(ahead)
        residual = jnp.where(counts, ahead - jnp.where(counts, own, 0.0), 0.0)

        by_sampler = (1 - exploration) * jax.nn.softmax(lax.stop_gradient(log_odds))
        at_random = exploration * onward / jnp.sum(onward)
        chances = jnp.where(onward, by_sampler + at_random, 0.0)
        move = choice(chances, open_uniform(key, ()))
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
