"""A source whose weighted cycles are ensembles."""

from collections.abc import Callable, Iterator

import jax
import numpy as np

from regenjax.batches.ensembles import CAPACITY, hosted_task, run_ensembles
from regenjax.batches.source import Batch, Source
from regenjax.cycles import Cycles
from regenjax.engine.simulate import Program
from regenjax.engine.splitting.as_cycles import as_cycles
from regenjax.engine.splitting.walkers import walker_for
from regenjax.estimators.ensembles import Ensembles
from regenjax.estimators.evaluate import EstimationError
from regenjax.samplers import Crude, Splitting
from regenjax.survey.survey import ONLY_PLAIN, Survey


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
        slots, zeros = np.zeros((1, 1)), np.zeros(1)
        blank = Ensembles(slots, slots, zeros, zeros, zeros, np.zeros(1, bool))
        return jax.device_get(as_cycles(self._task, blank, self.holding))

    def _run(self, count: int) -> Iterator[Batch]:
        for first in range(0, count, CAPACITY):
            yield self._small(min(count - first, CAPACITY))
