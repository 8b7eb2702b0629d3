"""What the step kernel asks of a model and its sampler."""

import abc
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from regenjax.basics.pytree import Node
from regenjax.kernels.outcome import Ledger, Outcome, Sums, outcome_of
from regenjax.kernels.stream import Stream


class Stride(NamedTuple):
    """One step of one chain."""

    state: Any
    gained: Sums
    """None for what this stepper never adds to."""
    hit: Array
    regenerated: Array
    sound: Array
    """False if the model gave nonsense, or no way on."""
    clean: Any = True
    """False if the state is nonsense, and the cycle would go on from it."""


class Stepper(Node, abc.ABC):
    """A model under a sampler, for one chain."""

    model: Any
    sampler: Any

    @abc.abstractmethod
    def start(self) -> Any:
        """The state in which every cycle begins."""

    @abc.abstractmethod
    def lead(self) -> Array | None:
        """The mean of an exponential first holding time, which `step` then leaves out."""

    @abc.abstractmethod
    def adds_to(self) -> set[str]:
        """The names of the `Sums` that a step adds to."""

    @abc.abstractmethod
    def step(self, state: Any, first: Array, key: Array) -> Stride:
        """Take one step. `first` marks the first of a cycle."""

    @abc.abstractmethod
    def log_weight_under(self, other: Any, state: Any, first: Array, key: Array) -> Array:
        """The log likelihood ratio that the stepper `other` gives the step that this one takes."""

    @abc.abstractmethod
    def held_fixed(self) -> Self:
        """The same, to draw paths that stay as they are while this one is differentiated."""

    def no_sums(self) -> Sums:
        """Those of a cycle that is about to begin."""
        return Sums(*(jnp.zeros(()) if name in self.adds_to() else None for name in Sums._fields))

    def made_ready(self) -> Self:
        """The same, with any work done that a kernel need not do. It has no derivatives."""
        return self

    def outcome(self, ledger: Ledger, stream: Stream, max_steps: Array) -> Outcome:
        """The cycles of a ledger, each with its first holding time."""
        return outcome_of(ledger, max_steps, self.lead(), stream, lead_draw=0)
