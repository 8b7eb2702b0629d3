"""The samplers that come from solving a region of a model's states."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics.types import Numbers
from regenjax.models.jump import JumpModel, Moves
from regenjax.models.search.hashes import U32, factors_for, halves_of, hashes_of, seats_for
from regenjax.samplers.base import Sampler, log_rates

SLACK = np.log(2.0)
"""A move that lengthens a miss by less than this, in logarithms, is left alone. Two is a judgement."""


class _Found(NamedTuple):
    """The result of looking up some states."""

    known: Array
    """Whether each is in the table, with a value above 0."""
    log_value: Array
    """It means nothing for a state that is not known."""


class Explored(Sampler):
    """A hash table of values for some states. A move to any other keeps its true probability.

    For hits a value is v, the chance of a hit, and the other moves are drawn in proportion to their
    rate times v. For misses it is the mean time still to come, plus a cycle's: a move that raises
    that is made likelier in proportion, and none is held back, so no long stay is made longer.
    """

    factors: Numbers
    """The multipliers of the hash function."""
    checks: Numbers
    """For each slot of the table, 32 bits of the hash of the state that is there."""
    log_values: Numbers
    """For each slot, the log of that state's value."""
    for_hits: Array | np.bool_
    """Whether it draws hits, and not misses. It is traced, so that both share one compiled kernel."""

    def _find(self, states: Array) -> _Found:
        """Look up states. Each half of a state's hash names one slot where it may be."""
        if states[0].size != self.factors.shape[1]:
            raise ValueError("This sampler was made for a model with other states.")
        high, low = halves_of(states, jnp.asarray(self.factors))
        shift = U32(33 - len(self.checks).bit_length())
        first_slot = high >> shift
        second_slot = low >> shift
        in_first = jnp.asarray(self.checks)[first_slot] == high ^ low
        in_second = jnp.asarray(self.checks)[second_slot] == high ^ low
        value = jnp.asarray(self.log_values)[jnp.where(in_first, first_slot, second_slot)]
        return _Found((in_first | in_second) & (value > -jnp.inf), value.astype(float))

    def log_odds(self, model: JumpModel, state: Array, moves: Moves) -> Array:
        known, values = self._find(moves.states)
        current = self._find(state[None])
        inside = current.known[0]
        here = current.log_value[0]
        known &= (moves.rates > 0) & ~moves.hits & ~moves.returns
        for_misses = jnp.where(known & inside, jnp.maximum(values - here - SLACK, 0.0), 0.0)

        hits = moves.hits & (moves.rates > 0)
        values = jnp.where(hits, 0.0, jnp.where(known, values, -jnp.inf))
        valued = known | hits | moves.returns
        best = jnp.max(values)
        useful = best > -jnp.inf
        values -= jnp.where(useful, best, 0.0)
        # A move with no value gets the mean of the others, and so keeps its true probability.
        total = jnp.sum(moves.rates * jnp.exp(values))
        mean = total / jnp.where(useful, jnp.sum(moves.rates * valued), 1)
        for_hits = jnp.where(valued & useful, values, jnp.log(jnp.where(useful, mean, 1.0)))
        return log_rates(moves.rates) + jnp.where(self.for_hits, for_hits, for_misses)

    def neutral(self) -> "Explored":
        """Return a sampler of the same shapes that changes no probability."""
        zeros = np.zeros_like(self.log_values)
        return Explored(self.factors, self.checks, zeros, np.bool_(False))

    def as_large_as(self, other: "Explored") -> "Explored":
        """Return the same sampler in a table at least as large as the other's, to share its kernel."""
        copies = max(len(other.checks) // len(self.checks), 1)
        checks = np.repeat(self.checks, copies)
        values = np.repeat(self.log_values, copies)
        return Explored(self.factors, checks, values, self.for_hits)

    def __repr__(self) -> str:
        return f"Explored({len(np.unique(self.checks)):,} states)"


def explored(states: np.ndarray, values: np.ndarray, for_hits: bool = True) -> Explored:
    """Return the sampler that has a value for each of these states. A value of 0 counts as none."""
    hashes = hashes_of(states)
    seats = seats_for(hashes, least_bits=16)
    checks = ((hashes >> np.uint64(32)) ^ hashes).astype(U32)
    with np.errstate(divide="ignore"):
        log_values = np.log(values).astype(np.float32)
    factors = factors_for(states[0].size)
    return Explored(factors, checks[seats], log_values[seats], np.bool_(for_hits))
