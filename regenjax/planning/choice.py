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
from regenjax.models.rates import state_name
from regenjax.planning.candidates import best_candidate, named_splitting, prefer_short_runs
from regenjax.planning.problem import NoCycles, Problem
from regenjax.samplers import Crude, Sampler, Splitting
from regenjax.samplers.base import checked_sampler
from regenjax.samplers.explored import explored
from regenjax.samplers.guided import zero_variance_sampler

GIVEN = "as given"
HOPELESS_CYCLE = 1e6
"""Cycles of more steps than this on average are refused: a default run would take 1e10 steps."""
LONGEST_MISS = 2e5
"""Long misses are not made likelier if so many steps are left of them, since a run could not afford it."""
VETTED_STATES = 200_000
"""A user's sampler is checked against the exact solution of a model with no more states than this."""


class Choice(NamedTuple):
    """A model with its regeneration state, and samplers for it."""

    survey: Survey
    sampler: Sampler
    reason: str
    warnings: tuple[WarningText, ...] = ()
    """Doubts that arose in choosing."""
    misses: Sampler = Crude()
    """For the cycles that estimate the law of a miss."""
    exact: Solution | None = None
    """The exact solution, where it is cheap. It checks the estimate, and never enters it."""
    exploration: Exploration | None = None
    """The same, for a jump model that cannot be listed."""
    exact_weights: bool = False
    """Whether the sampler has zero variance."""
    leftover: Leftover | None = None
    """What the sampler does not know of, if it is a region's."""
    witness: Opinion | None = None
    """What an independent method's pilot made of the chance of a hit."""

    @property
    def is_default(self) -> bool:
        """Whether the library chose the sampler."""
        return self.reason != GIVEN

    @property
    def splits(self) -> bool:
        """Whether the weighted cycles are ensembles."""
        return isinstance(self.sampler, Splitting)

    def affordable(self, cycles: int) -> int:
        """Return as many cycles, for a first look; or down to a fifth, if they are known to be long."""
        steps = max(self.exploration.steps) if self.exploration else 1.0
        return int(np.clip(cycles * LONG_CYCLE / max(steps, 1), cycles // 5, cycles))

    @property
    def left_out(self) -> float:
        """The share of the hits, as measured, that a short run of the sampler is likely to lack."""
        return abs(self.leftover.share) if self.leftover else 0.0

    @property
    def fewest_steps(self) -> int | None:
        """The fewest steps on a path to the target, where that is known."""
        found = self.exploration if self.exploration and self.exploration.settled else self.exact
        return found.listing.fewest_steps if found else None


def choose(problem: Problem, sampler: Sampler | None, budget: Budget) -> Choice:
    """Check the user's sampler, or choose one. It raises `NoCycles` if there are none."""
    survey = problem.survey
    if not survey.has_cycles:
        raise NoCycles("it has no regeneration")
    if isinstance(sampler, Splitting) and problem.horizon is not None:
        raise NoCycles("that is the horizon")
    survey.require_certain(survey.listing)
    if sampler is not None:
        return _given(problem, checked_sampler(survey, sampler), budget)
    if isinstance(survey.model, RegenerativeModel):
        return _piloted(problem, None, budget)
    names_no_regeneration = np.array_equal(*survey.landmarks) or has_random_start(survey.given)
    may_move = problem.may_move and names_no_regeneration
    if survey.listing and survey.listing.size <= MAX_SOLVED:
        return _solved(survey, may_move)
    prefer_short_runs(problem, budget)
    found = explore(survey, may_move, budget)
    return _piloted(problem, None, budget) if found is None else _explored(problem, found, budget)


def _given(problem: Problem, sampler: Sampler, budget: Budget) -> Choice:
    """Return the user's sampler, with whatever can check its estimates."""
    survey = problem.survey
    if isinstance(sampler, Splitting):
        sampler = named_splitting(problem.from_regeneration(), sampler, budget)
    if isinstance(survey.model, RegenerativeModel):
        return Choice(survey, sampler, GIVEN)
    if survey.listing:
        exact = survey.solution if survey.listing.size <= VETTED_STATES else None
        return Choice(survey, sampler, GIVEN, exact=exact)
    return Choice(survey, sampler, GIVEN, exploration=explore(survey, False, budget))


def _moved(survey: Survey, state: np.ndarray) -> tuple[Survey, str]:
    """Return the survey with cycles that end in this state, and words to say so if it is a change."""
    start, regeneration = survey.landmarks
    if np.array_equal(state, regeneration):
        return survey, ""
    name = state_name(survey.model, state)
    reason = f"; cycles end in state {name}, since the start is seldom revisited"
    return survey.between(start, state), reason


def _refuse_long_cycles(steps: float, remedy: str) -> None:
    if steps > HOPELESS_CYCLE:
        raise ValueError(
            f"A cycle takes {steps:.2g} steps on average, too many to simulate: the chain lingers "
            f"far from its regeneration state. {remedy}"
        )


def _words_for(misses: Sampler) -> str:
    return "" if isinstance(misses, Crude) else "; rare long misses are drawn more often too"


def _sampler_for_misses(exact: Solution) -> Sampler:
    times = exact.chain.times_from(exact.listing.regeneration)
    values = miss_values(exact.chain, exact.hitting, times)
    if values is None or lingering(times, exact.remaining) > LONGEST_MISS:
        return Crude()  # and the run will warn, if it is far from the exact mean
    return explored(exact.listing.states, values, for_hits=False)


def _solved(survey: Survey, may_move: bool) -> Choice:
    reason = "zero variance, from the exact hitting probabilities"
    exact = survey.solution
    steps_from_start = exact.steps[0]
    if may_move and steps_from_start > LONG_CYCLE:
        moved, why = _moved(survey, exact.listing.states[exact.chain.busiest()])
        if moved.solution.steps[1] < steps_from_start / 4:
            survey = moved
            exact = moved.solution
            reason += why
    remedy = "Use rj.solve, which is exact, or choose another state with regeneration=."
    _refuse_long_cycles(max(exact.steps) - 2 * exact.listing.size, remedy)
    misses = survey.recall("misses", lambda: _sampler_for_misses(exact))
    sampler = zero_variance_sampler(exact)
    reason += _words_for(misses)
    return Choice(survey, sampler, reason, misses=misses, exact=exact, exact_weights=True)


def _piloted(problem: Problem, found: Exploration | None, budget: Budget) -> Choice:
    best = best_candidate(problem.from_regeneration(), found, budget)
    choice = Choice(problem.survey, best.sampler, best.reason, best.warnings)
    return choice._replace(exploration=found, witness=best.witness)


def _explored(problem: Problem, found: Exploration, budget: Budget) -> Choice:
    states = found.listing.states
    survey, why = _moved(problem.survey, states[found.listing.regeneration])
    misses: Sampler = Crude()
    if found.miss_values is not None:
        misses = explored(states, found.miss_values, for_hits=False)
    why += _words_for(misses)
    if not found.settled:
        choice = _piloted(problem._replace(survey=survey), found, budget)
        return choice._replace(reason=choice.reason + why, misses=misses)
    remedy = "Make its fastest moves instantaneous, or lump the states that they join."
    _refuse_long_cycles(max(*found.steps, found.lingering[0]), remedy)
    reason = f"from solving the {len(states):,} states that matter most{why}"
    sampler = explored(states, found.hitting)
    return Choice(
        survey, sampler, reason, misses=misses, exploration=found, leftover=found.leftover
    )
