"""Markovian queues."""

import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics import valid
from regenjax.basics.pytree import replaced, settle, static
from regenjax.basics.types import Numbers
from regenjax.models.jump import JumpModel


class MM1(JumpModel):
    """An M/M/1 queue that starts empty. A state is the number of customers in the system.

    Args:
        arrival_rate: the rate of the Poisson process of arrivals.
        service_rate: 1 over the mean of a service time, which is exponential.
        level: the number of customers that is the target, counting the one in service.
    """

    arrival_rate: Numbers | float
    service_rate: Numbers | float
    level: int = static()

    def __post_init__(self) -> None:
        valid.fields(self, valid.positive, "arrival_rate", "service_rate")
        valid.fields(self, valid.whole, "level")

    def initial_state(self) -> int:
        return 0

    def transitions(self, state: Array) -> tuple[Array, Array]:
        """Return the next states and the rates of an arrival and of a departure."""
        rates = jnp.array([self.arrival_rate, self.service_rate * (state > 0)])
        return state + np.array([1, -1]), rates

    def is_target(self, state: Array) -> Array:
        return state >= self.level

    def is_failure(self, state: Array) -> np.ndarray:
        return np.array([True, False])

    def log_guess(self, state: Array) -> Array:
        """Return the log of the load raised to the distance from the level."""
        log_load = jnp.log(self.arrival_rate / self.service_rate)
        return (self.level - state) * jnp.minimum(log_load, 0.0)

    def swapped(self) -> "MM1":
        """Return the queue with its arrival and service rates exchanged."""
        return replaced(self, arrival_rate=self.service_rate, service_rate=self.arrival_rate)

    def all_states(self, limit: int) -> np.ndarray | None:
        return np.arange(self.level) if self.level <= limit else None


class Tandem(JumpModel):
    """Single-server queues in series, which start empty. The target is `level` customers in all.

    Swapping the arrival rate with the slowest server's is the classic sampler that fails here:
    when two servers are about as slow, its variance is infinite.

    Args:
        arrival_rate: the rate of the Poisson process of arrivals at the first queue.
        service_rates: a list of the rates of the exponential servers, in the order of the queues.
        level: the number of customers to reach. A state is the number at each queue.
    """

    arrival_rate: Numbers | float
    service_rates: Any  # a list as it is given, and an array once it is checked
    level: int = static()

    def __post_init__(self) -> None:
        rates = valid.real("service_rates", self.service_rates)
        if np.ndim(rates) != 1 or not len(rates):
            raise ValueError("service_rates must be a list, with one rate for each queue.")
        valid.fields(self, valid.positive, "arrival_rate")
        settle(self, service_rates=valid.positive("service_rates", rates, count=len(rates)))
        valid.fields(self, valid.whole, "level")

    def initial_state(self) -> np.ndarray:
        return np.zeros(len(self.service_rates), int)

    def transitions(self, state: Array) -> tuple[Array, Array]:
        """Return the next states and the rates of an arrival, and then of a service at each queue."""
        size = len(state)
        joins = np.eye(size + 1, size, dtype=int) - np.eye(size + 1, size, k=-1, dtype=int)
        states = state[None] + joins
        rates = jnp.append(self.arrival_rate, self.service_rates * (state > 0))
        return states, rates

    def is_target(self, state: Array) -> Array:
        return jnp.sum(state) >= self.level

    def is_failure(self, state: Array) -> np.ndarray:
        return np.arange(len(state) + 1) == 0

    def log_guess(self, state: Array) -> Array:
        """Return the log of the slowest server's load raised to the distance from the level."""
        log_load = jnp.log(self.arrival_rate / jnp.min(self.service_rates))
        return (self.level - jnp.sum(state)) * jnp.minimum(log_load, 0.0)

    def swapped(self) -> "Tandem":
        """Return the queues with the arrival rate and the last of the slowest servers' exchanged."""
        rates = jnp.asarray(self.service_rates)
        slowest = len(rates) - 1 - jnp.argmin(rates[::-1])
        others = rates.at[slowest].set(self.arrival_rate)
        return replaced(self, arrival_rate=rates[slowest], service_rates=others)

    def all_states(self, limit: int) -> np.ndarray | None:
        size = len(self.service_rates)
        if math.comb(self.level - 1 + size, size) > limit:
            return None
        # Stars and bars: the customers at a queue are the gap between two bars.
        bars = np.array(list(itertools.combinations(range(self.level - 1 + size), size)))
        return np.diff(bars, prepend=-1) - 1
