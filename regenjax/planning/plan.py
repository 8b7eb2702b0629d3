"""A model and a sampler made ready to run, and how to share cycles among the kinds."""

import contextlib
import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from regenjax.analysis import viewed as views
from regenjax.analysis.exploration.explore import LONG_CYCLE
from regenjax.analysis.solver.solution import Solution
from regenjax.analysis.survey import MayMiss, Survey
from regenjax.basics.budget import UNBOUNDED, Budget
from regenjax.basics.cores import core_count
from regenjax.basics.pytree import replaced
from regenjax.checks.every import warnings_about
from regenjax.checks.regeneration import Claim
from regenjax.checks.sampler import Hurried, Setup
from regenjax.checks.warning import WarningText
from regenjax.estimators.allocation import FRACTION_LIMITS, crude_count
from regenjax.estimators.answers import Answers
from regenjax.estimators.sample import Sample, assemble
from regenjax.kernels.simulate import MAX_STEPS, Program, cap_for, step_cap
from regenjax.kernels.stream import PILOT
from regenjax.models.chain import chance_at_zero
from regenjax.models.general import RegenerativeModel
from regenjax.models.jump import JumpModel, next_states
from regenjax.models.simulator import Simulated
from regenjax.planning.choice import Choice, choose
from regenjax.planning.problem import Problem
from regenjax.runner.calibrated import CalibratedSource
from regenjax.runner.source import Source
from regenjax.runner.split_source import SplitSource
from regenjax.samplers import Crude, Sampler, Splitting
from regenjax.samplers.explored import Explored
from regenjax.samplers.twist import neutral_twist

LINGERING = 1e5
"""Steps times the numbers in a step: cycles as long as this run on tables from the first batch."""
UNEVEN = 5
"""If the long cycles are this many times the mean, all the lanes wait for them, at a step's full cost."""
SHORT_CYCLE = 30
"""Crude cycles of fewer steps lose less on the weighted cycles' kernel than their own takes to compile."""
CYCLES_PER_ENSEMBLE = 100
"""Under splitting, so many cycles of a budget bring one ensemble. It costs far more than the others."""
SPLIT_FRACTION = 1 - 1 / CYCLES_PER_ENSEMBLE
OPENING_SHARE = 0.1
"""Of the cycles, for each of the crude and the weighted openings."""


class Stratum(NamedTuple):
    """One kind of run."""

    name: str
    choice: Choice
    """That it belongs to: the plan's own, or that of its `ending`."""
    survey: Survey
    """With the state in which these runs start."""
    of_misses: bool
    step_cap: Callable[[Program], int]

    @property
    def sampler(self) -> Sampler:
        return self.choice.misses if self.of_misses else self.choice.sampler

    @property
    def is_calibrated(self) -> bool:
        """Looks beyond a region measure the hits of whole cycles only."""
        return self.name in ("hits", "ends")


