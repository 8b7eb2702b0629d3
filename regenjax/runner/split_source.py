"""A source whose weighted cycles are ensembles."""

from collections.abc import Iterator

import jax
import numpy as np

from regenjax.estimators.cycles import Cycles
from regenjax.estimators.ensembles import Ensembles
from regenjax.estimators.evaluate import EstimationError
from regenjax.kernels.splitting.as_cycles import as_cycles
from regenjax.kernels.splitting.walkers import walker_for
from regenjax.runner.cycle_source import CycleSource
from regenjax.runner.ensembles import CAPACITY, hosted_task, run_ensembles
from regenjax.runner.source import Batch
from regenjax.runner.strata import Stratum
from regenjax.samplers import Crude, Splitting


class SplitSource(CycleSource):
    """Its batches are small, and each is shared among the cores."""

    def __init__(self, stratum: Stratum, path: tuple[int, ...], sampler: Splitting) -> None:
        super().__init__(stratum._replace(sampler=Crude()), path)
        self._task = hosted_task(walker_for(stratum.survey.model), sampler, np.inf, self.max_steps)
        self.program = self._task

    @property
    def needs_kernel(self) -> bool:
        return False

    def _run_small(self, size: int) -> tuple[Cycles, None]:
        self._batches += 1
        found = run_ensembles(self._task, (*self.path, self._batches), size)
        if np.any(found.lost):
            raise EstimationError(
                "Some runs stop short of the target, so it is not certain to be reached. Name the "
                "states in which they stop with is_avoided, or avoid=; or give them a way back."
            )
        return as_cycles(self._task, found, self.stratum.holding), None

    def _blank_cycles(self) -> Cycles:
        slots = np.zeros((1, 1))
        zeros = np.zeros(1)
        blank = Ensembles(slots, slots, zeros, zeros, zeros, np.zeros(1, bool))
        return jax.device_get(as_cycles(self._task, blank, self.stratum.holding))

    def _run(self, count: int) -> Iterator[Batch[Cycles]]:
        for first in range(0, count, CAPACITY):
            yield self._small(min(count - first, CAPACITY))
