"""Samplers for hits that come soon, whose routes may be none of those that matter to the mean.

Each is the zero-variance sampler of E[exp(-sT); hit], for one of a ladder of discount rates s.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from regenjax.analysis.exploration.explore import Exploration
from regenjax.analysis.solver.sparse import System
from regenjax.samplers.explored import Explored, explored

RATIO = 4.0
"""Each discount rate is this many times the one before. It is a round number."""
MOST_RUNGS = 24
"""The most discount rates that are tried. They then span a factor of 7e13."""
DEFENCE = 1e-6
"""The weight of the undiscounted chance of a hit in each guess, so that no route is ruled out."""


class QuickSampler(NamedTuple):
    """The sampler for one discount rate."""

    times: np.ndarray
    """The mean time of its hits from the regeneration state, and from the start if that differs."""
    sampler: Explored


def quick_samplers(found: Exploration, longest: float) -> Iterator[QuickSampler]:
    """Yield samplers for ever shorter times, from `longest` until only the shortest routes are left."""
    listing = found.listing
    origins = list(dict.fromkeys([found.listing.regeneration, 0]))
    direct = found.hitting[origins] > 0  # a start may lead to the target only by regeneration
    rates = listing.matrix(listing.rate * (listing.dest != listing.regeneration))[:-1, :-1]
    rates.eliminate_zeros()
    system = System(rates, rough=True)
    fewest = listing.fewest_steps
    for discount in RATIO ** np.arange(MOST_RUNGS) / longest:
        solver = system.solver(listing.exit_rate + discount)
        values = solver.solve(listing.rate_into(listing.size))
        if not values[origins][direct].min() > 1e-250:
            return
        times = solver.solve(values)[origins] / values[origins].clip(1e-300)
        times = np.where(direct, times, times[0])
        discounted_share = values / found.hitting.clip(1e-300)
        share = DEFENCE * discounted_share[origins][direct].min()
        yield QuickSampler(times, explored(listing.states, values.clip(0) + share * found.hitting))
        if times[-1] * discount < fewest + 0.02 and discount > 30 * listing.exit_rate.max():
            return
