"""Plans for the long run of a jump model, whose hits are marks on its time in the target."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from regenjax.analysis.exploration.explore import explore
from regenjax.analysis.recurrent import never_returns
from regenjax.analysis.survey import Survey
from regenjax.analysis.viewed import marked
from regenjax.basics.budget import Budget
from regenjax.models.jump import JumpModel
from regenjax.planning.choice import choose
from regenjax.planning.plan import Plan, plan_of
from regenjax.planning.problem import Problem


def solvable_marks(survey: Survey, may_move: bool, budget: Budget) -> Survey | None:
    """The marked model, if it is listed, or a region of it holds all that matters."""
    if not isinstance(survey.model, JumpModel):
        return None
    return _solvable(marked(survey, False), may_move, budget)


def solvable_entries(survey: Survey, state: np.ndarray, budget: Budget) -> Survey | None:
    """The same with marks on the entries, and cycles that end in `state`."""
    view = marked(survey, True, state)
    if not view.listing and survey.whole.model.is_target(jnp.asarray(state)):
        found = explore(view, False, budget)
        if found and not found.reaches_target:
            raise never_returns(view.model, state)
    return _solvable(view, False, budget)


def _solvable(view: Survey, may_move: bool, budget: Budget) -> Survey | None:
    if view.listing:
        return view
    found = explore(view, may_move, budget)
    return view if found and found.settled else None


def plan_marks(view: Survey, may_move: bool, budget: Budget, *options: Any) -> Plan:
    """The start does not matter in the long run, so it has no opening. `options` go to `plan_of`."""
    plan = plan_of(choose(Problem(view, may_move), None, budget), *options)
    return dataclasses.replace(plan, stages=plan.stages[:1])


def rate_of_marks(view: Survey) -> float:
    """For each unit of time in the target, or each entry."""
    return float(np.exp(view.whole.model.log_rate))


def solved_rate(view: Survey, may_move: bool, budget: Budget) -> tuple[float, float]:
    """The unavailability or the frequency that a solve gives, and its relative error."""
    if view.listing:
        return 1 / view.solution.mean / rate_of_marks(view), 0.0
    found = explore(view, may_move, budget)
    assert found is not None
    return 1 / found.mean / rate_of_marks(view), found.error + 1e-9
