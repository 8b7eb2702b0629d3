"""Finding rare cycles that miss, yet hold much of the time."""

import numpy as np

from regenjax.analysis.solver.censored import Censored

NOISY = 3.0
"""A sampler for misses always pays if it removes this much relative variance from a cycle's length.
A judgement."""
STEEP = 4
"""A move begins a long miss if it multiplies the time still to come by this. A judgement."""
ALLOWED = 1e-3
"""Long misses that bring less relative variance than this are left alone. It is roughly what the
intervals allow for a cycle that was not seen."""


def miss_values(chain: Censored, hitting: np.ndarray, times: np.ndarray) -> np.ndarray | None:
    """Return the values of an `Explored` sampler for misses, or None if crude cycles will do.

    `hitting` is each state's chance of a hit, and `times` the mean time that a cycle spends in it.

    A run may draw no long miss at all, and its interval then shows only the other cycles' variance.
    So crude cycles will do only if the long misses bring much less than that.
    """
    listing = chain.listing
    length = times.sum()
    with np.errstate(all="ignore"):
        to_come = chain.solve(np.maximum(1 - hitting, 0.0), one_cycle=True) / length
    values = 1 + np.nan_to_num(to_come).clip(0, 1e100)
    values[listing.regeneration] = 1.0

    after = np.append(values, 1.0)[listing.dest]
    steep = after > STEEP * values[listing.source]
    flow = times[listing.source] * listing.rate
    long_variance = (flow * after**2) @ steep

    held = listing.timed / listing.exit_rate / length
    before = np.where(listing.source == listing.regeneration, 2.0, values[listing.source])
    surprise = after + held[listing.source] - before
    ordinary = ~steep & (before < STEEP)
    ordinary_variance = (flow * surprise**2) @ ordinary
    return values if long_variance > min(NOISY, ordinary_variance / 4 + ALLOWED) else None


def lingering(times: np.ndarray, remaining: np.ndarray) -> float:
    """Return the mean steps left of a cycle, seen from one of its steps under the sampler for misses.

    `times` is the mean time that a cycle spends in each state, and `remaining` the steps left there.
    """
    return float(times @ remaining**2 / (times @ remaining))
