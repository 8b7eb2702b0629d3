"""A source whose weighted cycles are ensembles."""

from collections.abc import Callable, Iterator

import jax
import numpy as np

from regenjax.analysis.survey import ONLY_PLAIN, Survey
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.ensembles import Ensembles
from regenjax.estimators.evaluate import EstimationError
from regenjax.kernels.simulate import Program
from regenjax.kernels.splitting.as_cycles import as_cycles
from regenjax.kernels.splitting.walkers import walker_for
from regenjax.runner.ensembles import CAPACITY, hosted_task, run_ensembles
from regenjax.runner.source import Batch, Source
from regenjax.samplers import Crude, Splitting


class SplitSource(Source):
    """Its batches are small, and each is shared among the cores."""

    def __init__(
        self,
        survey: Survey,
        sampler: Splitting,
        holding: str,
        step_cap: Callable[[Program], int],
        path: tuple[int, ...],
    ) -> None:
        super().__init__(survey, Crude(), holding, step_cap, path, misses=False)
        self.program = hosted_task(walker_for(survey.model), sampler, np.inf, self.max_steps)
        self._task = self.program

    needs_kernel = False

    def _simulate(self, size: int) -> tuple[Cycles, None]:
        self._batches += 1
        found = run_ensembles(self._task, (*self.path, self._batches), size)
        if np.any(found.lost):
            refusal = ONLY_PLAIN.format("such a target")
            raise EstimationError(f"Some runs stop short of the target. {refusal}")
        return as_cycles(self._task, found, self.holding), None

    def _blank_cycles(self) -> Cycles:
        slots = np.zeros((1, 1))
        zeros = np.zeros(1)
        blank = Ensembles(slots, slots, zeros, zeros, zeros, np.zeros(1, bool))
        return jax.device_get(as_cycles(self._task, blank, self.holding))

    def _run(self, count: int) -> Iterator[Batch]:
        for first in range(0, count, CAPACITY):
            yield self._small(min(count - first, CAPACITY))
