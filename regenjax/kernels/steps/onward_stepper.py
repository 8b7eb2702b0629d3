"""One step of a process that goes on past its target, for the long run.

A cycle runs under the sampler until it hits, and as it is from there, until it regenerates.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from regenjax.basics.pytree import replaced, static
from regenjax.basics.types import PyTree
from regenjax.kernels.outcome import LongRunSums
from regenjax.kernels.steps.general_stepper import GeneralStepper
from regenjax.kernels.steps.jump_stepper import JumpStepper
from regenjax.kernels.steps.stepper import Stepper, Stride
from regenjax.models.general import RegenerativeModel
from regenjax.models.jump import JumpModel, Moves
from regenjax.models.shapes import checked_time_in_target
from regenjax.samplers.base import Sampler, log_odds_of, log_rates
from regenjax.samplers.classic import Crude
from regenjax.samplers.twist import Twist


class OnwardState(NamedTuple):
    """The model's state, and whether the cycle has been in the target."""

    state: PyTree
    has_hit: Array


class _Taken(NamedTuple):
    """A step of the model, and what it adds to the long run."""

    stride: Stride
    time: Array
    down_time: Array
    was_inside: Array


class _UntilHit(Sampler):
    sampler: Sampler
    has_hit: Array

    def log_odds(self, model: JumpModel, state: Array, moves: Moves) -> Array:
        steered = log_odds_of(model, self.sampler, state, moves)
        return jnp.where(self.has_hit, log_rates(moves.rates), steered)


class OnwardStepper(Stepper):
    """A cycle that has been in the target ends as a hit, when it regenerates."""

    conditional: bool = static()
    """Whether a jump model's holding times are replaced by their means."""

    @property
    def _is_crude(self) -> bool:
        return type(self.sampler) is Crude

    @property
    def inner(self) -> Stepper:
        """The stepper that stops at the target."""
        if isinstance(self.model, JumpModel):
            return JumpStepper(self.model, self.sampler)
        return GeneralStepper(self.model, self.sampler)

    def start(self) -> OnwardState:
        return OnwardState(self.inner.start(), jnp.zeros((), bool))

    def lead(self) -> Array | None:
        return self.inner.lead()

    def is_weighted(self) -> bool:
        return not self._is_crude

    def no_sums(self) -> LongRunSums:
        zero = jnp.zeros(())
        return LongRunSums(zero, zero, zero, None if self._is_crude else zero)

    def _jump(self, model: JumpModel, here: OnwardState, first: Array, key: Array) -> _Taken:
        sampler = self.sampler if self._is_crude else _UntilHit(self.sampler, here.has_hit)
        stride = JumpStepper(model, sampler).step(here.state, first, key)
        inside = jnp.asarray(model.is_target(here.state))
        time = stride.gained.expected if self.conditional else stride.gained.sampled
        return _Taken(stride, time, jnp.where(inside, time, 0.0), inside)

    def _general(self, model: RegenerativeModel, here: OnwardState, key: Array) -> _Taken:
        sampler = self.sampler
        if isinstance(sampler, Twist):
            parameters = jax.tree.map(
                lambda plain, twisted: jnp.where(here.has_hit, plain, twisted),
                model.untwisted(),
                sampler.parameters,
            )
            sampler = replaced(sampler, parameters=parameters)
        stepper = GeneralStepper(model, sampler)
        inputs = stepper.draw(here.state, key)
        step = stepper.replay(here.state, inputs)
        duration = jnp.asarray(step.duration)
        inside, down_time = checked_time_in_target(model, here.state, inputs, duration)
        stride = stepper.stride_of(step)
        is_possible = (down_time >= 0) & (down_time <= duration * (1 + 1e-9))
        return _Taken(
            stride._replace(sound=stride.sound & is_possible), duration, down_time, inside
        )

    def step(self, state: OnwardState, first: Array, key: Array) -> Stride:
        if isinstance(self.model, JumpModel):
            taken = self._jump(self.model, state, first, key)
        else:
            taken = self._general(self.model, state, key)
        stride = taken.stride
        has_hit = state.has_hit | stride.hit
        entered = stride.hit & ~taken.was_inside
        gained = LongRunSums(
            taken.time, taken.down_time, entered.astype(float), stride.gained.log_weight
        )
        return stride._replace(
            state=OnwardState(stride.state, has_hit),
            gained=gained,
            hit=has_hit & stride.regenerated,
        )

    def log_weight_under(self, other: Stepper, state: PyTree, first: Array, key: Array) -> Array:
        raise NotImplementedError("Long-run cycles are not replayed.")

    def held_fixed(self) -> Self:
        return jax.lax.stop_gradient(self)
