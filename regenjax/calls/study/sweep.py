"""`rj.sweep`: a study for each model and each number of cycles, run as one job."""

import collections
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from regenjax.analysis.survey import Survey
from regenjax.basics import valid
from regenjax.basics.budget import Budget
from regenjax.basics.pytree import replaced
from regenjax.calls.study.checkpoint import Checkpoint
from regenjax.calls.study.design import true_law
from regenjax.calls.study.hosts import stopping_on_sigterm
from regenjax.calls.study.job import Job, Options, prepare
from regenjax.calls.study.record import Study
from regenjax.calls.study.replication import Design
from regenjax.calls.study.sweep_record import Sweep, plain_key
from regenjax.calls.study.timed_job import TimedJob
from regenjax.estimators.grid import Grid
from regenjax.io.store.archive import PathLike


class _Cell(Checkpoint):
    """One study's part of a sweep's file."""

    def __init__(self, path: PathLike | None, sweep: Sweep, place: tuple[Any, int]) -> None:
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
    models: Mapping[Any, Any],
    cycles: ArrayLike = 10_000,
    replications: int = 1000,
    times: ArrayLike = (),
    methods: Any = None,
    seed: int = 0,
    *,
    in_means: bool = False,
    quantiles: ArrayLike = (),
    truth: Mapping[Any, Any] | None = None,
    level: float = 0.95,
    coverage: bool = True,
    sampler: Any = None,
    crude_fraction: float | None = None,
    conditional: bool = True,
    max_steps: int | None = None,
    regeneration: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    devices: Any = None,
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
        replications, times, methods, seed, quantiles, level, coverage, crude_fraction, conditional,
            max_steps, regeneration, checkpoint, progress, devices, chunk: as in `rj.study`.
    """
    if not isinstance(models, Mapping) or not models:
        raise ValueError("models must be a dict, such as {0.1: model_a, 0.01: model_b}.")
    valid.on_host("rj.sweep", list(models.values()), cycles, seed, times)
    sizes = list(dict.fromkeys(valid.wholes("cycles", np.ravel(cycles).tolist(), least=4)))
    given = locals()
    options = Options(**{name: given[name] for name in Options._fields})
    options = options._replace(cycles=sizes[0]).checked()
    found = Sweep(list(map(plain_key, models)), sizes, options.times.tolist() if in_means else None)
    if content := (file := Checkpoint(checkpoint)).content():
        found = found._resuming(content, file)
    jobs = {}
    with jax.enable_x64(True), stopping_on_sigterm():
        for key, model in models.items():
            own = {
                name: _of_key(name, getattr(options, name), key) for name in ("truth", "sampler")
            }
            survey = Survey.of(model, progress)
            if in_means:
                own["times"] = options.times * _true_mean(true_law(survey, own["truth"]))
            for size in sizes:
                cell = _Cell(checkpoint, found, (plain_key(key), size))
                jobs[cell.place] = prepare(survey, options._replace(cycles=size, **own), cell)
        total = options.replications * len(jobs)
        done = sum(job.done for job in jobs.values())
        with Budget(progress).bar(total, "replications", initial=done) as bar:
            for place, job in _sharing_programs(jobs).items():
                found.studies[place] = job.run(bar, len(jobs))
    return found


def _of_key(name: str, value: Any, key: Any) -> Any:
    if value is None or (name == "sampler" and not isinstance(value, Mapping)):
        return value
    if not isinstance(value, Mapping) or key not in value:
        raise ValueError(
            f"{name} must be a dict with an entry for each model, and has none for {key!r}."
        )
    return value[key]


def _true_mean(truth: Any) -> float:
    if isinstance(truth, Mapping) and "mean" not in truth:
        raise ValueError('With in_means, each truth needs a "mean".')
    return float(truth["mean"] if isinstance(truth, Mapping) else truth.mean())


def _sharing_programs(every: dict[Any, Job | TimedJob]) -> dict[Any, Job | TimedJob]:
    """The jobs whose kernels have the same shapes, given the same static settings as well."""
    groups = collections.defaultdict(list)
    jobs = {place: job for place, job in every.items() if isinstance(job, Job)}
    for place, job in jobs.items():
        leaves, structure = jax.tree.flatten(job.design.programs)
        groups[job.options.cycles, structure, *map(np.shape, leaves)].append(place)
    shared: dict[Any, Job] = {}
    for places in groups.values():
        designs = _alike([jobs[place].design for place in places])
        shared |= {
            place: jobs[place]._replace(design=x) for place, x in zip(places, designs, strict=True)
        }
    return every | shared


def _alike(designs: list[Design]) -> list[Design]:
    """Each as fine as the finest, and with the tables of whole cycles that all can have."""
    kept = [all(tables) for tables in zip(*(x.tables for x in designs), strict=True)]
    grids = [x.grid for x in designs if x.grid is not None]
    common = {
        "counts": sorted(x.counts for x in designs)[len(designs) // 2],
        "grid": Grid(*map(max, zip(*grids, strict=True))) if grids else None,
        "terms": max(x.terms for x in designs),
        "crude_misses": all(x.crude_misses for x in designs),
        "erlang": designs[0].erlang if any(kept) else None,
    }
    tables = [
        tuple(x if keep else None for x, keep in zip(each.tables, kept, strict=True))
        for each in designs
    ]
    return [replaced(x, tables=own, **common) for x, own in zip(designs, tables, strict=True)]
