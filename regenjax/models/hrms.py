"""The highly reliable Markovian system of the papers."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax import _checks
from regenjax._pytree import static
from regenjax.models.jump import JumpModel


class HRMS(JumpModel):
    """Types of redundant components that fail and are repaired, each on its own.

    The system starts with every component up, and is down once a type has fewer than `min_up`
    working. A state is the number failed of each type.

    Args:
        components: how many there are of each type.
        min_up: how many of a type must work. One value, or one per type, as are the rates.
        failure_rate: of each working component.
        repair_rate: of each failed component.
    """

    components: Any = static()
    min_up: Any = static()
    failure_rate: Any
    repair_rate: Any = 1.0

    def __post_init__(self) -> None:
        components = _checks.wholes("components", self.components)
        types = len(components)
        min_up = _checks.wholes("min_up", self.min_up, count=types)
        if any(need > have for need, have in zip(min_up, components, strict=True)):
            raise ValueError(
                f"min_up {list(min_up)} exceeds components {list(components)}, so the system "
                "starts down, inside the target. Lower min_up."
            )
        self._set(
            components=components,
            min_up=min_up if np.ndim(self.min_up) else min_up[0],
            failure_rate=_checks.positive("failure_rate", self.failure_rate, count=types),
            repair_rate=_checks.positive("repair_rate", self.repair_rate, count=types, zero=True),
        )

    @property
    def _fatal(self) -> np.ndarray:
        """For each type, the number of failures that brings the system down."""
        return np.subtract(self.components, self.min_up) + 1

    def initial_state(self) -> np.ndarray:
        return np.zeros(len(self.components), int)

    def _rates(self, failed: Array) -> tuple[Array, Array]:
        return (np.array(self.components) - failed) * self.failure_rate, failed * self.repair_rate

    def transitions(self, state: Array) -> tuple[Array, Array]:
        one = np.eye(len(self.components), dtype=np.int32)
        return state[None] + np.concatenate([one, -one]), jnp.concatenate(self._rates(state))

    def is_target(self, state: Array) -> Array:
        return jnp.any(state >= self._fatal)

    def is_failure(self, state: Array) -> np.ndarray:
        return np.repeat([True, False], len(self.components))

    def log_guess(self, state: Array) -> Array:
        """The sum over types of the probability that only that type fails until the end."""
        failing, repairing = self._rates(state)
        total = jnp.sum(failing + repairing)
        ahead = np.arange(self._fatal.max())[:, None]
        _, shift = jnp.broadcast_arrays(failing, self.repair_rate - self.failure_rate)
        _, slowing = jnp.broadcast_arrays(failing, self.failure_rate)
        needed = ahead < (self._fatal - state)[None]
        step = (failing[None] - ahead * slowing[None]) / jnp.where(
            needed, total + ahead * shift[None], 1.0
        )
        paths = jnp.prod(jnp.where(needed, step, 1.0), axis=0)
        return jnp.log(jnp.maximum(jnp.sum(paths), np.finfo(float).tiny))

    def all_states(self, limit: int) -> np.ndarray | None:
        fatal = self._fatal.tolist()
        count = math.prod(fatal)
        if count > limit:
            return None
        strides = np.cumprod([1, *fatal[:-1]])
        return np.arange(count)[:, None] // strides % fatal
