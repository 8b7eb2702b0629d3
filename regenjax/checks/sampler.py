"""Checks of a sampler, before any cycle is run under it."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.analysis.solver.solution import Solution
from regenjax.basics.programs import jit
from regenjax.distributions.draws import choice, open_uniform
from regenjax.kernels.lanewise.program import map_lanes
from regenjax.kernels.stream import PROBE, key_for
from regenjax.models.base import Model
from regenjax.models.jump import JumpModel, moves_from, start_of
from regenjax.models.rates import state_name
from regenjax.samplers import Crude, Sampler, Splitting
from regenjax.samplers.base import listed_log_proposal, log_proposal

CHAINS = 64
"""How many walks look for a move that a sampler rules out. It is a round number."""
STEPS = 200
"""How many steps each of those walks takes. It is a round number, to keep the search brief."""
NEVER = -700.0
"""A log probability below this is as good as none: exp(-700) is near the least float64."""


class Setup(NamedTuple):
    """A model and the sampler that is about to be used on it."""

    model: Model
    sampler: Sampler
    exact: Solution | None
    """The exact solution, if the model has one."""


class Tuned(NamedTuple):
    """How the tuning of a sampler went."""

    unguided: bool
    """Whether it began with no guess, where one would have served."""
    improved: bool
    """Whether it found a better sampler than the one that it began with."""
    fell_back: bool
    """Whether it gave up, and returned the exact zero-variance sampler."""
    lost_share: float
    """The chance of the routes that it all but misses, over that of those that it takes."""


class Unsettled(NamedTuple):
    """A sampler that came from an explored region, which lacks many of the hits."""

    states: int
    """How many states the region has."""


class Hurried(NamedTuple):
    """A search for a sampler that ran out of time."""

    work: str
    """What the clock cut short, such as "tuning"."""


class _Visit(NamedTuple):
    """What a walk found in one state."""

    blind: Array
    """Whether the sampler rules out a move from there that does not regenerate."""
    source: Array
    """The state."""
    dest: Array
    """Where the first such move leads."""


@jit()
def _search(model: JumpModel, sampler: Sampler, key: Array) -> _Visit:
    """Walk partly by the sampler and partly at random, and return every visit of every walk."""
    start = start_of(model)

    def step(key: Array, state: Array) -> tuple[Array, _Visit]:
        moves, _ = moves_from(model, state)
        proposal = log_proposal(model, sampler, state, moves)
        onward = (moves.rates > 0) & ~moves.returns
        blind = onward & (proposal < NEVER)
        move = choice(jnp.exp(proposal) + onward / len(onward), open_uniform(key, ()))
        following = jnp.where(moves.hits[move] | ~onward[move], start, moves.states[move])
        return following, _Visit(jnp.any(blind), state, moves.states[jnp.argmax(blind)])

    states = jnp.broadcast_to(start, (CHAINS, *start.shape))
    keys = jax.random.split(key, STEPS)
    _, visits = lax.scan(lambda states, key: map_lanes(step, key, states), states, keys)
    return visits


def blind_spot(setup: Setup) -> Iterator[str]:
    """Warn of a move that the sampler never takes. With an exact solution, the search is complete."""
    model, sampler, exact = setup
    if type(sampler) is Crude or isinstance(sampler, Splitting) or not isinstance(model, JumpModel):
        return
    if exact is None:
        blind, sources, dests = _search.once(model, sampler, key_for(0, PROBE, 1))
        if not blind.any():
            return
        source = sources[blind][0]
        dest = f"state {state_name(model, dests[blind][0])}"
        verdict = "If the target can be reached that way, the estimates are biased"
    else:
        listing = exact.listing
        blind = (exact.ideal > -np.inf) & (listed_log_proposal(model, sampler, listing) == -np.inf)
        if not blind.any():
            return
        source = listing.states[listing.source[blind][0]]
        end = listing.dest[blind][0]
        dest = "the target"
        if end < listing.size:
            dest = f"state {state_name(model, listing.states[end])}"
        verdict = "The target can be reached that way, so the estimates are biased"
    yield (
        f"The sampler never moves from state {state_name(model, source)} to {dest}. {verdict}, "
        "with too long a mean. Give that move finite odds, or that state a guess above 0."
    )


def infinite_variance(setup: Setup) -> Iterator[str]:
    """Warn if the exact solution shows that an unbiased sampler has infinite variance."""
    model, sampler, exact = setup
    if exact is None or isinstance(sampler, Splitting) or not isinstance(model, JumpModel):
        return
    proposal = listed_log_proposal(model, sampler, exact.listing)
    biased = np.any(proposal[exact.ideal > -np.inf] == -np.inf)
    if not biased and exact.relative_variance(proposal) == np.inf:
        yield (
            f"On this model {sampler!r} has infinite variance, so the intervals cannot be trusted, "
            "however many cycles are run. Leave the choice to the library with sampler=None."
        )


def out_of_time(hurried: Hurried) -> Iterator[str]:
    """Warn that the search for a sampler was cut short."""
    yield (
        f"The time ran out while {hurried.work}, so the sampler may miss a route to the target, with "
        "no other sign. Allow more seconds."
    )


def partly_explored(region: Unsettled) -> Iterator[str]:
    """Warn that the sampler knows too few of the states."""
    yield (
        f"The sampler knows only {region.states:,} states, and many of the hits pass through others. "
        "The mean may be too long, by more than its interval. Give the model a log_guess, roughly the "
        "log of the chance of a hit from a state."
    )


def tuning_failed(tuned: Tuned) -> Iterator[str]:
    """Warn if tuning gave up, or found nothing better."""
    if tuned.fell_back:
        yield (
            "The network did not learn its way to the target. The states can be listed, so "
            "this is the exact zero-variance sampler instead, which rj.estimate uses by "
            "default. For a larger version of the model, write a rough log_guess."
        )
    elif not tuned.improved:
        remedy = (
            "a rough log_guess in the model" if tuned.unguided else "a sampler that hits more often"
        )
        yield (
            "Tuning found nothing better, so the sampler is unchanged. Unless it was good already, "
            f"try {remedy}, more steps or another objective."
        )


def lost_route(tuned: Tuned) -> Iterator[str]:
    """Warn if a tuned sampler hardly ever takes one of the routes to the target."""
    if tuned.lost_share and not tuned.fell_back:
        yield (
            f"The sampler all but misses a route to the target, which is at least {tuned.lost_share:.2g} "
            "times as likely as those that it takes. The mean will come out too long. Use a sampler "
            "that takes every route, such as rj.samplers.Splitting()."
        )
