"""What `rj.estimate` returns."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from regenjax.basics import valid
from regenjax.basics.backend import z_score
from regenjax.basics.caller import Signposts, of_long_run
from regenjax.basics.display import Summary, described, interval_cells
from regenjax.basics.extras import Rows, to_frame
from regenjax.basics.laws.report import (
    DEFAULT_LEVELS,
    Report,
    infinite,
    law_report,
    law_rows,
    report_up_to,
)
from regenjax.basics.pytree import replaced
from regenjax.calls.estimate import resampled
from regenjax.calls.estimate.missions import MOST_TIMES, Estimator, MissionRunner, Missions
from regenjax.calls.estimate.record import QuickHits, RunRecord
from regenjax.calls.estimate.short_times import ShortTimes, quick_hits
from regenjax.checks.answer import Answer, TimedAnswer
from regenjax.checks.every import warnings_about
from regenjax.checks.warning import WarningText, kinds_of
from regenjax.estimators import evaluate
from regenjax.estimators.allocation import Efficiency
from regenjax.estimators.answers import Answers
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.interval import Estimate, annotated
from regenjax.estimators.quantities import hit_probability, reach_probability
from regenjax.estimators.reading import check_method
from regenjax.estimators.weights import Diagnostics, diagnostics
from regenjax.io.store import archive, export
from regenjax.planning.plan import Plan

OF_A_TIME = ("cdf", "sf")
"""The quantities whose argument is a time, and not a probability."""


class Result(Summary, Signposts):
    """The estimated law of the hitting time T.

    Each quantity comes as an `Estimate`, with `.value`, `.stderr`, `.low` and `.high`. Each takes
    a confidence `level`, and a `method`:

    - `"renewal"`, the default, which has no asymptotic bias;
    - `"exponential"`, `"convolution"`, `"corrected"`, `"corrected_root"` and `"gamma"`, the
      papers' closed forms;
    - `"bootstrap"`, which resamples the cycles, and `"empirical"`, which simulates T itself, once
      for each cycle of the run. Both cost 1/p, and refuse when that is too much.

    If the target may be missed, T is then infinite, and the only method is `"renewal"`. With
    `given_reached=True`, a quantity is that of the runs that do reach it.

    A result of splitting may rest on runs to a horizon, and not on cycles. It then has the default
    method alone, `cycles` counts its ensembles, and `crude` and `weighted` are None.

    Attributes:
        warnings: reasons not to trust it, in plain words, each with a `.kind`. Empty when there
            are none. A question whose answer is doubtful adds to the list.
        model, sampler, seed: what was run. After loading, a model or sampler with your own code
            in it is only its description.
        choice: why that sampler, in words.
        horizon: the one that you gave; or how far the law was simulated, if it has an exponential
            tail from there. None if the whole law rests on cycles.
        cycles: how many cycles the estimates rest on.
        crude_fraction: the share of them that were crude.
        seconds: how long they took.
        versions: of regenjax, JAX, NumPy and SciPy.
        crude, weighted: the cycles themselves, up to a million of each, for `rj.estimators`.
            The first have weights too, if `choice` says that long misses were drawn more often.
    """

    _elsewhere = of_long_run("rj.long_run(model)")

    def __init__(
        self, record: RunRecord, plan: Plan | None = None, mission: MissionRunner | None = None
    ) -> None:
        self._record = record
        self._plan = plan
        self._mission = mission
        self.model = record.model
        self.sampler = record.sampler
        self.choice = record.choice
        self.seed = record.seed
        self.seconds = record.seconds
        self.versions = record.versions
        self.crude = record.crude
        self.weighted = record.weighted
        self.warnings = record.warnings
        self.horizon = record.horizon
        if record.ensembles is None:
            self.cycles = sum(int(tally.count) for tally in record.sample.tallies)
            crude = sum(int(tally.count) for tally in record.sample.crude_tallies)
        else:
            self.cycles = len(record.ensembles.steps)
            crude = 0
        self.crude_fraction = crude / self.cycles
        self._short_times: dict[bool, ShortTimes] = {}
        """The renewal estimators that have been made, by `given_reached`."""
        self._run_warnings = tuple(x for x in record.warnings if x not in record.by_topic.values())
        """The warnings that concern the whole run, and so go with every answer."""

    @functools.cached_property
    def _answers(self) -> Answers:
        if self._record.ensembles is not None:
            raise ValueError(
                "That question or method rests on cycles, and this result has none: it is from "
                f"{self.choice}. Ask for the mean, cdf, sf, quantile or cte, by the default method."
            )
        return Answers(self._record.sample)

    def mean(
        self, method: str = "renewal", *, level: float = 0.95, given_reached: bool = False
    ) -> Estimate:
        """Return the estimate of E[T].

        Besides the methods above, `method` may be `"classical"` or `"split"`, which estimate
        the mean alone.
        """
        return self._estimate("mean", 0.0, method, level, given_reached)

    def cdf(
        self,
        t: ArrayLike,
        method: str = "renewal",
        *,
        level: float = 0.95,
        given_reached: bool = False,
    ) -> Estimate:
        """Return the estimate of P(T <= t), shaped like `t`."""
        return self._estimate("cdf", t, method, level, given_reached)

    def sf(
        self,
        t: ArrayLike,
        method: str = "renewal",
        *,
        level: float = 0.95,
        given_reached: bool = False,
    ) -> Estimate:
        """Return the estimate of P(T > t), to full relative precision however small it is."""
        return self._estimate("sf", t, method, level, given_reached)

    def quantile(
        self,
        q: ArrayLike,
        method: str = "renewal",
        *,
        level: float = 0.95,
        given_reached: bool = False,
    ) -> Estimate:
        """Return the estimate of the first t with P(T <= t) >= q, shaped like `q`."""
        return self._estimate("quantile", q, method, level, given_reached)

    def cte(
        self,
        q: ArrayLike,
        method: str = "renewal",
        *,
        level: float = 0.95,
        given_reached: bool = False,
    ) -> Estimate:
        """Return the estimate of the conditional tail expectation, E[T | T > quantile(q)]."""
        return self._estimate("cte", q, method, level, given_reached)

    def reach_probability(self, *, level: float = 0.95) -> Estimate:
        """Return the estimate of P(T < infinity). It is 1 unless the target may be missed."""
        if not may_miss(self):
            self._require_known("chance of ever reaching the target", np.inf)
        if self._record.ensembles is not None:
            one = np.float64(1)
            return Estimate(value=one, stderr=np.float64(0), low=one, high=one)
        found = reach_probability(self._answers.sample, z_score(valid.probability("level", level)))
        return annotated(found, {}, self._run_warnings)

    def hit_probability(self, *, level: float = 0.95) -> Estimate:
        """Return the estimate of p, the chance that a cycle hits the target before it regenerates."""
        found = hit_probability(self._answers.sample, z_score(valid.probability("level", level)))
        return annotated(found, {}, self._run_warnings)

    def efficiency(self, method: str = "renewal") -> Efficiency:
        """Return the variances and costs behind the mean.

        They give its relative error, its work-normalised relative variance (WNRV), and the best
        share of crude cycles.
        """
        with jax.enable_x64(True):
            return self._answers.efficiency(check_method(method, mean=True))

    @functools.cached_property
    def diagnostics(self) -> Diagnostics:
        """The weights' effective sample size, largest share and tail index."""
        return diagnostics(weights_of(self))

    def to_scipy(self, *, given_reached: bool = False) -> Any:
        """Return the renewal estimate as a frozen SciPy distribution, with `pdf`, `ppf` and `rvs`.

        It interpolates a table, to about six digits, and carries no intervals and no warnings.
        """
        from regenjax.basics.laws.scipy_law import frozen_law

        mean = self.mean(given_reached=given_reached).value
        return frozen_law(_Values(self), mean, self._record.discrete)

    def to_frame(self, times: ArrayLike = (), quantiles: ArrayLike = (), **options: object) -> Any:
        """Return a pandas data frame of the mean, cdf, sf, quantiles and CTE.

        The cdf and sf are at `times`, and the last two at `quantiles`. `options` may be `method`,
        `level` and `given_reached`.
        """
        return to_frame(self._rows(times, quantiles, options))

    def to_csv(
        self,
        path: archive.PathLike,
        times: ArrayLike = (),
        quantiles: ArrayLike = (),
        **options: object,
    ) -> None:
        """Write the rows of `to_frame`."""
        export.write_csv(path, self._rows(times, quantiles, options))

    def _rows(self, times: ArrayLike, quantiles: ArrayLike, options: dict[str, object]) -> Rows:
        return law_rows(report_of(self, times, quantiles, **options))

    def save(self, path: archive.PathLike) -> None:
        """Write the result, in a versioned format with no pickle."""
        self._record._replace(quick=self._quick).save(path)

    @classmethod
    def load(cls, path: archive.PathLike) -> "Result":
        """Return a saved result. It answers as before, by every method but `"empirical"`."""
        return cls(RunRecord.load(path))

    def _require_finite(self, quantity: str, at: np.ndarray) -> None:
        """Refuse a quantity that is infinite, since the target may be missed."""
        reached = float(self.reach_probability().value)
        if quantity in ("mean", "cte"):
            raise infinite("mean time" if quantity == "mean" else "CTE", reached, 1 - reached)
        if quantity == "quantile" and np.any(at >= reached):
            raise infinite(f"quantile {np.max(at):g}", reached, 1 - reached)

    def _estimate(
        self, quantity: str, at: ArrayLike, method: str, level: float, given: bool
    ) -> Estimate:
        """Check a question, and return its answer with any warnings. `given` is `given_reached`."""
        check_method(method, "bootstrap", "empirical", mean=quantity == "mean")
        at = valid.argument_of(quantity, at)
        z = self._critical_value(valid.probability("level", level))
        if given and self._record.ensembles:
            self._require_known("law of the runs that reach the target", np.inf)
        if quantity != "quantile":
            self._require_known(quantity, at if quantity in OF_A_TIME else np.inf)
        if may_miss(self) and method != "renewal":
            raise ValueError(
                f"The {method} estimator assumes that the target is certain to be reached. "
                'Use method="renewal".'
            )
        given = bool(given) or not may_miss(self)
        if not given:
            self._require_finite(quantity, at)
        with jax.enable_x64(True):
            estimate, doubts = self._read(quantity, at, method, z, given)
        if quantity == "quantile":
            self._require_known(quantity, estimate.value)
        self._keep_new(doubts, method, quantity)
        argument = "t" if quantity in OF_A_TIME else "q"
        asked = {} if quantity == "mean" else {argument: at}
        return annotated(estimate, asked, [*self._run_warnings, *doubts])

    def _keep_new(self, doubts: list[WarningText], method: str, quantity: str) -> None:
        """Add to the result's warnings each of these that is the first on its topic."""
        for warning in doubts:
            topic = f"{method} {quantity}" if warning.kind == "closed_form_bias" else warning.kind
            if topic not in self._record.by_topic and topic not in kinds_of(self.warnings):
                self._record.by_topic[topic] = warning
                self.warnings.append(warning)

    def _critical_value(self, level: float) -> float:
        """Return how many standard errors an interval reaches. Ensembles are few, so Student's law."""
        if self._record.ensembles:
            return stdtrit(self.cycles - 1, (1 + level) / 2)
        return z_score(level)

    def _require_known(self, what: str, times: ArrayLike) -> None:
        """Refuse a question about times past the horizon, if the result knows nothing there."""
        horizon = last_time(self)
        if horizon is not None and np.any(np.asarray(times) > horizon):
            raise ValueError(
                f"The {what} that you asked for lies beyond, or depends on what happens beyond, the "
                f"horizon of {horizon:g}. This result is the law up to that time only. Call "
                "rj.estimate with a later horizon, or with none."
            )

    def _from_own_runs(self, given_reached: bool) -> Estimator:
        """Return the default estimator, on the result's own cycles or ensembles."""
        law = self._record.law
        if law is not None:
            return law.estimate
        return self._renewal(given_reached).estimate

    def _with_missions(self, given_reached: bool, at: ArrayLike) -> Estimator:
        """Return the default estimator, which runs further ensembles for a short time if it may."""
        own = self._from_own_runs(given_reached)
        record = self._record
        if record.missions is None or np.size(at) > MOST_TIMES:
            return own
        law = record.law
        headline = own(0.0, 1.0, "mean") if law is None else law.headline()
        error = float(headline.relative_error)
        return Missions(own, error, record.discrete, record.missions, self._mission).estimate

    def _read(
        self, quantity: str, at: np.ndarray, method: str, z: float, given: bool
    ) -> tuple[Estimate, list[WarningText]]:
        """Return an estimate, and any reasons to doubt it."""
        is_default = method == "renewal"
        estimator = self._with_missions(given, at) if is_default else self._estimator(method)
        estimate = self._at_each(estimator, quantity, at, z)
        if quantity == "mean" or method in ("bootstrap", "empirical"):
            return estimate, []

        own = self._from_own_runs(given)
        if quantity in OF_A_TIME:
            times = np.ravel(at)
        else:
            times = np.ravel(self._at_each(own, "quantile", at, z).value)
        law = self._record.law
        if law is not None:
            return estimate, warnings_about(TimedAnswer(law, quantity, times, estimate))
        renewal = estimate if is_default else self._at_each(own, quantity, at, z)
        proper_times = [t for t in times if 0 < t < np.inf]
        answers = self._renewal(given).plain
        answer = Answer(answers, quantity, method, at, proper_times, estimate, renewal)
        return estimate, warnings_about(answer)

    @staticmethod
    def _at_each(
        estimator: Callable[..., Estimate], quantity: str, at: ArrayLike, z: float
    ) -> Estimate:
        """Return the estimates at each time or probability as one, shaped like `at`."""
        with jax.enable_x64(True):
            estimates = jax.device_get([estimator(x, z, quantity) for x in np.ravel(at)])
        rows = np.array([jax.tree.leaves(estimate) for estimate in estimates], float)
        *interval, status = rows.reshape(-1, 5).T
        evaluate.raise_if_failed(status)
        return Estimate(*(field.reshape(np.shape(at))[()] for field in interval))

    @functools.cached_property
    def _quick(self) -> list[QuickHits]:
        """The cycles for short times, which are run when they are first needed."""
        with jax.enable_x64(True):
            return [] if self._record.ensembles else quick_hits(self._record, self._plan)

    def _estimator(self, method: str) -> Callable[..., Estimate]:
        """Return the estimator of any method but the default."""
        answers = self._answers  # which refuses, if there are no cycles
        if method == "bootstrap":
            return self._bootstrap
        if method == "empirical":
            return self._empirical
        return functools.partial(answers.estimate, method=method)

    def _renewal(self, given_reached: bool) -> ShortTimes:
        """Return the renewal estimator, for all runs or for those that reach the target."""
        if given_reached not in self._short_times:
            answers = self._answers
            if not given_reached:
                answers = Answers(replaced(answers.sample, given_reached=np.False_))
            self._short_times[given_reached] = ShortTimes(
                answers, self._record, lambda: self._quick
            )
        return self._short_times[given_reached]

    @functools.cached_property
    def _bootstrap(self) -> Callable[..., Estimate]:
        return resampled.by_bootstrap(self._record)

    @functools.cached_property
    def _empirical(self) -> Callable[..., Estimate]:
        return resampled.by_simulation(self._record, self._plan)

    def _summary(self) -> tuple[str, list[list[str]], list[WarningText]]:
        named = self._headlines().items()
        rows = [[name, *interval_cells(e.value, e.stderr, e.low, e.high)] for name, e in named]
        model = described(self.model)
        sampler = described(self.sampler)
        title = f"Time to the target of {model}\n{work_in_words(self)}; sampler {sampler}: {self.choice}"
        return title, [["", "estimate", "std. error", "95% low", "95% high"], *rows], self.warnings

    def _headlines(self) -> dict[str, Estimate]:
        """Return the estimates that the summary shows, by their labels."""
        horizon = last_time(self)
        if horizon is not None:
            return {f"P(T <= {horizon:g})": self.cdf(horizon)}
        estimates = {}
        condition = ""
        if may_miss(self):
            estimates["chance that it is reached"] = self.reach_probability()
            condition = ", if reached"
        estimates[f"mean{condition}"] = self.mean(given_reached=True)
        for q in DEFAULT_LEVELS:
            estimates[f"quantile {q}{condition}"] = self.quantile(q, given_reached=True)
        return estimates


