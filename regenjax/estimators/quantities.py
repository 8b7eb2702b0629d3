"""From readings of a law to its mean, tails, quantile and CTE, one number at a time."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from regenjax.basics.backend import frozen, namespace
from regenjax.basics.laws.roots import EARLIEST, time_of_hazard
from regenjax.basics.pytree import replaced
from regenjax.estimators.interval import CERTAIN, Estimate, Mean, Risks, Tails, positive_estimate
from regenjax.estimators.reading import Method, Reading, read
from regenjax.estimators.sample import OK, OUT_OF_RANGE, Sample
from regenjax.estimators.tally import Tally

Reader = Callable[[Sample, Array | float, Method, tuple[str, ...]], Reading]
"""`reading.read`, or a form of it that gives NumPy values. All that follows from it is then NumPy."""
FEW_IN_THE_TAIL = 0.05
"""A `Reading.long_cycle` above this means that some twenty cycles, or fewer, carry the upper tail.

It is a change of the cumulative hazard, and twenty is a judgement.
"""


class Located(NamedTuple):
    """A quantile, and there the slope of the cumulative hazard against log t."""

    time: Array
    slope: Array


def _stderr(reading: Reading, name: str) -> Array:
    """Return a statistic's standard error, with the allowance for cycles that the sample lacks."""
    spread = reading.spreads[name]
    return spread.unit * (spread.variance + reading.unseen) ** 0.5


def _hazard(reading: Reading) -> tuple[Array, Array]:
    """Return the cumulative hazard, and its standard error with every allowance."""
    xp = namespace(reading)
    stderr = xp.maximum(_stderr(reading, "hazard"), reading.least_error)
    stderr = xp.hypot(stderr, reading.short_hit + reading.long_cycle)
    return reading.spreads["hazard"].value, stderr


def _checked(estimate: Estimate, reading: Reading) -> Estimate:
    """Return the estimate with its status. A failure becomes NaN, and cannot pass for an answer."""
    xp = namespace(estimate, reading)
    numbers = jax.tree.map(lambda x: xp.where(reading.status == OK, x, xp.nan), estimate)
    lost = (reading.status == OK) & xp.isnan(estimate.high)
    return replaced(numbers, status=xp.where(lost, OUT_OF_RANGE, reading.status))


def mean(sample: Sample, _: object, z: Array | float, method: Method, read: Reader = read) -> Mean:
    """Return E[T], with an interval that reaches z standard errors."""
    reading = read(sample, 1.0, method, ("mean",))
    estimate = positive_estimate(reading.spreads["mean"].value, _stderr(reading, "mean"), z)
    return Mean(_checked(estimate, reading))


def hit_probability(sample: Sample, z: float) -> Estimate:
    """Return p, the chance that a cycle hits, from the weighted cycles. It runs in NumPy."""
    return share_of_hits(sample.weighted, sample, z)


def reach_probability(sample: Sample, z: float) -> Estimate:
    """Return P(T < infinity), the chance that the target is ever reached. It runs in NumPy."""
    if not sample.ends:
        one = np.float64(1)
        return Estimate(one, np.float64(0), one, one)
    hit = share_of_hits(sample.weighted, sample, z)
    end = share_of_hits(sample.ends[0], sample, z)
    value = min(hit.value / end.value, 1.0)
    stderr = value * np.hypot(hit.relative_error, end.relative_error)
    if sample.opening:
        opening_hit = share_of_hits(sample.opening.weighted, sample, z)
        opening_end = share_of_hits(sample.ends[1], sample, z)
        goes_on = max(1 - opening_end.value, 0.0)
        stderr = math.hypot(opening_hit.stderr, value * opening_end.stderr, goes_on * stderr)
        value = min(opening_hit.value + goes_on * value, 1.0)
    atom = sample.at_zero or 0.0
    found = positive_estimate(atom + (1 - atom) * value, (1 - atom) * stderr, z)
    return replaced(found, high=np.minimum(found.high, 1.0))


def share_of_hits(tally: Tally, sample: Sample, z: float) -> Estimate:
    """Return the chance of a hit that one of a sample's weighted tallies shows."""
    p = tally.hit.mass.sum() / tally.count
    square = tally.hit.square.sum() / tally.count
    variance = max(square - p**2, 0.0) / (tally.count - 1) + (p * sample.unexplored) ** 2
    # As for the other quantities, allow for one unseen cycle, or else for rounding.
    floor = 3e-9 * p if sample.exact_weights else 1 / tally.count
    return positive_estimate(p, np.hypot(variance**0.5, floor), z) * np.exp(tally.log_scale)


