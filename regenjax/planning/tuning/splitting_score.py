"""Fitting the score of splitting, by watching a few ensembles take their steps.

The score is fitted so that its changes cannot be foretold. If copies with many sources on go on to
raise their buffer, then that rise is moved into their score now. This is least-squares temporal
differences (Bradtke and Barto, 1996), among copies that are equally near the target. It needs no hit.
"""

from typing import NamedTuple

import numpy as np

from regenjax.basics.budget import Budget
from regenjax.basics.pytree import replaced
from regenjax.kernels.splitting.copies import ENDED, Task
from regenjax.kernels.splitting.kernel import Run
from regenjax.kernels.splitting.score import NEARNESS, STATE
from regenjax.kernels.stream import PROBE
from regenjax.runner.ensembles import CAPACITY, Batch

LOOKS = 48
"""The rounds of splitting that are looked at. It is a judgement."""
GROWTH = 1.085
"""The factor by which the gap between looks grows, so that they span about 600 steps."""
EXPLORING = 4
"""At one look in so many, copies are also followed that would have been merged away. A judgement."""
MOST_NUMBERS = 5_000_000
"""About the most values of features that are kept for the fit. It is a round number."""
MOST_FEATURES = 1000
"""A state with more features has no fitted score, as the cost grows with their square. A round number."""
LEVELS = 40
"""Copies are compared within so many classes of nearness. It is a round number."""
MEMORY = 300.0
"""A rise that is so many steps away counts for 1/e of itself. With 30, slopes were a third too flat."""


class Steps(NamedTuple):
    """Steps of single copies, with a row for each feature and a column for each step."""

    before: np.ndarray
    after: np.ndarray


class Watched(NamedTuple):
    """What watching some ensembles showed. The nearness is the feature that says how near the target is."""

    slopes: np.ndarray | None
    """The slopes of the fitted score; or None, if the state has nothing to add to the nearness."""
    step_time: float
    """The mean duration of a step."""
    step_share: float
    """A typical step's change in nearness, over the whole range of that."""
    span: float
    """The range of the nearness that was seen."""


def _steps(before: Run, after: Run, most: int) -> Steps:
    """Return up to `most` of the steps that were taken between two rounds, chosen at random.

    They are those of the ordinary children, in the first three quarters of the lanes, whose
    ensembles had begun.
    """
    ordinary = 3 * len(after.parent) // 4
    going = np.resize((before.progress.rounds > 0) & before.is_running, ordinary)
    lanes = np.flatnonzero(going & (after.copies.fate[:ordinary] <= ENDED))
    lanes = np.random.default_rng(0).permutation(lanes)[:most]

    def features(run: Run, lanes: np.ndarray) -> np.ndarray:
        return np.concatenate([block[:, lanes] for block in run.copies.features()])

    return Steps(features(before, np.asarray(after.parent)[lanes]), features(after, lanes))


def _finite_steps(parts: list[Steps]) -> Steps:
    """Return all the steps together, but for those with a feature that is not finite."""
    before = np.concatenate([part.before for part in parts], axis=1)
    after = np.concatenate([part.after for part in parts], axis=1)
    finite = np.isfinite(before).all(axis=0) & np.isfinite(after).all(axis=0)
    return Steps(before[:, finite], after[:, finite])


def watch(task: Task, budget: Budget) -> Watched:
    """Run one device's ensembles, look at single rounds, and return the score that fits them."""
    batch = Batch(replaced(task, burst=np.int64(1)), (0, PROBE, 6), [CAPACITY])
    features = sum(len(block) for block in batch.first_run().copies.features())
    most = MOST_NUMBERS // (LOOKS * features) + 1
    parts = []
    rounds = 0
    time = 0.0
    steps = 0.0
    for look in range(1, LOOKS + 1):
        due = int((GROWTH**look - 1) / (GROWTH - 1))
        ahead = max(due - rounds, 0)
        batch.advance(ahead)
        before = batch.first_run()
        if look % EXPLORING == 0:
            parts.append(_steps(before, batch.evenly_advanced(), most))
        batch.advance(1)
        after = batch.first_run()
        rounds = rounds + ahead + 1
        parts.append(_steps(before, after, most))
        time += np.sum(after.weight * np.where(after.weight > 0, after.copies.clock, 0.0))
        steps += np.sum(after.weight * np.resize(after.progress.rounds, len(after.weight)))
        if budget.is_spent() or not batch.is_running:
            break
    seen = _finite_steps(parts)
    step_time = float(time / steps) if steps else 0.0
    span = float(np.ptp(seen.before[NEARNESS])) if seen.before.size else 0.0
    if not span:
        return Watched(None, step_time, 1.0, 0.0)
    step_share = float(np.std(seen.after[NEARNESS] - seen.before[NEARNESS])) / span
    with np.errstate(all="ignore"):
        slopes = _fitted_slopes(seen) if len(seen.before) <= MOST_FEATURES else None
    return Watched(slopes, step_time, step_share, span)


def _apart_from_nearness(features: np.ndarray, nearness: np.ndarray) -> np.ndarray:
    """Return what is left of each feature among copies that are equally near the target."""
    edges = np.unique(nearness)
    if len(edges) > 4 * LEVELS:
        edges = np.quantile(nearness, np.linspace(0, 1, LEVELS))
    level = np.searchsorted(edges, nearness)
    counts = np.maximum(np.bincount(level), 1)

    def within_level(row: np.ndarray) -> np.ndarray:
        means = np.bincount(level, row) / counts
        return row - means[level]

    near = within_level(nearness)
    own = np.array([within_level(row) for row in features]).reshape(features.shape)
    if near @ near > 0:
        return own - np.outer(own @ near / (near @ near), near)
    return own


def _fitted_slopes(steps: Steps) -> np.ndarray | None:
    """Return the score's slope in each feature; or None if none helps, or the fit is not finite."""
    nearness = steps.before[NEARNESS]
    next_nearness = steps.after[NEARNESS]
    own = _apart_from_nearness(steps.before[STATE:], nearness)
    unit = own.std(axis=1)
    useful = unit > 1e-6 * np.abs(steps.before[STATE:]).max(axis=1, initial=0)
    if not useful.any():
        return None
    used = STATE + np.flatnonzero(useful)
    unit = unit[useful]
    instruments = own[useful] / unit[:, None] / len(nearness)

    # What is added is made uncorrelated with the nearness, so that it cannot turn the score round.
    centred = nearness - nearness.mean()
    along = steps.before[used] @ centred / (centred @ centred)
    now = steps.before[used] - np.outer(along, nearness)
    then = steps.after[used] - np.outer(along, next_nearness)
    falls = instruments @ ((now - (1 - 1 / MEMORY) * then) / unit[:, None]).T
    ridge = 1e-3 / MEMORY * np.eye(len(used))
    rises = instruments @ (next_nearness - nearness)
    solution, *_ = np.linalg.lstsq(falls + ridge, rises)
    found = solution / unit

    slopes = np.zeros(len(steps.before))
    slopes[NEARNESS] = 1 - found @ along
    slopes[used] = found
    return slopes if np.isfinite(slopes).all() else None
