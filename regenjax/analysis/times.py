"""The interface between `ExactLaw` and a solver, and its implementation for a listed chain."""

import abc

import numpy as np
import scipy.special

from regenjax.analysis.solver.solution import Solution
from regenjax.analysis.solver.steps import Tails
from regenjax.analysis.survey import Survey
from regenjax.models.chain import chance_at_zero
from regenjax.models.rates import state_name


class Times(abc.ABC):
    """The exact law of the hitting time T, as a solver gives it.

    Unless a method says otherwise, it is the law of the runs that reach the target.

    Attributes:
        states: how many states were solved.
        discrete: whether T counts steps.
        may_miss: whether T may be infinite.
    """

    states: int
    discrete: bool
    may_miss: bool

    @property
    @abc.abstractmethod
    def reached(self) -> float:
        """P(T < infinity)."""

    @property
    @abc.abstractmethod
    def missed(self) -> float:
        """P(T = infinity), which keeps its digits where 1 - `reached` would not."""

    def why_missed(self) -> str:
        """Return a sentence that says why the target may be missed, or an empty string."""
        return ""

    @abc.abstractmethod
    def at(self, t: float, given_reached: bool) -> Tails:
        """Return the law at a time t >= 0. Unless `given_reached`, it is that of all runs."""

    @abc.abstractmethod
    def moment(self, order: int) -> float:
        """Return E[T ** order]."""

    def mean(self) -> float:
        return self.moment(1)

    @abc.abstractmethod
    def overshoot(self, t: float) -> float:
        """Return E[T - t | T > t], or 0 if T cannot exceed t."""

    def typical(self) -> float:
        """Return a positive time from which to search for a quantile."""
        return self.mean()


class ListedTimes(Times):
    """The law of T for a chain whose states are listed.

    A random start may lie in the target, which gives T an atom at 0. The solver knows only the other
    runs, and the atom is added here.
    """

    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._listing = survey.solvable
        self._atom = chance_at_zero(survey.given)
        self._budget = survey.budget
        self._outcomes = survey.outcomes if self._listing.doomed.any() else None
        self.states = self._listing.size - self._listing.instant
        self.discrete = self._listing.discrete
        self.may_miss = self._outcomes is not None

    @property
    def _solution(self) -> Solution:
        """The solution for the runs that reach the target, and not at time 0."""
        return self._outcomes.given_reached if self._outcomes else self._survey.solution

    @property
    def reached(self) -> float:
        if self._outcomes is None:
            return 1.0
        return self._atom + (1 - self._atom) * self._outcomes.reached

    @property
    def missed(self) -> float:
        return (1 - self._atom) * self._outcomes.missed if self._outcomes else 0.0

    @property
    def _timed_share(self) -> float:
        """Among the runs that reach the target, the share that do not start in it."""
        if self._outcomes is None:
            return 1 - self._atom
        return (1 - self._atom) * (self._outcomes.reached / self.reached)

    def why_missed(self) -> str:
        trap = self._listing.states[self._listing.doomed.argmax()]
        return f" There is no way to it from state {state_name(self._survey.model, trap)}, for one."

    def at(self, t: float, given_reached: bool) -> Tails:
        if self._outcomes and not given_reached:
            tails = self._outcomes.probabilities(t, self._budget)
            atom = self._atom
            share = 1 - self._atom
        else:
            tails = self._solution.probabilities(t, self._budget)
            atom = self._atom / self.reached
            share = self._timed_share
        return tails._replace(cdf=atom + share * tails.cdf, sf=share * tails.sf)

    def mean(self) -> float:
        return self._timed_share * self._solution.mean

    def moment(self, order: int) -> float:
        everywhere = np.ones(self._solution.listing.size)
        return self._timed_share * moment_of(self._solution, order, everywhere, one_cycle=False)

    def overshoot(self, t: float) -> float:
        tails = self._solution.tails(t, self._budget)
        return tails.excess / tails.sf if tails.sf > 0 else 0.0

    def typical(self) -> float:
        return self._solution.mean


def moment_of(solution: Solution, order: int, values: np.ndarray, *, one_cycle: bool) -> float:
    """Return E[T ** order; A], where `values` holds the chance of the event A from each state.

    With `one_cycle`, T is the length of a cycle from the regeneration state, and not the time to the
    target.
    """
    listing = solution.listing
    state = listing.regeneration if one_cycle else 0
    moments = [values[state]]
    with np.errstate(over="ignore", invalid="ignore"):
        for k in range(1, order + 1):
            values = k * solution.chain.solve(values * listing.timed, one_cycle=one_cycle)
            moments.append(values[state])
    if not np.isfinite(moments[-1]):
        raise ValueError(
            f"Moment {order} is too large for a 64-bit float. Use a longer unit of time."
        )
    if not listing.discrete:
        return float(moments[-1])
    # In discrete time those are rising factorial moments, which Stirling's numbers turn into powers.
    orders = np.arange(order + 1)
    coefficients = (-1.0) ** (order - orders) * scipy.special.stirling2(order, orders)
    return float(coefficients @ moments)
