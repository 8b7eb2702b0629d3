"""Prefix-free sets of paths, so that one random draw can take many steps.

Each state starts with its one-step paths. The likeliest are extended, round by round, until the
state's share of the table is full. Paths that end alike, with the same weight and the same
holding-time laws in any order, are merged, since no output tells them apart.
"""

from typing import NamedTuple

import numpy as np

ROUNDS = 48
"""The most rounds of extending paths, or of lumping states, which bounds the time to build a table.
A judgement."""
WEIGHT_RESOLUTION = 1e-12
"""Log weights this close count as equal. It is a round number, well above their rounding errors."""
MOST_LUMPED = 100_000
"""With this many moves or more, no states are lumped, to save time. A round number."""
LEAST_EXTENDED = 1e-6
"""No path less likely than this is extended. A round number."""


class Paths(NamedTuple):
    """Paths sorted by their first state. Each field has one entry a path."""

    source: np.ndarray
    dest: np.ndarray
    """The last state. Numbers past the states end the cycle."""
    probability: np.ndarray
    """Under the sampler."""
    log_weight: np.ndarray
    time: np.ndarray
    """The sum of the mean holding times."""
    steps: np.ndarray
    holds: np.ndarray
    """How many slots its random holding times fill."""
    scales: np.ndarray
    """The scale in each slot: 0 if it is empty, and negated if it holds two."""
    signature: np.ndarray
    """A hash of the holding-time laws that ignores their order, and of the rewards."""
    rewards: np.ndarray
    """Any further sums along it, one to a column. As a rule there are no columns."""

    def take(self, index: np.ndarray) -> "Paths":
        """Return the paths that an array of positions, or a mask, picks."""
        return Paths(*(field[index] for field in self))

    def by_source(self) -> "Paths":
        """Return the paths sorted by their first state, and otherwise in order."""
        return self.take(np.argsort(self.source, kind="stable"))


def join(*parts: Paths) -> Paths:
    """Return all the paths of `parts`, in order."""
    return Paths(*map(np.concatenate, zip(*parts, strict=True)))


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return `arange(start, start + count)` for each pair, joined."""
    before = np.cumsum(counts) - counts
    return np.arange(counts.sum()) + np.repeat(starts - before, counts)


def scramble(values: np.ndarray) -> np.ndarray:
    """Return a 64-bit hash of each 64-bit value."""
    bits = values.view(np.uint64)
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    return bits ^ (bits >> np.uint64(32))


def rounded_hash(values: np.ndarray, bits: int) -> np.ndarray:
    """Return a hash of each float64 with its last `bits` bits rounded away."""
    return scramble((values.view(np.int64) + (1 << (bits - 1))) >> bits)


def weight_hash(log_weight: np.ndarray) -> np.ndarray:
    """Return a hash of each log weight, rounded to `WEIGHT_RESOLUTION`."""
    return scramble(np.round(log_weight / WEIGHT_RESOLUTION) + 0.0)  # the sum makes -0.0 into 0.0


def _slot_for(paths: Paths, scale: np.ndarray, pairs: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return where each path would keep one more holding time, and whether it shares that slot."""
    twins = (paths.scales == scale[:, None]) & (scale[:, None] > 0) & pairs
    shared = twins.any(axis=1)
    twin_slot = twins @ np.arange(twins.shape[1])  # a path has one twin at most
    return np.where(shared, twin_slot, paths.holds), shared


def _followed_by(first: Paths, second: Paths, pairs: bool) -> Paths:
    """Return each path of `first` followed by its partner in `second`, which has one hold at most."""
    scale = second.scales.sum(axis=1)
    slot, shared = _slot_for(first, scale, pairs)
    scales = first.scales.copy()
    held = np.flatnonzero(second.holds)
    scales[held, slot[held]] = np.where(shared, -scale, scale)[held]
    return Paths(
        source=first.source,
        dest=second.dest,
        probability=first.probability * second.probability,
        log_weight=first.log_weight + second.log_weight,
        time=first.time + second.time,
        steps=first.steps + second.steps,
        holds=first.holds + second.holds - shared,
        scales=scales,
        signature=first.signature + second.signature,
        rewards=first.rewards + second.rewards,
    )


