"""The protocol for changes of measure on jump models."""

import abc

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

    Subclass it, and write `log_odds`. Fields are declared as in a model. They are the parameters of
    importance sampling, and gradients reach them.
    """

    @abc.abstractmethod
    def log_odds(self, model: JumpModel, state: Array, moves: Moves) -> ArrayLike:
        """Return the log probability of drawing each of the `moves` from `state`, up to a constant.

        Entries for moves of rate 0 are ignored. `-inf` rules a move out, which biases the
        estimate if the target can be reached through it.
        """

    def _on_listing(self, model: JumpModel, listing: Listing) -> np.ndarray:
        """Return `log_proposal` for every move of a listed model."""
        by_state = in_batches(_log_proposals, listing.states, model, self)
        return by_state[listing.source, listing.slot]


def log_rates(rates: Array) -> Array:
    """Return `log(rates)`, with a gradient of 0 and not NaN where a rate is 0."""
    return jnp.where(rates > 0, jnp.log(jnp.where(rates > 0, rates, 1.0)), -jnp.inf)


def log_odds_of(model: JumpModel, sampler: Sampler, state: Array, moves: Moves) -> Array:
    """Return the sampler's log odds for the possible moves; or the model's, if it rules out all."""
    odds = jnp.asarray(sampler.log_odds(model, state, moves))
    if odds.shape != moves.rates.shape:
        raise ValueError(
            f"{type(sampler).__name__}.log_odds must give one number for each of the "
            f"{len(moves.rates)} moves, not shape {odds.shape}."
        )
    odds = jnp.where(moves.rates > 0, odds, -jnp.inf)
    return jnp.where(jnp.all(odds == -jnp.inf), log_rates(moves.rates), odds)


def log_proposal(model: JumpModel, sampler: Sampler, state: Array, moves: Moves) -> Array:
    """Return the log probability with which the sampler draws each move."""
    return jax.nn.log_softmax(log_odds_of(model, sampler, state, moves))


@jit()
def _log_proposals(model: JumpModel, sampler: Sampler, states: Array) -> Array:
    def in_state(state: Array) -> Array:
        moves, _ = moves_from(model, state)
        return log_proposal(model, sampler, state, moves)

    return jax.vmap(in_state)(states)


def listed_log_proposal(model: JumpModel, sampler: Sampler, listing: Listing) -> np.ndarray:
    """Return `log_proposal` for every move of a listed model, or raise if any is NaN."""
    values = sampler._on_listing(model, listing)
    if np.isnan(values).any():
        state = listing.states[listing.source[np.isnan(values).argmax()]]
        raise ValueError(
            f"{type(sampler).__name__} gives NaN or infinite odds in state "
            f"{state_name(model, state)}. Check its parameters, or the guess that it uses."
        )
    return values


def checked_sampler(survey: Survey, sampler: object) -> Sampler:
    """Check a user's sampler, and return it with a hash of what its code does now."""

    def at_the_start(sampler: Sampler, model: JumpModel) -> Array:
        state = start_of(model)
        moves, _ = moves_from(model, state)
        return log_proposal(model, sampler, state, moves)

    return fingerprinted(check_sampler(sampler), [at_the_start], survey.model)


def check_sampler(sampler: object) -> Sampler:
    """Return the argument if it is a sampler, and otherwise raise a `ValueError`."""
    if isinstance(sampler, Sampler):
        return sampler
    if isinstance(getattr(sampler, "sampler", None), Sampler):
        raise ValueError(f"Expected a sampler, not a {type(sampler).__name__}. Pass its .sampler.")
    raise ValueError(
        "Expected a sampler, such as rj.samplers.ZeroVarianceApprox() or, for a general model, "
        f"rj.samplers.Twist(parameters); not {sampler!r}."
    )
