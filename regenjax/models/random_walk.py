"""What the queue and the surplus share: a random walk, and the tilt that turns its drift round."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from regenjax.basics.fingerprint import fingerprinted
from regenjax.basics.programs import jit
from regenjax.basics.types import Numbers
from regenjax.distributions.base import Distribution, has_tilt


def _with_fingerprint(law: Distribution) -> Distribution:
    """Return the law marked with what its code does now, so that an edit gets a new program."""
    return fingerprinted(law, [lambda law, theta: (law.mean(), law.cumulant(theta))], 0.0)


def lundberg_root(up: Distribution, down: Distribution) -> float | None:
    """Return the theta > 0 with E[exp(theta (up - down))] = 1, or None if the walk does not drift down.

    Tilting by it is asymptotically optimal for the crossing of a high level (Siegmund, 1976).
    """
    with jax.enable_x64(True):
        if up.mean() >= down.mean():
            return None
        return float(_lundberg_root.once(_with_fingerprint(up), _with_fingerprint(down)))


@jit()
def _lundberg_root(up: Distribution, down: Distribution) -> Array:
    unit = 1 / up.mean()
    return _bisect(lambda x: up.cumulant(x) + down.cumulant(-x) < 0, 1e-16 * unit, 1e15 * unit)


def escape_tilt(up: Distribution, theta: float) -> float:
    """Return the tilt that best imitates the first step of a walk that never comes back.

    Under the Lundberg tilt theta, a walk that rises by x and falls without jumps escapes with
    probability 1 - exp(-theta x). This matches the mean of the rise, given that it does.
    """
    with jax.enable_x64(True):
        return float(_escape_tilt.once(_with_fingerprint(up), theta))


@jit()
def _escape_tilt(up: Distribution, theta: Array) -> Array:
    mean = jax.grad(up.cumulant)
    growth = up.cumulant(theta)
    wanted = mean(theta) + (mean(theta) - up.mean()) / jnp.expm1(growth)

    def below(x: Array) -> Array:
        return jnp.isfinite(up.cumulant(x)) & (mean(x) < wanted)

    return _bisect(below, theta, theta + 2 / up.mean())


def _bisect(below: Callable[[Array], Array], low: Numbers | float, high: Numbers | float) -> Array:
    """Return the last point between two positive ones at which `below` holds, on a log scale."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        raised = below(middle)
        return jnp.where(raised, middle, low), jnp.where(raised, high, middle)

    last, _ = lax.fori_loop(0, 64, halve, (jnp.asarray(low, float), jnp.asarray(high, float)))
    return last


class Tilted(NamedTuple):
    """A law whose density is multiplied by exp(theta x), and scaled to a mass of 1."""

    law: Distribution
    theta: Numbers | float

    def _is_plain(self) -> bool:
        """Return whether a law without a tilt is asked for none, as under `Crude`, whose 0 is not
        traced.
        """
        return not has_tilt(self.law) and isinstance(self.theta, float) and self.theta == 0

    def draw(self, key: Array) -> Array:
        law = self.law if self._is_plain() else self.law.tilt(self.theta)
        return law.sample(key)

    def log_ratio(self, x: Array) -> Array:
        """Return the log of the true density over the tilted one, at `x`."""
        if self._is_plain():
            return jnp.zeros(())
        return self.law.cumulant(self.theta) - self.theta * x
