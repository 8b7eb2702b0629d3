"""The guess that steers a queue's heavy-tailed services: log v by places left and service to come.

It comes from the chain at departures, with the gaps between arrivals taken to be gamma.
"""

import jax.numpy as jnp
import numpy as np
from scipy import special

from regenjax.basics.types import Numbers
from regenjax.distributions.base import Distribution, has_tilt
from regenjax.models import big_jump
from regenjax.models.big_jump import BANDS, KNOTS, BigJump, is_blank, look_up
from regenjax.models.random_walk import Tilted

MIDDLES = BANDS + np.diff(BANDS, append=2) / 2
"""The middle of each band, as a share of the distance to the level."""
SHAPE = (KNOTS, len(BANDS))
"""The shape of the guess: a row for each knot of the places left, and a column for each band."""


def queue_guess(gaps: Distribution, service: Distribution, level: int) -> np.ndarray | None:
    """Return the table of log v, where v is the chance that the queue fills before it empties.

    If the load is 1 or more, the queue fills without help, and it returns None.
    """
    gap = float(gaps.mean())
    if not float(service.mean()) < gap:
        return None
    big_jump.require_heavy(service)
    grid, survival = big_jump.survival_on_grid(gaps)
    square = np.trapezoid(2 * grid[:3000] * survival[:3000], grid[:3000])
    spread = float(np.clip(square / gap**2 - 1, 0.02, 20))  # the squared coefficient of variation

    def at_least(count: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Return the chance of `count` arrivals or more within `time`."""
        return special.gammainc(count / spread, time / (gap * spread))

    grid, survival = big_jump.survival_on_grid(service, 3000)
    counts = np.unique(np.geomspace(1, level, 300).round())
    tails = at_least(counts[:, None], grid[None, 1:]) @ -np.diff(survival)
    tails = np.exp(np.interp(np.arange(level + 1), counts, np.log(tails.clip(1e-300))))
    drops = np.ones(level)  # of v at a departure, for each more place that it leaves
    for places in range(2, level):
        drops[places] = tails[places:1:-1] @ drops[1:places] / (1 - tails[1])
    values = np.append(np.cumsum(drops[:0:-1])[::-1], 0.0) / drops[1:].sum()

    def row(places: int) -> np.ndarray:
        reached = at_least(np.arange(1, places + 1)[:, None], MIDDLES[None] * places * gap)
        gains = -np.diff(values[: places + 1])[::-1] @ reached
        # The floor holds back the first long service, so that late ones are not rare and heavy.
        return np.log(values[places] + gains + 2 * values[-2] + 1e-290)

    every = np.arange(1, level)
    wanted = np.interp(np.arange(KNOTS), big_jump.place(every / (level - 1), np), every)
    table = []
    for knot in wanted:
        fraction = knot % 1
        table.append((1 - fraction) * row(int(knot)) + fraction * row(int(np.ceil(knot))))
    return np.array(table)


def steered(
    gaps: Distribution,
    service: Distribution,
    level: int,
    customers: Numbers | float,
    left: Numbers | float,
    table: Numbers,
) -> tuple[Tilted, BigJump]:
    """Return the sampler's laws of a gap and of a service, when this much of the present service is
    `left`.
    """
    places = jnp.maximum(level - jnp.maximum(customers, 1), 1)
    distance = places * gaps.mean()
    if is_blank(table):
        return Tilted(gaps, 0.0), BigJump(service, distance, None)
    logs = look_up(table, places / (level - 1))
    band = jnp.clip(jnp.sum(left >= distance * MIDDLES), 1, len(BANDS) - 1)
    slope = (logs[band] - logs[band - 1]) / (distance * jnp.asarray(np.diff(MIDDLES))[band - 1])
    tilt = -jnp.abs(slope) if has_tilt(gaps) else 0.0
    return Tilted(gaps, tilt), BigJump(service, distance, logs)
