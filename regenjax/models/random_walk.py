"""What the queue and the surplus share: a random walk, and the tilt that turns its drift round."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from regenjax.basics.fingerprint import fingerprinted
from regenjax.basics.programs import jit
from regenjax.distributions.base import Distribution, has_tilt


def _now(law: Distribution) -> Distribution:
    return fingerprinted(law, [lambda law, theta: (law.mean(), law.cumulant(theta))], 0.0)


def lundberg_root(up: Distribution, down: Distribution) -> float | None:
    """The theta > 0 with E[exp(theta (up - down))] = 1; or None if the walk does not drift down.

    Tilting by it is asymptotically optimal for the crossing of a high level (Siegmund, 1976).
    """
    with jax.enable_x64(True):
        return (
            None if up.mean() >= down.mean() else float(_lundberg_root.once(*map(_now, (up, down))))
        )


@jit()
def _lundberg_root(up: Distribution, down: Distribution) -> Array:
    unit = 1 / up.mean()
    return _bisect(lambda x: up.cumulant(x) + down.cumulant(-x) < 0, 1e-16 * unit, 1e15 * unit)


def escape_tilt(up: Distribution, theta: float) -> float:
    """The tilt that best imitates the first step of a walk that never comes back.

    Under the Lundberg tilt theta, a walk that rises by x and falls without jumps escapes with
    probability 1 - exp(-theta x). This matches the mean of the rise, given that it does.
    """
    with jax.enable_x64(True):
        return float(_escape_tilt.once(_now(up), theta))


@jit()
def _escape_tilt(up: Distribution, theta: Array) -> Array:
    mean = jax.grad(up.cumulant)
    growth = up.cumulant(theta)
    wanted = mean(theta) + (mean(theta) - up.mean()) / jnp.expm1(growth)

    def below(x: Array) -> Array:
        return jnp.isfinite(up.cumulant(x)) & (mean(x) < wanted)

    return _bisect(below, theta, theta + 2 / up.mean())


def _bisect(below: Callable[[Array], Array], low: Any, high: Any) -> Array:
    """The last point between two positive ones at which `below` holds."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        raised = below(middle)
        return jnp.where(raised, middle, ends[0]), jnp.where(raised, ends[1], middle)

    return lax.fori_loop(0, 64, halve, (jnp.asarray(low, float), jnp.asarray(high, float)))[0]


class Tilted(NamedTuple):
    """A law, tilted by theta."""

    law: Distribution
    theta: Any

    def _is_plain(self) -> bool:
        """Whether a law without a tilt is asked for none, as under `Crude`, whose 0 is not traced."""
        return not has_tilt(self.law) and isinstance(self.theta, float) and self.theta == 0

    def draw(self, key: Array) -> Array:
        return (self.law if self._is_plain() else self.law.tilt(self.theta)).sample(key)

    def log_ratio(self, x: Array) -> Array:
        """The log of the true density over the tilted one."""
        return jnp.zeros(()) if self._is_plain() else self.law.cumulant(self.theta) - self.theta * x
