"""The plan for the time to the target: its strata, and how to share cycles among them."""

import contextlib
import dataclasses
import functools

import numpy as np

from regenjax.analysis import viewed
from regenjax.analysis.solver.solution import Solution
from regenjax.analysis.survey import MayMiss, Survey
from regenjax.basics.budget import UNBOUNDED, Budget
from regenjax.checks.every import warnings_about
from regenjax.checks.regeneration import Claim
from regenjax.checks.sampler import Hurried, Setup
from regenjax.checks.warning import WarningText
from regenjax.estimators.allocation import FRACTION_LIMITS, crude_count
from regenjax.estimators.answers import Answers
from regenjax.estimators.quantities import reach_probability
from regenjax.estimators.sample import Sample
from regenjax.kernels.simulate import MAX_STEPS, cap_for
from regenjax.models.chain import chance_at_zero
from regenjax.models.general import RegenerativeModel
from regenjax.models.jump import next_states
from regenjax.models.simulator import Simulated
from regenjax.planning.choice import Choice, choose
from regenjax.planning.problem import Problem
from regenjax.planning.running import SPLIT_FRACTION, Runnable
from regenjax.runner.cycle_source import CycleSource
from regenjax.runner.runner import Runner, cycle_source
from regenjax.runner.strata import Strata, Stratum, sample_of
from regenjax.samplers import Crude, Sampler
from regenjax.samplers.explored import Explored
from regenjax.samplers.twist import neutral_twist

LONG_CYCLE_WORK = 1e5
"""Cycles run on a partial table from the first batch if their steps, times the moves that a step
lists, exceed this. The search for the table's states then takes less time than one batch without it."""
UNEVEN = 5
"""If the long cycles are this many times the mean, all the lanes wait for them, at a step's full cost."""
SHORT_CYCLE = 30
"""Crude cycles of fewer steps lose less on the weighted cycles' kernel than their own takes to compile."""
OPENING_SHARE = 0.1
"""The share of the cycles that each stratum of an opening gets. An opening is run once in a whole
hitting time, so it seldom adds much variance."""
FEWEST_EACH = 2
"""Every stratum needs so many cycles, for a variance."""


