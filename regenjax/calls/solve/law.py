"""The law of T for a chain that can be listed, without simulation."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from regenjax.analysis.listing import Unreachable
from regenjax.analysis.solver.solution import Solution
from regenjax.analysis.solver.steps import Tails
from regenjax.analysis.survey import Survey
from regenjax.analysis.times import ListedTimes, Times, moment_of
from regenjax.analysis.trees.choice import solved_or_chain
from regenjax.analysis.trees.times import constant
from regenjax.analysis.viewed import reaching
from regenjax.basics import valid
from regenjax.basics.budget import Budget
from regenjax.basics.caller import Signposts, of_long_run
from regenjax.basics.display import Summary, number
from regenjax.basics.extras import to_frame
from regenjax.basics.laws.report import infinite, law_report, law_rows
from regenjax.basics.laws.roots import time_of_hazard
from regenjax.basics.types import Scalar
from regenjax.calls.solve.long_run import ExactLongRun
from regenjax.models.jump import JumpModel
from regenjax.models.search.hashes import hashes_of
from regenjax.models.shapes import require_jump_model
from regenjax.models.trees.ageing import AgeingTree
from regenjax.models.trees.markov import FaultTree
from regenjax.models.trees.parts import Parts
from regenjax.samplers.base import Sampler, checked_sampler, listed_log_proposal
from regenjax.samplers.guided import Tabular, zero_variance_sampler

if TYPE_CHECKING:
    from pandas import DataFrame

Values: TypeAlias = Any
"""A float for one argument, or an array in the shape of an array of them. Only the caller knows which."""


def _each(function: Callable[[float], float], arguments: ArrayLike) -> Values:
    """Apply a function of one number to each argument, and return the results in their shape."""
    results = np.array([function(x) for x in np.ravel(arguments).tolist()], float)
    return results.reshape(np.shape(arguments))[()]


class ExactLaw(Summary, Signposts):
    """The law of the time T at which the target is first hit, from `rj.solve`, in plain numbers.

    The mean is good to about 1e-10 and the rest to 1e-8, as relative errors, in both tails. Each
    question does only the work that it needs, and keeps it for the next.

    If the target may be missed, T is then infinite. With `given_reached=True`, a method gives the
    law of the runs that do reach it.

    Attributes:
        model: the model that was solved.
        states: how many states can be visited before the target. For a fault tree with no repair, how
            many its modules have in all, where each other event counts as one.
    """

    _elsewhere = of_long_run("rj.solve(model).long_run()")

    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._times: Times = ListedTimes(survey)
        self.model = survey.given
        self.states = self._times.states

    def _cycles(self, survey: Survey) -> Survey:
        """Return the survey for questions about cycles, in which a run that can no longer hit is a
        miss.
        """
        with jax.enable_x64(True):
            return reaching(survey, survey.solvable) if self._times.may_miss else survey

    def reach_probability(self) -> float:
        """Return P(T < infinity), the chance that the target is ever reached."""
        return self._times.reached

    def hit_probability(self) -> float:
        """Return p = P(T < tau), where tau is the time of return to the regeneration state.

        It is the chance that one cycle from that state hits the target.
        """
        solution = self._of_cycles
        return min(float(solution.hitting[solution.listing.regeneration]), 1.0)

    @functools.cached_property
    def _of_cycles(self) -> Solution:
        with jax.enable_x64(True):
            return self._cycles(self._survey).solution

    def _require_finite(self, what: str, given_reached: bool) -> None:
        times = self._times
        if times.may_miss and not given_reached:
            raise infinite(what, times.reached, times.missed, times.why_missed())

    def mean(self, *, given_reached: bool = False) -> float:
        """Return E[T]. If the target may be missed, it raises a `ValueError` unless `given_reached`."""
        self._require_finite("mean time", given_reached)
        return self._times.mean()

    def moment(self, order: int, *, given_reached: bool = False) -> float:
        """Return E[T ** order], for a whole `order` from 0."""
        order = valid.whole("order", order, least=0)
        if order == 0:
            return 1.0
        self._require_finite("moment", given_reached)
        return self._times.moment(order)

    def cycle_moment(self, order: int, *, hit: bool) -> float:
        """Return E[T ** order; T < tau] if `hit`, and otherwise E[tau ** order; tau < T].

        The chain starts in its regeneration state, and tau is the time of its return there. E[X; A]
        is the mean of X times the indicator of A.
        """
        solution = self._of_cycles
        listing = solution.listing
        ends = listing.rate_into(listing.size if hit else listing.regeneration)
        if self._times.may_miss:  # a lost run does not return
            lost = self._survey.solvable.states[self._survey.solvable.doomed]
            ends = ends * ~np.isin(hashes_of(listing.states), hashes_of(lost))
        order = valid.whole("order", order, least=0)
        chances = solution.chain.solve(ends, one_cycle=True)
        return moment_of(solution, order, chances, one_cycle=True)

    def _at(self, t: float, given_reached: bool) -> Tails:
        if t < 0:
            return Tails(cdf=0.0, sf=1.0, excess=np.nan, density=0.0)
        return self._times.at(t, given_reached)

    def cdf(self, t: ArrayLike, *, given_reached: bool = False) -> Values:
        """Return P(T <= t), for one time or an array of them."""
        return _each(lambda x: self._at(x, given_reached).cdf, valid.real("t", t))

    def sf(self, t: ArrayLike, *, given_reached: bool = False) -> Values:
        """Return the survival function P(T > t), which keeps its digits where 1 - cdf(t) would not."""
        return _each(lambda x: self._at(x, given_reached).sf, valid.real("t", t))

    def quantile(self, q: ArrayLike, *, given_reached: bool = False) -> Values:
        """Return the first t with P(T <= t) >= q, for one probability or an array of them."""
        return _each(lambda x: self._quantile(x, given_reached), valid.probabilities("q", q))

    def cte(self, q: ArrayLike, *, given_reached: bool = False) -> Values:
        """Return the conditional tail expectation, E[T | T > quantile(q)].

        If T cannot exceed the quantile, return the quantile.
        """
        self._require_finite("CTE", given_reached)
        return _each(lambda t: t + self._times.overshoot(t), self.quantile(q, given_reached=True))

    def _quantile(self, q: float, given_reached: bool) -> float:
        def hazard(t: Scalar) -> float:
            return self._at(float(t), given_reached=True).hazard

        if not given_reached:
            if q >= self._times.reached:
                self._require_finite(f"quantile {q:g}", given_reached=False)
            q /= self._times.reached
        wanted = -np.log1p(-q)
        if wanted <= hazard(0.0) * (1 + 1e-12):
            return 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(
                time_of_hazard(hazard, wanted, self._times.typical(), self._times.discrete)
            )

    def long_run(self) -> ExactLongRun:
        """Return an `ExactLongRun`: the unavailability, frequency and mean down time, as the process
        goes on past the target.
        """
        with jax.enable_x64(True):
            return ExactLongRun(self._survey.afresh())

    def relative_variance(self, sampler: Sampler) -> float:
        """Return the variance of one cycle's estimate of p = `hit_probability()`, over p ** 2.

        It is `inf` where the variance is infinite, and for a sampler that rules out some path to
        the target, which is biased.
        """
        with jax.enable_x64(True):
            now = self._cycles(self._survey.afresh())
            solution = self._of_cycles
            proposal = listed_log_proposal(
                now.model, checked_sampler(now, sampler), solution.listing
            )
            return solution.relative_variance(proposal)

    def zero_variance_sampler(self) -> Tabular:
        """Return the sampler under which every cycle hits, with weight `hit_probability()`."""
        return zero_variance_sampler(self._of_cycles)

    def to_scipy(self, *, given_reached: bool = False) -> Any:
        """Return a frozen SciPy distribution, with `pdf`, `ppf`, `rvs` and the rest, good to about 6
        digits.
        """
        from regenjax.basics.laws.scipy_law import frozen_law

        return frozen_law(
            _Values(self), self.mean(given_reached=given_reached), self._times.discrete
        )

    def to_frame(
        self, times: ArrayLike = (), quantiles: ArrayLike = (), *, given_reached: bool = False
    ) -> "DataFrame":
        """Return a pandas data frame, laid out as that of a `Result`.

        It has the mean, the cdf and sf at each of `times`, and the quantile and CTE at each of `quantiles`.
        """
        discrete = self._times.discrete
        may_miss = self._times.may_miss
        report = law_report(self, times, quantiles, discrete, may_miss, given_reached=given_reached)
        return to_frame(law_rows(report))

    def _summary(self) -> tuple[str, list[list[str]], list[str]]:
        rows = [["", "exact"]]
        mean = "mean"
        if self._times.may_miss:
            rows.append(["chance that it is ever reached", number(self.reach_probability(), 10)])
            mean = "mean, given that it is reached"
        if self.reach_probability():
            rows.append([mean, number(self.mean(given_reached=True), 10)])
        rows.append(["chance that a cycle hits", number(self.hit_probability(), 10)])
        return f"Time to the target of {self.model!r}, from {self.states:,} states", rows, []


class _OfTree(ExactLaw):
    """The law of a fault tree that was solved a module at a time.

    The chain of the whole tree is listed only if a question about cycles needs it.
    """

    def __init__(self, tree: Parts, times: Times, progress: bool | None) -> None:
        self.model = tree
        self.states = times.states
        self._times = times
        self._progress = progress

    @functools.cached_property
    def _survey(self) -> Survey:  # type: ignore[override]
        require_jump_model(self.model)
        with jax.enable_x64(True):
            return Survey.of(self.model, self._progress)

    def hit_probability(self) -> float:
        """Return the chance of ever reaching the target, since no run comes back to its start."""
        return self._times.reached


class _Values:
    """The function that SciPy's distribution calls for its values.

    A pickle of it holds only the model, which is solved again if it is needed.
    """

    def __init__(self, law: ExactLaw) -> None:
        self.model = law.model
        self.law = law

    def __getstate__(self) -> dict[str, object]:
        return {"model": self.model, "law": None}

    def __call__(self, quantity: str, at: ArrayLike) -> Values:
        self.law = self.law or solve(self.model)
        return getattr(self.law, quantity)(at, given_reached=True)


def may_miss(law: ExactLaw) -> bool:
    """Return whether T may be infinite under this law."""
    return law._times.may_miss


def _solved_tree(tree: Parts, progress: bool | None) -> ExactLaw:
    found = solved_or_chain(tree, Budget(progress))
    if isinstance(found, Times):
        return _OfTree(tree, found, progress)
    try:
        law = ExactLaw(Survey.of(found, progress))
    except Unreachable:
        return _OfTree(tree, constant(False), progress)
    law.model = tree
    return law


def solve(
    model: JumpModel | Parts, *, regeneration: object = None, progress: bool | None = None
) -> ExactLaw:
    """Return an `ExactLaw`: that of the hitting time, for a Markov model whose states can be listed.

    A fault tree with no repair is solved a module at a time, so it may be of any size. Its events may
    then have any law, unless they are under a gate that heeds order. A module is a part of the tree
    that shares no event with the rest.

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
        # A user's subclass of a tree may have other moves than its gates say.
        plain_tree = type(model) in (FaultTree, AgeingTree)
        if isinstance(model, Parts) and plain_tree and regeneration is None:
            return _solved_tree(model, progress)
        require_jump_model(model)
        return ExactLaw(Survey.of(model, progress).regenerating_at(regeneration))
