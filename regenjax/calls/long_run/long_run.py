"""`rj.long_run`: from a model to its unavailability, frequency and mean down time."""

import time
from typing import Any, NamedTuple

import jax
import numpy as np

from regenjax.analysis.survey import Survey
from regenjax.basics import valid
from regenjax.basics.fingerprint import unmarked
from regenjax.calls.long_run.by_splitting import split_long_run
from regenjax.calls.long_run.record import DOWN, ENTRIES, LENGTH, LongRun, Means
from regenjax.calls.long_run.whole_cycles import (
    best_fraction,
    by_down_time,
    means_of,
    onward_sources,
)
from regenjax.checks.draws import Draws
from regenjax.checks.every import warnings_about
from regenjax.checks.run import Balance, Region, Run, Weights
from regenjax.checks.warning import WarningText
from regenjax.estimators.allocation import crude_count
from regenjax.estimators.answers import Answers
from regenjax.estimators.quantities import share_of_hits
from regenjax.estimators.weights import chance_of_hit, require_a_probability
from regenjax.io.store.archive import versions
from regenjax.kernels.simulate import work_of
from regenjax.kernels.splitting.as_cycles import sampler_of
from regenjax.kernels.stream import MAIN, PILOT
from regenjax.models.general import RegenerativeModel, going_on
from regenjax.planning.choice import choose
from regenjax.planning.marks import (
    plan_marks,
    rate_of_marks,
    solvable_entries,
    solvable_marks,
    solved_rate,
)
from regenjax.planning.plan import Plan, plan_of
from regenjax.planning.problem import NoCycles, Problem
from regenjax.planning.spending import (
    DEFAULT_CYCLES,
    Limits,
    Rounds,
    go_further,
    run_plan,
    spend,
)
from regenjax.planning.timed import splitting_for
from regenjax.samplers.base import Sampler
from regenjax.samplers.splitting import Splitting


class _Found(NamedTuple):
    means: Means
    sampler: Sampler
    reason: str
    cycles: int
    crude_cycles: int
    warnings: list[WarningText]
    evidence: list[Any]


def _of_plans(means: Means, plans: list[Plan], counts: list[int], evidence: list[Any]) -> _Found:
    """`counts` are of the crude cycles, and of each kind of weighted ones."""
    choice = plans[0].choice
    warnings = [x for plan in plans for x in plan.warnings()]
    return _Found(
        means,
        choice.sampler,
        choice.reason,
        sum(counts),
        counts[0],
        warnings,
        evidence,
    )


def long_run(
    model: Any,
    cycles: int | None = None,
    seed: int = 0,
    sampler: Sampler | None = None,
    crude_fraction: float | None = None,
    conditional: bool = True,
    *,
    seconds: float | None = None,
    relative_error: float | None = None,
    max_steps: int | None = None,
    regeneration: Any = None,
    progress: bool | None = None,
) -> LongRun:
    """Estimate how much of its time `model` spends in its target, and how often it enters.

    The process goes on past the target as its transitions say. A general model must define
    `is_target`. The arguments are those of `rj.estimate`, and `relative_error` is that of the
    unavailability. A `sampler` steers a cycle until it hits, and it runs as it is from there.
    Splitting without cycles takes the second half of a time by which the process has settled.

    Raises:
        ValueError: for bad input, and for a process that never returns from its target.

    >>> import regenjax as rj
    >>> found = rj.long_run(rj.models.HRMS([2], min_up=1, failure_rate=1e-4))
    >>> f"{found.unavailability():.2g}, {found.mean_down_time():.2g}"
    '1e-08, 0.5'
    """
    valid.on_host("rj.long_run", model, cycles, seed, sampler, crude_fraction)
    seed = valid.whole("seed", seed, least=0)
    started = time.perf_counter()
    limits = Limits.checked(cycles, seconds, relative_error, crude_fraction, progress)
    with jax.enable_x64(True):
        survey = Survey.of(model, progress).regenerating_at(regeneration)
        if isinstance(survey.model, RegenerativeModel):
            going_on(survey.model)  # which refuses one that cannot, before any search for a twist
        problem = Problem(survey, regeneration is None, True, max_steps)
        marks = None
        found = None
        if not isinstance(sampler, Splitting):
            marks = solvable_marks(survey, problem.may_move, limits.budget.share(0.5))
        if marks and sampler is None:
            found = _by_marks(
                survey, marks, problem.may_move, seed, limits, (conditional, max_steps)
            )
        found = found or _by_choice(problem, sampler, conditional, seed, limits)
        share = found.means.ratio(DOWN, LENGTH)
        evidence = [*found.evidence, Run(share, None, relative_error, False)]
        if found.crude_cycles:
            evidence.append(Draws(survey.model, found.crude_cycles, float(share.relative_error)))
        if marks:
            solved = solved_rate(marks, problem.may_move, limits.budget)
            evidence.append(Balance("unavailability", share, *solved))
        warnings = list(dict.fromkeys([*found.warnings, *warnings_about(*evidence)]))
    return LongRun(
        found.means,
        model,
        unmarked(found.sampler),
        warnings,
        seed=seed,
        cycles=found.cycles,
        crude_fraction=found.crude_cycles / found.cycles,
        choice=found.reason,
        seconds=time.perf_counter() - started,
        versions=versions(),
    )


