"""One study, from its options to its last replication. A sweep runs several."""

import dataclasses
import json
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from regenjax.analysis.survey import Survey
from regenjax.basics import valid
from regenjax.basics.backend import z_score
from regenjax.basics.budget import Budget
from regenjax.basics.pytree import digest
from regenjax.calls.study.checkpoint import Checkpoint
from regenjax.calls.study.design import (
    Questions,
    make_design,
    named_methods,
    run_pilot,
    truth_vector,
)
from regenjax.calls.study.record import Study
from regenjax.calls.study.replication import Design
from regenjax.calls.study.timed_job import TimedJob
from regenjax.calls.study.workers import Workers
from regenjax.checks.every import warnings_about
from regenjax.checks.gaps import Resumed
from regenjax.checks.run import Region, Weights
from regenjax.checks.warning import WarningText
from regenjax.estimators.answers import Answers
from regenjax.estimators.quantities import hit_probability
from regenjax.models.trees.elements import Event
from regenjax.planning.choice import choose
from regenjax.planning.plan import Plan, plan_of
from regenjax.planning.problem import NoCycles, Problem
from regenjax.planning.timed import plan_timed, splitting_for
from regenjax.runner.source import Source
from regenjax.samplers import Crude


class Options(NamedTuple):
    """Those of `rj.study`."""

    replications: int
    cycles: int
    times: Any
    methods: Any
    seed: int
    quantiles: Any
    truth: Any
    level: float
    coverage: bool
    sampler: Any
    crude_fraction: float | None
    conditional: bool
    max_steps: int | None
    regeneration: Any
    progress: bool | None
    devices: Any
    chunk: int | None

    def checked(self) -> Self:
        if (replications := valid.whole("replications", self.replications, least=2)) >= 2**31:
            raise ValueError(
                "replications must be below 2 ** 31. Run several studies with other seeds."
            )
        fraction = self.crude_fraction
        chunk = self.chunk
        return self._replace(
            replications=replications,
            seed=valid.whole("seed", self.seed, least=0),
            crude_fraction=None
            if fraction is None
            else valid.probability("crude_fraction", fraction),
            chunk=None if chunk is None else valid.whole("chunk", chunk),
            times=np.ravel(valid.real("times", self.times)),
            quantiles=np.ravel(valid.probabilities("quantiles", self.quantiles)),
            cycles=valid.batch_size(valid.whole("cycles", self.cycles, least=4)),
            level=valid.probability("level", self.level),
        )


class Job(NamedTuple):
    """A study that is ready to run."""

    options: Options
    settings: dict[str, Any]
    plan: Plan
    design: Design
    truth: np.ndarray
    notes: list[WarningText]
    file: Checkpoint
    so_far: Study | None

    @property
    def done(self) -> int:
        return self.so_far.replications if self.so_far else 0

    def run(self, bar: Any, studies: int = 1) -> Study:
        """Take the replications that are still to come. It is one of so many `studies`."""
        options = self.options
        design = self.design
        file = self.file
        if self.so_far is not None:  # a checkpoint goes on as it began
            counts = self.plan.split(options.cycles, self.so_far.settings["allocation"])
            design = dataclasses.replace(design, counts=counts)
        workers = Workers(design, options.replications, options.chunk, options.devices, studies)
        so_far = self._opening(workers)
        rounds = workers.rounds(so_far.replications, options.replications)
        return file.extend(so_far, options.replications, rounds, bar)

    def _opening(self, workers: Workers) -> Study:
        choice = self.plan.choice
        counts = self.design.counts
        if self.so_far is None:
            settings = self.settings | {
                "sampler": repr(choice.sampler),
                "allocation": counts[0] / sum(counts[:2]),
            }
            if not isinstance(choice.misses, Crude):
                settings["misses"] = repr(choice.misses)
            return Study._empty(settings, self.notes, self.truth)
        so_far = self.file.resume(self.so_far, self.truth, next(workers.rounds(0, 1)).value[0])
        if self.options.sampler is None and so_far.replications < self.options.replications:
            return so_far._noting(
                warnings_about(Resumed(so_far.settings["sampler"], repr(choice.sampler)))
            )
        return so_far


