"""Running any number of cycles in constant memory, a batch at a time."""

import time
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from regenjax.cycles import Cycles
from regenjax.engine.simulate import Program, run
from regenjax.engine.stream import key_for
from regenjax.engine.tables import PathTable
from regenjax.estimators.evaluate import EstimationError
from regenjax.estimators.tally import Grid, Tally, merge, tally
from regenjax.runs.faults import explain_cap

GRID = Grid(bits=4, octaves=48)
HEADROOM = 2.0**12
"""The grid ends this far past the longest cycle of the first batch."""
SMALL_BATCH, LARGE_BATCH = 8192, 131_072
KEPT = 1_000_000
"""The records of this many cycles are kept for the user, and for the bootstrap."""


@jax.jit
def _tally(cycles: Cycles, wanted: Any, top: Any, misses: Any) -> Tally:
    """`misses` is traced, so that crude and weighted cycles share one compilation."""
    cycles = cycles._with(log_weight=jnp.where(cycles.hit | misses, cycles.log_weight, -jnp.inf))
    used = jnp.arange(len(cycles.hit)) < wanted
    return tally(cycles, grid=None if cycles.discrete else GRID, top=top, used=used)


def _first(cycles: Cycles, count: int) -> Cycles:
    return jax.tree.map(lambda x: np.asarray(x)[:count] if np.ndim(x) else np.asarray(x), cycles)


def _joined(batches: Iterable[Cycles]) -> Cycles:
    return jax.tree.map(lambda *x: np.concatenate(x) if x[0].ndim else x[0], *batches)


def tally_of(weighted: Cycles, top: float) -> Tally:
    """The tally of the hits among kept cycles, by the batches that are compiled already."""
    count, total = len(weighted.hit), None
    for first in range(0, count, SMALL_BATCH):
        places = np.minimum(np.arange(first, first + SMALL_BATCH), count - 1)
        batch = jax.tree.map(lambda x, at=places: x[at] if np.ndim(x) else x, weighted)
        total = merge(_tally(batch, count - first, top, False)._with(miss=None), total)
    assert total is not None
    return total


class Source:
    """An endless supply of independent cycles of one kind, and the tally of those drawn so far."""

    def __init__(
        self,
        model: Any,
        program: Program,
        holding: str,
        max_steps: int,
        path: tuple[int, ...],
        misses: bool,
    ) -> None:
        self.model, self.program, self.holding, self.max_steps = model, program, holding, max_steps
        self.path, self.misses = path, misses
        self.count, self.seconds = 0, 0.0
        self.tally: Any = None
        self._batches, self._top = 0, 0.0
        self._kept: list[Cycles] = []

    def batches(self, count: int) -> Iterator[Cycles]:
        """`count` fresh cycles. A capped one is an error."""
        large = count > 4 * LARGE_BATCH and isinstance(self.program, PathTable)
        size = LARGE_BATCH if large else SMALL_BATCH
        for first in range(0, count, size):
            wanted, key = min(size, count - first), key_for(*self.path, self._batches)
            self._batches += 1
            cycles, culprit = run(
                self.program,
                key,
                wanted,
                self.max_steps,
                cycles=size,
                holding=self.holding,
                halt=True,
            )
            if np.asarray(cycles.capped)[:wanted].any():
                raise EstimationError(
                    explain_cap(self.model, self.program, culprit, self.max_steps)
                )
            yield cycles

    def take(self, count: int) -> Cycles:
        """`count` fresh cycles in one record. They are not added to the tally."""
        return _first(_joined(self.batches(count)), count)

    def draw(self, count: int) -> None:
        """Add `count` cycles to the tally."""
        started, goal = time.perf_counter(), self.count + count
        for cycles in self.batches(count):
            wanted = min(len(cycles.hit), goal - self.count)
            record = _first(cycles, wanted)
            if not self._top:
                longest = np.max(record.length if record.rest is None else record.rest)
                self._top = HEADROOM * 2.0 ** np.ceil(np.log2(longest or 1.0)).item()
            batch = _tally(cycles, wanted, self._top, self.misses)
            self.tally = merge(batch if self.misses else batch._with(miss=None), self.tally)
            if self.count < KEPT:
                self._kept.append(_first(record, KEPT - self.count))
            self.count += wanted
        self.seconds += time.perf_counter() - started

    def blank_tally(self) -> Tally:
        """Zeros in the shapes that the tally will have. Nothing is compiled."""
        options: dict[str, Any] = {"cycles": SMALL_BATCH, "holding": self.holding, "halt": True}
        cycles, _ = run.eval_shape(self.program, key_for(0), 1, self.max_steps, **options)
        shapes = _tally.eval_shape(cycles, 1, 1.0, self.misses)
        blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        return merge(blank if self.misses else blank._with(miss=None))

    @property
    def outgrown(self) -> bool:
        """Whether a cycle ran past the end of the grid."""
        return bool(self.tally.longest > self._top and not self.tally.discrete)

    def records(self) -> Cycles:
        """The first cycles drawn, up to `KEPT` of them."""
        return _joined(self._kept)
