"""The one runner: a source for each stratum of a plan."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeVar

import jax

from regenjax.basics.cores import core_count
from regenjax.kernels.stream import PILOT
from regenjax.runner.calibrated import CalibratedSource
from regenjax.runner.cycle_source import CycleSource
from regenjax.runner.long_run_source import LongRunSource
from regenjax.runner.split_source import SplitSource
from regenjax.runner.strata import Strata, Stratum
from regenjax.samplers import Splitting

S = TypeVar("S", CycleSource, LongRunSource)


def cycle_source(stratum: Stratum, path: tuple[int, ...]) -> CycleSource:
    """Return the source that suits a stratum whose cycles stop at the target."""
    if isinstance(stratum.sampler, Splitting):
        return SplitSource(stratum, path, stratum.sampler)
    if stratum.leftover is not None:
        return CalibratedSource(stratum, path, stratum.leftover)
    return CycleSource(stratum, path)


class Runner(Generic[S]):
    """Fresh sources, with the random numbers of one branch of a seed's tree of keys."""

    def __init__(
        self,
        strata: Strata[Stratum],
        source_of: Callable[[Stratum, tuple[int, ...]], S],
        seed: int,
        branch: int,
    ) -> None:
        def source(stratum: Stratum, place: int) -> S:
            if branch == PILOT:  # a pilot only shares out the cycles, and needs no calibration
                stratum = stratum._replace(leftover=None)
            return source_of(stratum, (seed, branch, place))

        self.sources: Strata[S] = strata.map(source, strata.numbered())
        self.every: list[S] = list(self.sources.present().values())

    @property
    def count(self) -> int:
        """The cycles drawn so far, in all."""
        return sum(source.count for source in self.every)

    @property
    def work(self) -> float:
        """What they took, in the units of `step_work`."""
        return sum(source.work for source in self.every)

    @property
    def seconds(self) -> float:
        return sum(source.seconds for source in self.every)

    def compile(self, meanwhile: Callable[[], object]) -> None:
        """Compile the kernels side by side. If there are any, call `meanwhile` as they compile."""

        def compile_one(source: S) -> None:
            with jax.enable_x64(True):
                source.compile()

        waiting = [source for source in self.every if source.needs_kernel]
        if waiting:
            with ThreadPoolExecutor(core_count()) as pool:
                compiled = pool.map(compile_one, waiting)
                meanwhile()
                list(compiled)

    def draw_up_to(self, counts: Strata[int], advance: Callable[[int], object] = int) -> None:
        """Draw until each source has its count, and tell `advance` of each batch."""
        for name, source in self.sources.present().items():
            source.draw(getattr(counts, name) - source.count, advance)
