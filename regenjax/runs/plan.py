"""The choices behind a run: the sampler, the kernels, and how to share the cycles."""

import dataclasses
import functools

import numpy as np

from regenjax import _checks
from regenjax.engine.simulate import Program, compile_model, small_listing, step_cap
from regenjax.estimators.allocation import FRACTION_LIMITS
from regenjax.estimators.sample import Sample
from regenjax.exact.certainty import require_certain
from regenjax.exact.law import solve
from regenjax.runs.answers import Answers
from regenjax.runs.batches import Source
from regenjax.models.general import RegenerativeModel
from regenjax.models.jump import JumpModel, defines
from regenjax.samplers import BalancedFailureBiasing, Crude, Sampler, ZeroVarianceApprox
from regenjax.samplers.base import check_sampler
from regenjax.samplers.twist import default_sampler

PILOT, MAIN, DIRECT, RESAMPLING = range(4)
"""The branches of a seed's tree of keys."""


@dataclasses.dataclass(frozen=True)
class Plan:
    """A model and a sampler, ready to run."""

    model: JumpModel
    sampler: Sampler
    choice: str
    """Why this sampler, in words."""
    exact_weights: bool
    holding: str
    max_steps: int | None

    def program(self, crude: bool) -> Program:
        return compile_model(self.model, Crude() if crude else self.sampler, self.holding)

    def sources(self, seed: int, branch: int) -> tuple[Source, Source]:
        """Fresh supplies of crude and of weighted cycles."""

        def source(crude: bool) -> Source:
            program, path = self.program(crude), (seed, branch, int(crude))
            return Source(
                self.model, program, self.holding, step_cap(self.max_steps, program), path, crude
            )

        return source(True), source(False)

    def sample(self, crude: Source, weighted: Source) -> Sample:
        return Sample(crude.tally, weighted.tally, np.bool_(self.exact_weights))


def make_plan(
    model: JumpModel, sampler: Sampler | None, conditional: bool, max_steps: int | None
) -> Plan:
    """Check the model as far as can be done without running it, and choose a sampler if need be."""
    if not isinstance(conditional, bool | np.bool_):
        raise ValueError(f"conditional must be True or False, not {conditional!r}.")
    plan = functools.partial(
        Plan, model, holding="both" if conditional else "sampled", max_steps=max_steps
    )
    listing = small_listing(model)
    if sampler is not None:
        check_sampler(sampler)
        if listing is not None:
            require_certain(model, listing)
        return plan(sampler, "as given", False)
    if isinstance(model, RegenerativeModel):
        return plan(*default_sampler(model), False)
    if listing is not None:
        return plan(
            solve(model).zero_variance_sampler(),
            "zero variance, from the exact hitting probabilities",
            True,
        )
    if defines(model, "log_guess"):
        return plan(ZeroVarianceApprox(), "from the model's guess", False)
    if defines(model, "is_failure"):
        return plan(BalancedFailureBiasing(), "the model marks its failures", False)
    return plan(Crude(), "the model gives no hint of the way to its target", False)


def pilot_size(cycles: int) -> int:
    """A tenth of the run for each sample, as in the papers, within reason."""
    return int(np.clip(cycles // 10, 1000, 100_000))


def best_fraction(plan: Plan, crude: Source, weighted: Source) -> float:
    """The share of crude cycles that a pilot run recommends. If it has no hit, the least."""
    if not weighted.tally.hits:
        return FRACTION_LIMITS[0]
    return float(Answers(plan.sample(crude, weighted)).efficiency("renewal").best_crude_fraction)


def split(cycles: int, crude_fraction: float) -> tuple[int, int]:
    """How many cycles are crude and how many weighted. Each kind needs two, for a variance."""
    crude = min(
        max(round(_checks.probability("crude_fraction", crude_fraction) * cycles), 2), cycles - 2
    )
    return crude, cycles - crude
