"""Drawing cycles in rounds until a budget is met."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from tqdm import tqdm

from regenjax.basics import valid
from regenjax.basics.budget import Budget
from regenjax.estimators.answers import Answers
from regenjax.estimators.quantities import reach_probability
from regenjax.kernels.simulate import work_of
from regenjax.kernels.stream import MAIN, PILOT
from regenjax.planning.plan import SPLIT_FRACTION, Plan
from regenjax.runner.source import Source

DEFAULT_CYCLES = 10_000
GOOD_ERROR = 0.03
"""The relative error to which a default run goes on."""
MOST_WORK = 2.4e11
"""What it may spend on that, in the units of `step_work`: about half a minute."""
MOST_CYCLES = 10**10
"""A run to a relative error that would need more is refused, unless `cycles` or `seconds` bounds it."""


class Limits(NamedTuple):
    """What the user asked of a run. It stops at the first that it meets."""

    cycles: int | None
    relative_error: float | None
    budget: Budget
    crude_fraction: float | None
    by_default: bool

    @classmethod
    def checked(
        cls, cycles: Any, seconds: Any, relative_error: Any, crude_fraction: Any, progress: Any
    ) -> Self:
        if crude_fraction is not None:
            crude_fraction = valid.probability("crude_fraction", crude_fraction)
        if seconds is not None:
            seconds = valid.positive("seconds", seconds)
        if relative_error is not None:
            relative_error = valid.probability("relative_error", relative_error)
        by_default = cycles is None and seconds is None and relative_error is None
        if cycles is not None or by_default:
            cycles = valid.whole("cycles", DEFAULT_CYCLES if cycles is None else cycles, least=4)
        budget = Budget(progress, time.perf_counter() + (seconds or np.inf))
        return cls(cycles, relative_error, budget, crude_fraction, by_default)

    @property
    def needs_pilot(self) -> bool:
        """Under a budget in seconds, the pilot takes the compilation out of the rounds' timing."""
        return self.crude_fraction is None or self.budget.deadline < np.inf

    @property
    def pilot_cycles(self) -> int:
        """A tenth, as in the papers."""
        return int(np.clip((self.cycles or 100_000) // 10, 1000, 100_000))


class Supply(Protocol):
    """A source of one kind of cycle."""

    @property
    def count(self) -> int: ...

    def draw(self, count: int, advance: Callable[[int], Any]) -> None: ...


class Rounds(NamedTuple):
    """What to draw from."""

    sources: tuple[Supply, ...]
    split: Callable[[int], tuple[int, ...]]
    """How many of a total go to each."""
    error: Callable[[bool], float]
    """The relative error so far. With no hit yet it is infinite; or, if told to insist, an error."""
    first: int


def spend(rounds: Rounds, limits: Limits, bar: Any) -> None:
    """Each round's size is fixed before it starts, so no cycle is dropped for being slow."""
    cycles, relative_error, budget = limits[:3]
    started = time.perf_counter()
    limit = cycles or np.inf
    seconds = None if budget.deadline == np.inf else budget.deadline - started
    done = sum(source.count for source in rounds.sources)
    total = (
        limit if seconds is None and relative_error is None else max(min(limit, rounds.first), done)
    )
    piloted = bar.n - done
    while True:
        bar.total = piloted + int(total)
        for source, count in zip(rounds.sources, rounds.split(int(total)), strict=True):
            source.draw(count - source.count, bar.update)
        wanted = limit
        if relative_error is not None:
            error = rounds.error(total >= 100 * DEFAULT_CYCLES)
            if error <= relative_error:
                return
            needed = total * 1.1 * (error / relative_error) ** 2
            wanted = min(wanted, needed, 10 * total)
            if cycles is None and seconds is None and total >= 1e6 and needed > MOST_CYCLES:
                raise ValueError(
                    f"A relative error of {relative_error:g} would need about {needed:.0e} cycles. "
                    "Ask for less, use a better sampler, or bound the run with cycles or seconds."
                )
        if seconds is not None:
            spent = time.perf_counter() - started
            wanted = min(wanted, total * min(4, seconds / spent) if spent < 0.95 * seconds else 0)
        if int(wanted) <= total:
            return
        total = int(wanted)


def go_further(
    rounds: Rounds, limits: Limits, bar: tqdm, work: Callable[[], float], plan: Plan
) -> None:
    """Go on from a default run's first cycles, which took that `work`, towards a good error.

    A user's own sampler gets ten times the cycles at most, since it may be of no use at all.
    """
    if rounds.error(False) > GOOD_ERROR:
        most = 1000 if plan.choice.is_own or plan.splits else 10
        cycles = int(DEFAULT_CYCLES * np.clip(MOST_WORK / work(), 1, most))
        spend(rounds, limits._replace(cycles=cycles, relative_error=GOOD_ERROR), bar)


def run_plan(plan: Plan, seed: int, limits: Limits) -> tuple[Source, ...]:
    """A pilot run, and then the cycles that the estimates rest on."""
    fraction = limits.crude_fraction or 0.0

    def error(insist: bool) -> float:
        if not (insist or plan.has_hits(sources)):
            return np.inf
        estimates = Answers(sample := plan.sample(sources)).mean(), reach_probability(sample, 1.0)
        return float(max(estimate.relative_error for estimate in estimates))

    with limits.budget.bar(None, "cycles", "Simulating") as bar:
        if plan.splits:
            fraction = fraction or SPLIT_FRACTION
        elif limits.needs_pilot:
            pilots = plan.sources(seed, PILOT)
            plan.compile(pilots)
            for source in pilots:
                source.draw(plan.affordable(limits.pilot_cycles), bar.update)
            fraction = fraction or plan.best_fraction(pilots)
        sources = plan.sources(seed, MAIN)
        first = plan.affordable(DEFAULT_CYCLES)
        rounds = Rounds(sources, lambda n: plan.split(n, fraction), error, first)
        spend(rounds, limits, bar)
        if limits.by_default and (
            plan.choice.is_own or plan.splits or not plan.choice.survey.listing
        ):
            go_further(
                rounds,
                limits,
                bar,
                lambda: sum(work_of(x.program, x.tally.steps) for x in sources),
                plan,
            )
    return sources
