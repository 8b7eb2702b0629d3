"""The chain that a region makes by itself, solved.

A move out of the region is blocked, as if the chain came straight back. That keeps the long stays
in slow states, which counting it as a miss would cut short, and so hide. But where the moves that
are left lead outwards on the whole, blocking would drive the chain away. There a share does count as
a miss: the cube of the chance of leaving; or all, where there is no other way to end the cycle.
"""

import dataclasses
import functools

import jax
import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from regenjax.analysis.listing import Listing
from regenjax.analysis.recurrent import never_returns
from regenjax.analysis.solver.censored import Censored, Unsolved
from regenjax.analysis.survey import NEEDS_CERTAINTY, MayMiss
from regenjax.models.rates import state_name
from regenjax.models.search.neighbours import FEATURES, OUTSIDE, TARGET
from regenjax.models.search.region import Region
from regenjax.models.views import base_of, is_marked


class Solved:
    """A region's chances of a hit and mean times, for cycles that end at `regeneration`.

    Arrays have an entry for each state. Unless `blocked`, every move out counts as a miss, which
    bounds the chance of a hit from below. It raises `Unsolved` if the solver fails.
    """

    def __init__(self, region: Region, regeneration: int, blocked: bool = True) -> None:
        exits = region.exits
        size = len(region.states)
        self._exits = exits
        self.regeneration = regeneration
        self.origins = [regeneration, 0] if regeneration else [0]
        """Where cycles begin: the regeneration state, and then the start if that is another."""
        moving = (exits.source != exits.dest) | (exits.source == regeneration)
        self.total = np.bincount(exits.source, exits.rate * moving, size)
        """The rate of all a state's moves, those out of the region included."""
        rate_out = np.bincount(exits.source, exits.rate * (exits.dest == OUTSIDE), size)
        self.leaving = rate_out / np.where(self.total > 0, self.total, 1)
        """The chance that the next move leaves the region."""

        inner = _inner_moves(region, moving & (exits.dest != OUTSIDE), regeneration)
        marked = is_marked(region.model)
        stuck = ~_can_end(inner, marked)
        outward = _drift(inner, self.total) >= 0
        self.lost = np.where(stuck | (not blocked), 1.0, self.leaving**3 * outward)
        """The share of each state's moves out that count as misses."""
        self.listing = _with_misses(inner, self.lost * rate_out)
        if stuck.any():
            trapped = ~_can_end(self.listing, marked)
            if trapped.any():
                _refuse_trap(region, trapped, self.total)

        with np.errstate(all="ignore"):
            self.chain = Censored(self.listing, rough=True)
            self.hitting = np.maximum(self.chain.reaching(size), 0.0)
            """The chance of a hit before the cycle ends."""
            self.times = np.maximum([self.chain.times_from(x) for x in self.origins], 0.0)
            """The mean time that a cycle spends in a state, by origin and state."""
        if not (np.isfinite(self.hitting).all() and np.isfinite(self.times).all()):
            raise Unsolved

    @property
    def chances(self) -> np.ndarray:
        """The chance that a cycle from each origin hits."""
        return self.hitting[self.origins]

    @property
    def lengths(self) -> np.ndarray:
        """The mean length of a cycle from each origin."""
        return self.times.sum(axis=1)

    @property
    def mean(self) -> float:
        """The mean time to the target, or infinity if no way to it is known."""
        with np.errstate(divide="ignore", over="ignore"):
            from_regeneration = self.lengths[0] / self.chances[0]
        if not self.regeneration:
            return float(from_regeneration)
        return float(self.lengths[1] + (1 - self.chances[1]) * from_regeneration)

    @property
    def visits(self) -> np.ndarray:
        """The mean number of a cycle's visits, by origin and state."""
        return self.times * self.listing.exit_rate[None]

    @functools.cached_property
    def worth(self) -> np.ndarray:
        """The time that a cycle spends in each state, if it hits; summed over the origins."""
        chances = np.where(self.chances > 1e-280, self.chances, np.inf)
        return (self.times * (self.hitting[None] / chances[:, None])).sum(axis=0)

    @property
    def departures(self) -> float:
        """How often a cycle that hits would leave the region."""
        return float((self.worth * self.total) @ self.leaving)

    @property
    def leak(self) -> float:
        """The chance that a cycle ends at the boundary, though the chain would go on."""
        return float((self.times[0] * self.total) @ (self.leaving * self.lost))

    @functools.cached_property
    def gains(self) -> np.ndarray:
        """For each feature of the first kind: by what factor moves to it raise the chance of a hit."""
        inside = self._exits.take(self._exits.dest != OUTSIDE)
        flow = self.times.sum(axis=0)[inside.source] * inside.rate
        feature = inside.features[:, 0]
        at_dest = np.where(inside.dest == TARGET, 1.0, self.hitting[inside.dest.clip(0)])
        before = np.bincount(feature, flow * self.hitting[inside.source], FEATURES)
        after = np.bincount(feature, flow * at_dest, FEATURES)
        return np.where(before > 1e-300, after / np.maximum(before, 1e-300), 1.0)

    def remaining(self, rewards: np.ndarray) -> np.ndarray:
        """Return the mean of what accrues at these rates until the cycle ends, from each state."""
        with np.errstate(all="ignore"):
            return self.chain.solve(rewards, one_cycle=True)


