"""A table's cycles in NumPy, for runs that are over before the table kernel could compile.

They are the kernel's own cycles, but for the last bit of a sampled holding time. Arrays may change
size here, so there are no lanes: each round takes one path of every cycle that is still open.
"""

from typing import Any

import jax
import numpy as np

from regenjax.estimators.cycles import Cycles
from regenjax.kernels.outcome import Ledger, Sums, record
from regenjax.kernels.stream import Stream
from regenjax.kernels.tables.follow import (
    draw_path,
    is_open,
    outcome_on_table,
    position_of,
    row_of,
    take_path,
)
from regenjax.kernels.tables.path_table import PathTable

ALLOWANCE = 2_500_000
"""How many paths one table takes in NumPy, which is about a quarter of a second's worth. A longer
run is left to the kernel."""
ROUND_COST = 2000
"""What a round is charged for its calls to NumPy, in paths. A rough figure."""


class NumpyRunner:
    """Runs batches from one table, until they have used up the `ALLOWANCE` between them."""

    def __init__(self, table: PathTable) -> None:
        self._table = jax.device_get(table)
        self._left = ALLOWANCE

    @np.errstate(over="ignore")  # the generator's arithmetic wraps round
    def run(self, stream: Stream, count: int, max_steps: int, holding: str) -> Cycles | None:
        """Return the stream's first `count` cycles, or None if the allowance runs out."""
        table = self._table
        # These stand in for JAX's arrays, which is what `follow` is annotated with.
        cap: Any = max_steps
        links: Any = np.full(count, table.start)
        going: Any = np.arange(count)
        sums = Sums(
            expected=np.zeros(count),
            sampled=np.zeros(count),
            standard=np.zeros(count),
            log_weight=np.zeros(count),
        )
        while len(going):
            self._left -= ROUND_COST + len(going)
            if self._left < 0:
                return None
            link = links[going]
            position = position_of(stream, going, link)
            path = draw_path(table, row_of(link), stream.bits(position))
            taken = take_path(table, stream, position, path, link)
            for total, gain in zip(
                jax.tree.leaves(sums), jax.tree.leaves(taken.gained), strict=True
            ):
                total[going] += gain
            links[going] = taken.link
            going = going[is_open(taken.link, cap)]
        outcome = outcome_on_table(table, Ledger(links, sums), stream, cap)
        return record(outcome, holding, table.discrete)
