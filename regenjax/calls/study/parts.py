"""The parts of a study, each of which gives the outcomes of some of its methods.

A traced part runs many replications in one `vmap`. A hosted part makes a front call for each. That
is far slower, but it can do whatever the front call does.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from regenjax.calls.study.hosts import from_every_host
from regenjax.calls.study.options import Options
from regenjax.calls.study.outcome import REFUSED, Outcome
from regenjax.calls.study.replication import Replicated
from regenjax.calls.study.workers import Workers
from regenjax.estimators.evaluate import EstimationError
from regenjax.estimators.interval import Estimate
from regenjax.estimators.sample import OK, OUT_OF_RANGE
from regenjax.runner.strata import Strata

Rounds = Callable[[int, int], Iterator[Outcome]]
"""Yields the outcomes of the replications from a first up to an end, in order."""


def _as_it_is(outcome: Outcome) -> Outcome:
    return outcome


class TracedPart(NamedTuple):
    design: Replicated
    split: Callable[[int, float], Strata[int]]
    """Shares out the cycles, given the share of them that is crude."""
    convert: Callable[[Outcome], Outcome] = _as_it_is

    @property
    def allocation(self) -> float:
        counts = self.design.counts
        return counts.misses / (counts.misses + counts.hits + (counts.ends or 0))

    def allocated(self, cycles: int, crude_fraction: float) -> "TracedPart":
        """Return the same part with another allocation."""
        counts = self.split(cycles, crude_fraction)
        return self._replace(design=dataclasses.replace(self.design, counts=counts))

    def start(self, options: Options, studies: int) -> Rounds:
        """Get ready to run, as one of so many studies that would share a compilation."""
        workers = Workers(
            self.design, options.replications, options.chunk, options.devices, studies
        )
        return lambda first, end: map(self.convert, workers.rounds(first, end))


def seed_of_replication(seed: int, index: int) -> int:
    """Return the seed of a hosted replication's front call. No two pairs share one."""
    return (seed + 1) * 2**31 + index


class HostedPart(NamedTuple):
    answer: Callable[[int], Sequence[Sequence[Estimate | None]]]
    """Given a seed: each method's estimate for each column, or None where it has none."""
    methods: int
    columns: int

    def _replicate(self, seed: int, coverage: bool) -> Outcome:
        value, low, high = np.full((3, 1, self.methods, self.columns), np.nan)
        status = np.full((1, self.methods), OK)
        try:
            rows = self.answer(seed)
        except EstimationError:
            return Outcome(value, low, high, np.full_like(status, REFUSED))
        for method, row in enumerate(rows):
            known = {column: found for column, found in enumerate(row) if found is not None}
            if not all(np.isfinite(found.value) for found in known.values()):
                status[0, method] = OUT_OF_RANGE
                continue
            for column, found in known.items():
                value[0, method, column] = found.value
                if coverage:
                    low[0, method, column] = found.low
                    high[0, method, column] = found.high
        return Outcome(value, low, high, status)

    def start(self, options: Options, studies: int) -> Rounds:
        """Get ready to run. Each host takes one replication in turn."""

        def rounds(first: int, end: int) -> Iterator[Outcome]:
            for index in range(first, end, jax.process_count()):
                seed = seed_of_replication(options.seed, index + jax.process_index())
                own = self._replicate(seed, options.coverage)
                yield from_every_host(own).rows(slice(end - index))

        return rounds


Part = TracedPart | HostedPart
