"""Markovian queues."""

import itertools
import math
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


class Tandem(JumpModel):
    """Single-server queues in series, which start empty. The target is `level` customers in all.

    Swapping the arrival rate with the slowest server's is the classic sampler that fails here:
    when two servers are about as slow, its variance is infinite.
    """

    arrival_rate: Any
    service_rates: Any
    level: int = static()

    def __post_init__(self) -> None:
        rates = _checks.real("service_rates", self.service_rates)
        if np.ndim(rates) != 1 or not len(rates):
            raise ValueError("service_rates must be a list, with one rate for each queue.")
        self._set(
            arrival_rate=_checks.positive("arrival_rate", self.arrival_rate),
            service_rates=_checks.positive("service_rates", rates, count=len(rates)),
            level=_checks.whole("level", self.level),
        )

    def initial_state(self) -> np.ndarray:
        return np.zeros(len(self.service_rates), int)

    def transitions(self, state: Array) -> tuple[Array, Array]:
        size = len(state)
        joins = np.eye(size + 1, size, dtype=int) - np.eye(size + 1, size, k=-1, dtype=int)
        return state[None] + joins, jnp.append(self.arrival_rate, self.service_rates * (state > 0))

    def is_target(self, state: Array) -> Array:
        return jnp.sum(state) >= self.level

    def is_failure(self, state: Array) -> np.ndarray:
        return np.arange(len(state) + 1) == 0

    def log_guess(self, state: Array) -> Array:
        """The slowest server's load, raised to the distance from the level."""
        log_load = jnp.log(self.arrival_rate / jnp.min(self.service_rates))
        return (self.level - jnp.sum(state)) * jnp.minimum(log_load, 0.0)

    def swapped(self) -> "Tandem":
        rates = jnp.asarray(self.service_rates)
        slowest = len(rates) - 1 - jnp.argmin(rates[::-1])
        return self._with(
            arrival_rate=rates[slowest], service_rates=rates.at[slowest].set(self.arrival_rate)
        )

    def all_states(self, limit: int) -> np.ndarray | None:
        size = len(self.service_rates)
        if math.comb(self.level - 1 + size, size) > limit:
            return None
        bars = np.array(list(itertools.combinations(range(self.level - 1 + size), size)))
        return np.diff(bars, prepend=-1) - 1
