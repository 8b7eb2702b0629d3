"""The derivatives of the unavailability by a model's parameters."""

import functools
from typing import Any

import numpy as np

from regenjax.analysis.survey import Survey
from regenjax.basics.budget import Budget
from regenjax.calls.long_run.whole_cycles import by_down_time, onward_sources
from regenjax.calls.sensitivity.differences import by_differences
from regenjax.calls.sensitivity.slopes import GROUPS, Request, Slopes, by_likelihood_ratios
from regenjax.estimators.cycles import Cycles
from regenjax.kernels.steps.step_kernel import SMALL_BATCH
from regenjax.kernels.stream import SENSITIVITY
from regenjax.models.base import Parameter
from regenjax.planning.marks import plan_marks, rate_of_marks, solvable_marks
from regenjax.planning.plan import Plan
from regenjax.runner.source import joined


def _shares(request: Request, plan: Plan) -> tuple[np.ndarray, Cycles]:
    """Each group's unavailability, and the weighted cycles."""
    count = request.cycles // (2 * GROUPS) * GROUPS
    sums = []
    for kind, source in enumerate(onward_sources(plan, request.seed, SENSITIVITY)):
        values, records = zip(
            *(source.take(min(count - x, SMALL_BATCH)) for x in range(0, count, SMALL_BATCH)),
            strict=True,
        )
        weighted = np.hstack(values)[kind] * np.exp((cycles := joined(records)).log_weight)
        sums.append(weighted.reshape(GROUPS, -1).sum(axis=1))
    if not sums[1].all():
        raise ValueError("Too few cycles spend any time in the target. Run more cycles.")
    return (sums[1] / (sums[0] + sums[1]))[:, None], by_down_time(cycles)


def of_unavailability(
    survey: Survey,
    plan: Plan,
    sampler: Any,
    parameters: list[Parameter],
    request: Request,
    may_move: bool,
) -> tuple[Slopes, float]:
    """With a relative error for what was not explored. `plan` is that for the time to the target."""
    budget = Budget(survey.budget.progress)
    if not (marks := solvable_marks(survey, may_move, budget)):
        run = functools.partial(_shares, request)
        return by_differences(plan, sampler, parameters, request, run), plan.left_out
    plan = plan_marks(marks, may_move, budget, True, plan.max_steps)
    none = np.zeros(0)
    found = by_likelihood_ratios(plan, request._replace(times=none, levels=none))
    shares = 1 / found.values / rate_of_marks(marks)
    return found._replace(values=shares, of_logs=[-x for x in found.of_logs]), plan.left_out
