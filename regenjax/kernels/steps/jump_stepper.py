"""One step of a jump model, straight from its `transitions`."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from regenjax.basics.programs import jit
from regenjax.basics.pytree import replaced
from regenjax.distributions.draws import choice
from regenjax.kernels.outcome import Sums
from regenjax.kernels.steps.stepper import Stepper, Stride
from regenjax.kernels.stream import U64, uniform
from regenjax.models.chain import ROW_SUM_TOLERANCE
from regenjax.models.jump import JumpModel, Moves, as_state, moves_from, next_states, start_of
from regenjax.samplers.base import Sampler, log_odds_of
from regenjax.samplers.classic import Crude


class Draw(NamedTuple):
    """A move, as a sampler drew it."""

    moves: Moves
    staying: Array
    move: Array
    wait: Array
    """Exponential, with mean 1."""


@jit()
def _lead(model: JumpModel) -> Array:
    return 1 / jnp.sum(moves_from(model, start_of(model))[0].rates)


class JumpStepper(Stepper):
    """A jump model under a sampler."""

    model: JumpModel
    sampler: Sampler
    known_lead: Array | None = None
    """The `lead`, if it has been worked out. A kernel then has one copy fewer of `transitions`."""

    def start(self) -> Array:
        return as_state(self.model.initial_state())

    def lead(self) -> Array | None:
        if self.model.time == "discrete":
            return None
        return _lead(self.model) if self.known_lead is None else self.known_lead

    def made_ready(self) -> Self:
        if self.model.time == "discrete":
            return self
        return replaced(self, known_lead=_lead.once(self.model))

    def move_count(self) -> int:
        return len(next_states(self.model))

    def is_weighted(self) -> bool:
        return type(self.sampler) is not Crude

    def no_sums(self) -> Sums:
        zero = jnp.zeros(())
        standard = None if self.model.time == "discrete" else zero
        return Sums(zero, zero, standard, zero if self.is_weighted() else None)

    def held_fixed(self) -> Self:
        """A move has no derivative, so the sampler stays as it is, and its odds are found once."""
        return replaced(self, model=lax.stop_gradient(self.model))

    def _log_odds(self, state: Array, moves: Moves, allowed: Array | bool) -> Array:
        """Return the log odds of each move, shifted so that the greatest is 0."""
        logs = jnp.where(allowed, log_odds_of(self.model, self.sampler, state, moves), -jnp.inf)
        return logs - lax.stop_gradient(jnp.max(logs))

    def odds(self, state: Array, moves: Moves, allowed: Array | bool = True) -> Array:
        """Return the chance of drawing each move, up to a factor."""
        if type(self.sampler) is Crude:
            return jnp.where(allowed, moves.rates, 0.0)
        return jnp.exp(self._log_odds(state, moves, allowed))

    def _log_chance(self, state: Array, draw: Draw, allowed: Array | bool = True) -> Array:
        """Return the log chance of drawing that move. It stays finite where the odds underflow."""
        odds = self.odds(state, draw.moves, allowed)
        if type(self.sampler) is Crude:
            return _log_share(odds, draw.move)
        return self._log_odds(state, draw.moves, allowed)[draw.move] - jnp.log(jnp.sum(odds))

    def is_sound(self, moves: Moves, staying: Array) -> Array:
        total = jnp.sum(moves.rates)
        sound = (jnp.min(moves.rates) >= 0) & (total > 0) & (total < jnp.inf)
        if self.model.time == "discrete":
            sound &= jnp.abs(total + staying - 1) <= ROW_SUM_TOLERANCE
            sound &= staying >= -ROW_SUM_TOLERANCE
        return sound

    def _draw(self, state: Array, key: Array, allowed: Array | bool = True) -> Draw:
        moves, staying = moves_from(self.model, state)
        share, wait = uniform(jax.random.bits(key, (2,), U64))
        odds = lax.stop_gradient(self.odds(state, moves, allowed))
        return Draw(moves, staying, choice(odds, share), -jnp.log(wait))

    def _holding(self, draw: Draw, first: Array) -> tuple[Array, Array]:
        """Return the mean of the holding time, and its value."""
        total = jnp.sum(draw.moves.rates)
        staying = draw.staying
        if self.model.time != "discrete":
            expected = jnp.where(first, 0.0, 1 / total)
            return expected, expected * draw.wait
        odds = total / jnp.where(staying > 0, staying, 1.0)
        waited = jnp.where(staying > 0, jnp.floor(draw.wait / jnp.log1p(odds)), 0.0)
        return 1 + staying / total, 1 + waited

    def step(self, state: Array, first: Array, key: Array, allowed: Array | bool = True) -> Stride:
        """`allowed` marks the moves to draw from. The weight counts the others as ruled out."""
        draw = self._draw(state, key, allowed)
        sound = self.is_sound(draw.moves, draw.staying)
        log_weight = None
        if type(self.sampler) is not Crude:
            drawn = self._log_chance(state, draw, allowed)
            log_weight = _log_share(draw.moves.rates, draw.move) - drawn
            sound &= jnp.isfinite(log_weight)
        standard = None if self.model.time == "discrete" else jnp.where(first, 0.0, draw.wait)
        following = draw.moves.states[draw.move]
        hit = jnp.asarray(self.model.is_target(following), bool)
        back = jnp.array_equal(following, as_state(self.model.regeneration_state()))
        expected, sampled = self._holding(draw, first)
        gained = Sums(expected, sampled, standard, log_weight)
        return Stride(following, gained, hit, back, sound)

    def log_weight_under(
        self, other: Self, state: Array, first: Array, key: Array, timed: bool = True
    ) -> Array:
        """If `timed`, the holding time's ratio counts too. The sampler of `other` sees our rates."""
        draw = self._draw(state, key)
        theirs, staying = moves_from(other.model, state)
        drawn = replaced(self, sampler=other.sampler)._log_chance(state, draw)
        _, held = self._holding(draw, first)
        holding = self._log_holding(theirs, staying, first, held)
        holding -= self._log_holding(draw.moves, draw.staying, first, held)
        return _log_share(theirs.rates, draw.move) - drawn + (holding if timed else 0.0)

    def _log_holding(self, moves: Moves, staying: Array, first: Array, held: Array) -> Array:
        """The log density of a holding time, or 0 for the lead."""
        total = jnp.sum(moves.rates)
        if self.model.time == "discrete":
            log_staying = jnp.log(jnp.where(held > 1, staying, 1.0))
            waiting = jnp.where(held > 1, (held - 1) * log_staying, 0.0)
            return waiting + jnp.log(total) - held * jnp.log(total + staying)
        return jnp.where(first, 0.0, jnp.log(total) - total * held)


def _log_share(odds: Array, move: Array) -> Array:
    return jnp.log(odds[move] / jnp.sum(odds))
