"""Choosing the samplers and a regeneration state."""

from typing import NamedTuple

import numpy as np

from regenjax.analysis.exploration.explore import LONG_CYCLE, Exploration, Leftover, explore
from regenjax.analysis.exploration.long_misses import lingering, miss_values
from regenjax.analysis.solver.solution import MAX_SOLVED, Solution
from regenjax.analysis.survey import Survey
from regenjax.basics.budget import Budget
from regenjax.checks.run import Opinion
from regenjax.checks.warning import WarningText
from regenjax.models.chain import has_random_start
from regenjax.models.general import RegenerativeModel
from regenjax.models.jump import JumpModel
from regenjax.models.rates import state_name
from regenjax.planning.candidates import best_candidate, named_splitting, prefer_short_runs
from regenjax.planning.problem import NoCycles, Problem
from regenjax.samplers import Crude, Sampler, Splitting
from regenjax.samplers.base import checked_sampler
from regenjax.samplers.explored import explored
from regenjax.samplers.guided import zero_variance_sampler

GIVEN = "as given"
HOPELESS_CYCLE = 1e6
LONGEST_MISS = 2e5
VETTED_STATES = 200_000


class Choice(NamedTuple):
    """A model with its regeneration state, and samplers for it."""

    survey: Survey
    sampler: Sampler
    reason: str
    warnings: tuple[WarningText, ...] = ()
    """From tuning."""
    misses: Sampler = Crude()
    """For the cycles that estimate the law of a miss."""
    exact: Solution | None = None
    """The exact solution, where it is cheap. It checks the estimate, and never enters it."""
    exploration: Exploration | None = None
    """The same, for a jump model that cannot be listed."""
    exact_weights: bool = False
    leftover: Leftover | None = None
    """What the sampler does not know of, if it is a region's."""
    witness: Opinion | None = None
    """What an independent method's pilot made of the chance of a hit."""

    @property
    def is_own(self) -> bool:
        """Whether the library chose the sampler."""
        return self.reason != GIVEN

    @property
    def left_out(self) -> float:
        """The share of the hits, as measured, that a short run of the sampler is likely to lack."""
        return abs(self.leftover.share) if self.leftover else 0.0

    @property
    def fewest_steps(self) -> int | None:
        """On a path to the target, where that is known."""
        found = self.exploration if self.exploration and self.exploration.settled else self.exact
        return found.listing.fewest_steps if found else None


def choose(problem: Problem, sampler: Sampler | None, budget: Budget) -> Choice:
    """The user's sampler, or the choice for `sampler=None`. It raises `NoCycles` if there are none."""
    survey = problem.survey
    may_move = problem.may_move
    if not survey.has_cycles:
        raise NoCycles("it has no regeneration")
    if isinstance(sampler, Splitting) and problem.horizon is not None:
        raise NoCycles("that is the horizon")
    survey.require_certain(listing := survey.listing)
    sampler = None if sampler is None else checked_sampler(survey, sampler)
    if isinstance(sampler, Splitting):
        sampler = named_splitting(_from_regeneration(problem), sampler, budget)
    if isinstance(survey.model, RegenerativeModel):
        return Choice(survey, sampler, GIVEN) if sampler else _piloted(problem, None, budget)
    may_move &= sampler is None and (
        np.array_equal(*survey.landmarks) or has_random_start(survey.given)
    )
    if listing and sampler is not None:
        exact = survey.solution if listing.size <= VETTED_STATES else None
        return Choice(survey, sampler, GIVEN, exact=exact)
    if listing and listing.size <= MAX_SOLVED:
        return _exact(survey, may_move)
    if sampler is None:
        prefer_short_runs(problem, budget)
    found = explore(survey, may_move, budget)
    if sampler is not None:
        return Choice(survey, sampler, GIVEN, exploration=found)
    return _explored(problem, found, budget)


def _moved(survey: Survey, state: np.ndarray) -> tuple[Survey, str]:
    if np.array_equal(state, survey.landmarks[1]):
        return survey, ""
    name = state_name(survey.model, state)
    reason = f"; cycles end in state {name}, since the start is seldom revisited"
    return survey.between(survey.landmarks[0], state), reason


def _refuse_long_cycles(steps: float, remedy: str) -> None:
    if steps > HOPELESS_CYCLE:
        raise ValueError(
            f"A cycle takes {steps:.2g} steps on average, too many to simulate: the chain lingers "
            f"far from its regeneration state. {remedy}"
        )


def _exact(survey: Survey, may_move: bool) -> Choice:
    exact = survey.solution
    reason = "zero variance, from the exact hitting probabilities"
    if may_move and exact.steps[0] > LONG_CYCLE:
        moved, why = _moved(survey, exact.listing.states[exact.chain.busiest()])
        if moved.solution.steps[1] < exact.steps[0] / 4:
            survey = moved
            exact = moved.solution
            reason = reason + why
    listing = exact.listing
    remedy = "Use rj.solve, which is exact, or choose another state with regeneration=."
    _refuse_long_cycles(max(exact.steps) - 2 * listing.size, remedy)

    def for_misses() -> Sampler:
        times = exact.chain.times_from(listing.regeneration)
        values = miss_values(exact.chain, exact.hitting, times)
        if values is None or lingering(times, exact.remaining) > LONGEST_MISS:
            return Crude()  # and the run will warn, if it is far from the exact mean
        return explored(listing.states, values, for_hits=False)

    misses = survey.recall("misses", for_misses)
    sampler = zero_variance_sampler(exact)
    return Choice(survey, sampler, reason + _of(misses), (), misses, exact, exact_weights=True)


def _of(misses: Sampler) -> str:
    return "" if isinstance(misses, Crude) else "; rare long misses are drawn more often too"


def _from_regeneration(problem: Problem) -> Problem:
    survey = problem.survey
    if not isinstance(survey.model, JumpModel) or np.array_equal(*survey.landmarks):
        return problem
    return problem._replace(survey=survey.between(survey.landmarks[1], survey.landmarks[1]))


def _piloted(problem: Problem, found: Exploration | None, budget: Budget) -> Choice:
    best = best_candidate(_from_regeneration(problem), found, budget)
    choice = Choice(problem.survey, best.sampler, best.reason, best.warnings)
    return choice._replace(exploration=found, witness=best.witness)


def _explored(problem: Problem, found: Exploration | None, budget: Budget) -> Choice:
    if found is None:
        return _piloted(problem, None, budget)
    survey, why = _moved(problem.survey, found.listing.states[found.listing.regeneration])
    problem = problem._replace(survey=survey)
    misses: Sampler = Crude()
    if found.miss_values is not None:
        misses = explored(found.listing.states, found.miss_values, for_hits=False)
    if not found.settled:
        choice = _piloted(problem, found, budget)
        return choice._replace(reason=choice.reason + why + _of(misses), misses=misses)
    remedy = "Make its fastest moves instantaneous, or lump the states that they join."
    _refuse_long_cycles(max(*found.steps, found.lingering[0]), remedy)
    reason = f"from solving the {found.listing.size:,} states that matter most{why}{_of(misses)}"
    sampler = explored(found.listing.states, found.hitting)
    return Choice(survey, sampler, reason, (), misses, None, found, leftover=found.leftover)
