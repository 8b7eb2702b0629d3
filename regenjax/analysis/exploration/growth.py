"""Choosing the states to add to a region.

A state just outside earns its place in any of three ways. Cycles enter it often. It would change
the chance of a hit. Or it is the likeliest way to a feature, such as a coordinate's value, that the
region seldom shows: that leads down every route, however rare, before any is known to hit.
"""

from typing import Any, NamedTuple

import numpy as np

from regenjax.analysis.exploration.solved import Solved
from regenjax.models.search.region import FEATURES, OUTSIDE, Exits, Region

NOVEL = 0.25
"""A move is novel if it would add this share to the flow into one of its features."""
REACH = 1e-4
"""A round adds no state whose score is below this share of the best, unless it is novel."""
LAYERS = 100
"""The most that one round goes beyond the region."""


class _Scores(NamedTuple):
    """Of each move: how often a cycle takes it, and how often one that hits."""

    flow: np.ndarray
    worth: np.ndarray


def _bar(names: np.ndarray, scores: np.ndarray, count: int) -> float:
    """The score that the best moves into so many states reach, within reach of the best."""
    top = (
        np.argpartition(-scores, 12 * count)[: 12 * count]
        if len(scores) > 12 * count
        else slice(None)
    )
    order = np.argsort(-scores[top], kind="stable")
    first = np.sort(np.unique(names[top][order], return_index=True)[1])
    least = (
        scores[top][order][first[count]]
        if len(first) > count
        else scores[top].min() * (len(scores) > 12 * count)
    )
    return max(least, REACH * scores.max())


def _novel(moves: Exits, flow: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The likeliest move to each feature, where it is novel. Its flow is then counted as `seen`."""
    chosen = np.zeros(len(flow), bool)
    for features in moves.features.T:
        some = np.flatnonzero(flow > NOVEL * seen[features])
        some = some[np.argsort(-flow[some], kind="stable")]
        best = some[np.unique(features[some], return_index=True)[1]]
        seen[features[best]] += flow[best]
        chosen[best] = True
    return chosen


def grow(region: Region, solved: Solved, room: int, floor: float) -> None:
    """Add about so many states, a layer at a time. No flow below `floor` is followed."""
    states = region.states
    moves = region.exits
    flow = solved.times.sum(axis=0)[moves.source] * moves.rate
    out = moves.dest == OUTSIDE
    inside = moves.take(~out)
    moves = moves.take(out)
    seen: Any = floor / NOVEL + sum(np.bincount(x, flow[~out], FEATURES) for x in inside.features.T)
    gains = solved.gains
    worth = solved.worth[moves.source] * moves.rate * gains[moves.features[:, 0]]
    scores = _Scores(flow[out], worth)
    change = np.abs(1 - 1 / np.maximum(gains, 0.5)) + 0.02

    def weighed(moves: Exits, scores: _Scores) -> tuple[np.ndarray, np.ndarray]:
        return scores.flow, scores.worth * change[moves.features[:, 0]]

    shares = (room // 3, room - room // 3) if worth.any() else (room, 1)
    bars = [
        max(_bar(moves.name, *x), floor) for x in zip(weighed(moves, scores), shares, strict=True)
    ]
    known = np.sort(region.names)
    blocks = []
    fresh = set()
    novelties = max(room // 4, 2000)
    for _ in range(LAYERS):
        merit = np.maximum(*map(np.divide, weighed(moves, scores), bars)) * (room > 0)
        novel = _novel(moves, scores.flow, seen) & (novelties > 0)
        picks = np.flatnonzero((merit >= 1) | novel)
        picks = picks[np.argsort(-np.where(novel, np.inf, merit)[picks], kind="stable")]
        _, first, group = np.unique(moves.name[picks], return_index=True, return_inverse=True)
        order = np.argsort(first)[: max(room, 0) + (count := int(novel.sum()))]
        if not len(order):
            break
        chosen = moves.take(picks[first[order]])
        entering = [np.bincount(group, x[picks])[order] for x in scores]
        states = region.neighbours.ends_of(states, chosen)
        blocks.append((states, moves := region.neighbours.exits_of(states)))
        fresh.update(chosen.name.tolist())
        room = room - len(states) + count
        novelties = novelties - count

        share = moves.rate / np.bincount(moves.source, moves.rate)[moves.source]
        flow, worth = (x[moves.source] * share for x in entering)
        gain = gains[moves.features[:, 0]] * share
        worth *= gains[moves.features[:, 0]] / np.bincount(moves.source, gain)[moves.source].clip(1)
        scores = _Scores(flow, worth)
        keen: Any = (np.maximum(*map(np.divide, weighed(moves, scores), bars)) >= 1) & (room > 0)
        keen |= flow > NOVEL * np.minimum(*seen[moves.features.T])
        keen = np.flatnonzero(keen & (moves.dest == OUTSIDE))
        names = moves.name[keen]
        new = known[np.minimum(np.searchsorted(known, names), len(known) - 1)] != names
        keen = keen[new & np.array([x not in fresh for x in names.tolist()], bool)]
        moves = moves.take(keen)
        scores = _Scores(*(x[keen] for x in scores))
    region.add(blocks)
