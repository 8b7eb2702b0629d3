"""The long run from ensembles that go on past the target."""

from typing import NamedTuple

import numpy as np

from regenjax.basics.budget import Budget
from regenjax.calls.long_run.record import Means
from regenjax.estimators.ensembles import Ensembles
from regenjax.estimators.evaluate import EstimationError
from regenjax.planning.candidates import fitted_splitting
from regenjax.planning.problem import NoCycles, Problem
from regenjax.planning.spending import Limits
from regenjax.planning.timed import TimedPlan, plan_timed, run_timed
from regenjax.samplers.splitting import Splitting


class Split(NamedTuple):
    plan: TimedPlan
    found: Ensembles

    @property
    def means(self) -> Means:
        assert self.found.stay is not None
        values = np.stack([np.asarray(x)[:, 1] for x in self.found.stay])
        if not np.all((means := values.mean(axis=1)) > 0):
            raise EstimationError(
                "No copy entered the target and spent time there, so nothing can be estimated. Check "
                "the model's is_target; and that the process comes back from its target."
            )
        return Means(means, np.cov(values / means[:, None]) / values.shape[1])


def _in_cycles(problem: Problem, sampler: Splitting, budget: Budget) -> TimedPlan:
    heat = fitted_splitting(problem, Splitting(sampler.copies), budget)
    task = problem.task(heat.sampler, np.inf)
    return TimedPlan(problem, task, heat.steps, "", ())


def split_long_run(
    problem: Problem, sampler: Splitting, cause: NoCycles | None, seed: int, limits: Limits
) -> Split:
    """In cycles, unless there is a `cause` not to."""
    if cause is None:
        plan = _in_cycles(problem, sampler, limits.budget)
    else:
        plan = plan_timed(problem, sampler, cause, limits.budget)
    return Split(*run_timed(plan, seed, limits))
