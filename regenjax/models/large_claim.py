"""The guess that steers an insurer's heavy-tailed claims: log v at each surplus just after a claim."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from regenjax.distributions.base import Distribution
from regenjax.models import big_jump
from regenjax.models.big_jump import BANDS, BigJump, is_blank, look_up

CELLS = 2048


def ruin_guess(claims: Distribution, income: float, barrier: float) -> np.ndarray | None:
    """By the Pollaczek-Khinchine formula, for this mean income. None if ruin needs no help."""
    if not (load := float(claims.mean() / income)) < 1:
        return None
    big_jump.require_heavy(claims)
    (grid, survival) = big_jump.survival_on_grid(claims)
    surplus = np.linspace(0, barrier, CELLS + 1)
    beyond = np.cumsum((np.diff(grid) * (survival[1:] + survival[:-1]))[::-1])[::-1]
    beyond = np.exp(np.interp(surplus, grid[:-1], np.log(np.maximum(beyond / beyond[0], 1e-300))))
    masses = -np.diff(beyond)
    ever = np.full(CELLS + 1, load)
    for k in range(1, CELLS + 1):
        ever[k] = load * (beyond[k] + masses[1:k] @ ever[k - 1 : 0 : -1]) / (1 - load * masses[0])
    guess = np.maximum((ever - ever[-1]) / (1 - ever[-1]), (ever[-2] - ever[-1]) / 2).clip(1e-290)
    return np.interp(
        np.arange(big_jump.KNOTS), big_jump.place(surplus / barrier, np), np.log(guess)
    )


def claim_law(claims: Distribution, surplus: Any, barrier: Any, table: Any) -> BigJump:
    """The sampler's, from this surplus."""
    if is_blank(table):
        return BigJump(claims, surplus, None)
    starts = surplus * BANDS
    typical = (
        starts + jnp.minimum(surplus * np.diff(BANDS, append=2), starts + 2 * claims.mean()) / 2
    )
    logs = jnp.where(BANDS < 1, look_up(table, (surplus - typical) / barrier), 0.0)
    return BigJump(claims, surplus, logs)


def income_tilt(surplus: Any, income: Any, barrier: Any, table: Any) -> Any:
    """How fast log v falls over the mean income, once the next claim is counted in."""
    if is_blank(table):
        return 0.0
    here, there, least = look_up(
        table, jnp.stack([surplus, surplus + income, barrier - income]) / barrier
    )
    return jnp.maximum(jnp.logaddexp(here, least) - jnp.logaddexp(there, least), 0.0) / income
