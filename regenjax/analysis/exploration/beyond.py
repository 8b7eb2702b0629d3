"""What lies outside a region: the share of the hits that it lacks, measured by branching paths.

Particles start at the moves out of the region, whose flows the solve gives exactly. At each step
every particle branches into all its moves, and as many as before are kept, by unbiased resampling.
One that hits, or comes back, adds what that gains over the blocked move that it stands for. A
second excursion is left out, so the measurement is exact to first order in that share.
"""

from typing import NamedTuple, Self

import numpy as np

from regenjax.analysis.exploration.solved import Solved
from regenjax.models.search.hashes import hashes_of, places_among, seats_for
from regenjax.models.search.region import OUTSIDE, TARGET, Exits, Neighbours, Region

MOVES_PER_STEP = 100_000
FEWEST_PARTICLES = 384
"""A step looks at about so many moves, but has so many particles however wide the model."""
MOST_STEPS = 40
NEGLIGIBLE_FLOW = 1e-6
"""Over the chance of a hit. Particles that weigh less could add no more, even if all of them hit."""
KEPT_EXITS = 200_000
"""Of the moves out of a region, for later looks. Each draws a few thousand of them."""
FINDS = 256
"""The paths that gained most are offered to the region, up to so many."""


class Particles(NamedTuple):
    """Each is a move that leads to a state outside the region."""

    moves: Exits
    weight: np.ndarray
    """How often a cycle makes the move, over the region's chance of a hit."""
    base: np.ndarray
    """The chance of a hit that the region allowed for, where the particle left it."""
    hope: np.ndarray
    """A guess at its chance of a hit now. It steers the resampling, and cannot bias it."""
    odds: np.ndarray
    """Of being kept."""

    @classmethod
    def of(cls, moves: Exits, weight: np.ndarray, base: np.ndarray, hope: np.ndarray) -> Self:
        """Two thirds of the odds take no account of the known routes, and favour the unlikely."""
        aims = weight**0.25, (weight * base) ** 0.5, (weight * hope) ** 0.75
        odds = sum((aim + 1e-300) / (aim + 1e-300).sum() for aim in aims)
        return cls(moves, weight, base, hope, np.asarray(odds))

    def resampled(self, count: int, rng: np.random.Generator) -> "Particles":
        """At most so many, by systematic sampling with no repeats."""
        if len(self.odds) <= count:
            return self
        chance = np.minimum(count * self.odds / self.odds.sum(), 1.0)
        kept = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + rng.random()), prepend=0))
        weight = self.weight[kept] / chance[kept]
        odds = self.odds[kept] / chance[kept]
        return Particles(self.moves.take(kept), weight, self.base[kept], self.hope[kept], odds)


class Beyond(NamedTuple):
    """One look. Its numbers are relative to the region's chance of a hit."""

    share: float
    """To be added to that chance."""
    neglected: float
    """The size of what the look leaves out: second excursions, and particles that never came back."""
    states: np.ndarray
    """Those on the paths that added most."""


class _Step(NamedTuple):
    states: np.ndarray
    parents: np.ndarray
    """Their places in the step before."""
    gains: np.ndarray


class Boundary(NamedTuple):
    """The moves out of a solved region, and all that following them needs."""

    neighbours: Neighbours
    states: np.ndarray
    names: np.ndarray
    seats: np.ndarray
    values: np.ndarray
    """The chance of a hit on coming back to each state."""
    feature_gains: np.ndarray
    exits: Particles

    @classmethod
    def of(cls, region: Region, solved: Solved) -> Self:
        moves = region.exits.take(region.exits.dest == OUTSIDE)
        weight = solved.times[0, moves.source] * moves.rate / max(solved.chances[0], 1e-290)
        base = (solved.hitting * (1 - solved.lost))[moves.source]
        exits = Particles.of(moves, weight, base, _raised(base, moves, solved.gains))
        values = solved.hitting.copy()
        values[solved.regeneration] = 0.0
        seats = seats_for(region.names)
        return cls(
            region.neighbours, region.states, region.names, seats, values, solved.gains, exits
        )

    def thinned(self) -> Self:
        """Small enough to keep. Its looks have the same mean, and a seed fixes their last digit."""
        exits = self.exits.resampled(KEPT_EXITS, np.random.default_rng(0))
        return self._replace(neighbours=Neighbours(self.neighbours.model, 1e9), exits=exits)

    def look(self, seed: int | tuple[int, ...]) -> Beyond:
        """Estimate what blocking has left out of the chance of a hit from the regeneration state."""
        rng = np.random.default_rng(seed)
        count = max(MOVES_PER_STEP // self.neighbours.width, FEWEST_PARTICLES)
        particles = self.exits
        states = self.states
        steps = list[_Step]()
        while len(steps) < MOST_STEPS and particles.weight.sum() > NEGLIGIBLE_FLOW:
            kept = particles.resampled(count, rng)
            states = self.neighbours.ends_of(states, kept.moves)
            particles, gains = self._branch(kept, states)
            steps.append(_Step(states, kept.moves.source, gains))
        if not steps:
            return Beyond(0.0, 0.0, states[:0])
        gains = np.concatenate([step.gains for step in steps])
        neglected = np.abs(gains).sum() ** 2 + particles.weight @ particles.base
        return Beyond(float(gains.sum()), float(neglected), _best_paths(steps))

    def _branch(self, parents: Particles, states: np.ndarray) -> tuple[Particles, np.ndarray]:
        """The children that are still outside; and for each parent, what its other children gain."""
        moves = self.neighbours.exits_of(states)
        total_rate = np.bincount(moves.source, moves.rate, len(states))
        weight = parents.weight[moves.source] * (moves.rate / total_rate[moves.source])
        base = parents.base[moves.source]

        hits = moves.dest == TARGET
        places = places_among(self.names, moves.name, self.seats)
        outside = ~hits & (places < 0)
        gain = np.where(outside, 0.0, weight * (np.where(hits, 1.0, self.values[places]) - base))
        gains = np.bincount(moves.source, gain, len(states))

        moves = moves.take(outside)
        hope = _raised(parents.hope[moves.source], moves, self.feature_gains)
        return Particles.of(moves, weight[outside], base[outside], hope), gains


def _raised(hope: np.ndarray, moves: Exits, feature_gains: np.ndarray) -> np.ndarray:
    return np.minimum(hope * feature_gains[moves.features[:, 0]], 1.0)


def _best_paths(steps: list[_Step]) -> np.ndarray:
    """The states of the particles that gained most, and of their forebears."""
    least = max(np.sort(np.concatenate([step.gains for step in steps]))[-FINDS:][0], 1e-5)
    found = []
    wanted = np.zeros(0, int)
    for step in reversed(steps):
        wanted = np.union1d(wanted, np.flatnonzero(step.gains >= least))
        found.append(step.states[wanted])
        wanted = step.parents[wanted]
    states = np.concatenate(found)
    return states[np.unique(hashes_of(states), return_index=True)[1]]
