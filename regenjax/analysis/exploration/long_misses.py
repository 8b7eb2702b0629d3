"""Finding rare cycles that miss, yet hold much of the time."""

import numpy as np

from regenjax.analysis.solver.censored import Censored

NOISY = 3.0
"""A sampler for misses pays if it removes this much relative variance from a cycle's length."""
STEEP = 4
"""A move begins a long miss if it multiplies the time still to come by this."""
ALLOWED = 1e-3
"""Intervals allow for an unseen cycle, which is worth about this much of it."""


def miss_values(chain: Censored, hitting: np.ndarray, times: np.ndarray) -> np.ndarray | None:
    """The values of an `Explored` sampler for misses; or None if crude cycles will do.

    A run may draw no long miss at all, and its interval then shows only the other cycles' variance.
    So crude cycles will do only if the long misses bring much less than that.
    """
    listing = chain.listing
    length = times.sum()
    with np.errstate(all="ignore"):
        missing = chain.solve(np.maximum(1 - hitting, 0.0), one_cycle=True) / length
    values = 1 + np.nan_to_num(missing).clip(0, 1e100)
    values[listing.regeneration] = 1.0
    after = np.append(values, 1.0)[listing.dest]
    steep = after > STEEP * values[listing.source]
    flow = times[listing.source] * listing.rate
    held = listing.timed / listing.exit_rate / length
    before = np.where(listing.source == listing.regeneration, 2.0, values[listing.source])
    ordinary = (flow * (after + held[listing.source] - before) ** 2) @ (~steep & (before < STEEP))
    return values if (flow * after**2) @ steep > min(NOISY, ordinary / 4 + ALLOWED) else None


def lingering(times: np.ndarray, remaining: np.ndarray) -> float:
    """The steps that are left of a cycle, seen from one of its steps under the sampler for misses."""
    return float(times @ remaining**2 / (times @ remaining))
