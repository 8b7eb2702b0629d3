"""Growing a region until its answer settles, and what is kept of it."""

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
from regenjax.models.search.region import OUTSIDE, TARGET, Region

MOST_STATES = 150_000
MOST_MOVES = 6_000_000
MOST_NUMBERS = 800_000_000
"""The last is of the coordinates of all the next states, which take time and no memory."""
ROUNDS = 40
LEAST_STATES = 12_000
"""While any state is left out, no smaller region is believed."""
GOOD_ENOUGH = ((0, 0.003), (30_000, 0.01))
"""From so many states on, such an error ends the search."""
USABLE = 0.05
"""With a larger error than this, the region's sampler is not used."""
DIFFUSE = 30
"""A region is given up if a hit's exits from it, times the change in its log mean, exceed this."""
LEAKY = 1e-3
WALK_STATES = 30_000
"""If more cycles end at the boundary of so large a region, a walk shows whether they would come back."""
ROAMING = 3
"""If a walk's cycles are this many times a region's, hits may begin where its sampler does nothing."""
FIRST_LOOKS = 3
NEGLIGIBLE_SHARE = 1e-6
"""A look that finds less beyond the region has found only what it would have stopped at."""
MOST_NEGLECTED = 0.02
"""If looks neglect more, hits drift in and out of the region all the time. The sampler's own cycles
then do so too, with even weights, and measure it better."""
LONG_CYCLE = 300
"""If a cycle takes more steps than this, look for a better regeneration state."""


class Leftover(NamedTuple):
    """What a settled region lacks of the chance of a hit."""

    chance_inside: float
    shares: tuple[float, ...]
    """Of that chance, to be added: one from each independent look."""
    boundary: Boundary
    """For more looks."""

    @property
    def share(self) -> float:
        return float(np.mean(self.shares))


class Exploration(NamedTuple):
    """What a region says of a model. Pairs are for the cycles that miss, and those that hit."""

    listing: Listing
    """Of the region, with the moves out of it blocked."""
    hitting: np.ndarray
    worth: np.ndarray
    """How often cycles that hit visit each state."""
    mean: float
    least: np.ndarray
    """A cycle from each origin is this likely to hit, or more. If settled, the estimate less three errors."""
    error: float
    """A rough relative error of that mean. It ends the growth and widens checks, but is in no interval."""
    leftover: Leftover | None
    """None if it is not settled, lacks nothing, or is left too often for looks to follow."""
    miss_values: np.ndarray | None
    """For a sampler of long misses, where one is needed."""
    steps: tuple[float, float]
    """The mean of a cycle."""
    lingering: tuple[float, float]
    """The mean steps that are left of a cycle, seen from one of its steps."""
    most_steps: float
    roams: bool
    """Whether a walk showed that cycles take most of their steps outside the region."""
    cut_short: bool = False
    """Whether the clock stopped it before it settled."""

    @property
    def settled(self) -> bool:
        return self.error <= USABLE

    @property
    def reaches_target(self) -> bool:
        return bool(self.hitting[self.listing.regeneration] > 0)


def explore(survey: Survey, may_move: bool, budget: Budget) -> Exploration | None:
    """None if not even a small region can be solved. With `may_move`, it picks where cycles end."""
    make = functools.partial(_explore, survey, may_move, budget.share(0.3))
    with np.errstate(all="ignore"):  # a mean is infinite until the target is found
        return survey.recall_within(budget, f"exploration {may_move}", make)


class _Round(NamedTuple):
    size: int = 0
    mean: float = math.inf
    beyond: float = 0.0
    """The share of the hits that splitting found to be missing."""


def _explore(
    survey: Survey, may_move: bool, budget: Budget, busy: BusyState | None = None
) -> Exploration | None:
    start, state = survey.landmarks
    region = Region(survey.model, start, busy.state if busy else state)
    walked = not may_move
    most = min(
        MOST_STATES,
        MOST_MOVES // region.neighbours.width,
        MOST_NUMBERS // next_states(survey.model).size,
    )
    solved = None
    boundary = None
    error = math.inf
    rounds = [_Round()]
    regeneration = len(region.states) - 1
    with budget.bar(None, "states", "Exploring") as bar:
        for turn in range(ROUNDS):
            try:
                solved = _solved(region, regeneration, may_move)
                size = len(region.states)
            except Unsolved:
                break
            bar.update(size - bar.n)
            regeneration = solved.regeneration
            last = size >= most or turn == ROUNDS - 1
            before = next(each for each in reversed(rounds) if each.size < 0.7 * size)
            error, beyond, boundary = _error(region, solved, before, turn, last)
            rounds.append(_Round(size, solved.mean, beyond.share))
            enough = any(size >= count and error <= x for count, x in GOOD_ENOUGH)
            moved = solved.departures * _change(solved, before)
            last |= enough or (size > LEAST_STATES and DIFFUSE < moved < math.inf)
            stranded = not regeneration and solved.leak > LEAKY and error > USABLE
            if stranded and not walked and (last or size >= WALK_STATES):
                busy = busy_state_from(survey.model, state)
                walked = True
                if busy and not np.array_equal(busy.state, state):
                    return _explore(survey, False, budget, busy)
            if _roams(solved, busy):
                error = math.inf
                last = last or size >= LEAST_STATES
            if last:
                break
            if budget.is_spent():
                found = _kept(region, solved, error, boundary, busy)
                return found._replace(cut_short=error > USABLE)
            floor = 1e-12 * (solved.chances[0] or 10.0 ** (-6 * turn))
            grow(region, solved, min(max(size, 300), most - size), max(floor, 1e-290))
            new = beyond.states[places_among(region.names, hashes_of(beyond.states)) < 0]
            if len(new):
                region.add([(new, region.neighbours.exits_of(new))])
            if len(region.states) == size and solved.chances[0]:  # nothing outside is worth adding
                error, _, boundary = _error(region, solved, rounds[-1], turn, True)
                break
    return None if solved is None else _kept(region, solved, error, boundary, busy)


