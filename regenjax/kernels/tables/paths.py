"""Prefix-free sets of paths, so that one random draw can take many steps.

Each state starts with its one-step paths. The likeliest are extended, round by round, until the
state's share of the table is full. Paths that end alike, with the same weight and the same
holding-time laws in any order, are merged, since no output tells them apart.
"""

from typing import NamedTuple

import numpy as np

ROUNDS = 48
"""At most this many rounds of extension, which bounds the time to build a table."""
WEIGHT_RESOLUTION = 1e-12
"""Log weights this close count as equal."""


class Paths(NamedTuple):
    """Paths sorted by their first state. Each field has one entry a path."""

    source: np.ndarray
    dest: np.ndarray
    """The last state. Numbers past the states end the cycle."""
    probability: np.ndarray
    log_weight: np.ndarray
    time: np.ndarray
    """The sum of the mean holding times."""
    steps: np.ndarray
    holds: np.ndarray
    """How many slots its random holding times fill."""
    scales: np.ndarray
    """The scale in each slot: 0 if it is empty, and negated if it holds two."""
    signature: np.ndarray
    """A hash of the holding-time laws that ignores their order."""

    def take(self, index: np.ndarray) -> "Paths":
        return Paths(*(field[index] for field in self))


def join(*parts: Paths) -> Paths:
    """All the paths of `parts`, in order."""
    return Paths(*map(np.concatenate, zip(*parts, strict=True)))


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`arange(start, start + count)` for each pair, joined."""
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)


def scramble(values: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each 64-bit value."""
    bits = values.view(np.uint64)
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    return bits ^ (bits >> np.uint64(32))


def _slot_for(paths: Paths, scale: np.ndarray, pairs: bool) -> tuple[np.ndarray, np.ndarray]:
    """Where each path would keep one more holding time, and whether it shares that slot."""
    twins = (paths.scales == scale[:, None]) & (scale[:, None] > 0) & pairs
    shared = twins.any(axis=1)
    return np.where(shared, twins @ np.arange(twins.shape[1]), paths.holds), shared


def _follow(first: Paths, second: Paths, pairs: bool) -> Paths:
    """Each path of `first`, followed by its partner in `second`, which has one hold at most."""
    scale = second.scales.sum(axis=1)
    slot, shared = _slot_for(first, scale, pairs)
    scales = first.scales.copy()
    held = np.flatnonzero(second.holds)
    scales[held, slot[held]] = np.where(shared, -scale, scale)[held]
    return Paths(
        first.source,
        second.dest,
        first.probability * second.probability,
        first.log_weight + second.log_weight,
        first.time + second.time,
        first.steps + second.steps,
        first.holds + second.holds - shared,
        scales,
        first.signature + second.signature,
    )


def _merge(paths: Paths) -> Paths:
    """Merge paths that no output tells apart, and sort by first state."""
    weight = np.round(paths.log_weight / WEIGHT_RESOLUTION) + 0.0
    ends = (paths.source.astype(np.int64) << 32) + paths.dest
    key = scramble(scramble(scramble(ends) + scramble(weight)) + paths.signature)
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    order = np.argsort(paths.source[first], kind="stable")
    summed = np.bincount(group, paths.probability)[order]
    return paths.take(first[order])._replace(probability=summed)


def lump(moves: Paths, states: int) -> Paths:
    """Send moves to one state of each kind, where states have the same future in every output.

    Symmetric systems have many such twins, and the paths through them can then be merged. Kinds
    are split until each is uniform; if that takes too long, nothing is lumped.
    """
    weight = scramble(np.round(moves.log_weight / WEIGHT_RESOLUTION) + 0.0) + moves.signature
    kind = np.concatenate([np.zeros(states, np.int64), [1, 2]])
    for _ in range(ROUNDS if len(moves.source) < 100_000 else 0):
        mark = scramble(scramble(kind[moves.dest] + 1) + weight) / 2.0**64
        future = np.round(np.bincount(moves.source, moves.probability * mark, states + 2) * 1e13)
        _, first, finer = np.unique(
            scramble(kind + 1) + scramble(future), return_index=True, return_inverse=True
        )
        if finer.max() == kind.max():
            return _merge(moves._replace(dest=first[finer][moves.dest]))
        kind = finer
    return moves


def _skip_certain_runs(moves: Paths, states: int, places: int) -> Paths:
    """Extend each move through the states after it that leave nothing to chance, by doubling."""
    degree = np.bincount(moves.source, minlength=places)
    only = np.minimum(np.cumsum(degree) - degree, len(moves.source) - 1)
    certain = (degree == 1) & (moves.holds[only] == 0)
    for _ in range(states.bit_length()):
        going = np.flatnonzero(certain[moves.dest] & (moves.steps < states))
        if not len(going):
            break
        longer = _follow(moves.take(going), moves.take(only[moves.dest[going]]), False)
        moves = Paths(*(field.copy() for field in moves))
        for field, values in zip(moves, longer, strict=True):
            field[going] = values
    return moves


def extend(moves: Paths, widths: np.ndarray, pairs: bool) -> Paths:
    """Grow one-step paths into at most `widths[x]` paths from each state x.

    With `pairs`, two holding times of one law share a slot.
    """
    states = len(widths)
    slots = moves.scales.shape[1]
    places = max(moves.dest.max() + 1, states)
    moves = _skip_certain_runs(moves, states, places)
    degree = np.bincount(moves.source, minlength=places)
    first_move = np.cumsum(degree) - degree
    scale = np.zeros(places, np.float32)
    np.maximum.at(scale, moves.source, moves.scales.sum(axis=1))
    roomy = (widths >= 2 * degree[:states])[moves.source]
    done = [moves.take(~roomy)]
    paths = moves.take(roomy)
    for _ in range(ROUNDS):
        fits = (scale[paths.dest] == 0) | (_slot_for(paths, scale[paths.dest], pairs)[0] < slots)
        open_ = (paths.dest < states) & fits
        chosen = _likeliest(paths, open_, degree[paths.dest] - 1, widths)
        growing = np.zeros(states, bool)
        growing[paths.source[chosen]] = True
        stays = growing[paths.source]
        done.append(paths.take(~stays))
        stays[chosen] = False
        counts = degree[paths.dest[chosen]]
        steps = moves.take(ranges(first_move[paths.dest[chosen]], counts))
        longer = _follow(paths.take(np.repeat(chosen, counts)), steps, pairs)
        paths = _merge(join(paths.take(stays), longer))
        if not len(chosen):
            break
    paths = join(*done, paths)
    return paths.take(np.argsort(paths.source, kind="stable"))


def _likeliest(
    paths: Paths, open_: np.ndarray, growth: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """The open paths to extend now: each state's likeliest, as far as its width allows."""
    best = np.zeros(len(widths))
    np.maximum.at(best, paths.source[open_], paths.probability[open_])
    wanted = np.flatnonzero(open_ & (paths.probability > np.maximum(best[paths.source] / 16, 1e-6)))
    wanted = wanted[np.lexsort((-paths.probability[wanted], paths.source[wanted]))]
    source = paths.source[wanted]
    total = np.cumsum(growth[wanted])
    before = (total - growth[wanted])[np.searchsorted(source, source)]
    room = widths - np.bincount(paths.source, minlength=len(widths))
    return wanted[total - before <= room[source]]
