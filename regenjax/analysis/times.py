"""What an exact law asks of whatever solved the model; and that of a listed chain."""

import abc

import numpy as np
import scipy.special

from regenjax.analysis.solver.solution import Solution
from regenjax.analysis.solver.steps import Tails
from regenjax.analysis.survey import Survey
from regenjax.models.chain import chance_at_zero
from regenjax.models.rates import state_name


class Times(abc.ABC):
    """The law of T. Unless a method says otherwise, it is that of the runs that reach the target."""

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
        """1 less that, with all its digits."""

    def why_missed(self) -> str:
        """A sentence for a message, or nothing."""
        return ""

    @abc.abstractmethod
    def at(self, t: float, given_reached: bool) -> Tails:
        """At a time that is not negative."""

    @abc.abstractmethod
    def moment(self, order: int) -> float:
        """E[T ** order]."""

    def mean(self) -> float:
        return self.moment(1)

    @abc.abstractmethod
    def overshoot(self, t: float) -> float:
        """E[T - t | T > t], or 0 if T cannot exceed t."""

    def typical(self) -> float:
        """A positive time from which to search for a quantile."""
        return self.mean()


class ListedTimes(Times):
    """Of a chain whose states are listed. Each question does only the work that it needs."""

    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._listing = survey.solvable
        self._atom = chance_at_zero(survey.given)
        self._budget = survey.budget
        self._outcomes = survey.outcomes if self._listing.doomed.any() else None
        self.states = self._listing.size - self._listing.instant
        self.discrete, self.may_miss = self._listing.discrete, self._outcomes is not None

    @property
    def _solution(self) -> Solution:
        """Of the runs that reach the target, and not at time 0."""
        return self._outcomes.given_reached if self._outcomes else self._survey.solution

    @property
    def reached(self) -> float:
        return self._atom + (1 - self._atom) * self._outcomes.reached if self._outcomes else 1.0

    @property
    def missed(self) -> float:
        return (1 - self._atom) * self._outcomes.missed if self._outcomes else 0.0

    @property
    def _timed_share(self) -> float:
        """Of the runs that reach the target, those that do not start in it."""
        return (1 - self._atom) * (self._outcomes.reached / self.reached if self._outcomes else 1)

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
        return self._timed_share * moment_of(self._solution, order, everywhere, False)

    def overshoot(self, t: float) -> float:
        tails = self._solution.tails(t, self._budget)
        return tails.excess / tails.sf if tails.sf > 0 else 0.0

    def typical(self) -> float:
        return self._solution.mean


def moment_of(solution: Solution, order: int, values: np.ndarray, one_cycle: bool) -> float:
    """Of the time to the target, or of a cycle, on an event whose chance from each state is given."""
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
    j = np.arange(order + 1)  # in discrete time these are rising factorial moments
    return float((-1.0) ** (order - j) * scipy.special.stirling2(order, j) @ moments)
