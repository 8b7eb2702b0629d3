"""One step of a jump model, straight from its `transitions`."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.engine.step_kernel import Stepper, Stride
from regenjax.engine.stream import uniform
from regenjax.models.chain import ROW_SUM_TOLERANCE
from regenjax.models.jump import JumpModel, as_state, moves_from
from regenjax.samplers.base import Sampler, log_proposal
from regenjax.samplers.classic import Crude


def draw_move(log_probability: Array, bits: Array) -> Array:
    """The index of a move, by inversion with 52 random bits."""
    probability = jnp.exp(log_probability)
    size = len(probability)
    # A small matrix product is several times quicker than XLA's running sum.
    below = probability @ np.triu(np.ones((size, size))) if size <= 64 else jnp.cumsum(probability)
    below = jnp.where(probability > 0, below, 0.0)
    return jnp.argmax(below > uniform(bits) * jnp.max(below))


class JumpStepper(Stepper):
    """A jump model under a sampler."""

    model: JumpModel
    sampler: Sampler
    exponential_holds: ClassVar[bool] = True

    def start(self) -> Array:
        return as_state(self.model.initial_state())

    def lead(self) -> Array | None:
        if self.model.time == "discrete":
            return None
        return 1 / jnp.sum(moves_from(self.model, self.start())[0].rates)

    def step(self, state: Array, first: Array, bits: tuple[Array, Array]) -> Stride:
        moves, staying = moves_from(self.model, state)
        proposal = log_proposal(self.model, self.sampler, state, moves)
        move = draw_move(proposal, bits[0])
        log_weight = log_proposal(self.model, Crude(), state, moves)[move] - proposal[move]
        total, wait = jnp.sum(moves.rates), -jnp.log(uniform(bits[1]))
        sound = jnp.all(moves.rates >= 0) & (total > 0) & jnp.isfinite(total + log_weight)
        if self.model.time == "discrete":
            sound &= jnp.abs(total + staying - 1) <= ROW_SUM_TOLERANCE
            waits = staying > 0
            odds = total / jnp.where(waits, staying, 1.0)
            expected = 1 + staying / total
            sampled = 1 + jnp.where(waits, jnp.floor(wait / jnp.log1p(odds)), 0.0)
        else:
            expected = jnp.where(first, 0.0, 1 / total)
            sampled = expected * wait
        hit, regenerated = moves.hits[move], moves.returns[move]
        return Stride(moves.states[move], sampled, expected, log_weight, hit, regenerated, sound)

    def log_weight_under(
        self, other: "JumpStepper", state: Array, first: Array, bits: tuple[Array, Array]
    ) -> Array:
        """If `other` has other rates, the holding time's ratio counts too. Its sampler sees ours."""
        moves = moves_from(self.model, state)[0]
        move = draw_move(log_proposal(self.model, self.sampler, state, moves), bits[0])
        held = self.step(state, first, bits).sampled
        drawn = log_proposal(self.model, other.sampler, state, moves)[move]
        holding = other._log_holding(state, first, held) - self._log_holding(state, first, held)
        own = log_proposal(other.model, Crude(), state, moves_from(other.model, state)[0])[move]
        return own - drawn + holding

    def _log_holding(self, state: Array, first: Array, held: Array) -> Array:
        """The log density of a holding time, or 0 for the lead."""
        moves, staying = moves_from(self.model, state)
        total = jnp.sum(moves.rates)
        if self.model.time == "discrete":
            waiting = jnp.where(
                held > 1, (held - 1) * jnp.log(jnp.where(held > 1, staying, 1.0)), 0.0
            )
            return waiting + jnp.log(total) - held * jnp.log(total + staying)
        return jnp.where(first, 0.0, jnp.log(total) - total * held)
