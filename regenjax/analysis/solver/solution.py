"""The exact solution of a listed chain: the law of its hitting time, and its cycles' chances and
lengths.
"""

import functools

import numpy as np

from regenjax.analysis.listing import Listing
from regenjax.analysis.solver import variance
from regenjax.analysis.solver.censored import Censored
from regenjax.analysis.solver.steps import Steps, Tails
from regenjax.analysis.solver.tails import DiscreteInverter, Inverter
from regenjax.basics.budget import UNBOUNDED, Budget

MAX_SOLVED = 1_100_000
"""The most states outside the target that the exact solver takes. It is a round number above 2 ** 20."""
MOST_INVERSIONS = 4096
"""The number of times at which a solution remembers its law, before it forgets all. It is a round number."""


class Solution:
    """A listed chain that is certain to hit. Each part is worked out when it is first needed."""

    def __init__(self, listing: Listing) -> None:
        self.listing = listing
        self._steps = Steps(listing)
        self._inverted: dict[float, Tails] = {}

    @functools.cached_property
    def chain(self) -> Censored:
        """The factorised chain, which solves all linear systems."""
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
        if self.listing.discrete:
            return DiscreteInverter(self.chain, means)
        return Inverter(self.chain, means)

    @property
    def mean(self) -> float:
        """E[T]."""
        return self._inverter.mean

    def inverted(self, t: float, budget: Budget = UNBOUNDED) -> Tails:
        """Return the law at `t`, by inverting its transform."""
        if t not in self._inverted:
            if len(self._inverted) > MOST_INVERSIONS:
                self._inverted.clear()
            self._inverted[t] = self._inverter.at(t, budget)
        return self._inverted[t]

    def tails(self, t: float, budget: Budget = UNBOUNDED) -> Tails:
        """Return the law at `t`, by stepping or by inversion, whichever is quicker."""
        steps = self._inverter.steps
        stepped = not self.listing.discrete and steps.pay_at(t)
        return steps.at(t, budget) if stepped else self.inverted(t, budget)

    def probabilities(self, t: float, budget: Budget = UNBOUNDED) -> Tails:
        """Return the law at `t` with no promise of its `excess`, which may spare the factorisation."""
        if not 0 < t < np.inf:
            return Tails(cdf=float(t > 0), sf=float(t <= 0), excess=np.nan, density=0.0)
        return self._steps.at(t, budget) if self._steps.pay_at(t) else self.inverted(t, budget)

    @functools.cached_property
    def hitting(self) -> np.ndarray:
        """From each state, the chance of a hit before regeneration."""
        return self.chain.reaching(self.listing.size)

    @functools.cached_property
    def remaining(self) -> np.ndarray:
        """From each state, the mean number of jumps until the cycle ends."""
        return self.chain.solve(self.listing.exit_rate, one_cycle=True)

    @property
    def steps(self) -> tuple[float, float]:
        """The mean number of jumps until the cycle ends: from the start, and from the regeneration
        state.
        """
        return self.remaining[0], self.remaining[self.listing.regeneration]

    @property
    def most_steps(self) -> float:
        """The mean number of jumps until the cycle ends, from the state where it is largest."""
        return self.remaining.max()

    @functools.cached_property
    def ideal(self) -> np.ndarray:
        """For each move, its log probability under the zero-variance sampler."""
        return variance.ideal_log_proposal(self.listing, self.hitting)

    def relative_variance(self, log_proposal: np.ndarray) -> float:
        """Return one cycle's relative variance, if the moves have these log probabilities."""
        return variance.relative_variance(self.listing, self.ideal, log_proposal)
