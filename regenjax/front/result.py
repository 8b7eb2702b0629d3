"""What `rj.estimate` returns."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from regenjax import _checks
from regenjax._backend import z_score
from regenjax.cycles import Cycles
from regenjax.engine.stream import RESAMPLING, key_for
from regenjax.estimators import bootstrap, evaluate
from regenjax.estimators.allocation import Efficiency
from regenjax.estimators.evaluate import EstimationError
from regenjax.estimators.interval import Estimate
from regenjax.estimators.pure import exact_sample
from regenjax.estimators.reading import check_method
from regenjax.estimators.sample import FAILURES, TOO_LONG, Sample
from regenjax.runs import direct, plan
from regenjax.runs.answers import Answers
from regenjax.runs.batches import KEPT, Source

FEW_HITS = 30

_resample = jax.jit(bootstrap.resample, static_argnums=2)
_of_times = jax.jit(evaluate.of_times, static_argnums=3)
_of_resamples = jax.jit(evaluate.of_resamples, static_argnums=4)


class Result:
    """The estimated law of the hitting time T.

    Each quantity comes as an `Estimate`, with `.value`, `.stderr`, `.low` and `.high`. Each takes
    a confidence `level`, and a `method`:

    - `"renewal"`, the default, which has no asymptotic bias;
    - `"exponential"`, `"convolution"`, `"corrected"`, `"corrected_root"` and `"gamma"`, the
      papers' closed forms;
    - `"bootstrap"`, which resamples the cycles, and `"empirical"`, which simulates T itself, once
      for each cycle of the run. Both cost 1/p, and refuse when that is too much.

    Attributes:
        warnings: reasons not to trust it, in plain words. Empty when there are none.
        model, sampler, seed: what was run.
        choice: why that sampler, in words.
        cycles: how many cycles the estimates rest on.
        crude_fraction: the share of them that were crude.
        seconds: how long they took.
        crude, weighted: the cycles themselves, up to a million of each, for `rj.estimators`.
    """

    def __init__(
        self, run: plan.Plan, seed: int, crude: Source, weighted: Source, notes: list[str]
    ) -> None:
        self._plan, self._sample = run, run.sample(crude, weighted)
        self.model, self.sampler, self.choice, self.seed = run.model, run.sampler, run.choice, seed
        self.cycles, self.seconds = crude.count + weighted.count, crude.seconds + weighted.seconds
        self.crude_fraction = crude.count / self.cycles
        self.crude: Cycles = crude.records()
        self.weighted: Cycles = weighted.records()
        self._answers = Answers(self._sample)
        self.mean()
        self.warnings = notes
        if (hits := int(weighted.tally.hits)) < FEW_HITS:
            self.warnings.append(
                f"Only {hits} weighted cycles hit the target, too few for a reliable interval. "
                "Run more cycles, or use a sampler that reaches the target more often."
            )

    def mean(self, *, method: str = "renewal", level: float = 0.95) -> Estimate:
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

    def efficiency(self, *, method: str = "renewal") -> Efficiency:
        """The variances and costs behind the mean: relative error, WNRV and the best allocation."""
        with jax.enable_x64(True):
            return self._answers.efficiency(check_method(method, mean=True))

    def _estimate(self, quantity: str, at: Any, method: str, level: float) -> Estimate:
        check_method(method, "bootstrap", "empirical", mean=quantity == "mean")
        at, z = _checks.argument_of(quantity, at), z_score(_checks.probability("level", level))
        with jax.enable_x64(True):
            one = self._estimator(method)
            each = jax.device_get([one(x, z, quantity) for x in np.ravel(at)])
        fields = np.array([jax.tree.leaves(estimate) for estimate in each], float).reshape(-1, 5).T
        evaluate.raise_if_failed(fields[-1])
        return Estimate(*(field.reshape(np.shape(at))[()] for field in fields[:-1]))

    def _estimator(self, method: str) -> Callable[..., Estimate]:
        if method == "bootstrap":
            return functools.partial(_of_resamples, *self._resamples)
        if method == "empirical":
            return functools.partial(_of_times, self._copies)
        return functools.partial(self._answers.estimate, method=method)

    @property
    def _p(self) -> float:
        weighted = self._sample.weighted
        return float(np.exp(weighted.log_scale) * weighted.hit.mass.sum() / weighted.count)

    @functools.cached_property
    def _resamples(self) -> tuple[Sample, Any]:
        if self.cycles / self._p > bootstrap.MAX_DRAWS:
            raise EstimationError(FAILURES[TOO_LONG])
        if len(self.crude.hit) + len(self.weighted.hit) < self.cycles:
            raise EstimationError(
                f"The bootstrap needs every cycle, and only {KEPT:,} of each kind are kept. "
                'Use method="renewal", which gives the same law without resampling.'
            )
        sample = exact_sample(self.crude, self.weighted, conditional=False)
        return sample, _resample(sample, key_for(self.seed, RESAMPLING), self.cycles)

    @functools.cached_property
    def _copies(self) -> np.ndarray:
        crude = self._sample.crude
        steps = self.cycles / self._p * crude.steps / crude.count
        return direct.hitting_times(self._plan, self.seed, self.cycles, steps)

    def __repr__(self) -> str:
        mean = self.mean()
        lines = [
            f"Result for {self.model!r}",
            f"  mean {mean.value:.6g}, 95% interval {mean.low:.6g} to {mean.high:.6g}",
            f"  {self.cycles:,} cycles, {self.crude_fraction:.0%} crude; sampler {self.sampler!r}",
        ]
        return "\n".join(lines + [f"  Warning: {warning}" for warning in self.warnings])
