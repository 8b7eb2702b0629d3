"""What the library needs of a chain that can be listed: its mean, and its cycles' chances and steps."""

import functools

import numpy as np

from regenjax.analysis.listing import Listing
from regenjax.analysis.solver import variance
from regenjax.analysis.solver.censored import Censored
from regenjax.analysis.solver.steps import Steps, Tails
from regenjax.analysis.solver.tails import DiscreteInverter, Inverter
from regenjax.basics.budget import UNBOUNDED, Budget

MAX_SOLVED = 1_100_000
"""The most states outside the target."""


class Solution:
    """A listed chain that is certain to hit. Each part is worked out when it is first needed."""

    def __init__(self, listing: Listing) -> None:
        self.listing = listing
        self._steps = Steps(listing)
        self._inverted: dict[float, Tails] = {}

    @functools.cached_property
    def chain(self) -> Censored:
        with np.errstate(all="ignore"):
            return Censored(self.listing)

    @functools.cached_property
    def _inverter(self) -> Inverter:
        with np.errstate(all="ignore"):
            means = self.chain.solve(self.listing.timed)
        if not 0 < means[0] < 1e300:
            raise ValueError(
                "The mean time is above 1e300, or the hitting probability below 1e-300, which "
                "64-bit floats cannot hold. Choose a nearer target or a longer unit of time."
            )
        return (DiscreteInverter if self.listing.discrete else Inverter)(self.chain, means)

    @property
    def mean(self) -> float:
        return self._inverter.mean

    def inverted(self, t: float, budget: Budget = UNBOUNDED) -> Tails:
        """The law at a time, from its transform."""
        if t not in self._inverted:
            if len(self._inverted) > 4096:
                self._inverted.clear()
            self._inverted[t] = self._inverter.at(t, budget)
        return self._inverted[t]

    def tails(self, t: float, budget: Budget = UNBOUNDED) -> Tails:
        """The same, by whichever method is quicker."""
        steps = self._inverter.steps
        stepped = not self.listing.discrete and steps.pay_at(t)
        return steps.at(t, budget) if stepped else self.inverted(t, budget)

    def probabilities(self, t: float, budget: Budget = UNBOUNDED) -> Tails:
        """The same without the excess, which may spare the factorisation."""
        if not 0 < t < np.inf:
            return Tails(float(t > 0), float(t <= 0), np.nan, 0.0)
        return self._steps.at(t, budget) if self._steps.pay_at(t) else self.inverted(t, budget)

    @functools.cached_property
    def hitting(self) -> np.ndarray:
        """From each state, the chance of a hit before regeneration."""
        return self.chain.reaching(self.listing.size)

    @functools.cached_property
    def remaining(self) -> np.ndarray:
        """From each state, the mean jumps until a cycle ends."""
        return self.chain.solve(self.listing.exit_rate, one_cycle=True)

    @property
    def steps(self) -> tuple[float, float]:
        """The same from the start, and from the regeneration state."""
        return self.remaining[0], self.remaining[self.listing.regeneration]

    @property
    def most_steps(self) -> float:
        """The same from the worst state."""
        return self.remaining.max()

    @functools.cached_property
    def ideal(self) -> np.ndarray:
        """For each move, its log probability under the zero-variance sampler."""
        return variance.ideal_log_proposal(self.listing, self.hitting)

    def relative_variance(self, log_proposal: np.ndarray) -> float:
        """Of one cycle, under a sampler that gives the moves these log probabilities."""
        return variance.relative_variance(self.listing, self.ideal, log_proposal)
