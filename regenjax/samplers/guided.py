"""Changes of measure built from v(y), a guess of the chance of a hit before regeneration.

Each draws the move from x to y in proportion to rate(x, y) v(y), with v = 1 on the target and 0
at the regeneration state. If v is exact, every cycle hits with the same weight.
"""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from regenjax.analysis.listing import Listing, state_numbers
from regenjax.analysis.solver.solution import Solution
from regenjax.analysis.solver.variance import guided_log_proposal
from regenjax.analysis.survey import Survey
from regenjax.basics.programs import jit
from regenjax.basics.pytree import settle, static
from regenjax.basics.types import Numbers, PyTree
from regenjax.models.jump import JumpModel, Moves, defines
from regenjax.models.search.breadth_first import in_batches
from regenjax.samplers.base import Sampler, log_rates


class Guided(Sampler):
    """A sampler that draws each move in proportion to its rate times a guess of v where it leads."""

    @abc.abstractmethod
    def log_value(self, model: JumpModel, state: Array) -> ArrayLike:
        """Return the guess of log v, the log of the chance of a hit before regeneration, from a state.

        It is asked only of states that are neither the regeneration state nor in the target.
        """

    def log_odds(self, model: JumpModel, state: Array, moves: Moves) -> Array:
        # The guess sees only states that can occur, so that a NaN elsewhere spoils no gradient.
        inside = (moves.rates > 0) & ~moves.hits & ~moves.returns
        stand_in = jnp.where(jnp.any(inside), moves.states[jnp.argmax(inside)], state)
        asked = jax.vmap(jnp.where, (0, 0, None))(inside, moves.states, stand_in)
        values = self._log_values(model, state, moves, asked)
        return log_rates(moves.rates) + jnp.where(
            moves.hits, 0.0, jnp.where(moves.returns, -jnp.inf, values)
        )

    def _log_values(self, model: JumpModel, state: Array, moves: Moves, asked: Array) -> Array:
        """Return `log_value` of each next state. `asked` has a stand-in for each that needs no guess."""
        return jax.vmap(lambda y: jnp.asarray(self.log_value(model, y), float))(asked)


class ZeroVarianceApprox(Guided):
    """The zero-variance approximation, with the model's own `log_guess`.

    Each move is drawn in proportion to its probability times the guessed chance of a hit from where it
    leads. If the guess were exact, every cycle would hit with the same weight.

    It follows L'Ecuyer and Tuffin (2012) as the 2018 to 2020 papers use it.
    """

    def log_value(self, model: JumpModel, state: Array) -> ArrayLike:
        return model.log_guess(state)


class FromGuess(Guided):
    """The zero-variance approximation, as in `rj.samplers.ZeroVarianceApprox`, with your own guess.

    Args:
        log_guess: the log of the guessed chance of a hit, as `log_guess(state)`; or as
            `log_guess(state, parameters)`, if there are parameters.
        parameters: any pytree of floats. They can be differentiated and tuned.
    """

    log_guess: Callable[..., ArrayLike] = static()
    parameters: PyTree = None

    def __post_init__(self) -> None:
        if not callable(self.log_guess):
            raise ValueError(f"log_guess must be a function of the state, not {self.log_guess!r}.")

    def log_value(self, model: JumpModel, state: Array) -> ArrayLike:
        if self.parameters is None:
            return self.log_guess(state)
        return self.log_guess(state, self.parameters)


@jit()
def _guesses(model: JumpModel, states: Array) -> ArrayLike:
    return jax.vmap(model.log_guess)(states)


class Tabular(Guided):
    """The zero-variance approximation, with a table of the guessed chance of a hit from each state.

    A state that is not in the table gets the smallest guess.

    Args:
        states: the states, stacked along a first axis.
        log_values: the log of the guessed probability for each.
    """

    states: Numbers
    log_values: Numbers

    def __post_init__(self) -> None:
        states = np.asarray(self.states, np.int32)
        if states.ndim == 0 or np.shape(self.log_values) != states.shape[:1] or not len(states):
            raise ValueError("Tabular needs one entry of log_values for each of its states.")
        order = np.lexsort(states.reshape(len(states), -1).T[::-1])
        values = self.log_values
        if not isinstance(values, jax.Array):
            values = np.asarray(values, float)
        settle(self, states=states[order], log_values=values[order])

    @classmethod
    def over(cls, model: JumpModel) -> "Tabular":
        """Return a table of all the model's states, for `rj.tune` to start from.

        It holds the model's `log_guess`, or a guess of 1 everywhere if the model has none.
        """
        with jax.enable_x64(True):
            survey = Survey.of(model)
            listing = survey.listing_within()
            if listing is None:
                raise ValueError(
                    "The model has too many states for a table. Use Learned.over(model)."
                )
            if not defines(model, "log_guess"):
                return cls(listing.states, np.zeros(listing.size))
            return cls(listing.states, in_batches(_guesses, listing.states, survey.model))

    def log_value(self, model: JumpModel, state: Array) -> Array:
        table = jnp.asarray(self.states)
        values = jnp.asarray(self.log_values)
        rows = table.reshape(len(table), -1)
        wanted = state.ravel()
        levels = len(rows).bit_length()

        def halve(level: Array, at: Array) -> Array:
            """Take one step of a binary search for the last row that does not sort after `wanted`."""
            probe = jnp.minimum(at + (1 << (levels - 1 - level)), len(rows) - 1)
            gap = rows[probe] - wanted
            return jnp.where(gap[jnp.argmax(gap != 0)] <= 0, probe, at)

        at = jax.lax.fori_loop(0, levels, halve, jnp.zeros((), int))
        smallest = jax.lax.stop_gradient(jnp.min(values, where=values > -jnp.inf, initial=0.0))
        return jnp.where(jnp.array_equal(rows[at], wanted), values[at], smallest)

    def _on_listing(self, model: JumpModel, listing: Listing) -> np.ndarray:
        """Look the states up in NumPy, which spares the default sampler a compilation."""
        table = np.asarray(self.states)
        values = np.asarray(self.log_values)
        if table.shape[1:] != listing.states.shape[1:]:
            raise ValueError("This Tabular sampler was made for a model with other states.")
        at = state_numbers(table)(listing.states)
        smallest = np.min(values, where=values > -np.inf, initial=0.0)
        values = np.where(at >= 0, values[at], smallest)
        values[listing.regeneration] = -np.inf
        return guided_log_proposal(listing, np.append(values, 0.0))

    def __repr__(self) -> str:
        return f"Tabular({np.size(self.log_values):,} states)"


def zero_variance_sampler(exact: Solution) -> Tabular:
    """Return the sampler under which every cycle hits, with the chance of a hit as its weight."""
    with np.errstate(divide="ignore"):
        return Tabular(exact.listing.states, np.log(np.maximum(exact.hitting, 0)))
