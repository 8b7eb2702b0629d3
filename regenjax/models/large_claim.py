"""The guess that steers an insurer's heavy-tailed claims: log v at each surplus just after a claim."""

import jax.numpy as jnp
import numpy as np

from regenjax.basics.types import Numbers
from regenjax.distributions.base import Distribution
from regenjax.models import big_jump
from regenjax.models.big_jump import BANDS, BigJump, is_blank, look_up

CELLS = 2048
"""The number of cells between 0 and the barrier on which the ruin probability is solved.

It is a round number.
"""


def ruin_guess(claims: Distribution, income: float, barrier: float) -> np.ndarray | None:
    """Return log v at each knot, by the Pollaczek-Khinchine formula; or None if ruin needs no help.

    Here v is the chance of ruin before the barrier, and `income` is the mean premium between two claims.
    """
    load = float(claims.mean() / income)
    if not load < 1:
        return None
    big_jump.require_heavy(claims)
    grid, survival = big_jump.survival_on_grid(claims)
    surplus = np.linspace(0, barrier, CELLS + 1)

    # A ladder height's tail is the integrated tail of a claim.
    areas = np.diff(grid) * (survival[1:] + survival[:-1])
    integrated = np.cumsum(areas[::-1])[::-1]
    log_tail = np.log(np.maximum(integrated / integrated[0], 1e-300))
    beyond = np.exp(np.interp(surplus, grid[:-1], log_tail))
    masses = -np.diff(beyond)

    ever = np.full(CELLS + 1, load)  # the chance of ruin if there were no barrier
    for k in range(1, CELLS + 1):
        ever[k] = load * (beyond[k] + masses[1:k] @ ever[k - 1 : 0 : -1]) / (1 - load * masses[0])
    before_barrier = (ever - ever[-1]) / (1 - ever[-1])
    floor = (ever[-2] - ever[-1]) / 2
    guess = np.maximum(before_barrier, floor).clip(1e-290)
    places = big_jump.place(surplus / barrier, np)
    return np.interp(np.arange(big_jump.KNOTS), places, np.log(guess))


def claim_law(
    claims: Distribution, surplus: Numbers | float, barrier: Numbers | float, table: Numbers
) -> BigJump:
    """Return the sampler's law of a claim that comes at this surplus, under the guess in `table`."""
    if is_blank(table):
        return BigJump(claims, surplus, None)
    starts = surplus * BANDS
    widths = surplus * np.diff(BANDS, append=2)
    typical = starts + jnp.minimum(widths, starts + 2 * claims.mean()) / 2
    logs = jnp.where(BANDS < 1, look_up(table, (surplus - typical) / barrier), 0.0)
    return BigJump(claims, surplus, logs)


def income_tilt(
    surplus: Numbers | float, income: Numbers | float, barrier: Numbers | float, table: Numbers
) -> Numbers | float:
    """Return the tilt of the income: how fast log v falls over its mean, once the next claim is counted
    in.
    """
    if is_blank(table):
        return 0.0
    shares = jnp.stack([surplus, surplus + income, barrier - income]) / barrier
    here, there, least = look_up(table, shares)
    return jnp.maximum(jnp.logaddexp(here, least) - jnp.logaddexp(there, least), 0.0) / income
