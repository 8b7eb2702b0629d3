"""Drawing in rounds until a budget is met. Every front call that simulates spends its budget here."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from tqdm import tqdm

from regenjax.basics import valid
from regenjax.basics.budget import Budget

DEFAULT_CYCLES = 10_000
"""What a run begins with if it is given no budget, as in the papers."""
GOOD_ERROR = 0.03
"""The relative error to which such a run goes on."""
MOST_WORK = 2.4e11
"""What it may spend on that, in the units of `step_work`: about half a minute on one core."""
MOST_CYCLES = 10**10
"""A run to a relative error that would need more is refused, unless `cycles` or `seconds` bounds it."""
TELLING = 10**6
"""So many cycles show how many more would be needed. If none of them hit, that is an error."""
MARGIN = 1.1
"""A round aims at so many times the cycles that seem to be needed, lest a small one must follow."""


class Limits(NamedTuple):
    """What the user asked of a run. It stops at the first that it meets."""

    cycles: int | None
    relative_error: float | None
    budget: Budget
    crude_fraction: float | None = None
    by_default: bool = False
    """Whether the user gave no limit at all."""

    @classmethod
    def checked(
        cls,
        cycles: int | None,
        seconds: float | None,
        relative_error: float | None,
        crude_fraction: float | None,
        progress: bool | None,
    ) -> Self:
        """Check a front call's arguments, and start the clock."""
        if crude_fraction is not None:
            crude_fraction = valid.probability("crude_fraction", crude_fraction)
        if seconds is not None:
            seconds = float(valid.positive("seconds", seconds))
        if relative_error is not None:
            relative_error = valid.probability("relative_error", relative_error)
        if cycles is not None:
            cycles = valid.whole("cycles", cycles, least=4)
        by_default = cycles is None and seconds is None and relative_error is None
        budget = Budget(progress, time.perf_counter() + (seconds or math.inf))
        cycles = DEFAULT_CYCLES if by_default else cycles
        return cls(cycles, relative_error, budget, crude_fraction, by_default)

    @property
    def is_timed(self) -> bool:
        return self.budget.deadline < math.inf

    @property
    def pilot_cycles(self) -> int:
        """A tenth of the run for each stratum, as in the papers."""
        return int(np.clip((self.cycles or 100_000) // 10, 1000, 100_000))


class Rounds(NamedTuple):
    """What to spend a budget on."""

    draw_up_to: Callable[[int], None]
    """Draws until there are so many cycles in all."""
    error: Callable[[bool], float]
    """The relative error so far. With no hit yet it is infinite; or, if told to insist, an error."""
    first: int
    """The cycles of the first round, if there may be several."""
    lot: int = 1
    """Cycles can be drawn only in multiples of this."""


def _total_for_error(total: int, error: float, limits: Limits) -> float:
    """Return the cycles that should reach the wanted error; at most ten times as many as now."""
    assert limits.relative_error is not None
    needed = total * MARGIN * (error / limits.relative_error) ** 2
    is_bounded = limits.cycles is not None or limits.is_timed
    if not is_bounded and total >= TELLING and needed > MOST_CYCLES:
        raise ValueError(
            f"A relative error of {limits.relative_error:g} would need about {needed:.0e} cycles. "
            "Ask for less, use a better sampler, or bound the run with cycles or seconds."
        )
    return min(needed, 10 * total)


def _total_for_time(total: int, started: float, deadline: float) -> float:
    """Return the cycles that should fill the time; at most four times as many as now."""
    allowed = deadline - started
    spent = time.perf_counter() - started
    return total * min(4, allowed / spent) if spent < 0.95 * allowed else 0


def spend(rounds: Rounds, limits: Limits, bar: tqdm, done: int = 0) -> None:
    """Draw until a limit is met, going on from `done` cycles.

    Each round's size is fixed before it starts, so no cycle is dropped for being slow.
    """
    started = time.perf_counter()
    most = limits.cycles or math.inf
    is_one_round = not limits.is_timed and limits.relative_error is None
    total = int(most if is_one_round else max(min(most, rounds.first), done))
    shown_before = bar.n - done
    while True:
        bar.total = shown_before + total
        rounds.draw_up_to(total)
        wanted = most
        if limits.relative_error is not None:
            error = rounds.error(total >= TELLING)
            if error <= limits.relative_error:
                return
            wanted = min(wanted, _total_for_error(total, error, limits) + rounds.lot - 1)
        if limits.is_timed:
            wanted = min(wanted, _total_for_time(total, started, limits.budget.deadline))
        following = int(wanted) // rounds.lot * rounds.lot
        if following <= total:
            return
        total = following
