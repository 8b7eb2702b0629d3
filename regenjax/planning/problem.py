"""What a front call wants simulated, before any method is chosen."""

from typing import NamedTuple, Self

import numpy as np

from regenjax.analysis.survey import Survey
from regenjax.basics import valid
from regenjax.basics.budget import Budget
from regenjax.checks.warning import WarningText
from regenjax.kernels.simulate import MAX_STEPS
from regenjax.kernels.splitting.copies import Task
from regenjax.kernels.splitting.walkers import walker_for
from regenjax.models.general import RegenerativeModel, going_on
from regenjax.models.jump import JumpModel
from regenjax.planning.tuning.splitting_score import Watched, watch
from regenjax.runner.ensembles import hosted_task
from regenjax.samplers.splitting import Splitting

SHORT_RUN = 5000
"""A time that takes no more steps than this is cheap to simulate from the start: a few seconds."""
NO_END = 1e300
"""As a horizon, it keeps copies running through their regenerations."""


class Problem(NamedTuple):
    """A model with its start, where its runs stop, and what the library may decide about it."""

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

    @classmethod
    def of(
        cls,
        survey: Survey,
        regeneration: object = None,
        max_steps: int | None = None,
        *,
        may_split: bool = False,
        horizon: float | None = None,
    ) -> Self:
        """Return the problem that a front call's arguments describe."""
        if horizon is not None:
            horizon = float(valid.positive("horizon", horizon))
        may_move = regeneration is None
        return cls(survey.regenerating_at(regeneration), may_move, may_split, max_steps, horizon)

    def from_regeneration(self) -> Self:
        """Return the same problem, started in the state in which its cycles end."""
        survey = self.survey
        if not isinstance(survey.model, JumpModel):
            return self
        start, regeneration = survey.landmarks
        if np.array_equal(start, regeneration):
            return self
        return self._replace(survey=survey.between(regeneration, regeneration))

    def task(self, sampler: Splitting, horizon: float) -> Task:
        """Return what ensembles need to run to a horizon; or, if that is infinite, for one cycle."""
        model = self.survey.model
        if self.goes_on and isinstance(model, RegenerativeModel):
            model = going_on(model)
        walker = walker_for(model, self.goes_on)
        return hosted_task(walker, sampler, horizon, self.max_steps or MAX_STEPS)

    def watched(self, sampler: Splitting, budget: Budget) -> Watched:
        """Return what a few ensembles show of the process, whatever the horizon."""
        plain = Splitting(sampler.copies)

        def look() -> Watched:
            task = self._replace(max_steps=np.iinfo(np.int32).max).task(plain, NO_END)
            with budget.bar(1, "pilots", "Fitting splitting"):
                return watch(task, budget.share(0.2))

        return self.survey.recall_within(budget, f"watched {plain} {self.goes_on}", look)


class NoCycles(Exception):
    """The process does not start afresh, or too seldom, so its runs must go to a horizon."""

    def __init__(self, why: str, *warnings: WarningText, only_long: bool = False) -> None:
        """With `only_long`, its cycles do end, and will serve if the hazard does not settle."""
        super().__init__(why)
        self.why = why
        self.warnings = warnings
        self.only_long = only_long
