"""What `rj.estimate` returns."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from regenjax import _checks
from regenjax._backend import z_score
from regenjax._display import Summary, number
from regenjax.estimators import evaluate
from regenjax.estimators.allocation import Efficiency
from regenjax.estimators.interval import Estimate
from regenjax.estimators.reading import MEANS, check_method
from regenjax.estimators.weights import Diagnostics, diagnostics
from regenjax.front import report, resampled
from regenjax.front.run_record import RunRecord
from regenjax.io import archive, export
from regenjax.runs.answers import Answers
from regenjax.runs.horizons import Horizons
from regenjax.runs.plan import Plan

CLOSED_FORMS = ("exponential", "convolution", "corrected", "corrected_root", "gamma")


class Result(Summary):
    """The estimated law of the hitting time T.

    Each quantity comes as an `Estimate`, with `.value`, `.stderr`, `.low` and `.high`. Each takes
    a confidence `level`, and a `method`:

    - `"renewal"`, the default, which has no asymptotic bias;
    - `"exponential"`, `"convolution"`, `"corrected"`, `"corrected_root"` and `"gamma"`, the
      papers' closed forms;
    - `"bootstrap"`, which resamples the cycles, and `"empirical"`, which simulates T itself, once
      for each cycle of the run. Both cost 1/p, and refuse when that is too much.

    Attributes:
        warnings: reasons not to trust it, in plain words. Empty when there are none. A question
            whose answer is doubtful adds to the list.
        model, sampler, seed: what was run. After loading, a model or sampler with your own code
            in it is only its description.
        choice: why that sampler, in words.
        cycles: how many cycles the estimates rest on.
        crude_fraction: the share of them that were crude.
        seconds: how long they took.
        versions: of regenjax, JAX, NumPy and SciPy.
        crude, weighted: the cycles themselves, up to a million of each, for `rj.estimators`.
    """

    def __init__(self, record: RunRecord, plan: Plan | None = None) -> None:
        self._record, self._plan, self._answers = record, plan, Answers(record.sample)
        self.model, self.sampler, self.choice = record.model, record.sampler, record.choice
        self.seed, self.seconds, self.versions = record.seed, record.seconds, record.versions
        self.crude, self.weighted, self.warnings = record.crude, record.weighted, record.warnings
        counts = [int(tally.count) for tally in record.sample.tallies]
        self.cycles, self.crude_fraction = sum(counts), sum(counts[::2]) / sum(counts)
        self._doubted: set[str] = set()

    def mean(self, method: str = "renewal", *, level: float = 0.95) -> Estimate:
        """E[T]. Besides the laws' means, `method` may be `"classical"` or `"split"` (2019)."""
        return self._estimate("mean", 0.0, method, level)

    def cdf(self, t: ArrayLike, method: str = "renewal", *, level: float = 0.95) -> Estimate:
        """P(T <= t)."""
        return self._estimate("cdf", t, method, level)

    def sf(self, t: ArrayLike, method: str = "renewal", *, level: float = 0.95) -> Estimate:
        """P(T > t), to full relative precision however small."""
        return self._estimate("sf", t, method, level)

    def quantile(self, q: ArrayLike, method: str = "renewal", *, level: float = 0.95) -> Estimate:
        """The first t with P(T <= t) >= q."""
        return self._estimate("quantile", q, method, level)

    def cte(self, q: ArrayLike, method: str = "renewal", *, level: float = 0.95) -> Estimate:
        """The conditional tail expectation, E[T | T > quantile(q)]."""
        return self._estimate("cte", q, method, level)

    def efficiency(self, method: str = "renewal") -> Efficiency:
        """The variances and costs behind the mean: relative error, WNRV and the best allocation."""
        with jax.enable_x64(True):
            return self._answers.efficiency(check_method(method, mean=True))

    @functools.cached_property
    def diagnostics(self) -> Diagnostics:
        """The weights' effective sample size, largest share and tail index."""
        return diagnostics(self.weighted)

    def to_scipy(self) -> Any:
        """The renewal estimate as a frozen SciPy distribution: `pdf`, `ppf`, `rvs` and the rest.

        It interpolates a table, to about six digits, and carries no intervals.
        """
        from regenjax._scipy_law import RANGE, frozen_law

        def values(quantity: str, at: Any) -> np.ndarray:
            plain = functools.partial(self._answers.estimate, method="renewal")
            return self._each(plain, quantity, at, 1.0).value

        def tails(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return values("cdf", t), values("sf", t)

        return frozen_law(tails, values("quantile", RANGE), self.mean().value, self.crude.discrete)

    def to_frame(self, times: ArrayLike = (), quantiles: ArrayLike = (), **options: Any) -> Any:
        """A pandas data frame of the five quantities. `options` are `method` and `level`."""
        return export.to_frame(
            report.law_rows(self, times, quantiles, self.crude.discrete, **options)
        )

    def save(self, path: archive.PathLike) -> None:
        """Write the result, in a versioned format with no pickle."""
        self._record.save(path)

    @classmethod
    def load(cls, path: archive.PathLike) -> "Result":
        """Read a saved result. It answers as before, by every method but `"empirical"`."""
        return cls(RunRecord.load(path))

    def _estimate(self, quantity: str, at: Any, method: str, level: float) -> Estimate:
        check_method(method, "bootstrap", "empirical", mean=quantity == "mean")
        at, z = _checks.argument_of(quantity, at), z_score(_checks.probability("level", level))
        with jax.enable_x64(True):
            estimate = self._each(self._estimator(method), quantity, at, z)
        if quantity != "mean" and MEANS.get(method, method) in CLOSED_FORMS:
            self._compare(
                estimate, self._estimate(quantity, at, "renewal", level), quantity, at, method
            )
        elif quantity != "mean" and method == "renewal":
            times = (
                at
                if quantity in ("cdf", "sf")
                else self._each(self._renewal, "quantile", at, z).value
            )
            self._check_sharpness(times)
            if quantity == "cdf":
                self._check_support(estimate, at)
        return estimate

    @staticmethod
    def _each(one: Callable[..., Estimate], quantity: str, at: Any, z: float) -> Estimate:
        with jax.enable_x64(True):
            each = jax.device_get([one(x, z, quantity) for x in np.ravel(at)])
        fields = np.array([jax.tree.leaves(estimate) for estimate in each], float).reshape(-1, 5).T
        evaluate.raise_if_failed(fields[-1])
        return Estimate(*(field.reshape(np.shape(at))[()] for field in fields[:-1]))

    def _estimator(self, method: str) -> Callable[..., Estimate]:
        if method in ("renewal", "bootstrap", "empirical"):
            return getattr(self, f"_{method}")
        return functools.partial(self._answers.estimate, method=method)

    _renewal = functools.cached_property(
        lambda self: Horizons(self._answers, self.weighted, self._record.fewest_steps).estimate
    )
    _bootstrap = functools.cached_property(lambda self: resampled.by_bootstrap(self._record))
    _empirical = functools.cached_property(
        lambda self: resampled.by_simulation(self._record, self._plan)
    )

    def _doubt(self, topic: str, warning: str) -> None:
        if topic not in self._doubted and warning not in self.warnings:
            self._doubted.add(topic)
            self.warnings.append(warning)

    def _compare(
        self, closed: Estimate, renewal: Estimate, quantity: str, at: Any, method: str
    ) -> None:
        """Warn where a closed form's bias shows: its interval and the renewal's do not meet."""
        apart = np.ravel((closed.low > renewal.high) | (closed.high < renewal.low))
        if apart.any():
            where, theirs, ours = (
                np.ravel(x)[apart.argmax()] for x in (at, closed.value, renewal.value)
            )
            self._doubt(
                f"{method} {quantity}",
                f"At {where:g} the {method} estimator gives a {quantity} of {theirs:.6g}, and the "
                f"renewal estimator {ours:.6g}, which is outside its interval. Its approximation "
                'does not hold there. Use method="renewal".',
            )

    def _check_sharpness(self, times: Any) -> None:
        with jax.enable_x64(True):
            blurred = [t for t in np.ravel(times) if 0 < t < np.inf and self._answers.is_blurred(t)]
        if blurred:
            self._doubt(
                "sharpness",
                f"The law jumps, or nearly so, close to t = {blurred[0]:g}, and the renewal "
                "estimator smooths it over about a twentieth of that time. If the target is not "
                'rare, use method="bootstrap" there.',
            )

    def _check_support(self, cdf: Estimate, t: Any) -> None:
        vague = np.ravel(cdf.stderr > 0.3 * cdf.value)
        if vague.any():
            self._doubt(
                "support",
                f"Few cycles or none reach the target within {np.ravel(t)[vague].max():g}, so the "
                "cdf there is known only to lie below the top of its interval. Unless T cannot be "
                "that short, run more cycles.",
            )

    def _summary(self) -> tuple[str, list[list[str]], list[str]]:
        estimates = {"mean": self.mean()} | {
            f"quantile {q}": self.quantile(q) for q in report.DEFAULT_LEVELS
        }
        rows = [
            [name, *(number(x) for x in (e.value, e.low, e.high))] for name, e in estimates.items()
        ]
        model, sampler = (x if isinstance(x, str) else repr(x) for x in (self.model, self.sampler))
        title = f"Time to the target of {model}\n{self.cycles:,} cycles; sampler {sampler}: {self.choice}"
        return title, [["", "estimate", "95% low", "95% high"], *rows], self.warnings
