"""What lies outside a region: the share of the hits that it lacks, measured by branching paths.

Particles start at the moves out of the region, whose flows the solve gives exactly. At each step
every particle branches into all its moves, and as many as before are kept, by unbiased resampling.
One that hits, or comes back, adds what that gains over the blocked move that it stands for. A
second excursion is left out, so the measurement is exact to first order in that share.

One such measurement is called a look.
"""

from typing import NamedTuple, Self

import numpy as np

from regenjax.analysis.exploration.solved import Solved
from regenjax.models.search.hashes import hashes_of, places_among, seats_for
from regenjax.models.search.neighbours import OUTSIDE, TARGET, Exits, Neighbours
from regenjax.models.search.region import Region

MOVES_PER_STEP = 100_000
"""About how many moves one step of a look follows, which bounds its time. A round number."""
FEWEST_PARTICLES = 384
"""How many particles a step keeps, however many moves a state has. A judgement."""
MOST_STEPS = 40
"""How many steps a particle is followed for. Those still outside then count as neglected. A judgement."""
NEGLIGIBLE_FLOW = 1e-6
"""A look ends once its particles weigh less than this share of the chance of a hit, since they could
add no more even if all of them hit. A round number."""
KEPT_EXITS = 200_000
"""How many moves out of a region are kept for later looks, each of which draws a few thousand.
A round number."""
FINDS = 256
"""How many of the paths that gained most are offered to the region. A round number."""
LEAST_FIND = 1e-5
"""No path is offered that gained less than this share of the chance of a hit. A round number."""


class Particles(NamedTuple):
    """Weighted moves to states outside the region. Each field has one entry a particle."""

    moves: Exits
    weight: np.ndarray
    """How often a cycle makes the move, over the region's chance of a hit."""
    base: np.ndarray
    """The chance of a hit that the region allowed for, where the particle left it."""
    hope: np.ndarray
    """A guess at its chance of a hit now. It steers the resampling, and cannot bias it."""
    odds: np.ndarray
    """Its chance of being kept by resampling, up to a factor."""

    @classmethod
    def of(cls, moves: Exits, weight: np.ndarray, base: np.ndarray, hope: np.ndarray) -> Self:
        """Return the particles with their odds.

        Two thirds of the odds take no account of the known routes, and favour the unlikely.
        """
        odds = np.zeros(len(weight))
        for aim in (weight**0.25, (weight * base) ** 0.5, (weight * hope) ** 0.75):
            positive = aim + 1e-300
            odds += positive / positive.sum()
        return cls(moves, weight, base, hope, odds)

    def resampled(self, count: int, rng: np.random.Generator) -> "Particles":
        """Return at most `count` of them, reweighted, by systematic sampling with no repeats."""
        if len(self.odds) <= count:
            return self
        chance = np.minimum(count * self.odds / self.odds.sum(), 1.0)
        drawn_so_far = np.floor(np.cumsum(chance) + rng.random())
        kept = np.flatnonzero(np.diff(drawn_so_far, prepend=0))
        weight = self.weight[kept] / chance[kept]
        odds = self.odds[kept] / chance[kept]
        return Particles(self.moves.take(kept), weight, self.base[kept], self.hope[kept], odds)


class Beyond(NamedTuple):
    """What one look found. Its numbers are relative to the region's chance of a hit."""

    share: float
    """What is to be added to that chance."""
    neglected: float
    """The size of what the look leaves out: second excursions, and particles that never came back."""
    states: np.ndarray
    """The states on the paths that added most."""


class _Step(NamedTuple):
    """The particles that one step of a look kept."""

    states: np.ndarray
    parents: np.ndarray
    """Their places in the step before."""
    gains: np.ndarray
    """What each one's children added to the share, by a hit or by coming back."""


