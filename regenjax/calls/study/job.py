"""One study, from its options to its last replication. A sweep runs several."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from regenjax.analysis.survey import Survey
from regenjax.calls.study.checkpoint import Checkpoint
from regenjax.calls.study.first_hit import FirstHit, Prepared
from regenjax.calls.study.options import RATIO, Options, Settings
from regenjax.calls.study.outcome import QUANTITIES, Outcome, Placed, side_by_side
from regenjax.calls.study.parts import Part, TracedPart
from regenjax.calls.study.record import Study
from regenjax.calls.study.truth import true_law, true_values
from regenjax.calls.study.unavailability import prepare_unavailability
from regenjax.checks.every import warnings_about
from regenjax.checks.gaps import Resumed
from regenjax.checks.warning import WarningText
from regenjax.planning.problem import Problem


class Slot(NamedTuple):
    """A part, and its place in the study."""

    part: Part
    first_column: int
    allocation_name: str
    """The setting that records its share of crude cycles, if it is traced."""


class Job(NamedTuple):
    """A study that is ready to run."""

    options: Options
    settings: Settings
    slots: list[Slot]
    truth: np.ndarray
    notes: list[WarningText]
    file: Checkpoint
    so_far: Study | None

    @property
    def done(self) -> int:
        return self.so_far.replications if self.so_far else 0

    def run(self, bar: tqdm, studies: int = 1) -> Study:
        """Take the replications that are still to come. It is one of so many `studies`."""
        started = [self._as_begun(slot).start(self.options, studies) for slot in self.slots]

        def rounds(first: int, end: int) -> Iterator[Outcome]:
            parts = [
                Placed(part_rounds(first, end), slot.first_column)
                for part_rounds, slot in zip(started, self.slots, strict=True)
            ]
            return side_by_side(parts, len(self.truth))

        if self.so_far is None:
            study = Study._empty(self.settings | self._allocations(), self.notes, self.truth)
        else:
            study = self._resumed(self.so_far, next(rounds(0, 1)))
        wanted = self.options.replications
        return self.file.extend(study, wanted, rounds(study.replications, wanted), bar)

    def _allocations(self) -> Settings:
        traced = {
            slot.allocation_name: slot.part.allocation
            for slot in self.slots
            if isinstance(slot.part, TracedPart)
        }
        return {"allocation": 0.0} | traced

    def _as_begun(self, slot: Slot) -> Part:
        """A checkpoint goes on with the allocation that it began with."""
        if self.so_far is None or not isinstance(slot.part, TracedPart):
            return slot.part
        return slot.part.allocated(self.options.cycles, self.so_far.settings[slot.allocation_name])

    def _resumed(self, so_far: Study, first: Outcome) -> Study:
        study = self.file.resume(so_far, self.truth, np.asarray(first.value[0]))
        if self.options.sampler is not None or study.replications == self.options.replications:
            return study
        samplers = Resumed(study.settings["sampler"], self.settings["sampler"])
        return study._noting(warnings_about(samplers))


def _truth(survey: Survey, options: Options) -> dict[str, np.ndarray]:
    """Return the true values of each quantity, in the order of the columns."""
    asked: dict[str, np.ndarray | None] = {
        "cdf": options.times,
        "quantile": options.quantiles,
        "cte": options.quantiles,
    }
    if options.scores_first_hit and options.horizon is None:
        asked["mean"] = None
    if options.unavailability:
        asked["unavailability"] = None
    optional = {"cte"} if options.mean_only else {"cte", "mean"}
    values = true_values(true_law(survey, options.truth), asked, optional)
    unscored = {"mean": np.full(1, np.nan), "unavailability": np.zeros(0)}
    return {name: (unscored | values)[name] for name in QUANTITIES}


def _method_names(first_hit: FirstHit | None, options: Options) -> list[str]:
    names = [*first_hit.traced, *first_hit.hosted] if first_hit else []
    if not options.unavailability:
        return names
    if RATIO in names:
        raise ValueError(f'"{RATIO}" is the method of the unavailability. Give yours another name.')
    return [*names, RATIO]


def prepare(survey: Survey, options: Options, file: Checkpoint) -> Job:
    """Make the choices, find the truth, and run the pilots."""
    problem = Problem.of(survey, options.regeneration, options.max_steps, horizon=options.horizon)
    first_hit = FirstHit(problem, options) if options.scores_first_hit else None
    settings = options.settings(survey.given, _method_names(first_hit, options))
    so_far = file.read(settings, options.replications)
    truth = _truth(survey, options)
    columns = np.concatenate(list(truth.values()))

    of_first_hit = of_long_run = Prepared([], {}, [])
    if first_hit:
        of_first_hit = first_hit.prepared(truth, so_far.settings if so_far else None)
    if options.unavailability:
        of_long_run = prepare_unavailability(problem, options)
    slots = [Slot(part, 0, "allocation") for part in of_first_hit.parts]
    slots += [Slot(part, len(columns) - 1, "long_run_allocation") for part in of_long_run.parts]
    settings |= of_long_run.settings | of_first_hit.settings
    notes = list(dict.fromkeys(of_first_hit.notes + of_long_run.notes))
    return Job(options, settings, slots, columns, notes, file, so_far)