def tails(
    sample: Sample, t: Array | float, z: Array | float, method: Method, read: Reader = read
) -> Tails:
    """Return P(T <= t) and P(T > t), from one interval for the cumulative hazard."""
    xp = namespace(sample, t)
    reading = read(sample, xp.clip(t, EARLIEST, 1e305), method, ("hazard",))
    hazard, stderr = _hazard(reading)
    # The corrected estimator, as printed, has an atom at 0 even if T has none.
    atom = method.name.startswith("corrected") or sample.at_zero is not None
    impossible = t < 0 if atom else t <= 0
    certain = t == xp.inf
    if sample.ends:
        certain &= sample.given_reached
    hazard = xp.where(impossible, 0.0, xp.where(certain, CERTAIN, hazard))
    stderr = xp.where(impossible | certain, 0.0, stderr)
    band = positive_estimate(hazard, stderr, z)
    stderr = stderr * xp.exp(-hazard)
    cdf = Estimate(-xp.expm1(-hazard), stderr, -xp.expm1(-band.low), -xp.expm1(-band.high))
    sf = Estimate(xp.exp(-hazard), stderr, xp.exp(-band.high), xp.exp(-band.low))
    return Tails(_checked(cdf, reading), _checked(sf, reading))


def locate(sample: Sample, q: Array | float, method: Method, read: Reader = read) -> Located:
    """Return the q-quantile, and the hazard's slope there. Neither has a gradient."""
    xp = namespace(sample, q)
    sample = frozen(sample)

    def hazard(t: Array | float) -> Array:
        return read(sample, t, method, ("hazard",)).spreads["hazard"].value

    average = read(sample, 1.0, method, ("mean",)).spreads["mean"].value
    span = read(sample, average, method, ("hazard",)).span
    t = time_of_hazard(hazard, -xp.log1p(-frozen(q)), average, whole=span is not None)
    if sample.at_zero is not None:
        within_atom = hazard(EARLIEST) * (1 + 1e-12) >= -xp.log1p(-frozen(q))
        t = xp.where(within_atom, EARLIEST, t)

    step = 1e-4 * t
    if span is not None:
        step = span * xp.ceil(step / span)
    ends = xp.stack([xp.maximum(t - step, EARLIEST), t + step])
    if isinstance(ends, jax.Array):
        before, after = jax.lax.map(hazard, ends)
    else:
        before, after = map(hazard, ends)
    return Located(t, xp.maximum(after - before, 1e-300) * (t / (2 * step)))


def risks(
    sample: Sample, q: Array | float, z: Array | float, method: Method, read: Reader = read
) -> Risks:
    """Return the q-quantile, and the conditional tail expectation E[T | T > quantile]."""
    xp = namespace(sample, q)
    t, slope = locate(sample, q, method, read)
    reading = read(sample, t, method, ("hazard", "overshoot"))
    hazard, stderr = _hazard(reading)

    # The implicit function theorem gives the quantile its error and its gradient.
    wanted = -xp.log1p(-q)
    moved = t * (1 + (wanted - hazard - frozen(wanted - hazard)) / slope)
    # Among the last few cycles the slope is noise, so the errors assume an exponential tail.
    sparse = xp.minimum(reading.long_cycle / FEW_IN_THE_TAIL, 1.0) ** 2
    slope = slope / (1 + sparse * xp.maximum(slope / frozen(wanted) - 1, 0.0))
    quantile = positive_estimate(moved, t * xp.minimum(stderr / slope, 1e6), z)
    span = reading.span
    if span is not None:
        down = span * xp.ceil(abs(quantile.low - t) / span)
        up = span * xp.ceil(abs(quantile.high - t) / span)
        quantile = replaced(quantile, low=xp.maximum(t - down, 0), high=t + up)
    quantile = jax.tree.map(lambda x: xp.where(t < 1e3 * EARLIEST, 0, x), quantile)

    # To first order, an error in the quantile does not move the CTE.
    overshoot = reading.spreads["overshoot"]
    value = t + overshoot.value * xp.exp(wanted - frozen(wanted))
    stderr = xp.hypot(overshoot.unit * overshoot.variance**0.5, value * reading.unseen**0.5)
    stderr = xp.hypot(stderr, t * xp.minimum(reading.long_cycle / slope, 1e6))
    cte = positive_estimate(value, xp.maximum(stderr, t * reading.least_error / slope), z)
    return Risks(_checked(quantile, reading), _checked(cte, reading))