def _roams(solved: Solved, busy: BusyState | None) -> bool:
    return busy is not None and busy.steps > ROAMING * solved.visits[0].sum()


def _change(solved: Solved, before: _Round) -> float:
    """In the log of the mean."""
    change = abs(np.log(np.divide(solved.mean, before.mean)))
    return float(np.nan_to_num(change, nan=np.inf, posinf=np.inf))


def _solved(region: Region, regeneration: int, may_move: bool) -> Solved:
    solved = Solved(region, regeneration)
    visits = solved.visits[0]
    if may_move and visits.sum() > LONG_CYCLE and visits.max() > 2:
        return Solved(region, int(visits.argmax()))
    return solved


def _error(
    region: Region, solved: Solved, before: _Round, seed: int, last: bool
) -> tuple[float, Beyond, Boundary | None]:
    """From how the mean moved as the region doubled, and from a look beyond it.

    The boundary is for further looks, if this one found anything.
    """
    nothing = Beyond(0.0, 0.0, region.states[:0])
    if not (region.exits.dest == OUTSIDE).any():
        if not (region.exits.dest == TARGET).any():
            raise ValueError(
                f"The target cannot be reached from the start, {state_name(region.model, region.states[0])}. "
                "Check the target, and that no rate on the way to it is 0."
            )
        return 0.0, nothing, None
    if len(region.states) < LEAST_STATES and not last:
        return math.inf, nothing, None
    boundary = Boundary.of(region, solved)
    beyond = boundary.look(seed)
    change = _change(solved, before)
    if solved.departures < 1:  # splitting is then unbiased, so it answers for what it foresaw
        change = max(change - np.log1p(abs(before.beyond)), 0.0)
    error = float(max(abs(beyond.share), change / 4))
    is_needed = error <= USABLE and abs(beyond.share) >= NEGLIGIBLE_SHARE
    return error, beyond, boundary.thinned() if is_needed else None


def _leftover(solved: Solved, boundary: Boundary) -> Leftover | None:
    """From fresh looks, since the last one ended the growth by being small."""
    looks = [boundary.look(ROUNDS + number) for number in range(FIRST_LOOKS)]
    if min(look.neglected for look in looks) > MOST_NEGLECTED:
        return None
    return Leftover(float(solved.chances[0]), tuple(look.share for look in looks), boundary)


def _kept(
    region: Region, solved: Solved, error: float, boundary: Boundary | None, busy: BusyState | None
) -> Exploration:
    listing = solved.listing
    visits = solved.visits
    remaining = np.nan_to_num(solved.remaining(listing.exit_rate))
    values = miss_values(solved.chain, solved.hitting, solved.times[0])
    worth = solved.worth * listing.exit_rate / len(solved.origins)
    missing = visits.mean(axis=0) @ remaining / visits.mean(axis=0).sum()
    missing = missing if values is None else lingering(solved.times[0], remaining)
    walked = busy.steps if busy else 0.0
    least = solved.chances * math.exp(-3 * error)
    if error > USABLE:  # with every move out counted as a miss
        least = np.zeros(len(least))
        with contextlib.suppress(Unsolved):
            least = Solved(region, solved.regeneration, blocked=False).chances
    return Exploration(
        listing=listing,
        hitting=solved.hitting,
        worth=worth,
        mean=solved.mean,
        least=least,
        error=error,
        leftover=_leftover(solved, boundary) if boundary and error <= USABLE else None,
        miss_values=values,
        steps=(max(visits.sum(axis=1).max(), walked), worth.sum()),
        lingering=(missing, worth @ remaining / max(worth.sum(), 1e-300)),
        roams=_roams(solved, busy),
        most_steps=remaining[(visits.max(axis=0) > 1e-12) | (worth > 1e-12)].max(initial=walked),
    )
