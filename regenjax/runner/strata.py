"""The kinds of cycle that a run draws. Each is a stratum, with its own sampler and its own count."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jax.typing import ArrayLike

from regenjax.analysis.exploration.explore import Leftover
from regenjax.analysis.survey import Survey
from regenjax.basics.pytree import replaced
from regenjax.estimators.sample import Sample
from regenjax.estimators.tally import Tally
from regenjax.kernels.long_run import compile_onward
from regenjax.kernels.simulate import Program, compile_model, step_cap
from regenjax.samplers import Sampler

T = TypeVar("T")
U = TypeVar("U")
OF_MISSES = ("misses", "opening_misses")
"""The strata whose misses count."""


class Strata(NamedTuple, Generic[T]):
    """One value for each stratum. A stratum that the problem does not need has None."""

    misses: T
    """Cycles that show the law of a miss. As a rule they are crude."""
    hits: T
    """Cycles that a sampler drives to the target."""
    opening_misses: T | None = None
    opening_hits: T | None = None
    """The same two for the way from the start, if that is not the regeneration state."""
    ends: T | None = None
    opening_ends: T | None = None
    """If the target may be missed: cycles that are driven to any end of a run, a loss or a hit."""

    def present(self) -> dict[str, T]:
        """Return the values that are not None, by name and in order."""
        return {name: value for name, value in self._asdict().items() if value is not None}

    def map(self, function: Callable[..., U], *others: "Strata[Any]") -> "Strata[U]":
        """Apply a function to each value that is present, and to its like in the `others`."""
        values = {
            name: function(value, *(getattr(other, name) for other in others))
            for name, value in self.present().items()
        }
        return Strata(**values)

    def numbered(self) -> "Strata[int]":
        """Return each stratum's place among those present, which picks its random numbers."""
        return Strata(**{name: place for place, name in enumerate(self.present())})


class Stratum(NamedTuple):
    """All that is needed to run one kind of cycle."""

    survey: Survey
    """Of the model with the state in which these cycles start."""
    sampler: Sampler
    holding: str
    keeps_misses: bool
    """Whether the cycles that miss count. If not, only the hits do."""
    max_steps: int | None = None
    """The user's step cap."""
    least_cap: int | None = None
    """A cap that allows for the long cycles that are known of."""
    goes_on: bool = False
    """Whether cycles go on past the target, for the long run."""
    is_long: bool = False
    """Whether the cycles are so long that they repay a table however few they are."""
    stand_in: Sampler | None = None
    """For crude cycles: a sampler with no effect, whose kernel has to be compiled anyway."""
    leftover: Leftover | None = None
    """What the sampler's region lacks of the chance of a hit, if that is to be put right."""

    def program(self, cycles: float) -> Program:
        """Return the fastest program for so many cycles."""
        if self.goes_on:
            return compile_onward(self.survey, self.sampler, self.holding)
        return compile_model(self.survey, self.sampler, self.holding, cycles)

    def step_cap(self, program: Program) -> int:
        """Return the most steps that a cycle may take."""
        return max(step_cap(self.max_steps, program), step_cap(self.least_cap, program))


def sample_of(
    tallies: Strata[Tally],
    exact_weights: ArrayLike,
    unexplored: float,
    at_zero: float | None = None,
) -> Sample:
    """Return what the estimators read. The other arguments are the fields of `Sample`."""
    one = np.float64(1)
    opening = None
    if tallies.opening_misses is not None and tallies.opening_hits is not None:
        opening = Sample(tallies.opening_misses, tallies.opening_hits, short_weight=one)
    ends = tuple(x for x in (tallies.ends, tallies.opening_ends) if x is not None)
    sample = Sample(tallies.misses, tallies.hits, exact_weights, one, opening, unexplored)
    return replaced(sample, ends=ends or None, at_zero=at_zero, given_reached=np.True_)
