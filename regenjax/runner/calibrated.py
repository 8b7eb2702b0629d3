"""Weighted cycles whose chance of a hit is put right for what their sampler's region lacks.

The region's sampler is unbiased. But the paths that leave the region and come back much nearer to
the target are so rare under it, and so heavy, that a run seldom draws one. It then comes out low,
and its variance does not show it. So the cycles give the law of a hit, and the chance of one comes
from the region's solve and from looks beyond it, whose spread is its standard error.
"""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from regenjax.analysis.exploration.explore import Leftover
from regenjax.basics.cores import core_count
from regenjax.basics.pytree import replaced
from regenjax.estimators.tally import Tally
from regenjax.runner.cycle_source import CycleSource
from regenjax.runner.strata import Stratum

LOOKS_PER_VARIANCE = 64
"""Looks for each unit of the squared share times the cycles. A look errs by about half the share, so
their error is a small part of a run's, which is about 1 / sqrt(cycles). It must be, for they are skewed."""
FEWEST_NEEDED = 0.1
"""If fewer looks are needed, the exploration's own serve every seed."""
MOST_LOOKS = 16
CYCLES_PER_LOOK = 50_000
"""No more looks than the first, and one for each so many cycles, which take about as long."""


class CalibratedSource(CycleSource):
    """Its `tally` has the measured chance of a hit. Its records keep their own weights."""

    def __init__(self, stratum: Stratum, path: tuple[int, ...], leftover: Leftover) -> None:
        super().__init__(stratum, path)
        self.leftover = leftover
        self._looks: list[float] = []

    @property
    def _shares(self) -> list[float]:
        return self._looks or list(self.leftover.shares)

    @property
    def _matters(self) -> bool:
        """A share below one cycle's weight is within what every interval allows for an unseen cycle."""
        return abs(self.leftover.share) * self.count >= 1

    @property
    def measuring_error(self) -> float:
        if not self._matters:
            return 0.0
        spread = np.std([*self.leftover.shares, *self._looks], ddof=1)
        return float(spread / len(self._shares) ** 0.5)

    def _look(self, number: int) -> float:
        with jax.enable_x64(True):
            return self.leftover.boundary.look((*self.path, number)).share

    def _look_further(self) -> None:
        """Their number is fixed by the exploration's looks, so that stopping biases nothing."""
        needed = LOOKS_PER_VARIANCE * self.leftover.share**2 * self.count
        wanted = int(np.clip(needed, 2, MOST_LOOKS + self.count / CYCLES_PER_LOOK))
        if needed > FEWEST_NEEDED:
            with ThreadPoolExecutor(core_count()) as pool:
                self._looks += pool.map(self._look, range(len(self._looks), wanted))

    def draw(self, count: int, advance: Callable[[int], object] = int) -> None:
        super().draw(count, advance)
        started = time.perf_counter()
        self._look_further()
        self.seconds += time.perf_counter() - started

    def tally(self) -> Tally:
        own = super().tally()
        if not (self._matters and self.hits):
            return own
        chance = self.leftover.chance_inside * (1 + np.mean(self._shares))
        drawn = own.hit.mass.sum() / own.count
        return replaced(own, log_scale=np.log(chance) - np.log(drawn))
