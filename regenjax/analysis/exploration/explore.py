"""Growing a region until its answer settles, and what is kept of it.

Each round solves the region, judges its error, and about doubles it. The error is judged from how
far the mean moved since the last doubling, and from a look beyond the region (see `beyond`).
"""

import contextlib
import functools
import math
from typing import NamedTuple

import numpy as np

from regenjax.analysis.exploration.beyond import Beyond, Boundary
from regenjax.analysis.exploration.growth import grow
from regenjax.analysis.exploration.long_misses import lingering, miss_values
from regenjax.analysis.exploration.solved import Solved
from regenjax.analysis.exploration.walk import BusyState, busy_state_from
from regenjax.analysis.listing import Listing
from regenjax.analysis.solver.censored import Unsolved
from regenjax.analysis.survey import Survey
from regenjax.basics.budget import Budget
from regenjax.models.jump import next_states
from regenjax.models.rates import state_name
from regenjax.models.search.hashes import hashes_of, places_among
from regenjax.models.search.neighbours import OUTSIDE, TARGET
from regenjax.models.search.region import Layer, Region

MOST_STATES = 150_000
"""Growth ends at this many states, which bounds the time of a solve. A round number."""
MOST_MOVES = 6_000_000
"""It also ends at this many moves, which bounds the memory. A round number."""
MOST_NUMBERS = 800_000_000
"""And at this many coordinates of next states, which take time and no memory. A round number."""
ROUNDS = 40
"""The most rounds of solving and growing. A round number."""
LEAST_STATES = 12_000
"""While any state is left out, no region with fewer states is believed. A judgement."""
GOOD_ENOUGH = 0.003
"""A relative error this small ends the growth. A judgement."""
LARGE_REGION = 30_000
"""From this many states on, growth ends at the next error instead. A round number."""
GOOD_ENOUGH_IF_LARGE = 0.01
"""The relative error that ends the growth of a large region. A judgement."""
USABLE = 0.05
"""With a larger relative error than this, the region's sampler is not used. A judgement."""
DIFFUSE = 30
"""A region is given up if a hit's exits from it, times the change in its log mean, exceed this.
A judgement."""
LEAKY = 1e-3
"""If a larger share of cycles end at the boundary, a walk shows whether they would come back.
A round number."""
WALK_STATES = 30_000
"""That walk waits until the region has this many states, or has stopped growing. A round number."""
ROAMING = 3
"""If a walk's cycles have this many times the steps of a region's, hits may begin where the region's
sampler does nothing. A judgement."""
FIRST_LOOKS = 3
"""How many fresh looks measure what a settled region lacks. A run may add more. A judgement."""
NEGLIGIBLE_SHARE = 1e-6
"""A look that finds a smaller share of the hits has found only what it would have stopped at, so this
equals `beyond.NEGLIGIBLE_FLOW`."""
MOST_NEGLECTED = 0.02
"""If looks neglect a larger share, hits drift in and out of the region all the time. The sampler's own
cycles then do so too, with even weights, and measure it better. A judgement."""
LONG_CYCLE = 300
"""If a cycle takes more steps than this, a better regeneration state is sought. A judgement."""


class Leftover(NamedTuple):
    """What a settled region lacks of the chance of a hit."""

    chance_inside: float
    """The region's own chance that a cycle hits."""
    shares: tuple[float, ...]
    """The share of that chance that is to be added, by each independent look."""
    boundary: Boundary
    """What more looks start from."""

    @property
    def share(self) -> float:
        """The mean of the looks."""
        return float(np.mean(self.shares))


class Exploration(NamedTuple):
    """What a region says of a model. Pairs are for the cycles that miss, and those that hit."""

    listing: Listing
    """The region, with the moves out of it blocked."""
    hitting: np.ndarray
    """From each state, the chance of a hit before the cycle ends."""
    worth: np.ndarray
    """How often cycles that hit visit each state."""
    mean: float
    """The mean time to the target."""
    least: np.ndarray
    """A cycle from each origin is this likely to hit, or more. If settled, the estimate less three errors."""
    error: float
    """A rough relative error of that mean. It ends the growth and widens checks, but is in no interval."""
    leftover: Leftover | None
    """None if it is not settled, lacks nothing, or is left too often for looks to follow."""
    miss_values: np.ndarray | None
    """The values of a sampler for long misses, where one is needed."""
    steps: tuple[float, float]
    """The mean number of steps of a cycle."""
    lingering: tuple[float, float]
    """The mean steps that are left of a cycle, seen from one of its steps."""
    most_steps: float
    """The most steps that are left on average, from any state that cycles may well visit."""
    roams: bool
    """Whether a walk showed that cycles take most of their steps outside the region."""
    cut_short: bool = False
    """Whether the clock stopped it before it settled."""

    @property
    def settled(self) -> bool:
        """Whether the error is small enough for the region's sampler to be used."""
        return self.error <= USABLE

    @property
    def reaches_target(self) -> bool:
        """Whether the region holds a way from the regeneration state to the target."""
        return bool(self.hitting[self.listing.regeneration] > 0)


