"""Markovian queues."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax import _checks
from regenjax._pytree import static
from regenjax.models.jump import JumpModel


class MM1(JumpModel):
    """An M/M/1 queue that starts empty. The target is `level` customers in the system."""

    arrival_rate: Any
    service_rate: Any
    level: int = static()

    def __post_init__(self) -> None:
        self._set(
            arrival_rate=_checks.positive("arrival_rate", self.arrival_rate),
            service_rate=_checks.positive("service_rate", self.service_rate),
            level=_checks.whole("level", self.level),
        )

    def initial_state(self) -> int:
        return 0

    def transitions(self, state: Array) -> tuple[Array, Array]:
        rates = jnp.array([self.arrival_rate, self.service_rate * (state > 0)])
        return state + np.array([1, -1]), rates

    def is_target(self, state: Array) -> Array:
        return state >= self.level

    def is_failure(self, state: Array) -> np.ndarray:
        return np.array([True, False])

    def log_guess(self, state: Array) -> Array:
        """The load, raised to the distance from the level."""
        log_load = jnp.log(self.arrival_rate / self.service_rate)
        return (self.level - state) * jnp.minimum(log_load, 0.0)

    def swapped(self) -> "MM1":
        return self._with(arrival_rate=self.service_rate, service_rate=self.arrival_rate)

    def all_states(self, limit: int) -> np.ndarray | None:
        return np.arange(self.level) if self.level <= limit else None
