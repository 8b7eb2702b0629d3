"""Linear systems in a chain's generator, solved without cancellation however stiff it is.

A pivot of plain elimination is 1 minus a return probability, and is lost when that is nearly 1.
So the chain is cut at a few anchors, one in each place where it lingers. Paths between anchors are
short, and a sparse LU without pivoting handles them well. What remains is a small dense chain on
the anchors, which the method of Grassmann, Taksar and Heyman (1985) solves with no subtraction.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from regenjax.analysis.listing import Listing
from regenjax.analysis.solver.discounted import Discounted
from regenjax.analysis.solver.sparse import System
from regenjax.basics.blas import one_thread

LINGERING = 1e4
"""The most jumps that a path between anchors may make, on average, for each state that it is spread
over.

Beyond it, the most visited state becomes an anchor. The LU loses about this factor in precision, so
the value gives up 4 digits of 16.
"""
MAX_ANCHORS = 200
"""The most anchors, each of which costs one more factorisation. It is a round number."""
ROUGH_ANCHORS = 20
"""The most anchors of a rough solution, which must be quick. It is a round number."""
KRYLOV_NUMBERS = 50_000_000
"""The most floats that the anchors' Krylov spaces may hold in all: a round 400 MB."""


class Unsolved(ValueError):
    """The solver cannot keep its precision on this chain."""


class Blocks(NamedTuple):
    """The chain's rates, split between the anchors and all other states, which are called inner."""

    inner: sp.csr_array
    """From inner states to inner states."""
    leaving: np.ndarray
    """Each inner state's exit rate."""
    to_anchors: sp.csr_array
    """From inner states to the anchors, with a last column for the target."""
    from_anchors: sp.csr_array
    """From the anchors to inner states."""
    direct: np.ndarray
    """From the anchors to the anchors, with a last column for the target."""
    states: np.ndarray
    """The inner states' numbers in the listing."""


def _blocks(listing: Listing, anchors: list[int]) -> Blocks:
    rates = listing.matrix(listing.rate)
    ends = [*anchors, listing.size]
    states = np.setdiff1d(np.arange(listing.size), anchors)
    inner_rows = rates[states]
    anchor_rows = rates[anchors]
    return Blocks(
        inner=inner_rows[:, states],
        leaving=listing.exit_rate[states],
        to_anchors=inner_rows[:, ends],
        from_anchors=anchor_rows[:, states],
        direct=anchor_rows[:, ends].toarray(),
        states=states,
    )


