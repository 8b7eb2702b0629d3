"""The law of T for a chain that can be listed, without simulation."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from regenjax.basics import valid
from regenjax.basics.caller import Signposts, of_long_run
from regenjax.basics.display import Summary, number
from regenjax.basics.extras import to_frame
from regenjax.exact.long_run import ExactLongRun
from regenjax.laws.report import infinite, law_report, law_rows
from regenjax.laws.roots import time_of_hazard
from regenjax.models.chain import chance_at_zero
from regenjax.models.jump import JumpModel
from regenjax.models.shapes import require_jump_model
from regenjax.samplers.base import Sampler, checked_sampler, listed_log_proposal
from regenjax.samplers.guided import Tabular, zero_variance_sampler
from regenjax.solver.solution import Solution
from regenjax.solver.steps import Tails
from regenjax.states.names import names_of
from regenjax.states.regeneration import state_name
from regenjax.survey.survey import Survey
from regenjax.survey.views import reaching


def _each(function: Callable[[float], float], values: Any) -> Any:
    results = np.array([function(x) for x in np.ravel(values).tolist()], float)
    return results.reshape(np.shape(values))[()]


class ExactLaw(Summary, Signposts):
    """The law of the hitting time, from `rj.solve`. Its methods give plain numbers.

    The mean is good to about 1e-10 and the rest to 1e-8, as relative errors, in both tails. Each
    question does only the work that it needs, and keeps it for the next.

    If the target may be missed, T is then infinite. With `given_reached=True`, a method gives the
    law of the runs that do reach it.

    Attributes:
        model: the model that was solved.
        states: how many states can be visited before the target.
    """

    _elsewhere = of_long_run("rj.solve(model).long_run()")

    def __init__(self, survey: Survey) -> None:
        self._survey, self._listing = survey, (listing := survey.solvable)
        self.model, self.states = survey.given, listing.size - listing.instant
        self._atom, self._budget = chance_at_zero(survey.given), survey.budget
        self._outcomes = survey.outcomes if listing.doomed.any() else None

    @property
    def _solution(self) -> Solution:
        """Of the runs that reach the target, and not at time 0."""
        return self._outcomes.given_reached if self._outcomes else self._survey.solution

    def _cycles(self, survey: Survey) -> Survey:
        """That in which a lost run is a miss."""
        with jax.enable_x64(True):
            return reaching(survey, survey.solvable) if self._outcomes else survey

    def reach_probability(self) -> float:
        """P(T < infinity)."""
        return self._atom + (1 - self._atom) * self._outcomes.reached if self._outcomes else 1.0

    def hit_probability(self) -> float:
        """p = P(T < tau): the chance of a hit before a return to the regeneration state."""
        solution = self._of_cycles
        return min(float(solution.hitting[solution.listing.regeneration]), 1.0)

    @functools.cached_property
    def _of_cycles(self) -> Solution:
        with jax.enable_x64(True):
            return self._cycles(self._survey).solution

    def _timed_share(self, what: str, given_reached: bool) -> float:
        """Of the runs that reach the target, those that do not start in it."""
        if not self._outcomes:
            return 1 - self._atom
        if not given_reached:
            trap = self._listing.states[self._listing.doomed.argmax()]
            cause = f" There is no way to it from state {state_name(self._survey.model, trap)}, for one."
            missed = (1 - self._atom) * self._outcomes.missed
            raise infinite(what, self.reach_probability(), missed, cause)
        return (1 - self._atom) * self._outcomes.reached / self.reach_probability()

    def mean(self, *, given_reached: bool = False) -> float:
        """E[T]."""
        return self._timed_share("mean time", given_reached) * self._solution.mean

    def moment(self, order: int, *, given_reached: bool = False) -> float:
        """E[T ** order]."""
        share = self._timed_share("moment", given_reached) if order else 1.0
        return share * _moment(self._solution, order, np.ones(self._solution.listing.size), False)

    def cycle_moment(self, order: int, *, hit: bool) -> float:
        """E[T ** order; T < tau] if `hit`, and otherwise E[tau ** order; tau < T]."""
        solution, listing = self._of_cycles, self._of_cycles.listing
        ends = listing.rate_into(listing.size if hit else listing.regeneration)
        if self._outcomes:  # a lost run does not return
            lost = self._listing.states[self._listing.doomed]
            ends = ends * ~np.isin(names_of(listing.states), names_of(lost))
        return _moment(solution, order, solution.chain.solve(ends, one_cycle=True), True)

    def _at(self, t: float, given_reached: bool) -> Tails:
        if t < 0:
            return Tails(0.0, 1.0, np.nan, 0.0)
        if self._outcomes and not given_reached:
            tails, atom, share = (
                self._outcomes.probabilities(t, self._budget),
                self._atom,
                1 - self._atom,
            )
        else:
            tails = self._solution.probabilities(t, self._budget)
            atom, share = self._atom / self.reach_probability(), self._timed_share("", True)
        return tails._replace(cdf=atom + share * tails.cdf, sf=share * tails.sf)

    def cdf(self, t: ArrayLike, *, given_reached: bool = False) -> Any:
        """P(T <= t)."""
        return _each(lambda x: self._at(x, given_reached).cdf, valid.real("t", t))

    def sf(self, t: ArrayLike, *, given_reached: bool = False) -> Any:
        """P(T > t)."""
        return _each(lambda x: self._at(x, given_reached).sf, valid.real("t", t))

    def quantile(self, q: ArrayLike, *, given_reached: bool = False) -> Any:
        """The first t with P(T <= t) >= q."""
        return _each(lambda x: self._quantile(x, given_reached), valid.probabilities("q", q))

    def cte(self, q: ArrayLike, *, given_reached: bool = False) -> Any:
        """E[T | T > quantile(q)]; or the quantile, if T cannot exceed it."""

        def beyond(t: float) -> float:
            tails = self._solution.tails(t, self._budget)
            return t + (tails.excess / tails.sf if tails.sf > 0 else 0.0)

        self._timed_share("CTE", given_reached)
        return _each(beyond, self.quantile(q, given_reached=True))

    def _quantile(self, q: float, given_reached: bool) -> float:
        def hazard(t: Any) -> float:
            return self._at(float(t), True).hazard

        if not given_reached and (q := q / self.reach_probability()) >= 1:
            self._timed_share(f"quantile {q * self.reach_probability():g}", False)
        if self._atom and -math.log1p(-q) <= hazard(0.0) * (1 + 1e-12):
            return 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            wanted, discrete = -np.log1p(-q), self._listing.discrete
            return float(time_of_hazard(hazard, wanted, self._solution.mean, discrete))

    def long_run(self) -> ExactLongRun:
        """The unavailability, frequency and mean down time, as the process goes on past the target."""
        with jax.enable_x64(True):
            return ExactLongRun(self._survey.afresh())

    def relative_variance(self, sampler: Sampler) -> float:
        """The variance of one cycle's estimate of p, over p ** 2.

        It is `inf` where the variance is infinite, and for a sampler that rules out some path to
        the target, which is biased.
        """
        with jax.enable_x64(True):
            now, solution = self._cycles(self._survey.afresh()), self._of_cycles
            proposal = listed_log_proposal(
                now.model, checked_sampler(now, sampler), solution.listing
            )
            return solution.relative_variance(proposal)

    def zero_variance_sampler(self) -> Tabular:
        """The sampler under which every cycle hits, with weight p."""
        return zero_variance_sampler(self._of_cycles)

    def to_scipy(self, *, given_reached: bool = False) -> Any:
        """A frozen SciPy distribution, with `pdf`, `ppf`, `rvs` and the rest, good to about 6 digits."""
        from regenjax.laws.scipy_law import frozen_law

        return frozen_law(
            _Values(self), self.mean(given_reached=given_reached), self._listing.discrete
        )

    def to_frame(
        self, times: ArrayLike = (), quantiles: ArrayLike = (), *, given_reached: bool = False
    ) -> Any:
        """A pandas data frame of the five quantities, laid out as that of a `Result`."""
        discrete, may_miss = self._listing.discrete, self._outcomes is not None
        return to_frame(
            law_rows(
                law_report(self, times, quantiles, discrete, may_miss, given_reached=given_reached)
            )
        )

    def _summary(self) -> tuple[str, list[list[str]], list[str]]:
        rows = [["", "exact"], ["mean", number(self.mean(given_reached=True), 10)]]
        if self._outcomes:
            rows[1][0] = "mean, given that it is reached"
            rows.insert(1, ["chance that it is ever reached", number(self.reach_probability(), 10)])
        rows.append(["chance that a cycle hits", number(self.hit_probability(), 10)])
        return f"Time to the target of {self.model!r}, from {self.states:,} states", rows, []


class _Values:
    """What SciPy's law asks. A pickle holds the model, which is solved again if it is needed."""

    def __init__(self, law: ExactLaw) -> None:
        self.model, self.law = law.model, law

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model, "law": None}

    def __call__(self, quantity: str, at: Any) -> Any:
        self.law = self.law or solve(self.model)
        return getattr(self.law, quantity)(at, given_reached=True)


def may_miss(law: ExactLaw) -> bool:
    """Whether T may be infinite."""
    return law._outcomes is not None


def _moment(solution: Solution, order: int, values: np.ndarray, one_cycle: bool) -> float:
    listing = solution.listing
    state = listing.regeneration if one_cycle else 0
    order, moments = valid.whole("order", order, least=0), [values[state]]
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


def solve(model: JumpModel, *, regeneration: Any = None, progress: bool | None = None) -> ExactLaw:
    """The exact law of the hitting time, for a Markov model whose states can be listed.

    The solver finds for itself where the chain lingers. `regeneration` names the state whose
    cycles `hit_probability`, `cycle_moment` and the samplers refer to, by default the start. T is
    not affected. `progress` is whether long work shows a bar; by default, in a terminal or a notebook.

    >>> import regenjax as rj
    >>> law = rj.solve(rj.models.MM1(arrival_rate=0.5, service_rate=1.0, level=5))
    >>> round(law.mean(), 6), round(float(law.cdf(114.0)), 6)
    (114.0, 0.632044)
    """
    valid.on_host("rj.solve", model)
    with jax.enable_x64(True):
        require_jump_model(model)
        return ExactLaw(Survey.of(model, progress).regenerating_at(regeneration))
