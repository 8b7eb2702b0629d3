"""The samplers that come from solving a region of a model's states."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.models.jump import JumpModel, Moves
from regenjax.models.search.hashes import U32, factors_for, halves_of, hashes_of, seats_for
from regenjax.samplers.base import Sampler, log_rates

SLACK = np.log(2.0)
"""A move that lengthens a miss by less than this, in logarithms, is left alone."""


class Explored(Sampler):
    """A hash table of values for some states. A move to any other keeps its true probability.

    For hits a value is v, the chance of a hit, and the other moves are drawn in proportion to their
    rate times v. For misses it is the mean time still to come, plus a cycle's: a move that raises
    that is made likelier in proportion, and none is held back, so no long stay is made longer.
    """

    factors: Any
    checks: Any
    log_values: Any
    for_hits: Any
    """Traced, so that both kinds of cycle share one compiled kernel."""

    def _find(self, states: Array) -> tuple[Array, Array]:
        """Whether each state is in the table, and its value."""
        if states[0].size != self.factors.shape[1]:
            raise ValueError("This sampler was made for a model with other states.")
        high, low = halves_of(states, jnp.asarray(self.factors))
        seats = [x >> U32(33 - len(self.checks).bit_length()) for x in (high, low)]
        first, second = (jnp.asarray(self.checks)[seat] == high ^ low for seat in seats)
        value = jnp.asarray(self.log_values)[jnp.where(first, *seats)]
        return (first | second) & (value > -jnp.inf), value.astype(float)

    def log_odds(self, model: JumpModel, state: Array, moves: Moves) -> Array:
        known, values = self._find(moves.states)
        inside, here = (x[0] for x in self._find(state[None]))
        known &= (moves.rates > 0) & ~moves.hits & ~moves.returns
        longer = jnp.where(known & inside, jnp.maximum(values - here - SLACK, 0.0), 0.0)

        hits = moves.hits & (moves.rates > 0)
        values = jnp.where(hits, 0.0, jnp.where(known, values, -jnp.inf))
        valued = known | hits | moves.returns
        best = jnp.max(values)
        useful = best > -jnp.inf
        values -= jnp.where(useful, best, 0.0)
        mean = jnp.sum(moves.rates * jnp.exp(values)) / jnp.where(
            useful, jnp.sum(moves.rates * valued), 1
        )
        guided = jnp.where(valued & useful, values, jnp.log(jnp.where(useful, mean, 1.0)))
        return log_rates(moves.rates) + jnp.where(self.for_hits, guided, longer)

    def neutral(self) -> "Explored":
        """Of the same shapes, and with no effect."""
        zeros = np.zeros_like(self.log_values)
        return Explored(self.factors, self.checks, zeros, np.bool_(False))

    def as_large_as(self, other: "Explored") -> "Explored":
        """The same sampler in a table of that size or more, so that one kernel may serve both."""
        copies = max(len(other.checks) // len(self.checks), 1)
        checks, values = (np.repeat(x, copies) for x in (self.checks, self.log_values))
        return Explored(self.factors, checks, values, self.for_hits)

    def __repr__(self) -> str:
        return f"Explored({len(np.unique(self.checks)):,} states)"


def explored(states: np.ndarray, values: np.ndarray, for_hits: bool = True) -> Explored:
    """The sampler with a value for each of these states. A value of 0 counts as none."""
    hashes = hashes_of(states)
    seats = seats_for(hashes, least_bits=16)
    checks = (hashes >> np.uint64(32) ^ hashes).astype(U32)
    with np.errstate(divide="ignore"):
        log_values = np.log(values).astype(np.float32)
    factors = factors_for(states[0].size)
    return Explored(factors, checks[seats], log_values[seats], np.bool_(for_hits))