def gth(flows: np.ndarray, slack: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve (diag(flows @ 1 + slack) - flows) x = sources, for a batch. Return x and the pivots.

    The diagonal of `flows` is ignored. Shapes are (batch, n, n), (batch, n) and (batch, n, k).
    """
    size = slack.shape[1]
    rows = np.concatenate([flows, slack[..., None], sources], axis=2)
    pivots = np.empty_like(rows[..., 0])
    for k in range(size):
        pivots[:, k] = rows[:, k, k + 1 : size + 1].sum(axis=1)
        rows[:, k, k + 1 :] /= pivots[:, k, None]
        rows[:, k + 1 :, k + 1 :] += rows[:, k + 1 :, k, None] * rows[:, None, k, k + 1 :]
    solution = rows[..., size + 1 :]
    for k in reversed(range(size)):
        solution[:, :k] += rows[:, :k, k, None] * solution[:, None, k]
    return solution, pivots


class Transforms(NamedTuple):
    """Two Laplace transforms of the hitting time T, with one entry for each argument s."""

    density: np.ndarray
    """E[exp(-sT)]."""
    survival: np.ndarray
    """The transform of P(T > t)."""


class Censored:
    """A listed chain, watched only at its anchors. Anchor 0 is the start."""

    def __init__(self, listing: Listing, rough: bool = False) -> None:
        """Choose the anchors, and factorise between them.

        If `rough`, solutions have about six digits, and no LU is made that could take minutes.
        """
        self.listing = listing
        self.rough = rough
        self.anchors = list(dict.fromkeys([0, listing.regeneration]))
        most_anchors = ROUGH_ANCHORS if rough else MAX_ANCHORS
        while True:
            self.blocks = _blocks(listing, self.anchors)
            self.system = System(self.blocks.inner, rough)
            self.solver = self.system.solver(self.blocks.leaving)
            lingering = self._lingering_state()
            if lingering is None:
                return
            if len(self.anchors) >= most_anchors:
                raise Unsolved(
                    f"The chain lingers in more than {MAX_ANCHORS} separate places, too many for "
                    "the exact solver to keep its precision. Lump those that are alike."
                )
            self.anchors.append(lingering)

    def _lingering_state(self) -> int | None:
        """Return the state in which paths between the anchors linger most, or None if they do not."""
        blocks = self.blocks
        steps = self.solver.solve(blocks.leaving)
        sound = np.all(steps > 0.5) and np.all(np.isfinite(steps))
        if sound and steps.max(initial=0) < LINGERING:
            return None
        visits = self.solver.solve(np.ones(len(steps)), transpose=True) * blocks.leaving
        if sound and steps.max() < LINGERING * self._breadth(visits):
            return None
        if not sound:  # a little killing makes the system solvable, and shows where it lingers
            killed = self.system.solver(blocks.leaving * (1 + 1e-10))
            visits = killed.solve(np.ones(len(steps)), transpose=True) * blocks.leaving
            if self.rough and np.isnan(visits).any():
                raise Unsolved
        return int(blocks.states[visits.argmax()])

    @staticmethod
    def _breadth(visits: np.ndarray) -> float:
        """Return roughly how many states the visits are spread over, since a long way is no lingering."""
        return float(min(visits.sum() / visits.max(), 1e3))

    @functools.cached_property
    def _to_ends(self) -> np.ndarray:
        """From each inner state: the chance of reaching each anchor first, and then the target."""
        return self.solver.solve(self.blocks.to_anchors.toarray())

    def _goes_on(self, one_cycle: bool) -> np.ndarray:
        """Return which anchors a path goes on from. A cycle stops at the regeneration state."""
        if one_cycle:
            return np.not_equal(self.anchors, self.listing.regeneration)
        return np.ones(len(self.anchors), bool)

    def _on_anchors(self, sources: np.ndarray, goes_on: np.ndarray) -> np.ndarray:
        """Solve the small chain on the anchors, and return a column for each one of `sources`."""
        count = len(self.anchors)
        flows = self.blocks.direct + self.blocks.from_anchors @ self._to_ends
        among_anchors = flows[:, :count]
        stopping = flows[:, count] + among_anchors @ ~goes_on
        solutions, _ = gth((among_anchors * goes_on)[None], stopping[None], sources[None])
        return solutions[0]

    def solve(self, sources: np.ndarray, *, one_cycle: bool = False) -> np.ndarray:
        """Return, from every state, the expected integral of `sources` over time.

        `sources` has a value for each state. The integral runs until the target is hit or, with
        `one_cycle`, until the cycle ends.
        """
        blocks = self.blocks
        goes_on = self._goes_on(one_cycle)
        until_anchor = self.solver.solve(sources[blocks.states])
        gathered = sources[self.anchors] + blocks.from_anchors @ until_anchor
        at_anchors = self._on_anchors(gathered[:, None], goes_on)[:, 0]
        result = np.empty(self.listing.size)
        result[self.anchors] = at_anchors
        result[blocks.states] = until_anchor + self._to_ends[:, :-1] @ (at_anchors * goes_on)
        return result

    def times_from(self, anchor: int) -> np.ndarray:
        """Return the expected time in each state, over a cycle that begins in this anchor."""
        result = np.empty(self.listing.size)
        times = self._on_anchors(np.eye(len(self.anchors)), self._goes_on(one_cycle=True))
        result[self.anchors] = times[self.anchors.index(anchor)]
        entering = result[self.anchors] @ self.blocks.from_anchors
        result[self.blocks.states] = self.solver.solve(entering, transpose=True)
        return result

    def busiest(self) -> int:
        """Return the state that a cycle visits most often."""
        visits = self.times_from(self.listing.regeneration) * self.listing.exit_rate
        return int(visits.argmax())

    def reaching(self, end: int) -> np.ndarray:
        """Return, from every state, the chance that the cycle ends in `end`.

        That is the regeneration state's number, or the listing's size for the target.
        """
        return self.solve(self.listing.rate_into(end), one_cycle=True)

    @functools.cached_property
    def _ends(self) -> np.ndarray:
        """For each inner state: its rate to each anchor, its rate to the target, and a 1."""
        return np.column_stack([self.blocks.to_anchors.toarray(), np.ones(len(self.blocks.states))])

    @functools.cached_property
    def _discounted(self) -> list[Discounted]:
        room = KRYLOV_NUMBERS // (len(self.anchors) * self.listing.size)
        rows = self.blocks.from_anchors.toarray()
        return [Discounted(self.solver, row, self._ends, room) for row in rows]

    def _through(self, s: complex) -> np.ndarray:
        """Return what each anchor sends by way of inner states, discounted at the rate `s`.

        A row holds the flow to each anchor, the flow to the target, and the time spent on the way.
        """
        rows = []
        for space in self._discounted:
            with np.errstate(all="ignore"):
                row = space.at(s)
            if row is None:
                return self._through_by_factorising(s)
            rows.append(row)
        return np.array(rows)

    def _through_by_factorising(self, s: complex) -> np.ndarray:
        """Return the same as `_through`, for an `s` at which the Krylov spaces would lose digits."""
        inner = self.system.solver(self.blocks.leaving + s).solve(self._ends)
        through = self.blocks.from_anchors @ inner
        diverges = np.isrealobj(s) and not np.all(inner[:, -1] > 0)
        return through * np.nan if diverges else through

    def transform(self, s: np.ndarray, advance: Callable[[], object] | None = None) -> Transforms:
        """Return the transforms of T at each of `s`, with NaN at a real s where they diverge.

        `advance` is called after each, for a progress bar.
        """
        count = len(self.anchors)
        timed = self.listing.timed[self.anchors]
        rows = []
        with one_thread():
            for node in s:
                rows.append(self._through(node))
                if advance is not None:
                    advance()
        through = np.array(rows)
        flows = self.blocks.direct + through[..., :-1]
        hits = flows[..., count]
        time = timed + through[..., -1]
        # Far left of 0 the discounted hits outgrow the exit rate, and the usual form cancels less.
        leaving = self.listing.exit_rate[self.anchors] + s[:, None] * timed
        usual = leaving - flows[..., :count].sum(axis=2)
        slack = np.where(np.abs(hits) > 2 * np.abs(leaving), usual, hits + s[:, None] * time)
        with np.errstate(all="ignore"):
            solution, pivots = gth(flows[..., :count], slack, np.stack([hits, time], 2))
        if np.isrealobj(s):
            solution[~np.all(pivots > 0, axis=1)] = np.nan
        return Transforms(density=solution[:, 0, 0], survival=solution[:, 0, 1])
