"""Choosing among scores for splitting, by running a few ensembles under each.

A score says how promising a copy of the chain is: it is linear in the copy's features, with the
task's `slopes`. The run under one score is called a heat.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from regenjax.basics.budget import Budget
from regenjax.basics.pytree import replaced
from regenjax.estimators.ensembles import Ensembles
from regenjax.kernels.simulate import work_of
from regenjax.kernels.splitting.as_cycles import sampler_of
from regenjax.kernels.splitting.copies import Task
from regenjax.kernels.splitting.kernel import SLIGHT
from regenjax.kernels.splitting.score import CLOCK
from regenjax.kernels.splitting.walkers import JumpWalker
from regenjax.kernels.stream import PROBE
from regenjax.planning.tuning.splitting_score import Watched
from regenjax.runner.ensembles import OutOfTime, TooManySteps, joined_ensembles, run_ensembles
from regenjax.samplers.splitting import FittedSplitting

FEWEST = 16
"""The ensembles in a first look, and the fewest in a heat. It is a round number."""
MOST_ENSEMBLES = 1024
"""The most ensembles that a heat begins with, however cheap they are. It is a round number."""
HEAT_WORK = 4e9
"""The work that a heat begins with, in the units of `step_work`: about half a second."""
HEAT_ERROR = 0.1
"""A heat with a larger relative error ranks the scores by luck, and is extended. A judgement."""
MOST_HEATS = 3
"""An extension takes up to so many times the heat's first steps. It is a judgement."""
COMMON = 0.1
"""If this share of the runs hit by the horizon, nothing is split, since the late ones matter as much.

It is a judgement.
"""
STEEP = 2.0
"""If the cdf grows by a higher power of the time, the copies' clocks are tried in the score.

It is a judgement.
"""
BURST_SPREAD = 0.2
"""The most that the steps between two splits should move the log of a copy's chance of a hit.

Where one step moves it by 0.7, three steps a burst doubled the variance for the same work.
"""
LONGEST_BURST = 64
"""The most steps between two splits. It is a round number."""


class Heat(NamedTuple):
    """A task, and some ensembles of it."""

    task: Task
    found: Ensembles

    @property
    def sampler(self) -> FittedSplitting:
        return sampler_of(self.task)

    @property
    def steps(self) -> float:
        """The mean steps of all the copies in one ensemble."""
        return float(np.mean(self.found.steps) * self.task.copies)

    @property
    def variance(self) -> float:
        """The variance of one ensemble's estimate, over the square of its mean."""
        gains = self.found.gains
        return float(np.var(gains / gains.mean(), ddof=1)) if gains.any() else np.inf


def _with_least(heat: Heat) -> Task:
    """Return the heat's task, with its `least` weight set from what the ensembles gained a step."""
    found = heat.found
    gains = found.weights if found.stay is None else found.stay.entries
    return replaced(heat.task, least=np.float64(SLIGHT * np.sum(gains) / np.sum(found.steps)))


def _rarity(task: Task) -> float:
    """Return roughly minus the log of the chance of a hit, or a high guess if none was seen."""
    return -float(np.log(task.least)) if task.least else 30.0


def _scores(first: Heat, watched: Watched) -> list[Task]:
    """Return a task for each score to try: the nearness alone, the fitted one, and one halfway.

    The fit is linear, and overshoots where a feature helps less the more there is of it. On a plant
    with one slow kind of unit, the halfway score had a tenth of the variance of either.
    """
    task = _with_least(first)
    found = first.found
    burst = (BURST_SPREAD / max(_rarity(task) * watched.step_share, 1e-9)) ** 2
    # Of a jump model's rare moves, only the first in a burst would be covered.
    longest = 1 if isinstance(task.walker, JumpWalker) else LONGEST_BURST
    task = replaced(task, burst=np.int64(np.clip(burst, 1, longest)))
    if found.stay is None and task.horizon < np.inf and found.gains.mean() > COMMON:
        return [replaced(task, slopes=np.zeros_like(task.slopes))]
    if watched.slopes is None:
        return [task]
    halfway = (task.slopes + watched.slopes) / 2
    return [task, replaced(task, slopes=halfway), replaced(task, slopes=watched.slopes)]