class Boundary(NamedTuple):
    """The moves out of a solved region, and all that following them needs."""

    neighbours: Neighbours
    states: np.ndarray
    hashes: np.ndarray
    seats: np.ndarray
    """The table in which `places_among` finds those hashes."""
    values: np.ndarray
    """The chance of a hit on coming back to each state."""
    feature_gains: np.ndarray
    """As `Solved.gains`."""
    exits: Particles

    @classmethod
    def of(cls, region: Region, solved: Solved) -> Self:
        moves = region.exits.take(region.exits.dest == OUTSIDE)
        weight = solved.times[0, moves.source] * moves.rate / max(solved.chances[0], 1e-290)
        base = (solved.hitting * (1 - solved.lost))[moves.source]
        values = solved.hitting.copy()
        values[solved.regeneration] = 0.0
        return cls(
            neighbours=region.neighbours,
            states=region.states,
            hashes=region.hashes,
            seats=seats_for(region.hashes),
            values=values,
            feature_gains=solved.gains,
            exits=Particles.of(moves, weight, base, _hope_after(base, moves, solved.gains)),
        )

    def thinned(self) -> Self:
        """Return a boundary that is small enough to keep, and whose looks have the same mean.

        Its programs are always compiled, so that a seed fixes a look's last digit.
        """
        exits = self.exits.resampled(KEPT_EXITS, np.random.default_rng(0))
        neighbours = Neighbours(self.neighbours.model, expected_calls=1e9)
        return self._replace(neighbours=neighbours, exits=exits)

    def look(self, seed: int | tuple[int, ...]) -> Beyond:
        """Estimate what blocking has left out of the chance of a hit from the regeneration state."""
        rng = np.random.default_rng(seed)
        count = max(MOVES_PER_STEP // self.neighbours.width, FEWEST_PARTICLES)
        particles = self.exits
        states = self.states
        steps: list[_Step] = []
        while len(steps) < MOST_STEPS and particles.weight.sum() > NEGLIGIBLE_FLOW:
            kept = particles.resampled(count, rng)
            states = self.neighbours.ends_of(states, kept.moves)
            particles, gains = self._branch(kept, states)
            steps.append(_Step(states, kept.moves.source, gains))
        if not steps:
            return Beyond(0.0, 0.0, states[:0])
        gains = np.concatenate([step.gains for step in steps])
        second_excursions = np.abs(gains).sum() ** 2
        still_outside = particles.weight @ particles.base
        neglected = float(second_excursions + still_outside)
        return Beyond(float(gains.sum()), neglected, _best_paths(steps))

    def _branch(self, parents: Particles, states: np.ndarray) -> tuple[Particles, np.ndarray]:
        """Return the children that are still outside, and what each parent's other children gain."""
        moves = self.neighbours.exits_of(states)
        total_rate = np.bincount(moves.source, moves.rate, len(states))
        weight = parents.weight[moves.source] * (moves.rate / total_rate[moves.source])
        base = parents.base[moves.source]

        hits = moves.dest == TARGET
        places = places_among(self.hashes, moves.hash, self.seats)
        outside = ~hits & (places < 0)
        value = np.where(hits, 1.0, self.values[places])
        gain = np.where(outside, 0.0, weight * (value - base))
        gains = np.bincount(moves.source, gain, len(states))

        moves = moves.take(outside)
        hope = _hope_after(parents.hope[moves.source], moves, self.feature_gains)
        return Particles.of(moves, weight[outside], base[outside], hope), gains


def _hope_after(hope: np.ndarray, moves: Exits, feature_gains: np.ndarray) -> np.ndarray:
    """Return a guess at the chance of a hit after each move, from one before it."""
    return np.minimum(hope * feature_gains[moves.features[:, 0]], 1.0)


def _best_paths(steps: list[_Step]) -> np.ndarray:
    """Return the states of the particles that gained most, and of their ancestors, once each."""
    gains = np.sort(np.concatenate([step.gains for step in steps]))
    least = max(gains[-FINDS:][0], LEAST_FIND)
    found = []
    wanted = np.zeros(0, int)
    for step in reversed(steps):
        wanted = np.union1d(wanted, np.flatnonzero(step.gains >= least))
        found.append(step.states[wanted])
        wanted = step.parents[wanted]
    states = np.concatenate(found)
    _, first = np.unique(hashes_of(states), return_index=True)
    return states[first]
