"""Splitting without cycles: ensembles run from time 0 to a horizon.

With no horizon from the user, one is found by doubling, until the hazard has settled.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from regenjax.basics.budget import Budget
from regenjax.basics.pytree import replaced
from regenjax.checks.warning import WarningText
from regenjax.estimators.ensembles import EnsembleLaw, Ensembles, Rate, jackknife, rates_differ
from regenjax.estimators.evaluate import EstimationError
from regenjax.kernels.simulate import work_of
from regenjax.kernels.splitting.copies import Task
from regenjax.kernels.stream import MAIN, PROBE, QUICK
from regenjax.models.base import name_of
from regenjax.planning.problem import SHORT_RUN, NoCycles, Problem
from regenjax.planning.running import CYCLES_PER_ENSEMBLE
from regenjax.planning.tuning.splitting_race import FEWEST, Heat, race
from regenjax.runner.ensembles import EnsembleSupply, OutOfTime, run_ensembles
from regenjax.runner.spending import GOOD_ERROR, MOST_WORK, Limits, Rounds, spend
from regenjax.samplers.base import check_sampler
from regenjax.samplers.splitting import Splitting

FIRST_STEPS = 400
"""The first horizon that is tried lasts at least so many steps of one copy."""
MOST_STEPS = 20_000
"""The last horizon lasts no more than so many, at which one round of ensembles takes some seconds."""
ENOUGH = 64
"""A default run has at least so many ensembles, where that is affordable, to know their spread."""
NEGLIGIBLE = 1e-4
"""If less than this share of the mean is in the tail, its shape does not matter."""
MISSION_WORK = MOST_WORK / 3
"""What the ensembles for one short time may take, in the units of `step_work`: some ten seconds."""
UNSURE = 0.12
"""A mission with a larger relative error is of no use. Its hits may rest on a few lucky ensembles, and
at an error of 0.2 one was six times too low."""


class NotSettled(EstimationError):
    """No horizon that can be afforded shows how the law goes on."""


class TimedPlan(NamedTuple):
    """Ensembles that are ready to run."""

    problem: Problem
    task: Task
    """Only for a long run may its horizon be infinite, so that it runs in cycles."""
    steps: float
    """The steps of one ensemble's copies together."""
    why: str
    """Why there are no cycles, in words."""
    warnings: tuple[WarningText, ...]

    @property
    def continued(self) -> bool:
        """Whether the law goes on past the horizon."""
        return self.problem.horizon is None and bool(self.task.horizon < np.inf)

    def law(self, found: Ensembles) -> EnsembleLaw:
        discrete = self.problem.survey.model.time == "discrete"
        return EnsembleLaw(found, float(self.task.horizon), discrete, self.continued)

    def doubled(self) -> "TimedPlan":
        if self.steps > MOST_STEPS / 2 * self.task.copies:
            what = "share of the time in the target" if self.problem.goes_on else "hazard"
            remedy = (
                "Ask for the law up to a time that you name, with rj.estimate(model, horizon=...)."
            )
            raise NotSettled(
                f"The {what} of {name_of(self.problem.survey.model)} had not settled by time "
                f"{float(self.task.horizon):g}, after {self.steps / self.task.copies:,.0f} steps, so "
                f"nothing is known of later times. It may age or drift, or never hit. {remedy}"
            )
        return self._replace(
            task=replaced(self.task, horizon=2 * self.task.horizon), steps=2 * self.steps
        )

    @property
    def reason(self) -> str:
        if self.task.horizon == np.inf:
            return "splitting, in cycles"
        text = f"splitting to time {float(self.task.horizon):g}, since {self.why}"
        if self.problem.goes_on:
            return f"{text}; the second half of that time is taken as the long run"
        return f"{text}; an exponential tail is assumed from there" if self.continued else text


def has_settled(plan: TimedPlan, found: Ensembles) -> bool:
    """Whether what holds in the horizon's second half may be taken to last, or nothing is left."""
    if found.stay is not None:
        time = np.asarray(found.stay.time)
        down_time = np.asarray(found.stay.down_time)
        earlier = Rate(down_time[:, 0], time[:, 0])
        later = Rate(down_time[:, 1], time[:, 1])
        return not rates_differ(earlier, later)
    law = plan.law(found)
    return law.tail_share < NEGLIGIBLE or law.has_flat_hazard()


def _refuse_losses(plan: TimedPlan, found: Ensembles) -> None:
    if plan.problem.horizon is None and np.any(found.lost):
        raise EstimationError(
            f"Some runs of {name_of(plan.problem.survey.model)} stop short of the target, so it is "
            "not certain to be reached. Ask for the law up to a time that you name, with horizon=."
        )


def _raced(
    problem: Problem,
    sampler: Splitting,
    horizon: float,
    budget: Budget,
    tick: Callable[[int], object],
) -> Heat:
    return race(
        problem.task(sampler, horizon), problem.watched(sampler, budget), budget.share(0.3), tick
    )


def splitting_for(problem: Problem, sampler: object, cause: NoCycles) -> Splitting:
    """Return the one sampler that needs no cycles. Any other is an error."""
    if sampler is None or isinstance(sampler, Splitting):
        return sampler or Splitting()
    check_sampler(sampler)
    raise ValueError(
        f"{type(sampler).__name__} works on cycles, and {name_of(problem.survey.model)} has none: "
        f"{cause.why}. Pass rj.samplers.Splitting(), or leave the sampler out."
    )


