"""The source of cycles that stop at the target."""

import math

import jax
import numpy as np

from regenjax.basics.pytree import replaced
from regenjax.basics.types import PyTree
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.long_run import Totals
from regenjax.estimators.tally import Tally
from regenjax.kernels.simulate import run
from regenjax.kernels.steps.step_kernel import SMALL_BATCH
from regenjax.kernels.stream import Stream, key_for, stream_of
from regenjax.kernels.tables.path_numpy import NumpyRunner
from regenjax.kernels.tables.path_table import PathTable
from regenjax.runner.source import Source
from regenjax.runner.strata import Stratum
from regenjax.runner.summing import Summing, rows_of, sum_up_small, with_batch

NEUTRAL = 1e-7
"""A stand-in's log weights are below this, if they are 0 but for rounding."""


class CycleSource(Source[Cycles]):
    """A short run on a table is in NumPy, which takes less time than compiling would."""

    def __init__(self, stratum: Stratum, path: tuple[int, ...]) -> None:
        first = stratum._replace(sampler=stratum.stand_in or stratum.sampler)
        super().__init__(stratum, path, first.program(math.inf if stratum.is_long else 0))
        self._in_numpy = NumpyRunner(self.program) if isinstance(self.program, PathTable) else None
        self._standing_in = stratum.stand_in is not None
        self._tally: Tally | None = None

    def _on_kernel(self, stream: Stream, size: int) -> tuple[Cycles, PyTree]:
        holding = self.stratum.holding
        cycles, culprit = run(
            self.program,
            stream,
            size,
            self.max_steps,
            cycles=SMALL_BATCH,
            holding=holding,
            halt=True,
        )
        return rows_of(cycles, slice(size)), culprit

    def _run_small(self, size: int) -> tuple[Cycles, PyTree]:
        stream = self._next_stream()
        if self._in_numpy is not None:
            in_numpy = self._in_numpy.run(stream, size, self.max_steps, self.stratum.holding)
            if in_numpy is not None:
                return rows_of(in_numpy, slice(size)), None
        record, culprit = self._on_kernel(stream, size)
        if not self._standing_in:
            return record, culprit
        if np.all(np.abs(record.log_weight) < NEUTRAL) and not record.capped.any():
            return replaced(record, log_weight=np.zeros(size)), culprit
        # A user's code may treat the untwisted parameters otherwise when they are traced.
        self.program = self.stratum.program(0)
        self._standing_in = False
        return self._on_kernel(stream, size)

    def _longest(self, record: Cycles) -> float:
        return float(np.max(record.length if record.rest is None else record.rest))

    def _add(self, sums: Tally | Totals) -> None:
        self._tally = with_batch(self._tally, sums, self.stratum.keeps_misses)

    @property
    def needs_kernel(self) -> bool:
        return self._in_numpy is None

    def compile(self) -> None:
        self._on_kernel(stream_of(key_for(0), SMALL_BATCH), 0)

    def _blank_cycles(self) -> Cycles:
        stream = stream_of(key_for(0), SMALL_BATCH)
        holding = self.stratum.holding
        shapes, _ = run.eval_shape(
            self.program, stream, 0, self.max_steps, cycles=SMALL_BATCH, holding=holding, halt=True
        )
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)

    def blank_tally(self) -> Tally:
        """Return zeros in the shapes that the tally will have. Nothing is compiled."""
        keeps_misses = self.stratum.keeps_misses
        blank = sum_up_small(self._blank_cycles(), Summing(1.0, keeps_misses))
        return with_batch(None, blank, keeps_misses)

    def tally(self) -> Tally:
        """Return the sums that estimates are read from."""
        assert self._tally is not None
        return self._tally

    @property
    def measuring_error(self) -> float:
        """A relative standard error of its chance of a hit, besides that which its cycles show."""
        return 0.0

    @property
    def outgrown(self) -> bool:
        """Whether a cycle ran past the end of the grid."""
        tally = self.tally()
        return bool(tally.longest > self._grid_top and not tally.discrete)