@dataclasses.dataclass(frozen=True)
class Plan:
    """What to run. Its sources and its counts are in the order of its `strata`."""

    choice: Choice
    stages: tuple[Survey, ...]
    """The model from its regeneration state; and from its start, if that is another."""
    holding: str
    max_steps: int | None
    ending: "Plan | None" = None
    """If the target may be missed: the plan with every end of a run as a hit. Its misses are used,
    and its hits are further kinds."""
    given_reached: Solution | None = None
    """The exact law of the runs that then reach it, where that is cheap."""

    @property
    def samplers(self) -> tuple[Sampler, Sampler]:
        return self.choice.misses, self.choice.sampler

    def kinds(self) -> list[tuple[Survey, Sampler]]:
        return [(stage, x) for stage in self.stages for x in self.samplers]

    def warnings(self) -> list[WarningText]:
        """What is known against the sampler. Nothing can be, if it comes from a solve."""
        choice = self.choice
        evidence: list[Any] = []
        if not (choice.exact_weights or (choice.is_own and isinstance(choice.sampler, Explored))):
            evidence.append(Setup(choice.survey.model, choice.sampler, choice.exact))
        if not isinstance(choice.survey.model, Simulated):  # whose claim was tested in choosing
            evidence.append(Claim(choice.survey.model))
        if choice.exploration and choice.exploration.cut_short:
            evidence.append(Hurried("exploring the model"))
        return [
            *choice.warnings,
            *warnings_about(*evidence),
            *(self.ending.warnings() if self.ending else ()),
        ]

    @property
    def least_cap(self) -> int | None:
        """The user's step cap; or one that allows for the long cycles that are known of, if any."""
        choice = self.choice
        steps = 0.0
        if choice.exact is not None and choice.exact_weights:
            steps = choice.exact.most_steps
        elif choice.exploration is not None:
            steps = choice.exploration.most_steps
        needed = cap_for(steps)
        return self.max_steps if self.max_steps is not None or needed <= MAX_STEPS else needed

    def step_cap(self, program: Program) -> int:
        return max(step_cap(self.max_steps, program), step_cap(self.least_cap, program))

    def with_crude_misses(self) -> "Plan":
        """For those who take the cycles that miss to have no weights."""
        return dataclasses.replace(self, choice=self.choice._replace(misses=Crude()))

    def is_current(self) -> bool:
        """Whether the model is still what it was, so that more cycles may be run."""
        return self.choice.survey.is_current()

    def source(self, stage: Survey, sampler: Sampler, path: tuple[int, ...]) -> Source:
        """A supply of hits under some other sampler."""
        return Source(stage, sampler, self.holding, self.step_cap, path, misses=False)

    @property
    def strata(self) -> list[Stratum]:
        ending = self.ending or self
        prefixes = ["", "opening "]

        def stratum(name: str, owner: Plan, stage: int) -> Stratum:
            survey = owner.stages[stage]
            return Stratum(
                prefixes[stage] + name, owner.choice, survey, name == "misses", owner.step_cap
            )

        stages = range(len(self.stages))
        found = []
        for stage in stages:
            found += [stratum("misses", ending, stage), stratum("hits", self, stage)]
        if self.ending:
            found += [stratum("ends", ending, stage) for stage in stages]
        return found

    def _source(self, stratum: Stratum, path: tuple[int, ...]) -> Source:
        survey, sampler, how = (
            stratum.survey,
            stratum.sampler,
            (self.holding, stratum.step_cap, path),
        )
        if isinstance(sampler, Splitting):
            return SplitSource(survey, sampler, *how)
        long, found, hits = False, stratum.choice.exploration, stratum.choice.sampler
        if found and found.settled:
            moves, which = next_states(survey.model), 0 if stratum.of_misses else 1
            mean = found.steps[which]
            left = found.lingering[which]
            long = left * (moves.size if left > UNEVEN * mean else len(moves)) > LINGERING
        if stratum.is_calibrated and path[1] != PILOT and stratum.choice.leftover:
            return CalibratedSource(survey, sampler, *how, long, stratum.choice.leftover)
        stand_in: Sampler | None = None
        short = found is not None and found.steps[0] < SHORT_CYCLE and not long
        if short and type(sampler) is Crude and isinstance(hits, Explored):
            stand_in = hits.neutral()
        elif type(sampler) is Crude and isinstance(survey.model, RegenerativeModel):
            stand_in = neutral_twist(survey.model, hits)
        return Source(survey, sampler, *how, stratum.of_misses, long, stand_in)

    def with_tables_as_large_as(self, other: "Plan") -> "Plan":
        """So that two plans for views of one model share their kernel."""
        theirs = other.choice.sampler
        changes: dict[str, Any] = {}
        for role in ("sampler", "misses"):
            own = getattr(self.choice, role)
            if isinstance(own, Explored) and isinstance(theirs, Explored):
                changes[role] = own.as_large_as(theirs)
        return dataclasses.replace(self, choice=self.choice._replace(**changes))

    def sources(self, seed: int, branch: int) -> tuple[Source, ...]:
        """A fresh supply of each kind of cycle."""
        return tuple(self._source(x, (seed, branch, i)) for i, x in enumerate(self.strata))

    def named(self, name: str, sources: tuple[Source, ...]) -> Source:
        """The source of one stratum."""
        return sources[[stratum.name for stratum in self.strata].index(name)]

    def hits(self, seed: int, branch: int) -> Source:
        """A supply of the weighted cycles alone."""
        return self._source(self.strata[1], (seed, branch, 6))

    def sample(self, sources: tuple[Source, ...], blank: bool = False) -> Sample:
        tallies = [source.blank_tally() if blank else source.final_tally() for source in sources]
        own = 2 * len(self.stages)
        exact = (self.ending or self).choice.exact_weights
        exact_weights = np.bool_(exact and self.choice.exact_weights)
        measuring_error = np.linalg.norm([source.measuring_error for source in sources])
        sample = assemble(tallies[:own], exact_weights, measuring_error)
        atom = chance_at_zero(self.choice.survey.given) if self.opens else 0.0
        rest = {"ends": tuple(tallies[own:]) or None, "at_zero": np.float64(atom) if atom else None}
        return replaced(sample, given_reached=np.True_, **rest)

    @property
    def left_out(self) -> float:
        """A relative error for those who read its cycles as they are, with no calibration."""
        return float(np.hypot(self.choice.left_out, self.ending.left_out if self.ending else 0))

    @property
    def splits(self) -> bool:
        """Whether the weighted cycles are ensembles."""
        return isinstance(self.choice.sampler, Splitting)

    @property
    def opens(self) -> bool:
        """Whether the start is not the regeneration state."""
        return len(self.stages) > 1

    @property
    def regeneration(self) -> np.ndarray | None:
        """The state in which cycles end, if that is not the start."""
        return self.stages[0].landmarks[1] if self.opens else None

    def compile(self, sources: tuple[Source, ...]) -> None:
        """Compile the kernels side by side, and meanwhile trace the default estimator."""

        def compile_one(source: Source) -> None:
            with jax.enable_x64(True):
                source.compile()

        if waiting := [source for source in sources if source.needs_kernel]:
            with ThreadPoolExecutor(core_count()) as pool:
                compiled = pool.map(compile_one, waiting)
                Answers(self.sample(sources, blank=True)).prepare()
                list(compiled)

    def affordable(self, cycles: int) -> int:
        """As many for a first look; or fewer, if they are known to be long."""
        steps = max(self.choice.exploration.steps) if self.choice.exploration else 1.0
        return int(np.clip(cycles * LONG_CYCLE / max(steps, 1), cycles // 5, cycles))

    def split(self, cycles: int, crude_fraction: float) -> tuple[int, ...]:
        """How many cycles of each kind."""
        each = max(round(OPENING_SHARE * cycles), 2)
        kinds = 3 if self.ending else 2
        counts = dict.fromkeys(("opening misses", "opening hits", "opening ends")[:kinds], each)
        if self.splits:
            counts["opening hits"] = max(round((1 - crude_fraction) * cycles / 2), 2)
        cycles = max(cycles - sum(counts.values()) * self.opens, 2 * kinds)
        counts["misses"] = min(crude_count(cycles, crude_fraction), cycles - 2 * kinds + 2)
        counts["ends"] = (cycles - counts["misses"]) // 2 if self.ending else 0
        counts["hits"] = cycles - counts["misses"] - counts["ends"]
        return tuple(counts[stratum.name] for stratum in self.strata)

    def has_hits(self, sources: tuple[Source, ...]) -> bool:
        """Whether the cycles so far allow an estimate."""
        needed = ["hits", "ends"] if self.ending else ["hits"]
        return all(self.named(name, sources).tally.hits for name in needed)

    def best_fraction(self, pilots: tuple[Source, ...]) -> float:
        """The share of crude cycles that a pilot run recommends. If it has no hit, the least."""
        if self.splits:
            return SPLIT_FRACTION
        if not self.has_hits(pilots):
            return FRACTION_LIMITS[0]
        return float(Answers(self.sample(pilots)).efficiency("renewal").best_crude_fraction)


def make_plan(
    survey: Survey,
    sampler: Sampler | None,
    conditional: bool,
    max_steps: int | None,
    regeneration: Any = None,
    budget: Budget = UNBOUNDED,
) -> Plan:
    """Make the library's choices, for one start and a target that is certain to be reached."""
    survey.require_one_start()
    survey.require_cycles()
    problem = Problem(survey.regenerating_at(regeneration), regeneration is None, False, max_steps)
    return plan_of(choose(problem, sampler, budget), conditional, max_steps)


def plan_of(choice: Choice, conditional: bool, max_steps: int | None) -> Plan:
    """To run what was chosen."""
    if not isinstance(conditional, bool | np.bool_):
        raise ValueError(f"conditional must be True or False, not {conditional!r}.")
    stages: tuple[Survey, ...] = (survey := choice.survey,)
    if isinstance(survey.model, JumpModel) and not np.array_equal(*survey.landmarks):
        stages = (survey.between(survey.landmarks[1], survey.landmarks[1]), survey)
    return Plan(choice, stages, "both" if conditional else "sampled", max_steps)


def plan_any_outcome(
    problem: Problem, sampler: Sampler | None, conditional: bool, budget: Budget = UNBOUNDED
) -> Plan:
    """As `make_plan`, for a start that may be random, and a target that may be missed."""
    survey = problem.survey
    max_steps = problem.max_steps
    with contextlib.suppress(MayMiss):
        return plan_of(choose(problem, sampler, budget), conditional, max_steps)
    may_move = problem.may_move and sampler is None
    ends = choose(Problem(views.ending(survey), may_move), None, budget.share(0.7))
    survey = survey.between(*ends.survey.landmarks)
    hits = choose(Problem(views.reaching(survey, survey.listing)), sampler, budget)
    exact = hits.exact and ends.exact and survey.outcomes.given_reached
    plan = plan_of(hits._replace(misses=ends.misses), conditional, max_steps)
    return dataclasses.replace(
        plan, ending=plan_of(ends, conditional, max_steps), given_reached=exact
    )
