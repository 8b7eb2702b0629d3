"""One step of a general model, from its `draw` and its `step`."""

from collections import OrderedDict
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from regenjax.basics.types import PyTree
from regenjax.kernels.outcome import Ledger, Outcome, Sums
from regenjax.kernels.steps.stepper import Stepper, Stride
from regenjax.kernels.stream import Stream
from regenjax.models.general import RegenerativeModel, Step
from regenjax.models.shapes import checked_lead, checked_start, checked_step, tracing
from regenjax.samplers.base import Sampler
from regenjax.samplers.classic import Crude
from regenjax.samplers.twist import as_twist


class GeneralStepper(Stepper):
    """A general model under a sampler. Shapes are checked as it is traced, which costs nothing."""

    model: RegenerativeModel
    sampler: Sampler

    def __post_init__(self) -> None:
        as_twist(self.model, self.sampler)  # refuse a sampler that does not fit, before any run

    def start(self) -> PyTree:
        return checked_start(self.model)

    def lead(self) -> Array | None:
        return checked_lead(self.model)

    def is_weighted(self) -> bool:
        return not isinstance(self.sampler, Crude)

    def no_sums(self) -> Sums:
        zero = jnp.zeros(())
        log_weight = zero if self.is_weighted() else None
        return Sums(expected=None, sampled=zero, standard=None, log_weight=log_weight)

    def draw(self, state: PyTree, key: Array) -> PyTree:
        """Draw the inputs of a step."""
        with tracing(self.model):
            return self.model.draw(state, key, as_twist(self.model, self.sampler))

    def replay(self, state: PyTree, inputs: PyTree) -> Step:
        """The step that these inputs make, weighed as if this sampler had drawn them."""
        with tracing(self.model):
            step = self.model.step(state, inputs, as_twist(self.model, self.sampler))
        step = checked_step(self.model, state, step)
        return step._replace(log_weight=jnp.zeros(())) if isinstance(self.sampler, Crude) else step

    def rules(self, step: Step) -> dict[str, Array]:
        """What a step must keep to, in words, and whether it does. The state's rule is last."""
        rules: dict[str, Array] = OrderedDict()  # JAX would sort a plain dict
        duration = jnp.asarray(step.duration)
        timely = (duration >= 0) & (duration < jnp.inf)
        rules["duration must be finite and not negative"] = timely
        rules["log_weight must be below infinity, and not NaN"] = (
            jnp.asarray(step.log_weight) < jnp.inf
        )
        if self.model.time == "discrete":
            whole = (duration % 1 == 0) & (duration >= 1)
            rules["duration must be a whole number from 1, in discrete time"] = whole
        # A NaN fails every comparison, so it would pass for a step that neither hit nor returned.
        going = ~jnp.logical_or(step.hit, step.regenerated)
        clean = jnp.ones((), bool)
        for leaf in jax.tree.leaves(step.state):
            clean &= ~jnp.any(jnp.isnan(leaf))
        return rules | {"state must hold no NaN": clean | ~going}

    def step(self, state: PyTree, first: Array, key: Array) -> Stride:
        return self.stride_of(self.replay(state, self.draw(state, key)))

    def stride_of(self, step: Step) -> Stride:
        *others, clean = self.rules(step).values()
        sound = jnp.all(jnp.stack(others))
        lead = self.lead()
        if lead is not None:
            sound &= jnp.isfinite(lead) & (lead > 0)
        log_weight = step.log_weight if self.is_weighted() else None
        gained = Sums(expected=None, sampled=step.duration, standard=None, log_weight=log_weight)
        hit = jnp.asarray(step.hit)
        return Stride(step.state, gained, hit, jnp.asarray(step.regenerated), sound, clean)

    def log_weight_under(self, other: Self, state: PyTree, first: Array, key: Array) -> Array:
        """The log likelihood ratio that `other` gives to the step that `self` draws with `key`."""
        inputs = jax.lax.stop_gradient(self.draw(state, key))
        return jnp.asarray(other.replay(state, inputs).log_weight)

    def held_fixed(self) -> Self:
        return jax.lax.stop_gradient(self)

    def outcome(self, ledger: Ledger, stream: Stream, max_steps: Array) -> Outcome:
        """Its steps have no means, so a length stands for its own."""
        outcome = super().outcome(ledger, stream, max_steps)
        return outcome._replace(expected=outcome.sampled, standard=None)