def _by_choice(
    problem: Problem, sampler: Sampler | None, conditional: bool, seed: int, limits: Limits
) -> _Found:
    """With what is chosen for the time to the target."""
    cause = None
    try:
        choice = choose(problem, sampler, limits.budget)
    except NoCycles as found:
        cause = found
        splitting = splitting_for(problem, sampler, found)
    else:
        if not isinstance(choice.sampler, Splitting):
            return _by_whole_cycles(plan_of(choice, conditional, problem.max_steps), seed, limits)
        splitting = choice.sampler
        problem = problem._replace(survey=plan_of(choice, conditional, None).stages[0])
    split = split_long_run(problem._replace(goes_on=True), splitting, cause, seed, limits)
    fitted, count = sampler_of(split.plan.task), len(split.found.steps)
    evidence = [Weights(split.found.as_weights(), sampler=fitted)]
    return _Found(
        split.means, fitted, split.plan.reason, count, 0, [*split.plan.warnings], evidence
    )


def _by_marks(
    survey: Survey,
    marks: Survey,
    may_move: bool,
    seed: int,
    limits: Limits,
    options: tuple[Any, Any],
) -> _Found | None:
    """One sampler for the time in the target, and one for the entries. Each steers a whole cycle.

    A sampler that stops at the target all but misses a rare route into a very long stay.
    """
    plan = plan_marks(marks, may_move, limits.budget, *options)
    state = plan.stages[0].landmarks[1]
    if not (entries := solvable_entries(survey, state, limits.budget)):
        return None
    other = plan_marks(entries, False, limits.budget, *options)
    plan, other = plan.with_tables_as_large_as(other), other.with_tables_as_large_as(plan)
    sources = run_plan(plan, seed, limits._replace(budget=limits.budget.share(0.7)))
    entering = other.hits(seed, MAIN)
    entering.draw(sources[1].count)
    mean, marked = Answers(sample := plan.sample(sources)).mean(), []
    for each, view, source in ((plan, marks, sources[1]), (other, entries, entering)):
        own = each.sample((sources[0], source))
        marked.append(share_of_hits(own.weighted, own, 1.0) / rate_of_marks(view))
    variances = [float(x.relative_error) ** 2 for x in marked]
    length = mean.value * share_of_hits(sample.weighted, sample, 1.0).value
    covariance = np.diag([max(float(mean.relative_error) ** 2 - variances[0], 1e-17), *variances])
    means = Means(np.array([length, *(x.value for x in marked)]), covariance)
    evidence: list[Any] = [
        Weights(x.records(), plan.choice.exact_weights, True) for x in (sources[1], entering)
    ]
    evidence.append(Run(mean, None, None, sources[0].outgrown))
    solved = solved_rate(entries, False, limits.budget)
    evidence.append(Balance("frequency", means.ratio(ENTRIES, LENGTH), *solved))
    return _of_plans(means, [plan, other], [x.count for x in (*sources, entering)], evidence)


def _by_whole_cycles(plan: Plan, seed: int, limits: Limits) -> _Found:
    fraction = limits.crude_fraction or 0.0

    def split(total: int) -> tuple[int, int]:
        return crude_count(total, fraction), total - crude_count(total, fraction)

    def error(insist: bool) -> float:
        if not (insist or weighted.totals.sums[1]):
            return np.inf
        return float(means_of(crude.totals, weighted.totals).ratio(DOWN, LENGTH).relative_error)

    with limits.budget.bar(None, "cycles", "Simulating") as bar:
        if limits.needs_pilot:
            for source in (pilots := onward_sources(plan, seed, PILOT)):
                source.draw(plan.affordable(limits.pilot_cycles), bar.update)
            fraction = fraction or best_fraction(*pilots)
        crude, weighted = onward_sources(plan, seed, MAIN)
        spend(
            rounds := Rounds((crude, weighted), split, error, plan.affordable(DEFAULT_CYCLES)),
            limits,
            bar,
        )
        if limits.by_default:
            work = sum(work_of(x.stepper, x.steps) for x in (crude, weighted))
            go_further(rounds, limits, bar, lambda: work, plan)
    require_a_probability(records := weighted.records())
    means = means_of(crude.totals, weighted.totals)
    means.covariance[1:, 1:] += plan.left_out**2
    found = plan.choice.exploration
    evidence = [
        Weights(by_down_time(records), False, plan.choice.is_own),
        Region(None, chance_of_hit(records), found),
    ]
    return _of_plans(means, [plan], [crude.count, weighted.count], evidence)
