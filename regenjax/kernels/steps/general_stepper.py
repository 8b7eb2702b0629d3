"""One step of a general model, from its `draw` and its `step`."""

from collections import OrderedDict
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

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

    def start(self) -> Any:
        return checked_start(self.model)

    def lead(self) -> Array | None:
        return checked_lead(self.model)

    def adds_to(self) -> set[str]:
        return {"sampled"} if isinstance(self.sampler, Crude) else {"sampled", "log_weight"}

    def draw(self, state: Any, key: Array) -> Any:
        """The inputs of a step."""
        with tracing(self.model):
            return self.model.draw(state, key, as_twist(self.model, self.sampler))

    def replay(self, state: Any, inputs: Any) -> Step:
        """The step that these inputs make, weighed as if this sampler had drawn them."""
        with tracing(self.model):
            step = self.model.step(state, inputs, as_twist(self.model, self.sampler))
        step = checked_step(self.model, state, step)
        return step._replace(log_weight=jnp.zeros(())) if isinstance(self.sampler, Crude) else step

    def rules(self, step: Any) -> dict[str, Array]:
        """What a step must keep to, in words, and whether it does. The state's rule is last."""
        rules: dict[str, Array] = OrderedDict()  # JAX would sort a plain dict
        timely = (step.duration >= 0) & (step.duration < jnp.inf)
        rules["duration must be finite and not negative"] = timely
        rules["log_weight must be below infinity, and not NaN"] = step.log_weight < jnp.inf
        if self.model.time == "discrete":
            whole = (step.duration % 1 == 0) & (step.duration >= 1)
            rules["duration must be a whole number from 1, in discrete time"] = whole
        # A NaN fails every comparison, so it would pass for a step that neither hit nor returned.
        going = ~(step.hit | step.regenerated)
        clean = jnp.ones((), bool)
        for leaf in jax.tree.leaves(step.state):
            clean &= ~jnp.any(jnp.isnan(leaf))
        return rules | {"state must hold no NaN": clean | ~going}

    def step(self, state: Any, first: Array, key: Array) -> Stride:
        return self.stride_of(self.replay(state, self.draw(state, key)))

    def stride_of(self, step: Any) -> Stride:
        *others, clean = self.rules(step).values()
        sound = jnp.all(jnp.stack(others))
        if (lead := self.lead()) is not None:
            sound &= jnp.isfinite(lead) & (lead > 0)
        log_weight = None if isinstance(self.sampler, Crude) else step.log_weight
        gained = Sums(None, step.duration, None, log_weight)
        return Stride(step.state, gained, step.hit, step.regenerated, sound, clean)

    def log_weight_under(self, other: Any, state: Any, first: Array, key: Array) -> Array:
        """The log likelihood ratio that `other` gives to the step that `self` draws with `key`."""
        return other.replay(state, jax.lax.stop_gradient(self.draw(state, key))).log_weight

    def held_fixed(self) -> Self:
        return jax.lax.stop_gradient(self)

    def outcome(self, ledger: Ledger, stream: Stream, max_steps: Array) -> Outcome:
        """Its steps have no means, so a length stands for its own."""
        outcome = super().outcome(ledger, stream, max_steps)
        return outcome._replace(expected=outcome.sampled, standard=None)