def _merge(paths: Paths) -> Paths:
    """Return one path for all those that no output tells apart, sorted by first state."""
    ends = (paths.source.astype(np.int64) << 32) + paths.dest
    key = scramble(scramble(ends) + weight_hash(paths.log_weight))
    key = scramble(key + paths.signature)
    _, first, group = np.unique(key, return_index=True, return_inverse=True)
    order = np.argsort(paths.source[first], kind="stable")
    summed = np.bincount(group, paths.probability)[order]
    return paths.take(first[order])._replace(probability=summed)


def lump(moves: Paths, states: int) -> Paths:
    """Return the moves sent to one state of each kind, where a kind has one future in every output.

    Symmetric systems have many such twins, and the paths through them can then be merged. Kinds
    are split until each is uniform; if that takes too long, nothing is lumped.
    """
    if len(moves.source) >= MOST_LUMPED:
        return moves
    outputs = weight_hash(moves.log_weight) + moves.signature
    kind = np.concatenate([np.zeros(states, np.int64), [1, 2]])  # a miss and a hit come last
    for _ in range(ROUNDS):
        # Each move gets a pseudorandom value from what it adds and the kind that it leads to. States
        # whose moves have the same mean value then have the same future.
        value = scramble(scramble(kind[moves.dest] + 1) + outputs) / 2.0**64
        future = np.round(np.bincount(moves.source, moves.probability * value, states + 2) * 1e13)
        key = scramble(kind + 1) + scramble(future)
        _, first, finer = np.unique(key, return_index=True, return_inverse=True)
        if finer.max() == kind.max():
            return _merge(moves._replace(dest=first[finer][moves.dest]))
        kind = finer
    return moves


def _skip_certain_runs(moves: Paths, states: int, places: int) -> Paths:
    """Return each move extended through the states after it that leave nothing to chance.

    `places` counts the states and the ends. Each round doubles the length of a run.
    """
    degree = np.bincount(moves.source, minlength=places)
    only_move = np.minimum(np.cumsum(degree) - degree, len(moves.source) - 1)
    certain = (degree == 1) & (moves.holds[only_move] == 0)
    for _ in range(states.bit_length()):
        going = np.flatnonzero(certain[moves.dest] & (moves.steps < states))
        if not len(going):
            break
        onward = moves.take(only_move[moves.dest[going]])
        longer = _followed_by(moves.take(going), onward, pairs=False)
        moves = Paths(*(field.copy() for field in moves))
        for field, values in zip(moves, longer, strict=True):
            field[going] = values
    return moves


def extend(moves: Paths, widths: np.ndarray, pairs: bool) -> Paths:
    """Return one-step paths grown into at most `widths[x]` paths from each state x.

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
        next_slot, _ = _slot_for(paths, scale[paths.dest], pairs)
        fits = (scale[paths.dest] == 0) | (next_slot < slots)
        extensible = (paths.dest < states) & fits
        chosen = _likeliest(paths, extensible, degree[paths.dest] - 1, widths)

        growing = np.zeros(states, bool)
        growing[paths.source[chosen]] = True
        waiting = growing[paths.source]
        done.append(paths.take(~waiting))
        waiting[chosen] = False

        counts = degree[paths.dest[chosen]]
        onward = moves.take(ranges(first_move[paths.dest[chosen]], counts))
        longer = _followed_by(paths.take(np.repeat(chosen, counts)), onward, pairs)
        paths = _merge(join(paths.take(waiting), longer))
        if not len(chosen):
            break
    return join(*done, paths).by_source()


def _likeliest(
    paths: Paths, extensible: np.ndarray, growth: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Return the positions of the paths to extend now: each state's likeliest, as its width allows.

    `growth` is how many more paths there will be if a path is extended.
    """
    best = np.zeros(len(widths))
    np.maximum.at(best, paths.source[extensible], paths.probability[extensible])
    least = np.maximum(best[paths.source] / 16, LEAST_EXTENDED)
    wanted = np.flatnonzero(extensible & (paths.probability > least))
    wanted = wanted[np.lexsort((-paths.probability[wanted], paths.source[wanted]))]
    source = paths.source[wanted]
    total = np.cumsum(growth[wanted])
    in_earlier_rows = (total - growth[wanted])[np.searchsorted(source, source)]
    room = widths - np.bincount(paths.source, minlength=len(widths))
    return wanted[total - in_earlier_rows <= room[source]]
