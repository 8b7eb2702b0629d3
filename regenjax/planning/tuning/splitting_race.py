"""Choosing among scores for splitting, by running a few ensembles under each."""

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
"""Ensembles in a first look, and in a heat."""
HEAT_WORK = 4e9
"""Of a heat, in the units of `step_work`: about half a second."""
HEAT_ERROR = 0.1
MOST_HEATS = 3
"""A heat with a larger relative error ranks the scores by luck. It gets up to so many times its work more."""
COMMON = 0.1
"""If this share of the runs hit by the horizon, nothing is split, since the late ones matter as much."""
STEEP = 2.0
"""If the cdf grows by a higher power of the time, the copies' clocks are tried in the score."""
BURST_SPREAD = 0.2
LONGEST_BURST = 64
"""A burst is to move a copy by no more than this, in the logarithm of its chance of a hit. Where one
step moves it by 0.7, three steps a burst doubled the variance for the same work."""


class Heat(NamedTuple):
    """A task, and some ensembles of it."""

    task: Task
    found: Ensembles

    @property
    def sampler(self) -> FittedSplitting:
        return sampler_of(self.task)

    @property
    def steps(self) -> float:
        """Of one ensemble's copies together."""
        return float(np.mean(self.found.steps) * self.task.copies)

    @property
    def variance(self) -> float:
        """Of one ensemble, relative to the square of its mean."""
        gains = self.found.gains
        return float(np.var(gains / gains.mean(), ddof=1)) if gains.any() else np.inf


def _with_least(task: Task, found: Ensembles) -> Task:
    gains = found.weights if found.stay is None else found.stay.entries
    return replaced(task, least=np.float64(SLIGHT * np.sum(gains) / np.sum(found.steps)))


def _rarity(task: Task) -> float:
    return -float(np.log(task.least)) if task.least else 30.0


def _scores(first: Heat, watched: Watched) -> list[Task]:
    """The nearness alone, the fitted score, and the score halfway between.

    The fit is linear, and overshoots where a feature helps less the more there is of it. On a plant
    with one slow kind of unit, the halfway score had a tenth of the variance of either.
    """
    task = _with_least(*first)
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
    """Its score with the time left in it, if the cdf grows steeply up to the horizon."""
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
    """A score that loses a route shows little variance, so its shortfall counts as variance too.

    All have one true mean. Were the weights lognormal, the mean of their square roots would fall
    short of its root by an eighth of their logarithms' variance.
    """
    roots = [np.sqrt(heat.found.gains) for heat in heats]
    if not (best := max(roots, key=np.mean)).any():
        return heats[0]

    def work(heat: Heat, own: np.ndarray) -> float:
        noise = np.hypot(*(x.std() / np.sqrt(len(x)) for x in (own, best)))
        shortfall = np.mean(best**2) ** 0.5 / (own.mean() + 2 * noise * (own is not best) + 1e-300)
        return max(heat.variance, min(shortfall, 1e9) ** 8 - 1) * heat.steps

    return min(zip(heats, roots, strict=True), key=lambda pair: work(*pair))[0]


def race(task: Task, watched: Watched, budget: Budget, tick: Callable[[int], object]) -> Heat:
    """The best of the scores for this task. Out of time, it is the best of those that were tried."""
    first = Heat(task, run_ensembles(task, (0, PROBE, 7), FEWEST, budget.whole, tick))
    if watched.slopes is not None and not first.found.gains.any():
        other = replaced(task, slopes=watched.slopes)
        first = Heat(task, run_ensembles(other, (0, PROBE, 7), FEWEST, budget.whole, tick))
    count = int(np.clip(HEAT_WORK / work_of(task, first.steps), FEWEST, 1024))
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
    if heats and (timed := _with_clock(_quickest(heats), watched)) is not None:
        run(timed)
    best = _quickest(heats or [first])
    return Heat(_with_least(*best), best.found)


def extended(heat: Heat, error: float, steps: float, budget: Budget) -> Heat:
    """With more ensembles, until its mean has about this relative error, or for so many steps."""
    have = len(heat.found.steps)
    more = int(min(heat.variance / error**2 - have, steps / heat.steps))
    if more < FEWEST:
        return heat
    try:
        found = run_ensembles(heat.task, (0, PROBE, 9, have), more, budget)
    except OutOfTime:
        return heat
    return Heat(heat.task, joined_ensembles([heat.found, found]))
