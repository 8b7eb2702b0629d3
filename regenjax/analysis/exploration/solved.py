"""The chain that a region makes by itself, solved.

A move out of the region is blocked, as if the chain came straight back. That keeps the long stays
in slow states, which counting it as a miss would cut short, and so hide. But where the moves that
are left lead outwards on the whole, blocking would drive the chain away. There a share does count as
a miss: the cube of the chance of leaving; or all, where there is no other way to end the cycle.
"""

import functools
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from regenjax.analysis.listing import Listing
from regenjax.analysis.recurrent import never_returns
from regenjax.analysis.solver.censored import Censored, Unsolved
from regenjax.analysis.survey import ONLY_PLAIN, MayMiss
from regenjax.models.rates import state_name
from regenjax.models.search.region import FEATURES, OUTSIDE, TARGET, Region
from regenjax.models.views import base_of, is_marked


class Solved:
    """Arrays have an entry for each state. Cycles begin at the `origins`."""

    def __init__(self, region: Region, regeneration: int, blocked: bool = True) -> None:
        exits = region.exits
        size = len(region.states)
        self.regeneration = regeneration
        self.origins = list(dict.fromkeys([regeneration, 0]))
        moving = (exits.source != exits.dest) | (exits.source == regeneration)
        self.total = np.bincount(exits.source, exits.rate * moving, size)
        leaving = np.bincount(exits.source, exits.rate * (exits.dest == OUTSIDE), size)
        self.leaving = leaving / np.where(self.total > 0, self.total, 1)
        kept = moving & (exits.dest != OUTSIDE)
        source = exits.source[kept]
        dest = np.where(exits.dest == TARGET, size, exits.dest)[kept]
        marked = is_marked(region.model)
        rate = exits.rate[kept]
        stuck = ~_leading_to(regeneration, source, dest, size, marked)
        outward = _drift(source, dest, rate / self.total[source], regeneration, size) >= 0
        self.lost = np.where(stuck | (not blocked), 1.0, self.leaving**3 * outward)
        """The share of each state's moves out that count as misses."""
        boundary = np.flatnonzero(self.lost * leaving)
        source = np.append(source, boundary)
        dest = np.append(dest, np.full(len(boundary), regeneration))
        rate = np.append(rate, (self.lost * leaving)[boundary])
        if (
            stuck.any()
            and not (free := _leading_to(regeneration, source, dest, size, marked)).all()
        ):
            _refuse_trap(region, ~free, self.total)
        self._exits = exits
        discrete = region.model.time == "discrete"
        self.listing = Listing(region.states, source, dest, rate, source, regeneration, discrete)
        with np.errstate(all="ignore"):
            self.chain = Censored(self.listing, rough=True)
            self.hitting = np.maximum(self.chain.reaching(size), 0.0)
            self.times = np.maximum([self.chain.times_from(x) for x in self.origins], 0.0)
        if not (np.isfinite(self.hitting).all() and np.isfinite(self.times).all()):
            raise Unsolved

    @property
    def chances(self) -> np.ndarray:
        """That a cycle from each origin hits."""
        return self.hitting[self.origins]

    @property
    def lengths(self) -> np.ndarray:
        """The mean of such a cycle."""
        return self.times.sum(axis=1)

    @property
    def mean(self) -> float:
        """E[T], or infinity if no way to the target is known."""
        with np.errstate(divide="ignore", over="ignore"):
            onward = self.lengths[0] / self.chances[0]
        return float(
            self.lengths[1] + (1 - self.chances[1]) * onward if self.regeneration else onward
        )

    @property
    def visits(self) -> np.ndarray:
        """By origin and state."""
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
        values = self.hitting
        flow = self.times.sum(axis=0)[inside.source] * inside.rate
        feature = inside.features[:, 0]
        ends = (
            values[inside.source],
            np.where(inside.dest == TARGET, 1.0, values[inside.dest.clip(0)]),
        )
        before, after = (np.bincount(feature, flow * x, FEATURES) for x in ends)
        return np.where(before > 1e-300, after / np.maximum(before, 1e-300), 1.0)

    def remaining(self, rewards: np.ndarray) -> np.ndarray:
        """From each state, the mean of what accrues at these rates until the cycle ends."""
        with np.errstate(all="ignore"):
            return self.chain.solve(rewards, one_cycle=True)


def _drift(source: Any, dest: Any, chance: Any, origin: int, size: int) -> np.ndarray:
    """From each state, the mean change in depth: minus the log probability of the likeliest path."""
    source, dest, chance = (x[dest < size] for x in (source, dest, chance))
    graph = sp.csr_array((chance, (source, dest)), (size, size))
    graph.data = 1e-6 - np.log(np.clip(graph.data, 1e-300, 1))
    depth = np.minimum(csgraph.dijkstra(graph, indices=origin), 1e4)
    return np.bincount(source, chance * (depth[dest] - depth[source]), size)


def _refuse_trap(region: Region, trapped: np.ndarray, total: np.ndarray) -> None:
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
        refusal = ONLY_PLAIN.format("such a target")
        raise MayMiss(f"No move leaves state {name}, so the target may be missed. {refusal}")
    raise ValueError(
        f"No way leads to the target from state {name}, so the target is not certain to be reached. "
        "The model is too large to find all such states: name them with is_avoided, or avoid=."
    )


def _leading_to(regeneration: int, source: Any, dest: Any, size: int, marked: bool) -> np.ndarray:
    """From which states a cycle can end. A mark is too rare to count."""
    if marked:
        source = source[dest < size]
        dest = dest[dest < size]
    ends = np.where(dest == regeneration, size, dest)
    backward = sp.csr_array((np.ones(len(ends)), (ends, source)), (size + 1, size + 1))
    found = np.zeros(size + 1, bool)
    found[csgraph.breadth_first_order(backward, size, return_predecessors=False)] = True
    return found[:size]
