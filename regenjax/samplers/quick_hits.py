"""Samplers for hits that come soon, whose routes may be none of those that matter to the mean.

Each is the zero-variance sampler of E[exp(-sT); hit], for one of a ladder of discount rates s.
"""

from collections.abc import Iterator

import numpy as np

from regenjax.analysis.exploration.explore import Exploration
from regenjax.analysis.solver.sparse import System
from regenjax.samplers.explored import Explored, explored

RATIO = 4.0
MOST_RUNGS = 24


def quick_samplers(found: Exploration, longest: float) -> Iterator[tuple[np.ndarray, Explored]]:
    """For times from `longest` down: the mean time of each origin's hits, and the sampler."""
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
        # The second term leaves no way to the target closed.
        share = 1e-6 * (values / found.hitting.clip(1e-300))[origins][direct].min()
        yield times, explored(listing.states, values.clip(0) + share * found.hitting)
        if times[-1] * discount < fewest + 0.02 and discount > 30 * listing.exit_rate.max():
            return