@dataclasses.dataclass(frozen=True)
class Plan(Runnable[CycleSource]):
    """What to run, for the law of the hitting time."""

    choice: Choice
    cycle: Survey
    """Of the model from its regeneration state."""
    opening: Survey | None
    """Of the model from its start, if that is another state."""
    holding: str
    max_steps: int | None
    ending: "Plan | None" = None
    """If the target may be missed: the plan with every end of a run as a hit. Its misses are used,
    and its hits are further strata."""
    given_reached: Solution | None = None
    """The exact law of the runs that then reach it, where that is cheap."""

    @functools.cached_property
    def _strata(self) -> Strata[Stratum]:
        ending = self.ending or self
        strata = Strata(misses=ending._misses(ending.cycle), hits=self._cycle_hits())
        if self.opening and ending.opening:
            strata = strata._replace(
                opening_misses=ending._misses(ending.opening), opening_hits=self._hits(self.opening)
            )
        if self.ending:
            opening_ends = ending._hits(ending.opening) if ending.opening else None
            strata = strata._replace(ends=ending._cycle_hits(), opening_ends=opening_ends)
        return strata

    @property
    def strata(self) -> Strata[Stratum]:
        return self._strata

    def stratum(self, survey: Survey, sampler: Sampler, keeps_misses: bool) -> Stratum:
        """Return a plain stratum, with this plan's holding times and step cap."""
        return Stratum(survey, sampler, self.holding, keeps_misses, self.max_steps, self.least_cap)

    def _tuned_stratum(self, survey: Survey, sampler: Sampler, keeps_misses: bool) -> Stratum:
        is_long = self._is_long(survey, keeps_misses)
        stand_in = self._stand_in(survey, is_long) if type(sampler) is Crude else None
        stratum = self.stratum(survey, sampler, keeps_misses)
        return stratum._replace(is_long=is_long, stand_in=stand_in)

    def _misses(self, survey: Survey) -> Stratum:
        return self._tuned_stratum(survey, self.choice.misses, keeps_misses=True)

    def _hits(self, survey: Survey) -> Stratum:
        return self._tuned_stratum(survey, self.choice.sampler, keeps_misses=False)

    def _cycle_hits(self) -> Stratum:
        """Looks beyond a region measure the hits of whole cycles only, and not of openings."""
        return self._hits(self.cycle)._replace(leftover=self.choice.leftover)

    def _is_long(self, survey: Survey, of_misses: bool) -> bool:
        found = self.choice.exploration
        if found is None or not found.settled:
            return False
        which = 0 if of_misses else 1
        left = found.lingering[which]
        following = next_states(survey.model)
        is_uneven = left > UNEVEN * found.steps[which]
        return left * (following.size if is_uneven else len(following)) > LONG_CYCLE_WORK

    def _stand_in(self, survey: Survey, is_long: bool) -> Sampler | None:
        """Return a sampler with no effect that lets crude cycles share the weighted cycles' kernel."""
        hits = self.choice.sampler
        if isinstance(survey.model, RegenerativeModel):
            return neutral_twist(survey.model, hits)
        found = self.choice.exploration
        is_short = found is not None and found.steps[0] < SHORT_CYCLE and not is_long
        return hits.neutral() if is_short and isinstance(hits, Explored) else None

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

    def warnings(self) -> list[WarningText]:
        """Return what is known against the sampler. Nothing can be, if it comes from a solve."""
        choice = self.choice
        model = choice.survey.model
        is_solved = choice.exact_weights or (
            choice.is_default and isinstance(choice.sampler, Explored)
        )
        evidence: list[object] = []
        if not is_solved:
            evidence.append(Setup(model, choice.sampler, choice.exact))
        if not isinstance(model, Simulated):  # whose claim was tested in choosing
            evidence.append(Claim(model))
        if choice.exploration and choice.exploration.cut_short:
            evidence.append(Hurried("exploring the model"))
        of_ending = self.ending.warnings() if self.ending else []
        return [*choice.warnings, *warnings_about(*evidence), *of_ending]

    def with_crude_misses(self) -> "Plan":
        """Return the plan for those who take the cycles that miss to have no weights."""
        ending = self.ending and self.ending.with_crude_misses()
        return dataclasses.replace(self, choice=self.choice._replace(misses=Crude()), ending=ending)

    def with_tables_as_large_as(self, other: "Plan") -> "Plan":
        """Return the same plan, so that it shares its kernel with one for another view of the model."""
        theirs = other.choice.sampler

        def as_large(own: Sampler) -> Sampler:
            if isinstance(own, Explored) and isinstance(theirs, Explored):
                return own.as_large_as(theirs)
            return own

        choice = self.choice
        choice = choice._replace(sampler=as_large(choice.sampler), misses=as_large(choice.misses))
        return dataclasses.replace(self, choice=choice)

    def is_current(self) -> bool:
        """Say whether the model is still what it was, so that more cycles may be run."""
        return self.choice.survey.is_current()

    @property
    def stages(self) -> tuple[Survey, ...]:
        """The cycle, and then the opening if there is one."""
        return (self.cycle, self.opening) if self.opening else (self.cycle,)

    @property
    def regeneration(self) -> np.ndarray | None:
        """The state in which cycles end, if that is not the start."""
        return self.cycle.landmarks[1] if self.opening else None

    @property
    def exact_weights(self) -> bool:
        """Whether every sampler for hits has zero variance."""
        return self.choice.exact_weights and (self.ending or self).choice.exact_weights

    @property
    def at_zero(self) -> float | None:
        """P(T = 0), if a random start may be in the target."""
        chance = chance_at_zero(self.choice.survey.given) if self.opening else 0.0
        return np.float64(chance) if chance else None

    @property
    def has_plain_mean(self) -> bool:
        """Whether every run takes some time and then hits, so that the mean is that of a solved region."""
        return self.ending is None and self.at_zero is None

    @property
    def left_out(self) -> float:
        """A relative error for those who read its cycles as they are, with no calibration."""
        return float(np.hypot(self.choice.left_out, self.ending.left_out if self.ending else 0))

    @property
    def goes_further(self) -> bool:
        """A user's sampler on a listed model gets the papers' 10,000 cycles, and no more."""
        return self.choice.is_default or self.choice.splits or not self.choice.survey.listing

    def runner(self, seed: int, branch: int) -> Runner[CycleSource]:
        return Runner(self.strata, cycle_source, seed, branch)

    def sample(self, sources: Strata[CycleSource]) -> Sample:
        """Return the sample of the cycles that have been drawn."""
        errors = [source.measuring_error for source in sources.present().values()]
        tallies = sources.map(lambda source: source.tally())
        return sample_of(
            tallies, np.bool_(self.exact_weights), np.float64(np.linalg.norm(errors)), self.at_zero
        )

    def prepare_estimator(self, runner: Runner[CycleSource]) -> None:
        tallies = runner.sources.map(lambda source: source.blank_tally())
        blank = sample_of(tallies, np.bool_(self.exact_weights), np.float64(0), self.at_zero)
        Answers(blank).prepare()

    def _opening_counts(self, cycles: int, crude_fraction: float) -> dict[str, int]:
        if not self.opening:
            return {}
        each = max(round(OPENING_SHARE * cycles), FEWEST_EACH)
        ensembles = max(round((1 - crude_fraction) * cycles / 2), FEWEST_EACH)
        counts = {"opening_misses": each, "opening_hits": ensembles if self.choice.splits else each}
        return counts | {"opening_ends": each} if self.ending else counts

    def split(self, cycles: int, crude_fraction: float) -> Strata[int]:
        openings = self._opening_counts(cycles, crude_fraction)
        fewest_weighted = FEWEST_EACH * (2 if self.ending else 1)
        cycles = max(cycles - sum(openings.values()), FEWEST_EACH + fewest_weighted)
        misses = min(crude_count(cycles, crude_fraction), cycles - fewest_weighted)
        weighted = cycles - misses
        if not self.ending:
            return Strata(misses, weighted, **openings)
        return Strata(misses, weighted - weighted // 2, ends=weighted // 2, **openings)

    def has_hits(self, runner: Runner[CycleSource]) -> bool:
        """Say whether the cycles so far allow an estimate."""
        sources = runner.sources
        return sources.hits.hits > 0 and (sources.ends is None or sources.ends.hits > 0)

    def best_fraction(self, pilot: Runner[CycleSource]) -> float:
        if self.choice.splits:
            return SPLIT_FRACTION
        if not self.has_hits(pilot):
            return FRACTION_LIMITS[0]
        efficiency = Answers(self.sample(pilot.sources)).efficiency("renewal")
        return float(efficiency.best_crude_fraction)

    def relative_error(self, runner: Runner[CycleSource], insist: bool) -> float:
        """Return the larger of the mean's and of the chance that the target is reached."""
        if not (insist or self.has_hits(runner)):
            return np.inf
        sample = self.sample(runner.sources)
        mean = Answers(sample).mean()
        return float(max(mean.relative_error, reach_probability(sample, 1.0).relative_error))


def plan_of(choice: Choice, conditional: bool, max_steps: int | None) -> Plan:
    """Return the plan that runs what was chosen."""
    if not isinstance(conditional, bool | np.bool_):
        raise ValueError(f"conditional must be True or False, not {conditional!r}.")
    cycle = Problem(choice.survey).from_regeneration().survey
    opening = None if cycle is choice.survey else choice.survey
    return Plan(choice, cycle, opening, "both" if conditional else "sampled", max_steps)


def make_plan(
    problem: Problem, sampler: Sampler | None, conditional: bool, budget: Budget = UNBOUNDED
) -> Plan:
    """Make the library's choices, for any start, and a target that is certain or may be missed.

    It raises `NoCycles` if the process has none.
    """
    with contextlib.suppress(MayMiss):
        return plan_of(choose(problem, sampler, budget), conditional, problem.max_steps)
    may_move = problem.may_move and sampler is None
    ends = choose(Problem(viewed.ending(problem.survey), may_move), None, budget.share(0.7))
    survey = problem.survey.between(*ends.survey.landmarks)
    hits = choose(Problem(viewed.reaching(survey, survey.listing)), sampler, budget)
    is_solved = hits.exact is not None and ends.exact is not None
    return dataclasses.replace(
        plan_of(hits._replace(misses=ends.misses), conditional, problem.max_steps),
        ending=plan_of(ends, conditional, problem.max_steps),
        given_reached=survey.outcomes.given_reached if is_solved else None,
    )
