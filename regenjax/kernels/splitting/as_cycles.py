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
    """Return what ensembles are to do, with a pilot's settings if the sampler has been fitted."""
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
    """Return the sampler from which `task_for` would make this task, which must have been fitted."""
    return FittedSplitting(
        task.copies,
        burst=np.asarray(task.burst),
        slopes=np.asarray(task.slopes),
        least=np.asarray(task.least),
    )


@jax.custom_jvp
def _without_derivatives(task: Task) -> Task:
    """Return the task, and raise if anything is differentiated through it."""
    return task


@_without_derivatives.defjvp
def _refuse_derivatives(primals: object, tangents: object) -> tuple[Task, Task]:
    raise ValueError(NO_WEIGHTS)


def cycle_task(model: JumpModel | RegenerativeModel, sampler: Splitting) -> Task:
    """Return a task whose copies end at regeneration. `run_as_cycles` gives it its step cap."""
    return task_for(walker_for(model), sampler, np.inf, max_steps=0, slots=1)


def as_cycles(task: Task, found: Ensembles, holding: str) -> Cycles:
    """Return each ensemble of a task with no horizon as a cycle, whose steps are all its copies'."""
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
    """Return a record with room for `cycles` ensembles, of which the first `wanted` are run.

    It is a pure function, and `wanted` may be traced.
    """
    if cycles > MOST_ENSEMBLES:
        raise ValueError(f"One call takes up to {MOST_ENSEMBLES:,} ensembles. Use several keys.")
    task = _without_derivatives(replaced(task, max_steps=max_steps))
    run = new_run(task, side_by_side(task.copies, cycles), cycles, wanted)
    finished = advance(task, stream, run, rounds=np.iinfo(np.int64).max)
    return as_cycles(task, finished.found, holding)
