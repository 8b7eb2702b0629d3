"""A listed chain whose target may be missed.

Given that it is reached, the chain is another one, with each rate from x to y multiplied by
h(y) / h(x), where h is the chance of reaching it (Doob, 1957).
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from regenjax.analysis.listing import Listing
from regenjax.analysis.solver.censored import Censored
from regenjax.analysis.solver.solution import Solution
from regenjax.analysis.solver.steps import Steps, Tails
from regenjax.basics.budget import Budget


def _without(listing: Listing, gone: np.ndarray, kept: np.ndarray, rate: np.ndarray) -> Listing:
    """Return the listing without the states that are `gone`, with only the `kept` moves, at `rate`.

    A kept move into a state that is gone leads to the target.
    """
    target = np.count_nonzero(~gone)
    number = np.where(gone, target, np.cumsum(~gone) - 1)
    number = np.append(number, target)
    return dataclasses.replace(
        listing,
        states=listing.states[~gone],
        source=number[listing.source[kept]],
        dest=number[listing.dest[kept]],
        rate=rate[kept],
        slot=listing.slot[kept],
        regeneration=0 if gone[listing.regeneration] else int(number[listing.regeneration]),
    )


class _Chances(NamedTuple):
    reaching: np.ndarray
    """From each state, the chance of ever reaching the target."""
    missing: float
    """From the start, the chance of never reaching it."""


class Outcomes:
    """The exact solution of a listed chain that may miss. Each part is worked out when first needed."""

    def __init__(self, listing: Listing) -> None:
        self.listing = listing
        self._steps = Steps(listing)

    @functools.cached_property
    def _chances(self) -> _Chances:
        listing = self.listing
        doomed = self.listing.doomed
        kept = ~doomed[listing.source]
        live = _without(listing, doomed, kept, listing.rate)
        dest = listing.dest[kept]
        is_hit = dest == listing.size
        is_loss = np.append(doomed, False)[dest]
        with np.errstate(all="ignore"):
            chain = Censored(live)
            hits = chain.solve(np.bincount(live.source, live.rate * is_hit, live.size))
            losses = chain.solve(np.bincount(live.source, live.rate * is_loss, live.size))
        if not hits[0] > 1e-290:
            raise ValueError(
                "The chance of reaching the target is below 1e-290, which 64-bit floats cannot "
                "hold. Choose a nearer target."
            )
        chances = np.zeros(listing.size)
        chances[~doomed] = hits
        return _Chances(chances, float(losses[0]))

    @property
    def reached(self) -> float:
        """P(T < infinity)."""
        return min(float(self._chances.reaching[0]), 1.0)

    @property
    def missed(self) -> float:
        """P(T = infinity), which keeps its digits where 1 - `reached` would not."""
        return self._chances.missing

    @functools.cached_property
    def given_reached(self) -> Solution:
        """The solution of the chain conditioned on reaching the target."""
        listing = self.listing
        chances = np.append(self._chances.reaching, 1.0)
        gone = ~(chances > 1e-300)
        rate = listing.rate * (chances[listing.dest] / chances[listing.source].clip(1e-300))
        kept = ~gone[listing.source] & ~gone[listing.dest]
        return Solution(_without(listing, gone[:-1], kept, rate))

    def probabilities(self, t: float, budget: Budget) -> Tails:
        """Return the law at `t`, in which P(T > t) counts the runs that never hit."""
        if self._steps.pay_at(t):
            return self._steps.at(t, budget)
        given = self.given_reached.probabilities(t, budget)
        return Tails(
            cdf=self.reached * given.cdf,
            sf=self.missed + self.reached * given.sf,
            excess=np.inf,
            density=self.reached * given.density,
            error=given.error,
        )
