"""The law at a time, by taking the chain forward a step at a time (Jensen, 1953).

In continuous time the steps are the ticks of a Poisson clock as fast as the fastest state. All
terms are positive, so both tails keep their relative accuracy. Nothing is factorised, but the work
grows with the time.
"""

import functools
import itertools
import math
import operator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import special

from regenjax.analysis.listing import Listing
from regenjax.analysis.solver.sparse import band_work
from regenjax.basics.budget import UNBOUNDED, Budget
from regenjax.basics.cores import core_count

OVERHEAD = 8000
"""The fixed cost of one step, in moves of about a nanosecond each. It is a rough figure."""
MOST_STEPS = 3e6
"""The most steps to take, since rounding errors grow with their number. It is a round number."""
THREADED = 500_000
"""The fewest moves that are worth a thread of their own. It is a round number."""
NODES = 70
"""About how many linear systems one inversion solves, with its search for the saddle point."""


class Tails(NamedTuple):
    """The law at a time t."""

    cdf: float
    sf: float
    excess: float
    """E[(T - t)+]; NaN if it was not asked for."""
    density: float
    """In discrete time, P(T = t)."""
    error: float = 0.0
    """An estimate of the smaller tail's relative error."""

    @property
    def hazard(self) -> float:
        """The cumulative hazard, -log P(T > t), from the smaller tail. It is 800 if that underflows."""
        if self.cdf < 0.5:
            return -math.log1p(-self.cdf)
        return -math.log(self.sf) if self.sf > 0 else 800.0


class _History(NamedTuple):
    """What is known of T after each step so far, from step 0."""

    hit: np.ndarray
    """The chance of a hit at that step."""
    sf: np.ndarray
    """The chance of no hit up to it."""
    excess: np.ndarray
    """The mean time left, which counts as 0 after a hit."""


class Steps:
    """Steps a chain forward from its start. The steps taken so far serve every later question.

    Attributes:
        means: the mean of T from each state. Without them, no excess is worked out.
        speed: the steps per unit of time.
        known: a row for each step taken, with the fields of `_History` as its columns.
        here: the chance of each state after those steps, with that of a hit last.
    """

    def __init__(self, listing: Listing, means: np.ndarray | None = None) -> None:
        self.listing = listing
        self.means = means
        self.speed = 1.0 if listing.discrete else float((listing.exit_rate * listing.timed).max())
        self.known = np.zeros((0, 3))
        self.here = np.eye(1, listing.size + 1)[0]
        if listing.instant:
            first = listing.source == 0
            self.here = np.bincount(listing.dest[first], listing.rate[first], listing.size + 1)

    @functools.cached_property
    def matrix(self) -> sp.csr_array:
        """The matrix that takes `here` one step on."""
        listing = self.listing
        states = np.arange(self.listing.size, dtype=np.int32)
        staying = 1 - listing.exit_rate / self.speed
        values = np.concatenate([listing.rate / self.speed, np.where(staying > 1e-15, staying, 0)])
        rows = np.concatenate([listing.dest, states], dtype=np.int32)
        columns = np.concatenate([listing.source, states], dtype=np.int32)
        return sp.csr_array((values, (rows, columns)), shape=(listing.size + 1, listing.size + 1))

    @functools.cached_property
    def _blocks(self) -> list[sp.csr_array]:
        """The matrix cut into a block of rows for each thread, with about equal numbers of entries."""
        matrix = self.matrix
        count = min(core_count(), matrix.nnz // THREADED)
        if count < 2:
            return [matrix]
        cuts = np.searchsorted(matrix.indptr, np.arange(count) * matrix.nnz / count).tolist()
        return [matrix[first:end] for first, end in itertools.pairwise([*cuts, None])]

    def _needed(self, t: float) -> float:
        """Return how many steps cover the time `t`: in continuous time, 7 standard deviations over the
        mean.
        """
        ticks = self.speed * t
        return ticks if self.listing.discrete else ticks + 7 * math.sqrt(ticks) + 12

    @functools.cached_property
    def _factorising(self) -> float:
        """The cost in moves of one system of an inversion, beyond the least that it could be."""
        listing = self.listing
        by_lu = band_work(listing.matrix(listing.rate)[:-1, :-1]) / 20
        by_iteration = 2000 * len(listing.rate)
        return min(by_lu, by_iteration)

    def pay_at(self, t: float) -> bool:
        """Return whether stepping to `t` is likely to be quicker than an inversion."""
        if not 0 < t < np.inf:
            return False
        needed = self._needed(t)
        if needed > MOST_STEPS:
            return False
        moves = len(self.listing.rate)
        stepping = (needed - len(self.known)) * (moves + OVERHEAD)
        # Solving a system costs at least 100 passes over the moves, and the overhead of 5 steps.
        extra_per_system = stepping / NODES - 100 * moves - 5 * OVERHEAD
        return extra_per_system < 0 or extra_per_system < self._factorising

    def _history(self, last: int, budget: Budget) -> _History:
        """Return what is known of steps 0 to `last`, and take any of them that are new."""
        if last >= len(self.known):
            self._take(last + 1 - len(self.known), budget)
        return _History(*self.known[: last + 1].T)

    def _take(self, count: int, budget: Budget) -> None:
        rows = np.full((count, 3), np.nan)
        here = self.here
        blocks = self._blocks
        with (
            ThreadPoolExecutor(len(blocks)) as pool,
            budget.bar(len(rows), "steps", "Solving") as bar,
        ):
            for number, row in enumerate(rows):
                outside = here[:-1]
                excess = np.nan if self.means is None else np.sum(outside * self.means)
                row[:] = here[-1], outside.sum(), excess
                if len(blocks) == 1:
                    here = blocks[0] @ here
                else:
                    parts = pool.map(operator.matmul, blocks, itertools.repeat(here))
                    here = np.concatenate(list(parts))
                if number % 16 == 15:  # subnormal numbers are a hundred times slower
                    here[here < 1e-305] = 0.0
                    bar.update(16)
        self.known = np.concatenate([self.known, rows])
        self.here = here

    def at(self, t: float, budget: Budget = UNBOUNDED) -> Tails:
        """Return the law at `t`."""
        count = math.floor(self._needed(t))
        if self.listing.discrete:
            history = self._history(count, budget)
            return Tails(
                cdf=min(history.hit.sum(), 1.0),
                sf=history.sf[-1],
                excess=history.excess[-1],
                density=history.hit[-1],
            )
        ticks = self.speed * t
        while True:
            history = self._history(count + 1, budget)  # the density looks one step ahead
            n = np.arange(count + 1)
            poisson = np.exp(special.xlogy(n, ticks) - ticks - special.gammaln(n + 1))
            poisson /= poisson.sum()
            cdf = poisson @ np.cumsum(history.hit[:-1])
            left_out = special.pdtrc(count, ticks)
            if left_out < max(1e-11 * cdf, 1e-305):
                return Tails(
                    cdf=min(cdf, 1.0),
                    sf=min(poisson @ history.sf[:-1], 1.0),
                    excess=poisson @ history.excess[:-1],
                    density=self.speed * (poisson @ history.hit[1:]),
                )
            count += 8 + int(math.sqrt(ticks))
