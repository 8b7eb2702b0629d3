"""A table's cycles in NumPy, for runs that are over before the table kernel could compile.

They are the kernel's own cycles, but for the last bit of a sampled holding time. Arrays may change
size here, so there are no lanes: each round takes one path of every cycle that is still open.
"""

from typing import Any

import jax
import numpy as np

from regenjax.estimators.cycles import Cycles
from regenjax.kernels.outcome import HIT, Ledger, Sums, record
from regenjax.kernels.stream import Stream
from regenjax.kernels.tables.path_kernel import DRAWS_PER_STEP, choose, outcome_on_table, sums_of
from regenjax.kernels.tables.path_table import PathTable

ALLOWANCE = 2_500_000
"""Paths that take about a quarter of a second. A longer run is left to the kernel."""
ROUND_COST = 2000
"""A round's calls cost as much as this many paths."""


class NumpyRunner:
    """Runs batches from one table, until they have used up the `ALLOWANCE` between them."""

    def __init__(self, table: PathTable) -> None:
        self._table = jax.device_get(table)
        self._left = ALLOWANCE

    @np.errstate(over="ignore")  # the generator's arithmetic wraps round
    def run(self, stream: Stream, count: int, max_steps: int, holding: str) -> Cycles | None:
        """The stream's first `count` cycles, or None if the allowance runs out."""
        table = self._table
        links: Any = np.full(count, table.start)
        sums = Sums(*np.zeros((len(Sums._fields), count)))
        going: Any = np.arange(count)
        while len(going):
            self._left -= ROUND_COST + len(going)
            if self._left < 0:
                return None
            steps = links[going] >> 32
            position = stream.position(going, steps * DRAWS_PER_STEP)
            path = choose(table, links[going].astype(np.int32), stream.bits(position))
            for total, gain in zip(sums, sums_of(table, stream, position, path), strict=True):
                total[going] += gain
            reached = (steps << 32) + table.link[path]
            links[going] = reached
            going = going[(reached.astype(np.int32) > HIT) & (reached >> 32 < max_steps)]
        outcome = outcome_on_table(table, Ledger(links, sums), stream, max_steps)
        return record(outcome, holding, table.discrete)
