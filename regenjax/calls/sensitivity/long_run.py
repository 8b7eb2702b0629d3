"""The derivatives of the unavailability by a model's parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from regenjax.basics.budget import Budget
from regenjax.calls.sensitivity.differences import Answers, by_differences, half_of
from regenjax.calls.sensitivity.slopes import GROUPS, Request, Slopes, by_likelihood_ratios
from regenjax.kernels.stream import SENSITIVITY
from regenjax.models.base import Parameter
from regenjax.planning.long_run import marks_on_down_time, onward_plan
from regenjax.planning.plan import Plan
from regenjax.planning.problem import Problem
from regenjax.samplers import Sampler


class OfUnavailability(NamedTuple):
    """How to find them."""

    slopes: Callable[[Request], Slopes]
    left_out: float
    """A relative error for what was not explored."""


def _by_group(values: np.ndarray) -> np.ndarray:
    return values.reshape(GROUPS, -1).sum(axis=1)


def _shares(request: Request, plan: Plan) -> Answers:
    """Run cycles that go on past the target, for each group's unavailability."""
    sources = onward_plan(plan).runner(request.seed, SENSITIVITY).sources
    crude = sources.misses.take(half_of(request))
    weighted = sources.hits.take(half_of(request)).by_down_time()
    up = _by_group(np.exp(crude.log_weight) * (crude.length - crude.down_time))
    down = _by_group(np.exp(weighted.log_weight))
    if not down.all():
        raise ValueError("Too few cycles spend any time in the target. Run more cycles.")
    return Answers((down / (up + down))[:, None], weighted)


def of_unavailability(
    problem: Problem,
    plan: Plan,
    sampler: Sampler | None,
    parameters: list[Parameter],
    budget: Budget,
) -> OfUnavailability:
    """Choose the way. `plan` is that for the time to the target."""
    marks = marks_on_down_time(problem, budget)
    if marks is None:
        return OfUnavailability(
            lambda request: by_differences(plan, sampler, parameters, request, _shares),
            plan.left_out,
        )
    marked = marks.plan(problem.may_move, True, plan.max_steps, budget)

    def slopes(request: Request) -> Slopes:
        """The unavailability is in inverse proportion to the mean time to a mark."""
        mean_only = request._replace(times=np.zeros(0), levels=np.zeros(0))
        time = by_likelihood_ratios(marked, mean_only)
        of_logs = [-slope for slope in time.of_logs]
        return time._replace(values=1 / time.values / marks.rate, of_logs=of_logs)

    return OfUnavailability(slopes, marked.left_out)