def explore(survey: Survey, may_move: bool, budget: Budget) -> Exploration | None:
    """Return what a region says of the model, or None if not even a small one can be solved.

    With `may_move`, it may pick another regeneration state than the model's.
    """
    make = functools.partial(_explore, survey, may_move, budget.share(0.3))
    with np.errstate(all="ignore"):  # a mean is infinite until the target is found
        return survey.recall_within(budget, f"exploration {may_move}", make)


class _Round(NamedTuple):
    """What one round found, for later ones to compare with."""

    size: int = 0
    mean: float = math.inf
    beyond: float = 0.0
    """The share of the hits that its look found to be missing."""


class _Verdict(NamedTuple):
    """How good a solved region is."""

    error: float
    """A rough relative error of its mean."""
    beyond: Beyond
    boundary: Boundary | None = None
    """What further looks start from, if the region is usable and this look found anything."""


def _explore(
    survey: Survey, may_move: bool, budget: Budget, busy: BusyState | None = None
) -> Exploration | None:
    """Run the rounds. If a walk finds a `busy` state, they begin again with cycles that end there."""
    start, state = survey.landmarks
    region = Region(survey.model, start, busy.state if busy else state)
    most = _most_states(region)
    regeneration = len(region.states) - 1
    may_walk = may_move
    solved = None
    verdict = _Verdict(math.inf, _nothing_beyond(region))
    rounds = [_Round()]
    with budget.bar(None, "states", "Exploring") as bar:
        for turn in range(ROUNDS):
            try:
                solved = _solved(region, regeneration, may_move)
            except Unsolved:
                break
            size = len(region.states)
            bar.update(size - bar.n)
            regeneration = solved.regeneration

            last = size >= most or turn == ROUNDS - 1
            before = next(each for each in reversed(rounds) if each.size < 0.7 * size)
            verdict = _judge(region, solved, before, turn, last)
            rounds.append(_Round(size, solved.mean, verdict.beyond.share))
            last = last or _is_good_enough(size, verdict.error) or _is_diffuse(solved, before)

            stranded = regeneration == 0 and solved.leak > LEAKY and verdict.error > USABLE
            if stranded and may_walk and (last or size >= WALK_STATES):
                busy = busy_state_from(survey.model, state)
                may_walk = False
                if busy and not np.array_equal(busy.state, state):
                    return _explore(survey, False, budget, busy)
            if _roams(solved, busy):
                verdict = verdict._replace(error=math.inf)
                last = last or size >= LEAST_STATES
            if last:
                break
            if budget.is_spent():
                found = _exploration(region, solved, verdict, busy)
                return found._replace(cut_short=verdict.error > USABLE)

            _enlarge(region, solved, verdict.beyond, most, turn)
            if len(region.states) == size and solved.chances[0]:  # nothing outside is worth adding
                verdict = _judge(region, solved, rounds[-1], turn, last=True)
                break
    return None if solved is None else _exploration(region, solved, verdict, busy)


def _most_states(region: Region) -> int:
    by_moves = MOST_MOVES // region.neighbours.width
    by_numbers = MOST_NUMBERS // next_states(region.model).size
    return min(MOST_STATES, by_moves, by_numbers)


def _enlarge(region: Region, solved: Solved, beyond: Beyond, most: int, turn: int) -> None:
    """About double the region, up to `most` states, and add the states that a look found."""
    size = len(region.states)
    room = min(max(size, 300), most - size)
    # Until a way to the target is known, each round follows flows a million times smaller.
    chance = solved.chances[0] or 10.0 ** (-6 * turn)
    grow(region, solved, room, floor=max(1e-12 * chance, 1e-290))
    new = beyond.states[places_among(region.hashes, hashes_of(beyond.states)) < 0]
    if len(new):
        region.add([Layer.of(region.neighbours, new)])


def _is_good_enough(size: int, error: float) -> bool:
    return error <= (GOOD_ENOUGH_IF_LARGE if size >= LARGE_REGION else GOOD_ENOUGH)


def _is_diffuse(solved: Solved, before: _Round) -> bool:
    """Return whether hits are spread over so many states that no region will hold them."""
    unsettled = solved.departures * _change(solved, before)
    return solved.listing.size > LEAST_STATES and DIFFUSE < unsettled < math.inf


