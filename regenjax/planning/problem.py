"""What a front call wants simulated, before any method is chosen."""

from typing import NamedTuple

import numpy as np

from regenjax.analysis.survey import Survey
from regenjax.basics.budget import Budget
from regenjax.checks.warning import WarningText
from regenjax.kernels.simulate import MAX_STEPS
from regenjax.kernels.splitting.copies import Task
from regenjax.kernels.splitting.walkers import walker_for
from regenjax.models.general import RegenerativeModel, going_on
from regenjax.planning.tuning.splitting_score import Watched, watch
from regenjax.runner.ensembles import hosted_task
from regenjax.samplers.splitting import Splitting

SHORT_RUN = 5000
"""A time that takes no more steps than this is cheap to simulate from the start."""
NO_END = 1e300
"""As a horizon, it keeps copies running through their regenerations."""


class Problem(NamedTuple):
    """A model with its start, and what may be done with it."""

    survey: Survey
    may_move: bool = False
    """Whether the library may choose the state in which cycles end."""
    may_split: bool = False
    """Whether the caller can use splitting, and runs that are no cycles, without being asked to."""
    max_steps: int | None = None
    horizon: float | None = None
    """The user's: no later time will be asked about."""
    goes_on: bool = False
    """Whether the question is of the long run, so that the process goes on past its target."""

    def task(self, sampler: Splitting, horizon: float) -> Task:
        """For ensembles that run to a horizon; or, if that is infinite, for one cycle."""
        model = self.survey.model
        if self.goes_on and isinstance(model, RegenerativeModel):
            model = going_on(model)
        walker = walker_for(model, self.goes_on)
        return hosted_task(walker, sampler, horizon, self.max_steps or MAX_STEPS)

    def watched(self, sampler: Splitting, budget: Budget) -> Watched:
        """What a few ensembles show of the process, whatever the horizon."""

        def look() -> Watched:
            task = self._replace(max_steps=np.iinfo(np.int32).max).task(plain, NO_END)
            with budget.bar(1, "pilots", "Fitting splitting"):
                return watch(task, budget.share(0.2))

        plain = Splitting(sampler.copies)
        return self.survey.recall_within(budget, f"watched {plain} {self.goes_on}", look)


class NoCycles(Exception):
    """The process does not start afresh, or too seldom, so its runs must go to a horizon."""

    def __init__(self, why: str, *warnings: WarningText, only_long: bool = False) -> None:
        """With `only_long`, its cycles do end, and will serve if the hazard does not settle."""
        super().__init__(why)
        self.why = why
        self.warnings = warnings
        self.only_long = only_long
