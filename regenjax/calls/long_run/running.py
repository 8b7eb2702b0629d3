"""Running each kind of plan for the long run, to the means of a cycle."""

from typing import NamedTuple

import numpy as np

from regenjax.checks.run import Balance, Region, Run, Weights
from regenjax.checks.warning import WarningText
from regenjax.estimators.answers import Answers
from regenjax.estimators.evaluate import EstimationError
from regenjax.estimators.long_run import ENTRIES, LENGTH, ROUNDING, Means
from regenjax.estimators.quantities import hit_probability
from regenjax.estimators.weights import chance_of_hit, require_a_probability
from regenjax.kernels.splitting.as_cycles import sampler_of
from regenjax.kernels.stream import MAIN
from regenjax.planning.long_run import MarkedPlan, OnwardPlan
from regenjax.planning.running import run_plan
from regenjax.planning.timed import TimedPlan, run_timed
from regenjax.runner.runner import cycle_source
from regenjax.runner.spending import Limits
from regenjax.runner.strata import Strata
from regenjax.samplers.base import Sampler

ENTRY_STRATUM = len(Strata._fields)
"""The entries' place in the seed's tree of keys, after every stratum of the other plan."""


class Finished(NamedTuple):
    """A run of any of the three kinds."""

    means: Means
    sampler: Sampler
    reason: str
    cycles: int
    crude_cycles: int
    warnings: list[WarningText]
    evidence: list[object]
    """For the checks."""


def run_long(plan: MarkedPlan | OnwardPlan | TimedPlan, seed: int, limits: Limits) -> Finished:
    """Run the plan within the limits."""
    if isinstance(plan, MarkedPlan):
        return _by_marks(plan, seed, limits)
    if isinstance(plan, OnwardPlan):
        return _by_whole_cycles(plan, seed, limits)
    return _by_splitting(plan, seed, limits)


def _by_marks(plans: MarkedPlan, seed: int, limits: Limits) -> Finished:
    """The chance that a cycle has a mark, over the rate of marks, is its mean down time or entries."""
    plan = plans.down_time
    runner = run_plan(plan, seed, limits._replace(budget=limits.budget.share(0.7)))
    sources = runner.sources
    entering = cycle_source(plans.entries.strata.hits, (seed, MAIN, ENTRY_STRATUM))
    entering.draw(sources.hits.count)

    sample = plan.sample(sources)
    time_to_mark = Answers(sample).mean()
    chance = hit_probability(sample, 1.0)
    down_time = chance / plans.down_marks.rate
    of_entries = plans.entries.sample(Strata(sources.misses, entering))
    entries = hit_probability(of_entries, 1.0) / plans.entry_marks.rate
    length_variance = float(time_to_mark.relative_error) ** 2 - float(chance.relative_error) ** 2
    variances = [
        max(length_variance, ROUNDING),
        float(down_time.relative_error) ** 2,
        float(entries.relative_error) ** 2,
    ]
    values = [time_to_mark.value * chance.value, down_time.value, entries.value]
    means = Means(np.array(values), np.diag(variances))

    return Finished(
        means=means,
        sampler=plan.choice.sampler,
        reason=plan.choice.reason,
        cycles=runner.count + entering.count,
        crude_cycles=sources.misses.count,
        warnings=[*plan.warnings(), *plans.entries.warnings()],
        evidence=[
            Weights(sources.hits.records(), plan.exact_weights, chosen=True),
            Weights(entering.records(), plan.exact_weights, chosen=True),
            Run(time_to_mark, exact=None, wanted_error=None, outgrown=sources.misses.outgrown),
            Balance("frequency", means.ratio(ENTRIES, LENGTH), *plans.entry_marks.solved),
        ],
    )


def _by_whole_cycles(plan: OnwardPlan, seed: int, limits: Limits) -> Finished:
    choice = plan.choice
    runner = run_plan(plan, seed, limits)
    weighted = runner.sources.hits.records()
    require_a_probability(weighted.as_cycles())
    return Finished(
        means=plan.means(runner, choice.left_out),
        sampler=choice.sampler,
        reason=choice.reason,
        cycles=runner.count,
        crude_cycles=runner.sources.misses.count,
        warnings=plan.first_hit.warnings(),
        evidence=[
            Weights(weighted.by_down_time(), variance_known=False, chosen=choice.is_default),
            Region(None, chance_of_hit(weighted.as_cycles()), choice.exploration),
        ],
    )


def _by_splitting(plan: TimedPlan, seed: int, limits: Limits) -> Finished:
    plan, found = run_timed(plan, seed, limits)
    assert found.stay is not None
    in_second_half = np.stack([np.asarray(sums)[:, 1] for sums in found.stay])
    means = in_second_half.mean(axis=1)
    if not np.all(means > 0):
        raise EstimationError(
            "No copy entered the target and spent time there, so nothing can be estimated. Check "
            "the model's is_target; and that the process comes back from its target."
        )
    count = len(found.steps)
    sampler = sampler_of(plan.task)
    return Finished(
        means=Means(means, np.cov(in_second_half / means[:, None]) / count),
        sampler=sampler,
        reason=plan.reason,
        cycles=count,
        crude_cycles=0,
        warnings=list(plan.warnings),
        evidence=[Weights(found.as_weights(), sampler=sampler)],
    )