def _roams(solved: Solved, busy: BusyState | None) -> bool:
    return busy is not None and busy.steps > ROAMING * solved.visits[0].sum()


def _change(solved: Solved, before: _Round) -> float:
    """Return how far the log of the mean has moved, or infinity if either mean is infinite."""
    change = abs(np.log(np.divide(solved.mean, before.mean)))
    return float(np.nan_to_num(change, nan=np.inf, posinf=np.inf))


def _solved(region: Region, regeneration: int, may_move: bool) -> Solved:
    """Solve the region. If cycles are long and it `may_move`, they end at the busiest state instead."""
    solved = Solved(region, regeneration)
    visits = solved.visits[0]
    if may_move and visits.sum() > LONG_CYCLE and visits.max() > 2:
        return Solved(region, int(visits.argmax()))
    return solved


def _nothing_beyond(region: Region) -> Beyond:
    return Beyond(0.0, 0.0, region.states[:0])


def _judge(region: Region, solved: Solved, before: _Round, seed: int, last: bool) -> _Verdict:
    """Return a verdict from how the mean has moved since `before`, and from a look beyond.

    A small region is not looked beyond, unless this round is the `last`.
    """
    if not (region.exits.dest == OUTSIDE).any():
        if not (region.exits.dest == TARGET).any():
            start = state_name(region.model, region.states[0])
            raise ValueError(
                f"The target cannot be reached from the start, {start}. "
                "Check the target, and that no rate on the way to it is 0."
            )
        return _Verdict(0.0, _nothing_beyond(region))
    if len(region.states) < LEAST_STATES and not last:
        return _Verdict(math.inf, _nothing_beyond(region))
    boundary = Boundary.of(region, solved)
    beyond = boundary.look(seed)
    change = _change(solved, before)
    if solved.departures < 1:  # a look is then unbiased, so it answers for what it foresaw
        change = max(change - np.log1p(abs(before.beyond)), 0.0)
    error = float(max(abs(beyond.share), change / 4))
    if error <= USABLE and abs(beyond.share) >= NEGLIGIBLE_SHARE:
        return _Verdict(error, beyond, boundary.thinned())
    return _Verdict(error, beyond)


def _leftover(solved: Solved, verdict: _Verdict) -> Leftover | None:
    """Measure what the region lacks by fresh looks, since the last ended the growth by being small."""
    boundary = verdict.boundary
    if boundary is None or verdict.error > USABLE:
        return None
    looks = [boundary.look(ROUNDS + number) for number in range(FIRST_LOOKS)]
    if min(look.neglected for look in looks) > MOST_NEGLECTED:
        return None
    return Leftover(float(solved.chances[0]), tuple(look.share for look in looks), boundary)


def _least_chances(region: Region, solved: Solved, error: float) -> np.ndarray:
    """Return a lower bound on the chance that a cycle from each origin hits."""
    if error > USABLE:
        with contextlib.suppress(Unsolved):
            return Solved(region, solved.regeneration, blocked=False).chances
        return np.zeros(len(solved.origins))
    return solved.chances * math.exp(-3 * error)


def _exploration(
    region: Region, solved: Solved, verdict: _Verdict, busy: BusyState | None
) -> Exploration:
    """Return what is kept of a region once it has stopped growing."""
    listing = solved.listing
    visits = solved.visits
    steps_left = np.nan_to_num(solved.remaining(listing.exit_rate))
    values = miss_values(solved.chain, solved.hitting, solved.times[0])
    worth = solved.worth * listing.exit_rate / len(solved.origins)
    if values is None:
        left_of_a_miss = visits.mean(axis=0) @ steps_left / visits.mean(axis=0).sum()
    else:
        left_of_a_miss = lingering(solved.times[0], steps_left)
    left_of_a_hit = worth @ steps_left / max(worth.sum(), 1e-300)
    walked = busy.steps if busy else 0.0
    visited = (visits.max(axis=0) > 1e-12) | (worth > 1e-12)
    return Exploration(
        listing=listing,
        hitting=solved.hitting,
        worth=worth,
        mean=solved.mean,
        least=_least_chances(region, solved, verdict.error),
        error=verdict.error,
        leftover=_leftover(solved, verdict),
        miss_values=values,
        steps=(max(visits.sum(axis=1).max(), walked), worth.sum()),
        lingering=(left_of_a_miss, left_of_a_hit),
        most_steps=steps_left[visited].max(initial=walked),
        roams=_roams(solved, busy),
    )