def _inner_moves(region: Region, kept: np.ndarray, regeneration: int) -> Listing:
    """Return the region with only the `kept` moves. Its slots mean nothing."""
    exits = region.exits
    source = exits.source[kept]
    dest = np.where(exits.dest == TARGET, len(region.states), exits.dest)[kept]
    discrete = region.model.time == "discrete"
    return Listing(region.states, source, dest, exits.rate[kept], source, regeneration, discrete)


def _with_misses(listing: Listing, rate: np.ndarray) -> Listing:
    """Return the listing with a move from each state to the regeneration state, at these rates."""
    losing = np.flatnonzero(rate)
    source = np.append(listing.source, losing)
    return dataclasses.replace(
        listing,
        source=source,
        dest=np.append(listing.dest, np.full(len(losing), listing.regeneration)),
        rate=np.append(listing.rate, rate[losing]),
        slot=source,
    )


def _drift(listing: Listing, total: np.ndarray) -> np.ndarray:
    """Return the mean change in depth of a step from each state, whose moves have rate `total`.

    A state's depth is minus the log probability of the likeliest path from the regeneration state.
    """
    size = listing.size
    inside = listing.dest < size
    source = listing.source[inside]
    dest = listing.dest[inside]
    chance = listing.rate[inside] / total[source]
    graph = sp.csr_array((chance, (source, dest)), (size, size))
    graph.data = 1e-6 - np.log(np.clip(graph.data, 1e-300, 1))
    depth = np.minimum(csgraph.dijkstra(graph, indices=listing.regeneration), 1e4)
    return np.bincount(source, chance * (depth[dest] - depth[source]), size)


def _can_end(listing: Listing, marked: bool) -> np.ndarray:
    """Return whether a cycle can end from each state. A `marked` model's hits are too rare to count."""
    size = listing.size
    source = listing.source
    dest = listing.dest
    if marked:
        source = source[dest < size]
        dest = dest[dest < size]
    ends = np.where(dest == listing.regeneration, size, dest)
    backward = sp.csr_array((np.ones(len(ends)), (ends, source)), (size + 1, size + 1))
    found = np.zeros(size + 1, bool)
    found[csgraph.breadth_first_order(backward, size, return_predecessors=False)] = True
    return found[:size]


def _refuse_trap(region: Region, trapped: np.ndarray, total: np.ndarray) -> None:
    """Raise the error that says why no cycle ends from the `trapped` states."""
    model = region.model
    states = region.states[trapped]
    name = state_name(model, states[total[trapped].argmin()])
    if is_marked(model):
        if np.all(jax.vmap(base_of(model).is_target)(states)):
            raise never_returns(model, states[0])
        raise ValueError(
            f"No way leads from state {name} back to where cycles end. If the start is left for "
            "good, name a state that is not, with regeneration=."
        )
    if not total[trapped].all():
        raise MayMiss(
            f"No move leaves state {name}, so the target is not certain to be reached. {NEEDS_CERTAINTY}"
        )
    raise ValueError(
        f"No way leads to the target from state {name}, so the target is not certain to be reached. "
        "The model is too large to find all such states: name them with is_avoided, or avoid=."
    )
