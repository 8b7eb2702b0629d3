"""The (Q+2)-state chain of Nakayama and Tuffin (2019, Section 5)."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics import valid
from regenjax.basics.pytree import static
from regenjax.basics.types import Numbers
from regenjax.models.jump import JumpModel


class Cascade(JumpModel):
    """A discrete-time system of `length + 1` components in which a second failure spreads to all.

    From state 1 the chain moves on with probability `epsilon`, and otherwise returns to 0. From
    every other state it moves on for certain. It is from Nakayama and Tuffin (2019), whose Q is
    `length`, and whose sampler with parameter alpha is `BalancedFailureBiasing(bias=alpha)`.
    """

    epsilon: Numbers | float
    length: int = static()
    time: ClassVar[str] = "discrete"

    def __post_init__(self) -> None:
        valid.fields(self, valid.probability, "epsilon")
        valid.fields(self, valid.whole, "length")

    def initial_state(self) -> int:
        return 0

    def transitions(self, state: Array) -> tuple[Array, Array]:
        branch = jnp.array([self.epsilon, 1 - self.epsilon])
        return jnp.array([state + 1, 0]), jnp.where(state == 1, branch, np.array([1.0, 0.0]))

    def is_target(self, state: Array) -> Array:
        return state > self.length

    def is_failure(self, state: Array) -> np.ndarray:
        return np.array([True, False])

    def log_guess(self, state: Array) -> Array:
        return jnp.where(state <= 1, jnp.log(self.epsilon), 0.0)

    def all_states(self, limit: int) -> np.ndarray | None:
        return np.arange(self.length + 1) if self.length < limit else None
