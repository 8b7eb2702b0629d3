"""Sampling a heavy-tailed step of a random walk, which crosses a far level by one big jump.

No exponential tilt exists. So the step's range is cut into bands, and a band is drawn in proportion
to its probability times a guess v of the chance of a crossing from where it leads. Within a band
the law is the true one. The guess is a table of log v, and is the sampler's parameter.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics.types import Numbers
from regenjax.distributions import draws
from regenjax.distributions.base import Distribution, survival_at
from regenjax.distributions.untiltable import Weibull, at_hazard

KNOTS = 64
"""The number of points at which a guess is tabulated.

It is a round number, and fixes a stored twist's shape.
"""
BANDS = np.r_[0, np.geomspace(1 / 512, 1 / 5, 11), np.linspace(0.25, 0.95, 15), 0.98, 1, 1.1, 1.4]
"""Where each band begins, as a share of the distance to the level.

They are a judgement: geometric among the small steps, and close together near the level.
"""


class BigJump(NamedTuple):
    """The sampler's law of one step, whose true law is `law`, at `distance` from the level."""

    law: Any  # one of the laws with no tilt, which have `survival`
    distance: Numbers | float
    log_guess: Array | None
    """Log v for each band; or None, to draw from the true law."""

    def _tails(self) -> tuple[Array, Array]:
        """Return, for each band, the chance of a step past its end, and that of one within it."""
        tails = jnp.append(self.law.survival(self.distance * BANDS[1:]), 0.0)
        return tails, jnp.maximum(jnp.append(1.0, tails[:-1]) - tails, 0.0)

    def draw(self, key: Array) -> Array:
        if self.log_guess is None:
            return self.law.sample(key)
        tails, masses = self._tails()
        pick, within = draws.open_uniform(key, (2,))
        band = draws.choice(masses * jnp.exp(self.log_guess), pick)
        return at_hazard(self.law, -jnp.log(tails[band] + within * masses[band]))

    def log_ratio(self, x: Array) -> Array:
        """Return the log of the true density over the sampler's, at `x`."""
        if self.log_guess is None:
            return jnp.zeros(())
        _, masses = self._tails()
        total = jnp.sum(masses * jnp.exp(self.log_guess))
        return jnp.log(total) - self.log_guess[jnp.sum(x >= self.distance * BANDS[1:])]


def is_blank(table: Numbers) -> bool:
    """Return whether a guess changes nothing, as under `Crude`, whose zeros are not traced."""
    return isinstance(table, np.ndarray) and not table.any()


def place(share: Numbers | float, xp: ModuleType = jnp) -> Numbers:
    """Return where a share of the whole distance lies among the knots, from 0 to `KNOTS` - 1.

    The knots are closest together at the two ends. `xp` is `numpy` or `jax.numpy`.
    """
    share = xp.clip(share, 0.0, 1.0)
    return (KNOTS - 1) * (xp.sqrt(share) + 1 - xp.sqrt(1 - share)) / 2


def look_up(table: Numbers, share: Numbers | float) -> Array:
    """Return the table's value at a share of the distance, interpolated between the knots of its first
    axis.
    """
    table = jnp.asarray(table)
    at = place(share)
    below = jnp.minimum(at.astype(np.int32), KNOTS - 2)
    return table[below] + (at - below) * (table[below + 1] - table[below])


def survival_on_grid(law: Distribution, points: int = 6000) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid of x from 0 to far beyond the law's mean, and P(X > x) on it."""
    grid = np.append(0.0, float(law.mean()) * np.geomspace(1e-6, 1e18, points))
    with jax.enable_x64(True):
        return grid, survival_at(law, grid)


def require_heavy(law: Distribution) -> None:
    """Refuse a law with no tilt whose sums grow large by many small steps."""
    if isinstance(law, Weibull) and law.shape >= 1:
        raise ValueError(
            f"{law!r} has a light tail, so no one big jump leads to the target; and its tilt has no "
            "closed form. Fit a Gamma law, which can be twisted. If the target is not very rare, "
            "sampler=rj.samplers.Crude() will do."
        )
