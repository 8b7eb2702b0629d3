"""A listed chain whose target may be missed.

Given that it is reached, the chain is another one, with each rate from x to y multiplied by
h(y) / h(x), where h is the chance of reaching it (Doob, 1957).
"""

import dataclasses
import functools

import numpy as np

from regenjax.analysis.listing import Listing
from regenjax.analysis.solver.censored import Censored
from regenjax.analysis.solver.solution import Solution
from regenjax.analysis.solver.steps import Steps, Tails
from regenjax.basics.budget import Budget


def _without(listing: Listing, gone: np.ndarray, kept: np.ndarray, rate: np.ndarray) -> Listing:
    """With only the `kept` moves. Those into the states that are `gone` lead to the target."""
    number = np.append(np.where(gone, np.count_nonzero(~gone), np.cumsum(~gone) - 1), sum(~gone))
    return dataclasses.replace(
        listing,
        states=listing.states[~gone],
        source=number[listing.source[kept]],
        dest=number[listing.dest[kept]],
        rate=rate[kept],
        slot=listing.slot[kept],
        regeneration=0 if gone[listing.regeneration] else int(number[listing.regeneration]),
    )


class Outcomes:
    """Each part is worked out when it is first needed."""

    def __init__(self, listing: Listing) -> None:
        self.listing = listing
        self._steps = Steps(listing)

    @functools.cached_property
    def _chances(self) -> tuple[np.ndarray, float]:
        """From each state, that of reaching the target; and from the start, that of missing it."""
        listing = self.listing
        doomed = self.listing.doomed
        kept = ~doomed[listing.source]
        live = _without(listing, doomed, kept, listing.rate)
        dest = listing.dest[kept]
        with np.errstate(all="ignore"):
            chain = Censored(live)
            hits, losses = (
                chain.solve(np.bincount(live.source, live.rate * ends, live.size))
                for ends in (dest == listing.size, np.append(doomed, False)[dest])
            )
        if not hits[0] > 1e-290:
            raise ValueError(
                "The chance of reaching the target is below 1e-290, which 64-bit floats cannot "
                "hold. Choose a nearer target."
            )
        chances = np.zeros(listing.size)
        chances[~doomed] = hits
        return chances, float(losses[0])

    @property
    def reached(self) -> float:
        return min(float(self._chances[0][0]), 1.0)

    @property
    def missed(self) -> float:
        return self._chances[1]

    @functools.cached_property
    def given_reached(self) -> Solution:
        listing = self.listing
        chances = np.append(self._chances[0], 1.0)
        gone = ~(chances > 1e-300)
        rate = listing.rate * (chances[listing.dest] / chances[listing.source].clip(1e-300))
        kept = ~gone[listing.source] & ~gone[listing.dest]
        return Solution(_without(listing, gone[:-1], kept, rate))

    def probabilities(self, t: float, budget: Budget) -> Tails:
        """P(T <= t) and P(T > t), of which the second counts the runs that never hit."""
        if self._steps.pay_at(t):
            return self._steps.at(t, budget)
        cdf, sf, _, density, error = self.given_reached.probabilities(t, budget)
        share = self.reached
        return Tails(share * cdf, self.missed + share * sf, np.inf, share * density, error)
