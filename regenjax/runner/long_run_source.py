"""The source of cycles that go on past the target."""

import jax

from regenjax.basics.types import PyTree
from regenjax.estimators.long_run import LongRunCycles, Totals
from regenjax.estimators.tally import Tally
from regenjax.kernels.long_run import run_onward
from regenjax.kernels.steps.step_kernel import SMALL_BATCH
from regenjax.kernels.stream import key_for, stream_of
from regenjax.runner.source import Source
from regenjax.runner.strata import Stratum
from regenjax.runner.summing import rows_of


class LongRunSource(Source[LongRunCycles]):
    """It sums each cycle's time outside the target, its time inside, and its entries."""

    def __init__(self, stratum: Stratum, path: tuple[int, ...]) -> None:
        super().__init__(stratum, path, stratum.program(0))
        self._totals: Totals | None = None

    def _run_small(self, size: int) -> tuple[LongRunCycles, PyTree]:
        stream = self._next_stream()
        cycles, culprit = run_onward(self.program, stream, size, self.max_steps, cycles=SMALL_BATCH)
        return rows_of(cycles, slice(size)), culprit

    def _add(self, sums: Tally | Totals) -> None:
        assert isinstance(sums, Totals)
        batch = jax.device_get(sums)
        self._totals = batch if self._totals is None else self._totals.plus(batch)

    def compile(self) -> None:
        stream = stream_of(key_for(0), SMALL_BATCH)
        run_onward(self.program, stream, 0, self.max_steps, cycles=SMALL_BATCH)

    def totals(self) -> Totals:
        """Return the sums that estimates are read from."""
        assert self._totals is not None
        return self._totals
