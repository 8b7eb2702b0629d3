"""Choosing the states to add to a region.

A state just outside earns its place in any of three ways. Cycles enter it often. It would change
the chance of a hit. Or it is the likeliest way to a feature, such as a coordinate's value, that the
region seldom shows: that leads down every route, however rare, before any is known to hit.
"""

from typing import NamedTuple

import numpy as np

from regenjax.analysis.exploration.solved import Solved
from regenjax.models.search.neighbours import FEATURES, OUTSIDE, Exits
from regenjax.models.search.region import Layer, Region

NOVEL = 0.25
"""A move is novel if it would add this share to the flow into one of its features. A judgement."""
NOVEL_STATES = 2000
"""A round may add this many states for being novel, or a quarter of its room if that is more.
A round number."""
REACH = 1e-4
"""A round adds no state whose score is below this share of the best, unless it is novel. A round
number."""
LAYERS = 100
"""How many moves beyond the region one round may go. A round number."""
MOVES_A_STATE = 12
"""To rank the best n states, only the best n times this many moves are sorted. A judgement."""


class _Candidates(NamedTuple):
    """Moves to states that might be added. Each field has one entry a move."""

    moves: Exits
    flow: np.ndarray
    """How often a cycle takes the move."""
    worth: np.ndarray
    """A guess at how often a cycle that hits takes it."""

    def take(self, index: np.ndarray) -> "_Candidates":
        return _Candidates(self.moves.take(index), self.flow[index], self.worth[index])


def _threshold(hashes: np.ndarray, scores: np.ndarray, count: int) -> float:
    """Return the score that admits about `count` states, and none far below the best.

    Each entry is a move, and a state's score is that of the best move into it.
    """
    within_reach = REACH * scores.max()
    sorted_moves = MOVES_A_STATE * count
    least = 0.0
    if len(scores) > sorted_moves:
        top = np.argpartition(-scores, sorted_moves)[:sorted_moves]
        hashes = hashes[top]
        scores = scores[top]
        least = scores.min()
    order = np.argsort(-scores, kind="stable")
    _, first = np.unique(hashes[order], return_index=True)
    if len(first) > count:
        least = scores[order][np.sort(first)[count]]
    return max(least, within_reach)


class _Growth:
    """One round of growth: the thresholds that a move must reach, and what has been added so far."""

    def __init__(self, region: Region, solved: Solved, room: int, floor: float) -> None:
        self.room = room
        """How many more states may be added on merit."""
        self.novel_room = max(room // 4, NOVEL_STATES)
        self.gains = solved.gains
        self.change = np.abs(1 - 1 / np.maximum(self.gains, 0.5)) + 0.02
        """For each feature, roughly the share of a move's worth that blocking it gets wrong."""
        self.known = np.sort(region.hashes)
        self.added: set[int] = set()

        flow = solved.times.sum(axis=0)[region.exits.source] * region.exits.rate
        leaving = region.exits.dest == OUTSIDE
        inflow = np.zeros(FEATURES)
        for features in region.exits.features[~leaving].T:
            inflow += np.bincount(features, flow[~leaving], FEATURES)
        self.seen = floor / NOVEL + inflow
        """The flow into each feature."""

        moves = region.exits.take(leaving)
        worth = solved.worth[moves.source] * moves.rate * self.gains[moves.features[:, 0]]
        self.boundary = _Candidates(moves, flow[leaving], worth)
        by_flow = room
        by_effect = 1
        if worth.any():
            by_flow = room // 3
            by_effect = room - by_flow
        effect = self._effect(self.boundary)
        self.least_flow = max(_threshold(moves.hash, self.boundary.flow, by_flow), floor)
        self.least_effect = max(_threshold(moves.hash, effect, by_effect), floor)

    def _effect(self, candidates: _Candidates) -> np.ndarray:
        """Return a guess at how much adding each move would change the chance of a hit."""
        return candidates.worth * self.change[candidates.moves.features[:, 0]]

    def _merit(self, candidates: _Candidates) -> np.ndarray:
        """Return each move's better score over its threshold, so that 1 earns a place."""
        by_flow = candidates.flow / self.least_flow
        by_effect = self._effect(candidates) / self.least_effect
        return np.maximum(by_flow, by_effect) * (self.room > 0)

    def _claim_novel(self, candidates: _Candidates) -> np.ndarray:
        """Mark the likeliest move to each feature, where it is novel, and count its flow as seen."""
        flow = candidates.flow
        chosen = np.zeros(len(flow), bool)
        for features in candidates.moves.features.T:
            novel = np.flatnonzero(flow > NOVEL * self.seen[features])
            novel = novel[np.argsort(-flow[novel], kind="stable")]
            _, first = np.unique(features[novel], return_index=True)
            best = novel[first]
            self.seen[features[best]] += flow[best]
            chosen[best] = True
        return chosen & (self.novel_room > 0)

    def choose(self, candidates: _Candidates) -> _Candidates:
        """Return one move into each state to be added, with the scores of all those picked into it."""
        merit = self._merit(candidates)
        novel = self._claim_novel(candidates)
        novel_count = int(novel.sum())
        priority = np.where(novel, np.inf, merit)
        picks = np.flatnonzero((merit >= 1) | novel)
        picked = candidates.take(picks[np.argsort(-priority[picks], kind="stable")])
        _, first, state = np.unique(picked.moves.hash, return_index=True, return_inverse=True)
        best = np.argsort(first)[: max(self.room, 0) + novel_count]
        chosen = _Candidates(
            moves=picked.moves.take(first[best]),
            flow=np.bincount(state, picked.flow)[best],
            worth=np.bincount(state, picked.worth)[best],
        )
        self.added.update(chosen.moves.hash.tolist())
        self.room -= len(best) - novel_count
        self.novel_room -= novel_count
        return chosen

    def onward(self, entering: _Candidates, moves: Exits) -> _Candidates:
        """Return those of the `moves` of the states just chosen that may earn a place in turn."""
        source = moves.source
        share = moves.rate / np.bincount(source, moves.rate)[source]
        flow = entering.flow[source] * share
        gain = self.gains[moves.features[:, 0]]
        mean_gain = np.bincount(source, gain * share)[source]
        worth = entering.worth[source] * share * (gain / mean_gain.clip(1))
        candidates = _Candidates(moves, flow, worth)

        may_be_novel = flow > NOVEL * self.seen[moves.features].min(axis=1)
        promising = (self._merit(candidates) >= 1) | may_be_novel
        candidates = candidates.take(promising & (moves.dest == OUTSIDE))
        return candidates.take(self._is_new(candidates.moves.hash))

    def _is_new(self, hashes: np.ndarray) -> np.ndarray:
        nearest = np.minimum(np.searchsorted(self.known, hashes), len(self.known) - 1)
        just_added = np.array([each in self.added for each in hashes.tolist()], bool)
        return (self.known[nearest] != hashes) & ~just_added


def grow(region: Region, solved: Solved, room: int, floor: float) -> None:
    """Add about `room` states to the region, a layer at a time. No flow below `floor` is followed."""
    growth = _Growth(region, solved, room, floor)
    candidates = growth.boundary
    states = region.states
    layers = []
    for _ in range(LAYERS):
        chosen = growth.choose(candidates)
        if not len(chosen.flow):
            break
        states = region.neighbours.ends_of(states, chosen.moves)
        layer = Layer.of(region.neighbours, states)
        layers.append(layer)
        candidates = growth.onward(chosen, layer.exits)
    region.add(layers)
