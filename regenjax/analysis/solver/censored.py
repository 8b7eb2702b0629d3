"""Linear systems in a chain's generator, solved without cancellation however stiff it is.

A pivot of plain elimination is 1 minus a return probability, and is lost when that is nearly 1.
So the chain is cut at a few anchors, one in each place where it lingers. Paths between anchors are
short, and a sparse LU without pivoting handles them well. What remains is a small dense chain on
the anchors, which the method of Grassmann, Taksar and Heyman (1985) solves with no subtraction.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from regenjax.analysis.listing import Listing
from regenjax.analysis.solver.discounted import Discounted
from regenjax.analysis.solver.sparse import System, one_thread

LINGERING = 1e4
"""A state visited more often than this between anchors becomes one. So about 4 digits are lost."""
MAX_ANCHORS = 200
ROUGH_ANCHORS = 20
KRYLOV_NUMBERS = 50_000_000
"""How many numbers the anchors' Krylov spaces may hold in all."""


class Unsolved(ValueError):
    """The solver cannot keep its precision on this chain."""


class Blocks(NamedTuple):
    """The rates among the inner states and the anchors. A last column stands for the target."""

    inner: Any
    leaving: np.ndarray
    """Each inner state's exit rate."""
    to_anchors: Any
    from_anchors: Any
    direct: np.ndarray
    states: np.ndarray
    """The inner states' numbers in the listing."""


def _blocks(listing: Listing, anchors: list[int]) -> Blocks:
    rates = listing.matrix(listing.rate)
    ends = [*anchors, listing.size]
    states = np.setdiff1d(np.arange(listing.size), anchors)
    rows = rates[states]
    anchored = rates[anchors]
    return Blocks(
        rows[:, states],
        listing.exit_rate[states],
        rows[:, ends],
        anchored[:, states],
        anchored[:, ends].toarray(),
        states,
    )


def gth(flows: np.ndarray, slack: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve (diag(flows @ 1 + slack) - flows) x = sources, for a batch; and give the pivots.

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


class Censored:
    """A listed chain, watched only at its anchors. Anchor 0 is the start."""

    def __init__(self, listing: Listing, rough: bool = False) -> None:
        """A `rough` one gives about six digits, and never makes an LU that could take minutes."""
        self.listing = listing
        self.rough = rough
        self.anchors = list(dict.fromkeys([0, listing.regeneration]))
        while (more := self._cut()) is not None:
            if len(self.anchors) >= (ROUGH_ANCHORS if rough else MAX_ANCHORS):
                raise Unsolved(
                    f"The chain lingers in more than {MAX_ANCHORS} separate places, too many for "
                    "the exact solver to keep its precision. Lump those that are alike."
                )
            self.anchors.append(more)

    def _cut(self) -> int | None:
        """Factorise between the anchors. If paths there linger, name a state to anchor as well."""
        self.blocks = blocks = _blocks(self.listing, self.anchors)
        self.system = System(blocks.inner, self.rough)
        self.solver = self.system.solver(blocks.leaving)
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
        """Roughly how many states the steps are spread over. A long way is no lingering."""
        return float(min(visits.sum() / visits.max(), 1e3))

    @functools.cached_property
    def _to_ends(self) -> np.ndarray:
        """From each inner state: the chance of reaching each anchor first, and then the target."""
        return self.solver.solve(self.blocks.to_anchors.toarray())

    def _on_anchors(self, sources: np.ndarray, one_cycle: bool) -> tuple[np.ndarray, np.ndarray]:
        """The solution of the chain on the anchors, and those from which it goes on."""
        blocks = self.blocks
        count = len(self.anchors)
        goes_on = ~(one_cycle & np.equal(self.anchors, self.listing.regeneration))
        flows = blocks.direct + blocks.from_anchors @ self._to_ends
        slack = flows[:, count] + flows[:, :count] @ ~goes_on
        return gth((flows[:, :count] * goes_on)[None], slack[None], sources[None])[0][0], goes_on

    def solve(self, sources: np.ndarray, *, one_cycle: bool = False) -> np.ndarray:
        """From every state, the expected integral of `sources` until T, or until the cycle ends."""
        blocks = self.blocks
        between = self.solver.solve(sources[self.blocks.states])
        gathered = sources[self.anchors] + blocks.from_anchors @ between
        at_anchors, goes_on = self._on_anchors(gathered[:, None], one_cycle)
        result = np.empty(self.listing.size)
        result[self.anchors] = at_anchors[:, 0]
        result[blocks.states] = between + self._to_ends[:, :-1] @ (at_anchors[:, 0] * goes_on)
        return result

    def times_from(self, anchor: int) -> np.ndarray:
        """The expected time in each state, over a cycle that begins in this anchor."""
        result = np.empty(self.listing.size)
        row = self.anchors.index(anchor)
        result[self.anchors] = self._on_anchors(np.eye(len(self.anchors)), True)[0][row]
        entering = result[self.anchors] @ self.blocks.from_anchors
        result[self.blocks.states] = self.solver.solve(entering, transpose=True)
        return result

    def busiest(self) -> int:
        """The state that is visited most, as judged by the paths between anchors."""
        blocks = self.blocks
        leaving = self.listing.exit_rate[self.anchors]
        entering = (1 / leaving) @ blocks.from_anchors
        visits = self.solver.solve(entering, transpose=True) * blocks.leaving
        revisited = visits.max(initial=0) > 1
        return int(blocks.states[visits.argmax()]) if revisited else self.anchors[-1]

    def reaching(self, end: int) -> np.ndarray:
        """From every state, the chance that the cycle ends in `end`: the target, or regeneration."""
        return self.solve(self.listing.rate_into(end), one_cycle=True)

    @functools.cached_property
    def _ends(self) -> np.ndarray:
        return np.column_stack([self.blocks.to_anchors.toarray(), np.ones(len(self.blocks.states))])

    @functools.cached_property
    def _discounted(self) -> list[Discounted]:
        room = KRYLOV_NUMBERS // (len(self.anchors) * self.listing.size)
        rows = self.blocks.from_anchors.toarray()
        return [Discounted(self.solver, row, self._ends, room) for row in rows]

    def _through(self, s: complex) -> np.ndarray:
        """From each anchor by way of inner states: discounted flows to the ends, and time spent."""
        blocks = self.blocks
        rows = []
        for space in self._discounted:
            with np.errstate(all="ignore"):
                if (row := space.at(s)) is None:
                    break
            rows.append(row)
        else:
            return np.array(rows)
        inner = self.system.solver(blocks.leaving + s).solve(self._ends)
        diverges = np.isrealobj(s) and not np.all(inner[:, -1] > 0)
        return blocks.from_anchors @ inner * (np.nan if diverges else 1)

    def transform(
        self, s: np.ndarray, advance: Callable[[], Any] = int
    ) -> tuple[np.ndarray, np.ndarray]:
        """E[exp(-sT)], and the transform of P(T > t). NaN at a real s where they diverge."""
        count = len(self.anchors)
        timed = self.listing.timed[self.anchors]
        rows = []
        with one_thread():
            for node in s:
                rows.append(self._through(node))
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
        return solution[:, 0, 0], solution[:, 0, 1]
