"""Ensembles that end at regeneration, each as one weighted cycle.

The weight of all an ensemble's hits has the mean p, and the length of one hit, drawn by weight,
has the law of a hit's length. That is all that the estimators ask of a weighted cycle.
"""

import jax
import numpy as np
from jax import Array

from regenjax.basics.backend import namespace
from regenjax.basics.pytree import replaced
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.ensembles import Ensembles
from regenjax.kernels.outcome import Outcome, record
from regenjax.kernels.splitting.copies import Task
from regenjax.kernels.splitting.kernel import MOST_ENSEMBLES, advance, new_run, side_by_side
from regenjax.kernels.splitting.walkers import Walker, walker_for
from regenjax.kernels.stream import Stream
from regenjax.models.general import RegenerativeModel
from regenjax.models.jump import JumpModel
from regenjax.samplers.splitting import NO_WEIGHTS, FittedSplitting, Splitting


def task_for(
    walker: Walker, sampler: Splitting, horizon: float, max_steps: int, slots: int
) -> Task:
    """With what a pilot found, if the sampler has that."""
    task = Task(
        walker=walker,
        horizon=np.float64(horizon),
        burst=np.int64(1),
        slopes=None,
        least=np.float64(0),
        max_steps=np.int64(max_steps),
        copies=sampler.copies,
        slots=slots,
    )
    if not isinstance(sampler, FittedSplitting):
        return task
    return replaced(task, burst=sampler.burst, slopes=sampler.slopes, least=sampler.least)


def sampler_of(task: Task) -> FittedSplitting:
    """The inverse of `task_for`, for a task that has been fitted."""
    fitted = {name: np.asarray(getattr(task, name)) for name in ("burst", "slopes", "least")}
    return FittedSplitting(task.copies, **fitted)


@jax.custom_jvp
def _without_slopes(task: Task) -> Task:
    return task


@_without_slopes.defjvp
def _(primals: object, tangents: object) -> tuple[Task, Task]:
    raise ValueError(NO_WEIGHTS)


def cycle_task(model: JumpModel | RegenerativeModel, sampler: Splitting) -> Task:
    """For `run_as_cycles`, which is given the step cap."""
    return task_for(walker_for(model), sampler, np.inf, max_steps=0, slots=1)


def as_cycles(task: Task, found: Ensembles, holding: str) -> Cycles:
    """Of a task with no horizon. A cycle's steps are those of all its copies."""
    xp = namespace(found)
    discrete = task.walker.model.time == "discrete"
    weight = found.weights[:, 0]
    capped = xp.logical_or(found.capped, found.lost > 0)
    hit = xp.logical_and(weight > 0, ~capped)
    length = xp.where(hit, found.times[:, 0], 1.0)
    steps = xp.minimum(found.steps * task.copies, 2**31 - 1).astype(np.int32)
    outcome = Outcome(length, length, xp.log(xp.where(hit, weight, 1.0)), hit, capped, steps)
    return record(outcome, holding, discrete)


def run_as_cycles(
    task: Task, stream: Stream, cycles: int, wanted: Array, max_steps: Array, holding: str
) -> Cycles:
    """A pure function, in which only the first `wanted` are run."""
    if cycles > MOST_ENSEMBLES:
        raise ValueError(f"One call takes up to {MOST_ENSEMBLES:,} ensembles. Use several keys.")
    task = _without_slopes(replaced(task, max_steps=max_steps))
    run = new_run(task, side_by_side(task.copies, cycles), cycles, wanted)
    return as_cycles(task, advance(task, stream, run, np.iinfo(np.int64).max).found, holding)