def _settings(survey: Survey, options: Options, methods: Iterable[str]) -> dict[str, Any]:
    return {
        "model": repr(survey.given),
        "model_digest": _identity(survey.given),
        "sampler_digest": None if options.sampler is None else _identity(options.sampler),
        "cycles": options.cycles,
        "times": options.times.tolist(),
        "quantiles": options.quantiles.tolist(),
        "methods": list(methods),
        "seed": options.seed,
        "level": options.level,
        "coverage": bool(options.coverage),
        "crude_fraction": options.crude_fraction,
        "conditional": bool(options.conditional),
        "regeneration": np.asarray(options.regeneration).tolist(),
    }


def prepare(survey: Survey, options: Options, file: Checkpoint) -> Job | TimedJob:
    """Make the choices, find the truth, and run the pilot."""
    survey.require_one_start()
    moved = survey.regenerating_at(options.regeneration)
    problem = Problem(moved, options.regeneration is None, False, options.max_steps)
    try:
        choice = choose(problem, options.sampler, Budget(options.progress))
    except NoCycles as cause:
        return _without_cycles(problem, options, file, cause)
    plan = plan_of(choice, options.conditional, options.max_steps)
    times = options.times
    levels = options.quantiles
    named = named_methods(options.methods, not len(times) + len(levels), plan.opens)
    z = float(z_score(options.level))
    questions = Questions(options.cycles, times, levels, named, z, bool(options.coverage))
    settings = _settings(survey, options, named)
    so_far = file.read(settings, options.replications)
    truth = truth_vector(survey, options.truth, times, levels)
    # Users' methods take crude cycles, and a checkpoint goes on as it began.
    if any(map(callable, named.values())) or (so_far and "misses" not in so_far.settings):
        plan = plan.with_crude_misses()
    pilots = run_pilot(plan, options.seed)
    design = make_design(plan, pilots, options.seed, questions, options.crude_fraction)
    notes = [] if so_far else plan.warnings() + warnings_about(*_evidence(plan, pilots))
    return Job(options, settings, plan, design, truth, notes, file, so_far)


def _without_cycles(
    problem: Problem, options: Options, file: Checkpoint, cause: NoCycles
) -> TimedJob:
    """If only the cdf is scored, the runs go to the last of its times, and no tail is assumed."""
    survey = problem.survey.whole
    times = options.times
    sampler = splitting_for(problem, options.sampler, cause)
    if named_methods(options.methods or "renewal", False, False) != {"renewal": "renewal"}:
        raise ValueError(
            f"The methods of a study work on cycles, and there are none, since {cause.why}. Leave "
            "out methods, and the default is scored."
        )
    settings = _settings(survey, options, ["renewal"])
    so_far = file.read(settings, options.replications)
    truth = truth_vector(survey, options.truth, times, options.quantiles)
    if np.isnan(truth[len(times) :]).all():
        problem = problem._replace(horizon=float(times.max()))
    plan = plan_timed(problem, sampler, cause, Budget(options.progress))
    settings |= {"sampler": f"{sampler!r}: {plan.reason}", "allocation": 0.0}
    opening = so_far or Study._empty(settings, [*plan.warnings], truth)
    return TimedJob(options.replications, plan, truth, opening, file)


def _evidence(plan: Plan, pilots: tuple[Source, ...]) -> list[Any]:
    """What the pilot run shows of the sampler."""
    choice = plan.choice
    found: list[Any] = [
        Weights(pilots[1].records(), choice.exact is not None, choice.is_own, choice.sampler)
    ]
    if choice.exploration and pilots[1].tally.hits:
        sample = plan.sample(pilots)
        mean = Answers(sample).estimate(0.0, 1.0, "mean", "renewal")
        found.append(Region(mean, hit_probability(sample, 1.0), choice.exploration))
    return found


def _as_first_written(value: object) -> object:
    """Without the fields that a tree's events have gained, if unused, so that old checkpoints still fit."""
    if isinstance(value, Event):
        is_plain = value.prob is None and value.life == "rate" and not value.repair_by_law
        return value[: Event._fields.index("prob")] if is_plain else value
    return list(map(_as_first_written, value)) if isinstance(value, tuple) else value


def _identity(node: Any) -> str:
    """The class, the sizes and other plain settings, and the values. Functions are left out."""
    fields = dataclasses.fields(node) if dataclasses.is_dataclass(node) else ()
    fixed = [getattr(node, field.name) for field in fields if field.metadata.get("static")]
    plain = json.dumps(
        [_as_first_written(x) for x in fixed if x is not None], default=lambda _: None
    )
    return f"{type(node).__name__} {digest((node, np.array(plain)))[:16]}"
