"""Running a plan: a pilot to share out the cycles, and then rounds until the budget is met."""

import abc
import math
from typing import Generic

import numpy as np
from tqdm import tqdm

from regenjax.kernels.stream import MAIN, PILOT
from regenjax.planning.choice import Choice
from regenjax.runner.runner import Runner, S
from regenjax.runner.spending import DEFAULT_CYCLES, GOOD_ERROR, MOST_WORK, Limits, Rounds, spend
from regenjax.runner.strata import Strata, Stratum

CYCLES_PER_ENSEMBLE = 100
"""Under splitting, so many cycles of a budget bring one ensemble, which is far dearer than a cycle."""
SPLIT_FRACTION = 1 - 1 / CYCLES_PER_ENSEMBLE
MOST_GROWTH = 1000
"""A default run goes on to at most so many times its first cycles."""
MOST_GROWTH_IF_GIVEN = 10
"""The same under a user's own sampler, which may be of no use at all."""
FAIR_ERROR = 0.05
"""If a default run of the library's own sampler ends above this relative error, it goes on to it,
provided that no more than doubles its cycles."""


class Runnable(abc.ABC, Generic[S]):
    """What `run_plan` asks of a plan."""

    choice: Choice

    @property
    @abc.abstractmethod
    def strata(self) -> Strata[Stratum]:
        """The kinds of cycle to run."""

    @abc.abstractmethod
    def runner(self, seed: int, branch: int) -> Runner[S]:
        """Return a fresh source for each stratum."""

    @abc.abstractmethod
    def split(self, cycles: int, crude_fraction: float) -> Strata[int]:
        """Return how many of the cycles each stratum gets."""

    @abc.abstractmethod
    def best_fraction(self, pilot: Runner[S]) -> float:
        """Return the share of crude cycles that a pilot recommends. If it has no hit, the least."""

    @abc.abstractmethod
    def relative_error(self, runner: Runner[S], insist: bool) -> float:
        """Return that of the main estimate. With no hit it is infinite; or, to `insist`, an error."""

    @property
    def goes_further(self) -> bool:
        """Whether a run with no budget goes on from its first cycles, towards a good error."""
        return True

    def prepare_estimator(self, runner: Runner[S]) -> None:
        """Do any work that need not wait for the kernels to compile."""


def run_pilot(runner: Runner[S], plan: Runnable[S], counts: Strata[int], bar: tqdm | None) -> None:
    """Compile the kernels of a fresh runner, and draw so many cycles."""
    runner.compile(meanwhile=lambda: plan.prepare_estimator(runner))
    runner.draw_up_to(counts, int if bar is None else bar.update)


def _crude_fraction(plan: Runnable[S], seed: int, limits: Limits, bar: tqdm) -> float:
    if plan.choice.splits:
        return limits.crude_fraction or SPLIT_FRACTION
    pilot = plan.runner(seed, PILOT)
    count = plan.choice.affordable(limits.pilot_cycles)
    run_pilot(pilot, plan, plan.strata.map(lambda _: count), bar)
    return limits.crude_fraction or plan.best_fraction(pilot)


def _go_further(
    choice: Choice, runner: Runner[S], rounds: Rounds, limits: Limits, bar: tqdm
) -> None:
    """Go on from a default run's first cycles, to a good error or else to a fair one."""
    most = MOST_GROWTH if choice.is_default or choice.splits else MOST_GROWTH_IF_GIVEN
    cycles = int(DEFAULT_CYCLES * np.clip(MOST_WORK / runner.work, 1, most))
    spend(rounds, limits._replace(cycles=cycles, relative_error=GOOD_ERROR), bar, runner.count)
    if choice.is_default and 1 < rounds.error(False) / FAIR_ERROR < math.sqrt(2):
        doubled = limits._replace(cycles=2 * runner.count, relative_error=FAIR_ERROR)
        spend(rounds, doubled, bar, runner.count)


def run_plan(plan: Runnable[S], seed: int, limits: Limits) -> Runner[S]:
    """Return the runner, with the cycles that the estimates rest on."""
    with limits.budget.bar(None, "cycles", "Simulating") as bar:
        fraction = limits.crude_fraction
        if fraction is None or limits.is_timed:
            # Under a budget in seconds, the pilot takes the compilation out of the rounds' timing.
            fraction = _crude_fraction(plan, seed, limits, bar)
        runner = plan.runner(seed, MAIN)
        rounds = Rounds(
            draw_up_to=lambda total: runner.draw_up_to(plan.split(total, fraction), bar.update),
            error=lambda insist: plan.relative_error(runner, insist),
            first=plan.choice.affordable(DEFAULT_CYCLES),
        )
        spend(rounds, limits, bar)
        if limits.by_default and plan.goes_further and rounds.error(False) > GOOD_ERROR:
            _go_further(plan.choice, runner, rounds, limits, bar)
    return runner
