"""A result's two methods that draw copies of T, at a cost of 1/p each."""

import functools
from collections.abc import Callable

import numpy as np

from regenjax.basics.programs import Jitted
from regenjax.basics.pytree import replaced
from regenjax.calls.estimate import direct
from regenjax.calls.estimate.record import RunRecord
from regenjax.estimators import bootstrap, evaluate
from regenjax.estimators.answers import READINGS
from regenjax.estimators.evaluate import EstimationError
from regenjax.estimators.interval import Estimate
from regenjax.estimators.reading import NEEDS_START
from regenjax.estimators.sample import FAILURES, TOO_LONG, exact_sample
from regenjax.kernels.stream import RESAMPLING, key_for
from regenjax.planning.plan import Plan
from regenjax.runner.source import KEPT

_resample = Jitted(bootstrap.resample, ["count"]).once
_of_times = Jitted(evaluate.of_times, ["quantity"]).for_calls(READINGS)
_of_resamples = Jitted(evaluate.of_resamples, ["quantity"]).for_calls(READINGS)


def _size(record: RunRecord, method: str) -> tuple[int, float]:
    """Return how many copies of T to draw, and how many cycles they will take in all."""
    if record.sample.opening:
        raise ValueError(NEEDS_START.format(method))
    crude = record.sample.crude
    weighted = record.sample.weighted
    count = int(crude.count + weighted.count)
    hit_weight = np.exp(weighted.log_scale) * weighted.hit.mass.sum()
    return count, count * weighted.count / hit_weight


def by_bootstrap(record: RunRecord) -> Callable[..., Estimate]:
    """Resample the cycles, and return an estimator that answers all later questions from those."""
    count, draws = _size(record, "bootstrap")
    if draws > bootstrap.MAX_DRAWS:
        raise EstimationError(FAILURES[TOO_LONG])
    if len(record.crude.hit) + len(record.weighted.hit) < count:
        raise EstimationError(
            f"The bootstrap needs every cycle, and only {KEPT:,} of each kind are kept. "
            'Use method="renewal", which gives the same law without resampling.'
        )
    sample = exact_sample(record.crude, record.weighted, conditional=False)
    sample = replaced(sample, unexplored=record.uncalibrated_error)
    resamples = _resample(sample, key_for(record.seed, RESAMPLING), count)
    return functools.partial(_of_resamples, sample, resamples)


def by_simulation(record: RunRecord, plan: Plan | None) -> Callable[..., Estimate]:
    """Simulate T itself, and return an estimator that answers all later questions from those times."""
    if plan is None or not plan.is_current():
        which = "A loaded result" if plan is None else "A result whose model has been edited"
        raise ValueError(f'{which} cannot simulate. Call rj.estimate again for method="empirical".')
    count, cycles = _size(record, "empirical")
    crude = record.sample.crude
    steps = cycles * crude.steps / crude.count
    times = direct.hitting_times(plan, record.seed, count, steps)
    return functools.partial(_of_times, times)
