"""One step of a process that goes on past its target (Goyal et al., 1992).

A cycle runs under the sampler until it hits, and as it is from there, until it regenerates.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from regenjax.basics.pytree import replaced, static
from regenjax.kernels.outcome import Sums
from regenjax.kernels.steps.general_stepper import GeneralStepper
from regenjax.kernels.steps.jump_stepper import JumpStepper
from regenjax.kernels.steps.stepper import Stepper, Stride
from regenjax.models.jump import JumpModel, Moves
from regenjax.models.shapes import checked_time_in_target
from regenjax.samplers.base import Sampler, log_odds_of, log_rates
from regenjax.samplers.classic import Crude


class _UntilHit(Sampler):
    sampler: Sampler
    has_hit: Any

    def log_odds(self, model: JumpModel, state: Array, moves: Moves) -> Array:
        steered = log_odds_of(model, self.sampler, state, moves)
        return jnp.where(self.has_hit, log_rates(moves.rates), steered)


class OnwardStepper(Stepper):
    """Its state is the model's, and whether the cycle has hit. A cycle that has ends as a hit.

    Its three sums of times are put to other uses: the time, that in the target, and the entries.
    """

    model: Any
    sampler: Sampler
    conditional: bool = static()

    @property
    def inner(self) -> Any:
        """The stepper that stops at the target."""
        kind = JumpStepper if isinstance(self.model, JumpModel) else GeneralStepper
        return kind(self.model, self.sampler)

    def start(self) -> Any:
        return self.inner.start(), jnp.zeros((), bool)

    def lead(self) -> Array | None:
        return self.inner.lead()

    def adds_to(self) -> set[str]:
        return set(Sums._fields) - ({"log_weight"} if type(self.sampler) is Crude else set())

    def _jump(self, state: Any, has_hit: Array, first: Array, key: Array) -> tuple[Any, ...]:
        crude = type(self.sampler) is Crude
        inner = JumpStepper(self.model, self.sampler if crude else _UntilHit(self.sampler, has_hit))
        stride = inner.step(state, first, key)
        inside = self.model.is_target(state)
        time = stride.gained.expected if self.conditional else stride.gained.sampled
        return stride, time, jnp.where(inside, time, 0.0), inside

    def _general(self, state: Any, has_hit: Array, first: Array, key: Array) -> tuple[Any, ...]:
        inner = self.inner
        if type(self.sampler) is not Crude:
            pair = self.model.untwisted(), inner.sampler.parameters
            twist = jax.tree.map(lambda *x: jnp.where(has_hit, *x), *pair)
            inner = replaced(inner, sampler=replaced(inner.sampler, parameters=twist))
        step = inner.replay(state, inputs := inner.draw(state, key))
        inside, down = checked_time_in_target(self.model, state, inputs, step.duration)
        stride = inner.stride_of(step)
        sound = stride.sound & (down >= 0) & (down <= step.duration * (1 + 1e-9))
        return stride._replace(sound=sound), step.duration, down, inside

    def step(self, state: Any, first: Array, key: Array) -> Stride:
        take = self._jump if isinstance(self.model, JumpModel) else self._general
        stride, time, down, inside = take(state[0], state[1], first, key)
        has_hit = state[1] | stride.hit
        entered = stride.hit & ~inside
        gained = Sums(time, down, entered.astype(float), stride.gained.log_weight)
        hit = has_hit & stride.regenerated
        return stride._replace(state=(stride.state, has_hit), gained=gained, hit=hit)

    def log_weight_under(self, other: Any, state: Any, first: Array, key: Array) -> Array:
        raise NotImplementedError("Long-run cycles are not replayed.")

    def held_fixed(self) -> Self:
        return jax.lax.stop_gradient(self)
