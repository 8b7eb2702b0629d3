"""The protocol for changes of measure on jump models."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from regenjax.analysis.listing import Listing
from regenjax.analysis.survey import Survey
from regenjax.basics.fingerprint import fingerprinted
from regenjax.basics.programs import jit
from regenjax.basics.pytree import Node
from regenjax.models.jump import JumpModel, Moves, moves_from, start_of
from regenjax.models.rates import state_name
from regenjax.models.search.breadth_first import in_batches


class Sampler(Node, abc.ABC):
    """A change of measure: other probabilities for the moves, with holding times left alone.

    Fields are declared as in a model. They are the IS parameters, and gradients reach them.
    """

    @abc.abstractmethod
    def log_odds(self, model: JumpModel, state: Array, moves: Moves) -> ArrayLike:
        """The log probability of drawing each move, up to a constant.

        Entries for moves of rate 0 are ignored. `-inf` rules a move out, which biases the
        estimate if the target can be reached through it.
        """

    def _on_listing(self, model: JumpModel, listing: Listing) -> np.ndarray:
        return in_batches(_log_proposals, listing.states, model, self)[listing.source, listing.slot]


def log_rates(rates: Array) -> Array:
    """`log(rates)`, with a gradient of 0 and not NaN where a rate is 0."""
    return jnp.where(rates > 0, jnp.log(jnp.where(rates > 0, rates, 1.0)), -jnp.inf)


def log_odds_of(model: JumpModel, sampler: Sampler, state: Array, moves: Moves) -> Array:
    """The sampler's log odds for the possible moves. Where it rules out all, the model's."""
    odds = jnp.asarray(sampler.log_odds(model, state, moves))
    if odds.shape != moves.rates.shape:
        raise ValueError(
            f"{type(sampler).__name__}.log_odds must give one number for each of the "
            f"{len(moves.rates)} moves, not shape {odds.shape}."
        )
    odds = jnp.where(moves.rates > 0, odds, -jnp.inf)
    return jnp.where(jnp.all(odds == -jnp.inf), log_rates(moves.rates), odds)


def log_proposal(model: JumpModel, sampler: Sampler, state: Array, moves: Moves) -> Array:
    """The log probability of drawing each move."""
    return jax.nn.log_softmax(log_odds_of(model, sampler, state, moves))


@jit()
def _log_proposals(model: JumpModel, sampler: Sampler, states: Array) -> Array:
    return jax.vmap(lambda x: log_proposal(model, sampler, x, moves_from(model, x)[0]))(states)


def listed_log_proposal(model: JumpModel, sampler: Sampler, listing: Listing) -> np.ndarray:
    """`log_proposal` for every move of a listed model."""
    values = sampler._on_listing(model, listing)
    if np.isnan(values).any():
        state = listing.states[listing.source[np.isnan(values).argmax()]]
        raise ValueError(
            f"{type(sampler).__name__} gives NaN or infinite odds in state "
            f"{state_name(model, state)}. Check its parameters, or the guess that it uses."
        )
    return values


def checked_sampler(survey: Survey, sampler: Any) -> Sampler:
    """A user's sampler, marked with what its code does now."""

    def at_the_start(sampler: Sampler, model: JumpModel) -> Array:
        return log_proposal(model, sampler, start_of(model), moves_from(model, start_of(model))[0])

    check_sampler(sampler)
    return fingerprinted(sampler, [at_the_start], survey.model)


def check_sampler(sampler: object) -> None:
    """Refuse anything that is not a sampler."""
    if isinstance(sampler, Sampler):
        return
    if isinstance(getattr(sampler, "sampler", None), Sampler):
        raise ValueError(f"Expected a sampler, not a {type(sampler).__name__}. Pass its .sampler.")
    raise ValueError(
        "Expected a sampler, such as rj.samplers.ZeroVarianceApprox() or, for a general model, "
        f"rj.samplers.Twist(parameters); not {sampler!r}."
    )