def _with_clock(heat: Heat, watched: Watched) -> Task | None:
    """Return the task with the time left in its score; or None, unless the cdf grows steeply."""
    task, found = heat
    if task.horizon == np.inf or not np.any(found.weights) or not np.any(task.slopes):
        return None
    early = np.log(task.horizon / np.maximum(found.times, 1e-9 * task.horizon))
    power = 1 / max(np.average(early, weights=found.weights), 0.02)
    if power <= STEEP:
        return None
    # The chance of a hit grows by that power of the time left, and by the rarity over the span.
    slopes = np.array(task.slopes)
    slopes[CLOCK] = -power / task.horizon * watched.span / (_rarity(task) + power)
    return replaced(task, slopes=slopes)


def _quickest(heats: list[Heat]) -> Heat:
    """Return the heat with the least variance for its steps.

    A score that loses a route shows little variance, so its shortfall counts as variance too.
    All have one true mean. Were the weights lognormal, the mean of their square roots would fall
    short of its root by an eighth of their logarithms' variance.
    """
    leader = max(heats, key=lambda heat: np.mean(np.sqrt(heat.found.gains)))
    best_roots = np.sqrt(leader.found.gains)
    if not best_roots.any():
        return heats[0]

    def standard_error(roots: np.ndarray) -> float:
        return roots.std() / np.sqrt(len(roots))

    def work(heat: Heat) -> float:
        roots = np.sqrt(heat.found.gains)
        noise = 0.0
        if heat is not leader:
            noise = np.hypot(standard_error(roots), standard_error(best_roots))
        shortfall = np.mean(best_roots**2) ** 0.5 / (roots.mean() + 2 * noise + 1e-300)
        implied_variance = min(shortfall, 1e9) ** 8 - 1
        return max(heat.variance, implied_variance) * heat.steps

    return min(heats, key=work)


def race(task: Task, watched: Watched, budget: Budget, tick: Callable[[int], object]) -> Heat:
    """Return the heat of the best score for this task; out of time, the best of those tried.

    `tick` is told of progress.
    """
    first = Heat(task, run_ensembles(task, (0, PROBE, 7), FEWEST, budget.whole, tick))
    if watched.slopes is not None and not first.found.gains.any():
        other = replaced(task, slopes=watched.slopes)
        first = Heat(task, run_ensembles(other, (0, PROBE, 7), FEWEST, budget.whole, tick))
    count = int(np.clip(HEAT_WORK / work_of(task, first.steps), FEWEST, MOST_ENSEMBLES))
    # A score that leads away from the target keeps its ensembles running, and is dropped.
    longest = np.int64(min(4 * np.max(first.found.steps) + 200, task.max_steps))
    heats: list[Heat] = []

    def run(rival: Task) -> None:
        capped = replaced(rival, max_steps=longest)
        path = (0, PROBE, 8, len(heats))
        with contextlib.suppress(OutOfTime, TooManySteps):
            heat = Heat(capped, run_ensembles(capped, path, count, budget, tick))
            heat = extended(heat, HEAT_ERROR, MOST_HEATS * count * heat.steps, budget)
            heats.append(Heat(rival, heat.found))

    for rival in _scores(first, watched):
        run(rival)
    timed = _with_clock(_quickest(heats), watched) if heats else None
    if timed is not None:
        run(timed)
    best = _quickest(heats or [first])
    return Heat(_with_least(best), best.found)


def extended(heat: Heat, error: float, steps: float, budget: Budget) -> Heat:
    """Return the heat with enough ensembles for about this relative error, within `steps` more steps."""
    have = len(heat.found.steps)
    more = int(min(heat.variance / error**2 - have, steps / heat.steps))
    if more < FEWEST:
        return heat
    try:
        found = run_ensembles(heat.task, (0, PROBE, 9, have), more, budget)
    except OutOfTime:
        return heat
    return Heat(heat.task, joined_ensembles([heat.found, found]))