def plan_timed(problem: Problem, sampler: Splitting, cause: NoCycles, budget: Budget) -> TimedPlan:
    """Fit the score, and find the horizon if the user gave none."""
    name = f"timed {sampler} {problem.may_split} {problem.max_steps} {problem.horizon} {problem.goes_on}"
    return problem.survey.recall_within(
        budget, name, lambda: _planned(problem, sampler, cause, budget)
    )


def _planned(problem: Problem, sampler: Splitting, cause: NoCycles, budget: Budget) -> TimedPlan:
    name = name_of(problem.survey.model)
    step_time = problem.watched(sampler, budget).step_time
    if not step_time > 0 and problem.horizon is None:
        raise EstimationError(
            f"No time passed in the runs of {name} that went on. Check the time that its steps take; "
            "or, if every run ends at once, give a horizon."
        )
    short = 2.0 ** np.ceil(np.log2(FIRST_STEPS * step_time)) if step_time > 0 else np.inf
    horizon = problem.horizon or short
    if step_time and horizon / step_time > problem.task(sampler, horizon).max_steps:
        raise EstimationError(
            f"A run of {name} to time {horizon:g} would take about {horizon / step_time:.2g} steps. "
            "Raise max_steps; or leave out the horizon, and a hazard that settles is continued."
        )
    with budget.bar(None, "ensembles", "Fitting splitting") as bar:
        heat = _raced(problem, sampler, min(horizon, 4 * short), budget, bar.update)
        steps = heat.steps * horizon / float(heat.task.horizon)
        plan = TimedPlan(
            problem,
            replaced(heat.task, horizon=np.float64(horizon)),
            steps,
            cause.why,
            cause.warnings,
        )
        found = heat.found
        while plan.continued:
            _refuse_losses(plan, found)
            if has_settled(plan, found):
                break
            plan = plan.doubled()
            found = run_ensembles(plan.task, (0, PROBE, 10), FEWEST, budget.whole, bar.update)
            plan = plan._replace(steps=max(Heat(plan.task, found).steps, plan.steps / 1.5))
    return plan


def _error(plan: TimedPlan, found: Ensembles) -> float:
    """Return the relative error of what the run is for."""
    if not np.any(found.gains):
        return np.inf
    if found.stay is not None:
        value, stderr = jackknife(np.divide, found.stay.down_time[:, 1], found.stay.time[:, 1])
        return stderr / value if value else np.inf
    return float(np.nan_to_num(plan.law(found).headline().relative_error, nan=np.inf))


def _spent(
    plan: TimedPlan, path: tuple[int, ...], limits: Limits, work: float = MOST_WORK
) -> Ensembles:
    supply = EnsembleSupply(plan.task, path, limits.budget)
    affordable = work / work_of(plan.task, plan.steps)
    first = int(np.clip(affordable / 2, 2 * FEWEST, ENOUGH))
    if limits.is_timed:
        first = FEWEST
    if limits.by_default:
        most = int(max(affordable, 2 * FEWEST)) * CYCLES_PER_ENSEMBLE
        limits = limits._replace(cycles=most, relative_error=limits.relative_error or GOOD_ERROR)
    elif limits.cycles:
        limits = limits._replace(cycles=max(limits.cycles, 2 * FEWEST * CYCLES_PER_ENSEMBLE))

    def error(insist: bool) -> float:
        if insist and not np.any(supply.found.gains):
            raise no_hit(plan)
        return _error(plan, supply.found)

    with limits.budget.bar(None, "cycles", "Simulating") as bar:

        def draw_up_to(cycles: int) -> None:
            supply.draw(cycles // CYCLES_PER_ENSEMBLE - supply.count, bar.update)

        try:
            spend(Rounds(draw_up_to, error, first * CYCLES_PER_ENSEMBLE), limits, bar)
        except OutOfTime:
            if not supply.count:
                raise
    return supply.found


def no_hit(plan: TimedPlan) -> EstimationError:
    return EstimationError(
        f"No run of {name_of(plan.problem.survey.model)} hit the target by time "
        f"{float(plan.task.horizon):g}. Check that it can be reached so soon. Then give the model an "
        "importance: a function of the state that rises towards the target."
    )


def run_timed(plan: TimedPlan, seed: int, limits: Limits) -> tuple[TimedPlan, Ensembles]:
    """Return the plan and the ensembles that the estimates rest on.

    They may have shown that the hazard has not settled, and the plan is then another, with a longer horizon.
    """
    for attempt in range(MOST_STEPS):
        found = _spent(plan, (seed, MAIN, attempt), limits)
        _refuse_losses(plan, found)
        if not np.any(found.gains):
            raise no_hit(plan)
        if not plan.continued or has_settled(plan, found):
            break
        plan = plan.doubled()
    return plan, found


def run_mission(
    problem: Problem, sampler: Splitting, seed: int, horizon: float, error: float
) -> Ensembles | None:
    """Run further ensembles for a short time, to about this relative error; or none, if it is not short."""
    budget = Budget(problem.survey.budget.progress)
    if horizon > SHORT_RUN * problem.watched(sampler, budget).step_time:
        return None
    plan = plan_timed(
        problem._replace(horizon=horizon), Splitting(sampler.copies), NoCycles(""), budget
    )
    horizon_bits = int(np.float64(horizon).view(np.uint64))
    limits = Limits(None, error, budget, by_default=True)
    return _spent(plan, (seed, QUICK, horizon_bits), limits, MISSION_WORK)
