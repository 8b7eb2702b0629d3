"""`rj.sweep`: a study for each model and each number of cycles, run as one job."""

import collections
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from regenjax.analysis.survey import Survey
from regenjax.basics import valid
from regenjax.basics.budget import Budget
from regenjax.basics.pytree import replaced
from regenjax.calls.study.checkpoint import Checkpoint
from regenjax.calls.study.hosts import stopping_on_sigterm
from regenjax.calls.study.job import Job, prepare
from regenjax.calls.study.options import Methods, Options
from regenjax.calls.study.parts import TracedPart
from regenjax.calls.study.record import Study
from regenjax.calls.study.replication import Design, Replicated
from regenjax.calls.study.sweep_record import Key, Sweep, plain_key
from regenjax.calls.study.truth import Truth, knows_the_mean, true_law, true_mean
from regenjax.estimators.grid import Grid
from regenjax.io.store.archive import PathLike
from regenjax.kernels.tables.cycle_table import CycleTable
from regenjax.models.base import Model
from regenjax.runner.strata import Strata
from regenjax.samplers import Sampler

T = TypeVar("T")


class _Cell(Checkpoint):
    """One study's part of a sweep's file."""

    def __init__(self, path: PathLike | None, sweep: Sweep, place: tuple[Key, int]) -> None:
        super().__init__(path)
        self.sweep = sweep
        self.place = place

    def stored(self) -> Study | None:
        return self.sweep.studies.get(self.place)

    def save(self, study: Study) -> None:
        assert self.path is not None
        self.sweep.studies[self.place] = study
        self.sweep.save(self.path)


def sweep(
    models: Mapping[Key, Model],
    cycles: ArrayLike = 10_000,
    replications: int = 1000,
    times: ArrayLike = (),
    methods: Methods | None = None,
    seed: int = 0,
    *,
    in_means: bool = False,
    quantiles: ArrayLike = (),
    unavailability: bool = False,
    horizon: float | None = None,
    truth: Mapping[Key, Truth] | None = None,
    level: float = 0.95,
    coverage: bool = True,
    sampler: Sampler | Mapping[Key, Sampler] | None = None,
    crude_fraction: float | None = None,
    conditional: bool = True,
    max_steps: int | None = None,
    regeneration: object = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
    chunk: int | None = None,
) -> Sweep:
    """Run a study for each of the models, at each number of cycles.

    Models that differ only in their rates share one compiled program for each number of cycles.
    They then share one allocation too: the median of those that their pilot runs recommend.

    Args:
        models: by a key, which is a number, a text or a tuple of those; such as a failure rate.
        cycles: one number of cycles for a replication, or a list.
        in_means: whether `times` are in units of each model's true mean.
        truth: for each key, what `rj.study` takes. By default `rj.solve`.
        sampler: one for all the models, or one for each key.
        replications, times, methods, seed, quantiles, unavailability, horizon, level, coverage,
            crude_fraction, conditional, max_steps, regeneration, checkpoint, progress, devices,
            chunk: as in `rj.study`.

    Returns:
        A `Sweep`, which holds a `Study` for each model and each number of cycles.
    """
    if not isinstance(models, Mapping) or not models:
        raise ValueError("models must be a dict, such as {0.1: model_a, 0.01: model_b}.")
    valid.on_host("rj.sweep", list(models.values()), cycles, seed, times)
    sizes = list(dict.fromkeys(valid.wholes("cycles", np.ravel(cycles).tolist(), least=4)))
    options = Options.among(locals() | {"cycles": sizes[0]})
    found = Sweep(list(map(plain_key, models)), sizes, options.times.tolist() if in_means else None)
    file = Checkpoint(checkpoint)
    content = file.content()
    if content:
        found = found._resuming(content, file)
    jobs = {}
    with jax.enable_x64(True), stopping_on_sigterm():
        for key, model in models.items():
            survey = Survey.of(model, progress)
            own = options._replace(
                truth=_of_key("truth", truth, key), sampler=_of_key("sampler", sampler, key)
            )
            if in_means:
                own = own._replace(times=own.times * _mean_of(survey, own.truth))
            for size in sizes:
                cell = _Cell(checkpoint, found, (plain_key(key), size))
                jobs[cell.place] = prepare(survey, own._replace(cycles=size), cell)
        _share_programs(jobs.values())
        total = options.replications * len(jobs)
        done = sum(job.done for job in jobs.values())
        with Budget(progress).bar(total, "replications", initial=done) as bar:
            for place, job in jobs.items():
                found.studies[place] = job.run(bar, len(jobs))
    return found


def _of_key(name: str, value: T | Mapping[Key, T] | None, key: Key) -> T | None:
    """Return one model's truth or sampler. One sampler may serve them all."""
    if not isinstance(value, Mapping) and (value is None or name == "sampler"):
        return value
    if not isinstance(value, Mapping) or key not in value:
        raise ValueError(
            f"{name} must be a dict with an entry for each model, and has none for {key!r}."
        )
    return value[key]


def _mean_of(survey: Survey, truth: Truth) -> float:
    if not knows_the_mean(truth):
        raise ValueError('With in_means, each truth needs a "mean".')
    return true_mean(true_law(survey, truth))


def _share_programs(jobs: Iterable[Job]) -> None:
    """Give the parts whose kernels have the same shapes the same static settings as well."""
    groups = collections.defaultdict(list)
    for job in jobs:
        for number, slot in enumerate(job.slots):
            if isinstance(slot.part, TracedPart):
                leaves, structure = jax.tree.flatten(slot.part.design.programs)
                shapes = tuple(map(np.shape, leaves))
                groups[number, job.options.cycles, structure, shapes].append((job, slot.part))
    for (number, *_), members in groups.items():
        designs = _alike([part.design for _, part in members])
        for (job, part), design in zip(members, designs, strict=True):
            job.slots[number] = job.slots[number]._replace(part=part._replace(design=design))


def _alike(designs: list[Replicated]) -> list[Replicated]:
    """Return each with the median allocation, as fine as the finest, and with the tables that all have."""
    by_misses = sorted((design.counts for design in designs), key=lambda counts: counts.misses)
    designs = [replaced(design, counts=by_misses[len(designs) // 2]) for design in designs]
    of_laws = [design for design in designs if isinstance(design, Design)]
    if not of_laws:
        return designs
    tabled = [all(tables) for tables in zip(*(x.tables for x in of_laws), strict=True)]
    grids = [design.grid for design in of_laws if design.grid is not None]
    common = {
        "grid": Grid(*map(max, zip(*grids, strict=True))) if grids else None,
        "terms": max(design.terms for design in of_laws),
        "crude_misses": all(design.crude_misses for design in of_laws),
        "erlang": of_laws[0].erlang if any(tabled) else None,
    }

    def shared_tables(design: Design) -> Strata[CycleTable | None]:
        pairs = zip(design.tables, tabled, strict=True)
        return Strata(*(table if is_shared else None for table, is_shared in pairs))

    return [replaced(design, tables=shared_tables(design), **common) for design in of_laws]
