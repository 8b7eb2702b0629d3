"""Plans for the long run. There are three ways, of which the first that applies is taken.

1. A jump model that can be solved or explored gets very rare marks on its time in the target, and
   the first mark is a hit like any other. A sampler that stops at the target would all but miss a
   rare route into a very long stay, and a sampler for marks does not.
2. Under any other change of measure, cycles go on past the target as they are.
3. Under splitting, the copies go on past the target.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from regenjax.analysis.exploration.explore import explore
from regenjax.analysis.recurrent import never_returns
from regenjax.analysis.survey import Survey
from regenjax.analysis.viewed import marked
from regenjax.basics.budget import Budget
from regenjax.estimators.allocation import FRACTION_LIMITS, crude_count
from regenjax.estimators.evaluate import EstimationError
from regenjax.estimators.long_run import DOWN, LENGTH, Means, means_of
from regenjax.models.general import RegenerativeModel, going_on
from regenjax.models.jump import JumpModel, defines
from regenjax.planning.candidates import fitted_splitting
from regenjax.planning.choice import Choice, choose
from regenjax.planning.plan import Plan, plan_of
from regenjax.planning.problem import NoCycles, Problem
from regenjax.planning.running import Runnable
from regenjax.planning.timed import TimedPlan, plan_timed, splitting_for
from regenjax.runner.long_run_source import LongRunSource
from regenjax.runner.runner import Runner
from regenjax.runner.strata import Strata, Stratum
from regenjax.samplers import Sampler, Splitting


class Solved(NamedTuple):
    """An unavailability or a frequency, as a solve gives it."""

    value: float
    relative_error: float


class Marks(NamedTuple):
    """A marked model that is listed, or of which a region holds all that matters."""

    survey: Survey
    solved: Solved

    @property
    def rate(self) -> float:
        """The marks for each unit of time in the target, or for each entry."""
        return _rate_of_marks(self.survey)

    def plan(
        self, may_move: bool, conditional: bool, max_steps: int | None, budget: Budget
    ) -> Plan:
        """Return the plan for the first mark. The start does not matter, so it has no opening."""
        choice = choose(Problem(self.survey, may_move), None, budget)
        return dataclasses.replace(plan_of(choice, conditional, max_steps), opening=None)


def _rate_of_marks(view: Survey) -> float:
    return float(np.exp(view.whole.model.log_rate))


def _solvable(view: Survey, may_move: bool, budget: Budget) -> Marks | None:
    rate = _rate_of_marks(view)
    if view.listing:
        return Marks(view, Solved(1 / view.solution.mean / rate, 0.0))
    found = explore(view, may_move, budget)
    if found is None or not found.settled:
        return None
    return Marks(view, Solved(1 / found.mean / rate, found.error + 1e-9))


def marks_on_down_time(problem: Problem, budget: Budget) -> Marks | None:
    """Return the model with marks on its time in the target, if that can be solved."""
    if not isinstance(problem.survey.model, JumpModel):
        return None
    return _solvable(marked(problem.survey, False), problem.may_move, budget)


def _marks_on_entries(survey: Survey, state: np.ndarray, budget: Budget) -> Marks | None:
    """The same with marks on the entries, and cycles that end in `state`."""
    view = marked(survey, True, state)
    if not view.listing and survey.whole.model.is_target(jnp.asarray(state)):
        found = explore(view, False, budget)
        if found and not found.reaches_target:
            raise never_returns(view.model, state)
    return _solvable(view, False, budget)


class MarkedPlan(NamedTuple):
    """One plan for the time in the target, and one whose hits alone are run, for the entries."""

    down_time: Plan
    down_marks: Marks
    entries: Plan
    entry_marks: Marks


@dataclasses.dataclass(frozen=True)
class OnwardPlan(Runnable[LongRunSource]):
    """Cycles under the samplers of the time to the target, which go on from there as they are."""

    choice: Choice
    first_hit: Plan

    @property
    def strata(self) -> Strata[Stratum]:
        plan = self.first_hit
        misses = plan.stratum(plan.cycle, self.choice.misses, keeps_misses=True)
        hits = plan.stratum(plan.cycle, self.choice.sampler, keeps_misses=False)
        return Strata(misses._replace(goes_on=True), hits._replace(goes_on=True))

    def runner(self, seed: int, branch: int) -> Runner[LongRunSource]:
        return Runner(self.strata, LongRunSource, seed, branch)

    def split(self, cycles: int, crude_fraction: float) -> Strata[int]:
        misses = crude_count(cycles, crude_fraction)
        return Strata(misses, cycles - misses)

    def means(self, runner: Runner[LongRunSource], left_out: float = 0.0) -> Means:
        """Return the means of the cycles that have been drawn, with a further relative error."""
        weighted = runner.sources.hits.totals()
        if not weighted.has_down_time:
            raise EstimationError(
                "No weighted cycle spent any time in the target, so nothing can be estimated. Use a "
                "sampler that drives cycles there, or more cycles; and check the model's is_target."
            )
        return means_of(runner.sources.misses.totals(), weighted, left_out)

    def relative_error(self, runner: Runner[LongRunSource], insist: bool) -> float:
        if not (insist or runner.sources.hits.totals().has_down_time):
            return np.inf
        return float(self.means(runner).ratio(DOWN, LENGTH).relative_error)

    def best_fraction(self, pilot: Runner[LongRunSource]) -> float:
        """Return the share that gives the unavailability the least variance for its work."""
        if not pilot.sources.hits.totals().has_down_time:
            return FRACTION_LIMITS[0]

        def worth(source: LongRunSource, place: int) -> float:
            variance = source.totals().covariance[place, place]
            return float((variance / source.steps) ** 0.5 * source.count)

        crude = worth(pilot.sources.misses, LENGTH)
        weighted = worth(pilot.sources.hits, DOWN)
        return float(np.clip(crude / (crude + weighted), *FRACTION_LIMITS))


def onward_plan(plan: Plan) -> OnwardPlan:
    """Return the plan whose cycles are those of this one, gone on past the target."""
    return OnwardPlan(plan.choice, plan)


class LongRunChoice(NamedTuple):
    """How to estimate the long run, and what a solve says of the unavailability, to check it by."""

    plan: MarkedPlan | OnwardPlan | TimedPlan
    solved: Solved | None


def _by_marks(
    problem: Problem, marks: Marks, conditional: bool, budget: Budget
) -> MarkedPlan | None:
    down_time = marks.plan(problem.may_move, conditional, problem.max_steps, budget)
    _, regeneration = down_time.cycle.landmarks
    entry_marks = _marks_on_entries(problem.survey, regeneration, budget)
    if entry_marks is None:
        return None
    entries = entry_marks.plan(False, conditional, problem.max_steps, budget)
    return MarkedPlan(
        down_time=down_time.with_tables_as_large_as(entries),
        down_marks=marks,
        entries=entries.with_tables_as_large_as(down_time),
        entry_marks=entry_marks,
    )


def _by_choice(
    problem: Problem, sampler: Sampler | None, conditional: bool, budget: Budget
) -> OnwardPlan | TimedPlan:
    """Go by what is chosen for the time to the target."""
    try:
        choice = choose(problem, sampler, budget)
    except NoCycles as cause:
        splitting = splitting_for(problem, sampler, cause)
        return plan_timed(problem._replace(goes_on=True), splitting, cause, budget)
    plan = plan_of(choice, conditional, problem.max_steps)
    if not isinstance(choice.sampler, Splitting):
        return onward_plan(plan)
    problem = problem._replace(survey=plan.cycle, goes_on=True)
    heat = fitted_splitting(problem, Splitting(choice.sampler.copies), budget)
    return TimedPlan(problem, problem.task(heat.sampler, np.inf), heat.steps, "", ())


def plan_long_run(
    problem: Problem, sampler: Sampler | None, conditional: bool, budget: Budget
) -> LongRunChoice:
    """Make the library's choices for the long run."""
    if isinstance(problem.survey.model, RegenerativeModel):
        going_on(
            problem.survey.model
        )  # which refuses one that cannot, before any search for a twist
    elif defines(problem.survey.whole.model, "is_avoided"):
        raise ValueError("A run that ends in an avoided state has no long run. Leave out avoid.")
    marks = None
    if not isinstance(sampler, Splitting):
        marks = marks_on_down_time(problem, budget.share(0.5))
    by_marks = _by_marks(problem, marks, conditional, budget) if marks and sampler is None else None
    plan = by_marks or _by_choice(problem, sampler, conditional, budget)
    return LongRunChoice(plan, marks.solved if marks else None)