class _Values:
    """Gives a result's values to its SciPy law. A pickle holds the cycles, and none of the user's code."""

    def __init__(self, result: Result | RunRecord) -> None:
        self.result = result if isinstance(result, Result) else Result(result)

    def __reduce__(self) -> tuple[type, tuple[RunRecord]]:
        record = self.result._record._replace(model=None, sampler=None, quick=self.result._quick)
        return _Values, (record,)

    def __call__(self, quantity: str, at: ArrayLike) -> np.ndarray:
        estimator = self.result._from_own_runs(given_reached=True)
        return self.result._at_each(estimator, quantity, at, z=1.0).value


def answer_of(result: Result, quantity: str, at: float, level: float, own_runs: bool) -> Estimate:
    """Return an answer of the default method, with no checks.

    The cdf is of all the runs, and the rest of those that reach the target. With `own_runs`, no
    further ensembles are run for a short time.
    """
    given = quantity != "cdf" or not may_miss(result)
    estimator = result._from_own_runs(given) if own_runs else result._with_missions(given, at)
    return result._at_each(estimator, quantity, at, result._critical_value(level))


def work_in_words(result: Result) -> str:
    """Return how many cycles or ensembles the result rests on, as in "1,000 cycles"."""
    unit = "ensembles" if result._record.ensembles else "cycles"
    return f"{result.cycles:,} {unit}"


def may_miss(result: Result) -> bool:
    """Say whether the target may be missed, so that T is infinite."""
    return result._record.ensembles is None and result._record.sample.ends is not None


def last_time(law: object) -> float | None:
    """Return the horizon of a result that knows nothing beyond it, and None for any other law."""
    return law.horizon if isinstance(law, Result) and not law._record.continued else None


def times_to_show(law: Any) -> tuple[float, float]:
    """Return the first and last time for a picture of a result, or of an exact law."""
    horizon = last_time(law)
    if horizon is not None:
        return horizon / 2, horizon
    mean = float(law.mean(given_reached=True))
    return 1e-3 * mean, 4 * mean


def weights_of(result: Result) -> Cycles:
    """Return the result's weighted cycles, or its ensembles in that form."""
    return result._record.ensembles.as_weights() if result._record.ensembles else result.weighted


def report_of(result: Result, times: ArrayLike, levels: ArrayLike, **options: object) -> Report:
    """Return the result's quantities at these times and probabilities, as plain data."""
    discrete = result._record.discrete
    horizon = last_time(result)
    if horizon is not None:
        return report_up_to(horizon, result, times, levels, discrete, **options)
    return law_report(result, times, levels, discrete, may_miss(result), **options)
