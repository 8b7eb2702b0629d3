"""Running ensembles from the host, on every core."""

import copy
import time
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.sharding import Mesh

from regenjax.basics.budget import UNBOUNDED, Budget
from regenjax.basics.programs import Jitted, jit
from regenjax.basics.pytree import replaced
from regenjax.estimators.ensembles import Ensembles
from regenjax.estimators.evaluate import EstimationError
from regenjax.kernels.lanewise.program import joined
from regenjax.kernels.splitting import kernel
from regenjax.kernels.splitting.as_cycles import task_for
from regenjax.kernels.splitting.copies import UNSOUND, Task
from regenjax.kernels.splitting.kernel import Run
from regenjax.kernels.splitting.score import NEARNESS
from regenjax.kernels.splitting.walkers import Walker
from regenjax.kernels.stream import Stream, key_for, stream_of
from regenjax.models.base import name_of
from regenjax.runner.devices import all_devices, constants_embedded
from regenjax.runner.faults import explain_unsound
from regenjax.runner.sharding import copied, mesh_of, on_each_device, one_each, part_on, spread
from regenjax.samplers.splitting import Splitting

SLOTS = 192
"""Hits are told apart by their time down to 2**-12 of the horizon."""
CAPACITY = 1024
"""The most ensembles that one device runs between two readings of its records."""
PAUSE = 0.25
"""The host looks at the clock, and at Ctrl-C, about once in so many seconds."""

_new_run = Jitted(kernel.new_run, ["side_by_side", "capacity"]).once
_start_shapes = Jitted(lambda walker: walker.start(key_for(0))).eval_shape


class OutOfTime(EstimationError):
    """The clock stopped a batch, of which nothing can then be used."""


class TooManySteps(EstimationError):
    """An ensemble came to the step cap."""


@jit("mesh")
def _advance(task: Task, streams: Stream, runs: Run, rounds: int, mesh: Mesh) -> Run:
    def one(fixed: tuple[Task, int], own: tuple[Stream, Run]) -> Run:
        task, rounds = fixed
        stream, run = own
        return kernel.advance(task, stream, run, rounds)

    return on_each_device(one, mesh)((task, rounds), (streams, runs))


def hosted_task(walker: Walker, sampler: Splitting, horizon: float, max_steps: int) -> Task:
    """Return the task with every array given, so that one compilation serves a pilot and the run."""
    task = task_for(walker, sampler, horizon, max_steps, SLOTS)
    if task.slopes is not None:
        return task
    features = sum(map(len, _new_run(task, 1, 1, 0).copies.features()))
    return replaced(task, slopes=np.eye(1, features, NEARNESS)[0])


def joined_ensembles(parts: Sequence[Ensembles]) -> Ensembles:
    """Return one record of them all."""
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)


class Batch:
    """Some ensembles, shared among the devices. Which device runs one makes no difference to it."""

    def __init__(self, task: Task, path: tuple[int, ...], counts: Sequence[int]) -> None:
        self.task = task
        self._mesh = mesh_of(all_devices())
        idle = [0] * (self._mesh.size - len(counts))
        self.counts = [*counts, *idle]
        self._task = copied(task, self._mesh)
        stream = stream_of(key_for(*path), 1)
        firsts = np.cumsum([0, *self.counts[:-1]])
        with np.errstate(over="ignore"):
            streams = [kernel.from_ensemble(stream, first) for first in firsts]
        self._streams = one_each(streams, self._mesh)
        run = _new_run(task, kernel.side_by_side(task.copies, CAPACITY), CAPACITY, 0)
        runs = [run._replace(wanted=np.int64(count)) for count in self.counts]
        self._runs = one_each(runs, self._mesh)

    def advance(self, rounds: int) -> None:
        with constants_embedded():
            self._runs = _advance(
                self._task, self._streams, self._runs, np.int64(rounds), self._mesh
            )
        halted = np.asarray(self._runs.wanted) < self.counts
        if halted.any():
            raise self._fault(part_on(int(halted.argmax()), self._runs))

    def _fault(self, run: Run) -> EstimationError:
        walker = self.task.walker
        unsound = run.copies.fate == UNSOUND
        if unsound.any():
            pieces = jax.tree.map(lambda x: x[..., unsound.argmax()], run.copies.state)
            state = jax.device_get(joined(pieces, _start_shapes(walker)))
            return EstimationError(explain_unsound(walker.model, state))
        goal = "the end of their cycle" if self.task.horizon == np.inf else "the horizon"
        return TooManySteps(
            f"Copies of {name_of(walker.model)} had not come to {goal} after "
            f"{int(self.task.max_steps):,} steps, and leaving them out would bias the estimate. Check "
            "that its steps take time. Then raise max_steps, or give a shorter horizon."
        )

    @property
    def is_running(self) -> bool:
        number = np.asarray(self._runs.progress.number)
        return bool(np.any(number.min(axis=1) < self.counts))

    def first_run(self) -> Run:
        """Return the first device's run, but for its records."""
        return part_on(0, self._runs._replace(found=None))  # type: ignore[arg-type]

    def evenly_advanced(self) -> Run:
        """The first device's run after a round in which all copies count alike. This one stays as it is."""
        other = copy.copy(self)
        runs = jax.device_get(self._runs)
        runs = runs._replace(weight=1.0 * (runs.weight > 0))
        other._runs = spread(runs, self._mesh)
        flat = replaced(self.task, slopes=np.zeros_like(self.task.slopes))
        other._task = copied(flat, self._mesh)
        other.advance(1)
        return other.first_run()

    def finish(self, budget: Budget, tick: Callable[[int], object]) -> Ensembles:
        """Run to the end, telling `tick` of the ensembles as they end."""
        rounds = 16
        told = 0
        while self.is_running:
            if budget.is_spent():
                raise OutOfTime(
                    "The time ran out before the first ensembles had ended, so there is no "
                    "estimate. Allow more seconds, or give a shorter horizon."
                )
            started = time.perf_counter()
            self.advance(rounds)
            rounds = int(rounds * min(PAUSE / (time.perf_counter() - started), 4)) + 1
            done = int(np.count_nonzero(~np.asarray(self._runs.found.capped)))
            tick(done - told)
            told = done
        return joined_ensembles([self._found_on(device) for device in range(len(self.counts))])

    def _found_on(self, device: int) -> Ensembles:
        found = part_on(device, self._runs.found)
        return jax.tree.map(lambda x: x[: self.counts[device]], found)


def run_ensembles(
    task: Task,
    path: tuple[int, ...],
    count: int,
    budget: Budget = UNBOUNDED,
    tick: Callable[[int], object] = int,
) -> Ensembles:
    """Run so many fresh ensembles, from one place in a seed's tree of keys."""
    devices = len(all_devices())
    parts = []
    for first in range(0, count, CAPACITY):
        size = min(count - first, CAPACITY)
        counts = np.diff(np.linspace(0, size, devices + 1).round().astype(int))
        parts.append(Batch(task, (*path, first), counts.tolist()).finish(budget, tick))
    return joined_ensembles(parts)


class EnsembleSupply:
    """An endless supply of ensembles of one task, and the record of those drawn so far."""

    def __init__(self, task: Task, path: tuple[int, ...], budget: Budget) -> None:
        self._task = task
        self._path = path
        self._budget = budget
        self.count = 0
        self.found: Ensembles

    def draw(self, count: int, advance: Callable[[int], object]) -> None:
        if count > 0:
            budget = self._budget if self.count else self._budget.whole
            more = run_ensembles(self._task, (*self._path, self.count), count, budget, advance)
            self.found = joined_ensembles([self.found, more]) if self.count else more
            self.count += count
