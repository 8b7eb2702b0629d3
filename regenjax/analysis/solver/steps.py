"""The law at a time, by taking the chain forward a step at a time (Jensen, 1953).

In continuous time the steps are the ticks of a Poisson clock as fast as the fastest state. All
terms are positive, so both tails keep their relative accuracy. Nothing is factorised, but the work
grows with the time.
"""

import functools
import math
import operator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import special

from regenjax.analysis.listing import Listing
from regenjax.analysis.solver.sparse import band_work
from regenjax.basics.budget import UNBOUNDED, Budget
from regenjax.basics.cores import core_count

OVERHEAD = 8000
"""A step costs as much as this many more moves, at about a nanosecond each."""
MOST_STEPS = 3e6
"""Rounding errors grow with the steps."""
THREADED = 500_000
"""Each thread gets at least this many moves."""
NODES = 70
"""About how many systems an inversion solves."""


class Tails(NamedTuple):
    """The law at a time t."""

    cdf: float
    sf: float
    excess: float
    """E[(T - t)+]; NaN if it was not asked for."""
    density: float
    """In discrete time, P(T = t)."""
    error: float = 0.0

    @property
    def hazard(self) -> float:
        if self.cdf < 0.5:
            return -math.log1p(-self.cdf)
        return -math.log(self.sf) if self.sf > 0 else 800.0


class Steps:
    """The steps taken so far serve every later question. `means` are those of T from each state."""

    def __init__(self, listing: Listing, means: np.ndarray | None = None) -> None:
        self.listing = listing
        self.means = means
        self.speed = 1.0 if listing.discrete else float((listing.exit_rate * listing.timed).max())
        self.known = np.zeros((0, 3))
        """After each step: the chance of a hit at it, and of none so far; and the mean time left."""
        self.here = np.eye(1, listing.size + 1)[0]
        if listing.instant:
            first = listing.source == 0
            self.here = np.bincount(listing.dest[first], listing.rate[first], listing.size + 1)

    @functools.cached_property
    def matrix(self) -> Any:
        """Takes the chances of the states to those a step later, with that of a hit last."""
        listing = self.listing
        states = np.arange(self.listing.size, dtype=np.int32)
        staying = 1 - listing.exit_rate / self.speed
        values = np.concatenate([listing.rate / self.speed, np.where(staying > 1e-15, staying, 0)])
        ends = [np.concatenate([x, states], dtype=np.int32) for x in (listing.dest, listing.source)]
        return sp.csr_array((values, ends), shape=(listing.size + 1,) * 2)

    @functools.cached_property
    def _blocks(self) -> list[Any]:
        matrix = self.matrix
        if (count := min(core_count(), matrix.nnz // THREADED)) < 2:
            return [matrix]
        cuts = np.searchsorted(matrix.indptr, np.arange(count) * matrix.nnz / count).tolist()
        return [matrix[a:b] for a, b in zip(cuts, [*cuts[1:], None], strict=True)]

    def _needed(self, t: float) -> float:
        ticks = self.speed * t
        return ticks if self.listing.discrete else ticks + 7 * math.sqrt(ticks) + 12

    @functools.cached_property
    def _factorising(self) -> float:
        """The cost of one system of an inversion, beyond the least that it could be."""
        listing = self.listing
        return min(band_work(listing.matrix(listing.rate)[:-1, :-1]) / 20, 2000 * len(listing.rate))

    def pay_at(self, t: float) -> bool:
        """Whether this is likely to be quicker than an inversion."""
        if not 0 < t < np.inf or (needed := self._needed(t)) > MOST_STEPS:
            return False
        moves = len(self.listing.rate)
        spare = (needed - len(self.known)) * (moves + OVERHEAD) / NODES - 100 * moves - 5 * OVERHEAD
        return spare < 0 or spare < self._factorising

    def _go_to(self, count: int, budget: Budget) -> None:
        if (first := len(self.known)) > count:
            return
        rows = np.full((count + 1 - first, 3), np.nan)
        here = self.here
        blocks = self._blocks
        with (
            ThreadPoolExecutor(len(blocks)) as pool,
            budget.bar(len(rows), "steps", "Solving") as bar,
        ):
            for number, row in enumerate(rows):
                row[0] = here[-1]
                row[1] = here[:-1].sum()
                if self.means is not None:
                    row[2] = np.sum(here[:-1] * self.means)
                if len(blocks) == 1:
                    here = blocks[0] @ here
                else:
                    here = np.concatenate(
                        list(pool.map(operator.matmul, blocks, [here] * len(blocks)))
                    )
                if number % 16 == 15:  # subnormal numbers are a hundred times slower
                    here[here < 1e-305] = 0.0
                    bar.update(16)
        self.known = np.concatenate([self.known, rows])
        self.here = here

    def at(self, t: float, budget: Budget = UNBOUNDED) -> Tails:
        count = math.floor(self._needed(t))
        if self.listing.discrete:
            self._go_to(count, budget)
            hit, sf, excess = self.known[count]
            return Tails(min(self.known[: count + 1, 0].sum(), 1.0), sf, excess, hit)
        ticks = self.speed * t
        while True:
            self._go_to(count + 1, budget)
            n = np.arange(count + 1)
            (hits, sf, excess) = self.known[: count + 2].T
            weights = np.exp(special.xlogy(n, ticks) - ticks - special.gammaln(n + 1))
            weights /= weights.sum()
            cdf = weights @ np.cumsum(hits[:-1])
            if special.pdtrc(count, ticks) < max(1e-11 * cdf, 1e-305):
                rest = weights @ sf[:-1], weights @ excess[:-1], self.speed * (weights @ hits[1:])
                return Tails(min(cdf, 1.0), min(rest[0], 1.0), *rest[1:])
            count += 8 + int(math.sqrt(ticks))
