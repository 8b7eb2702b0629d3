"""What the step kernel asks of a model and its sampler."""

import abc
from typing import Any, NamedTuple, Self

from jax import Array

from regenjax.basics.pytree import Node
from regenjax.basics.types import PyTree
from regenjax.kernels.outcome import Ledger, Outcome, outcome_of
from regenjax.kernels.stream import Stream


class Stride(NamedTuple):
    """One step of one chain."""

    state: PyTree
    gained: PyTree
    """What the step adds to its cycle, with the structure of the stepper's `no_sums`."""
    hit: Array
    regenerated: Array
    sound: Array
    """False if the model gave nonsense, or no way on."""
    clean: Array | bool = True
    """False if the state is nonsense, and the cycle would go on from it."""


class Stepper(Node, abc.ABC):
    """A model under a sampler, for one chain. Each subclass says which kind of model."""

    model: Any
    sampler: Any

    @abc.abstractmethod
    def start(self) -> PyTree:
        """Return the state in which every cycle begins."""

    @abc.abstractmethod
    def lead(self) -> Array | None:
        """Return the mean of an exponential first holding time, which `step` then leaves out."""

    @abc.abstractmethod
    def is_weighted(self) -> bool:
        """Say whether its steps have a likelihood ratio."""

    @abc.abstractmethod
    def no_sums(self) -> PyTree:
        """Return the sums of a cycle that is about to begin: zeros, or None where nothing is added."""

    @abc.abstractmethod
    def step(self, state: PyTree, first: Array, key: Array) -> Stride:
        """Take one step. `first` marks the first of a cycle."""

    @abc.abstractmethod
    def log_weight_under(self, other: Self, state: PyTree, first: Array, key: Array) -> Array:
        """Return the log likelihood ratio that `other` gives the step that this one takes."""

    @abc.abstractmethod
    def held_fixed(self) -> Self:
        """Return the same, to draw paths that stay as they are while this one is differentiated."""

    def made_ready(self) -> Self:
        """Return the same, with any work done that a kernel need not do. It has no derivatives."""
        return self

    def outcome(self, ledger: Ledger, stream: Stream, max_steps: Array) -> Outcome:
        """Return the cycles of a ledger, each with its first holding time."""
        return outcome_of(ledger, max_steps, self.lead(), stream, lead_draw=0)
