"""What the library needs of a chain that can be listed: its mean, and its cycles' chances and steps."""

import functools

import numpy as np

from regenjax._pytree import cache_by_value
from regenjax.exact import variance
from regenjax.exact.censored import Censored
from regenjax.exact.certainty import require_certain
from regenjax.exact.tails import DiscreteInverter, Inverter
from regenjax.models.jump import JumpModel
from regenjax.models.listing import MAX_DEPTH, MAX_SEARCHED, Listing, list_states
from regenjax.samplers.base import Sampler, listed_log_proposal
from regenjax.samplers.guided import Tabular

MAX_SOLVED = 1_100_000
"""The most states outside the target."""


class Solution:
    """A listed chain, factorised. `ExactLaw` is its public face."""

    def __init__(self, model: JumpModel, listing: Listing) -> None:
        require_certain(model, listing)
        self.model, self.listing = model, listing
        with np.errstate(all="ignore"):
            self.chain = Censored(listing)
            means = self.chain.solve(np.ones(listing.size))
        self.mean = float(means[0])
        if not 0 < self.mean < 1e300:
            raise ValueError(
                "The mean time is above 1e300, or the hitting probability below 1e-300, which "
                "64-bit floats cannot hold. Choose a nearer target or a longer unit of time."
            )
        inverter = (DiscreteInverter if listing.discrete else Inverter)(self.chain, means)
        self.tails = functools.lru_cache(4096)(inverter.at)

    @functools.cached_property
    def hitting(self) -> np.ndarray:
        """From each state, the chance of a hit before regeneration."""
        return self.chain.reaching(self.listing.size)

    @functools.cached_property
    def steps(self) -> tuple[float, float]:
        """The mean jumps until a cycle ends: from the start, and from the regeneration state."""
        steps = self.chain.solve(self.listing.exit_rate, one_cycle=True)
        return steps[0], steps[self.listing.home]

    def log_proposals(self, sampler: Sampler) -> tuple[np.ndarray, np.ndarray]:
        """For each move, its log probability under the zero-variance sampler, and under this one."""
        ideal = variance.ideal_log_proposal(self.listing, self.hitting)
        return ideal, listed_log_proposal(self.model, sampler, self.listing)

    def relative_variance(self, sampler: Sampler) -> float:
        return variance.relative_variance(self.listing, *self.log_proposals(sampler))

    def zero_variance_sampler(self) -> Tabular:
        with np.errstate(divide="ignore"):
            return Tabular(self.listing.states, np.log(np.maximum(self.hitting, 0)))


@cache_by_value(2)
def solution_of(model: JumpModel) -> Solution:
    """List and solve a model whose methods have been checked."""
    listing = list_states(model)
    if listing is None or listing.size > MAX_SOLVED:
        raise ValueError(
            f"{type(model).__name__} has too many states to solve exactly. The limit is "
            f"{MAX_SOLVED:,}; or, without an all_states method, {MAX_SEARCHED:,} within "
            f"{MAX_DEPTH:,} moves of the start. rj.estimate has no such limit."
        )
    return Solution(model, listing)
