"""What splitting finds, and the law of T that follows from ensembles that ran to a horizon.

Up to the horizon the law is simply that of the weighted hits. Beyond it, the hazard may be continued
at the rate that it had in the horizon's second half. Standard errors come from leaving out one
ensemble at a time. All of this runs in NumPy.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from regenjax.basics.pytree import replaced
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.interval import Estimate, positive_estimate

Numbers = np.ndarray | Array
APART = 3.0
"""Rates that are so many standard errors apart are taken to differ."""
ROUNDING = 3e-9
"""The least relative error that is claimed."""


class Stay(NamedTuple):
    """For a long run. Each is for the second quarter of the horizon, and for its second half.

    A whole cycle counts in the second.
    """

    time: Numbers
    down_time: Numbers
    entries: Numbers


class Ensembles(NamedTuple):
    """What ensembles found, with a row for each. Each began with a weight of 1."""

    weights: Numbers
    """Of the hits in each slot of time."""
    times: Numbers
    """Of one hit in each slot, drawn in proportion to its weight."""
    ended: Numbers
    """The weight that passed the horizon, or regenerated."""
    lost: Numbers
    """The weight that can never reach the target."""
    steps: Numbers
    """Of each of its copies."""
    capped: Numbers
    stay: Stay | None = None

    @property
    def gains(self) -> np.ndarray:
        """What each is run for: the weight of its hits, or of its time in the target."""
        return np.sum(self.weights if self.stay is None else self.stay.down_time, axis=1)

    def as_weights(self) -> Cycles:
        """One cycle for each, with its gain as the weight, for the checks of weights."""
        hit = self.gains > 0
        return Cycles(np.ones(len(hit)), hit, np.log(np.where(hit, self.gains, 1.0)))


class Value(NamedTuple):
    value: float
    stderr: float


def jackknife(statistic: Callable[..., np.ndarray], *columns: Numbers) -> Value:
    """A smooth function of the columns' means. Its error is infinite if it rests on one ensemble."""
    count = len(columns[0])
    without_one = (np.maximum(np.sum(x) - np.asarray(x), 0.0) / (count - 1) for x in columns)
    with np.errstate(all="ignore"):
        value = float(statistic(*(np.mean(np.asarray(x)) for x in columns)))
        unit = abs(value) or 1.0
        spread = unit * np.std(statistic(*without_one) / unit) * np.sqrt(count - 1)
    return Value(value, max(float(np.nan_to_num(spread, nan=np.inf)), ROUNDING * abs(value)))


class Rate(NamedTuple):
    """By ensemble, something that accrued, and the time in which it did."""

    amount: np.ndarray
    time: np.ndarray


def rates_differ(early: Rate, late: Rate, leeway: float = 0.01) -> bool:
    """Whether they are further apart than `leeway`, in logarithms, and than chance explains."""
    gap = jackknife(lambda a, b, c, d: np.log(a / b / (c / d)), *early, *late)
    return not abs(gap.value) <= leeway + APART * min(gap.stderr, 0.5)


class EnsembleLaw:
    """With `continued`, it goes on past the horizon with an exponential tail."""

    def __init__(self, found: Ensembles, horizon: float, discrete: bool, continued: bool) -> None:
        self.found = found
        self.horizon = float(horizon)
        self.discrete = discrete
        self.continued = continued
        self._weights = np.asarray(found.weights)
        self._times = np.asarray(found.times)
        self._surviving = np.asarray(found.ended + found.lost)

    def hits(self, start: float, end: float) -> np.ndarray:
        """By ensemble, the weight that hit after `start` and by `end`."""
        inside = (self._times > start * (1 + 1e-12)) & (self._times <= end * (1 + 1e-12))
        return np.sum(self._weights * inside, axis=1)

    def exposure(self, start: float, end: float) -> np.ndarray:
        """By ensemble, the mean time from `start` to `end` that passes before the hit."""
        before = np.clip(self._times, start, end) - start
        return np.sum(self._weights * before, axis=1) + self._surviving * (end - start)

    def _rate(self, end: float) -> Rate:
        """Of hits, in the second half of the time to `end`."""
        return Rate(self.hits(end / 2, end), self.exposure(end / 2, end))

    @functools.cached_property
    def _tail(self) -> Rate:
        return self._rate(self.horizon)

    @property
    def tail_share(self) -> float:
        """Of the mean, that lies beyond the horizon."""
        if not self._surviving.any() or not self._tail.amount.any():
            return float(self._surviving.any())
        beyond = self._surviving.sum() * self._tail.time.sum() / self._tail.amount.sum()
        return float(beyond / (beyond + self.exposure(0, self.horizon).sum()))

    def has_flat_hazard(self) -> bool:
        """Whether the hazard of the horizon's second half is that of its second quarter.

        That test is weak against a slow approach, so the hazard must also have come within a factor
        of 2 in the second sixteenth.
        """
        if rates_differ(self._rate(self.horizon / 2), self._tail):
            return False
        return not rates_differ(self._rate(self.horizon / 8), self._tail, leeway=np.log(2))

    def _decay(self, hits: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """The tail's hazard, for each unit of time."""
        rate = np.where(exposure > 0, hits / exposure, np.inf)
        return -np.log1p(-np.minimum(rate, 1.0)) if self.discrete else rate

    def _beyond(self, t: float) -> float:
        return max((np.floor(t) if self.discrete else t) - self.horizon, 0.0)

    def hazard(self, t: float) -> Value:
        """-log P(T > t)."""
        beyond = self._beyond(t)

        def hazard(below: np.ndarray, above: np.ndarray, *tail: np.ndarray) -> np.ndarray:
            so_far = np.log1p(below / above)
            return so_far + beyond * self._decay(*tail) if beyond else so_far

        above = self.hits(t, np.inf) + self._surviving
        return jackknife(hazard, self.hits(-1.0, t), above, *self._tail)

    def _excess(self, t: float) -> Value:
        """E[T - t; T > t]."""
        beyond = self._beyond(t)
        whole = self._weights.sum(axis=1) + self._surviving

        def excess(*means: np.ndarray) -> np.ndarray:
            within, surviving, whole, hits, exposure = means
            later = np.where(surviving > 0, surviving * exposure / hits, 0.0)
            if beyond:
                later = later * np.exp(-beyond * self._decay(hits, exposure))
            return (within + later) / whole

        within = self.exposure(min(t, self.horizon), self.horizon)
        return jackknife(excess, within, self._surviving, whole, *self._tail)

    def time_of(self, hazard: float) -> float:
        """The first time at which the hazard is so large; or infinity, if that is not known."""
        order = np.argsort(self._times, axis=None)
        weights = self._weights.ravel()[order]
        surviving = self._surviving.sum()
        above = np.append(np.cumsum(weights[:0:-1])[::-1], 0.0) + surviving
        with np.errstate(all="ignore"):
            hazards = np.log1p(np.cumsum(weights) / above)
            decay = self._decay(*(x.mean() for x in self._tail))
            if hazards[-1] >= hazard:
                return float(self._times.ravel()[order][np.argmax(hazards >= hazard)])
            beyond = (hazard - hazards[-1]) / decay if self.continued else np.inf
        return self.horizon + float(np.ceil(beyond) if self.discrete else beyond)

    def _band(self, t: float, z: float) -> Estimate:
        """Of the hazard. Where no hit is as early, or no copy lasts as long, the nearest time that
        has some gives a bound on one side."""
        value, stderr = self.hazard(t)
        if t == np.inf:
            return Estimate(800.0, 0.0, 800.0, 800.0)
        if t < (1 if self.discrete else 0):
            return Estimate(0.0, 0.0, 0.0, 0.0)
        times = np.sort(self._times[self._weights > 0])
        if value == 0:
            high = 2 * self.hazard(times[min(len(times) - 1, 10)]).value
            return Estimate(0.0, high / z, 0.0, high)
        if value == np.inf:
            low = self.hazard(times[max(len(times) - 10, 0)] * (1 - 1e-9)).value / 2
            return Estimate(800.0, 0.0, low, 800.0)
        return positive_estimate(value, min(stderr, value), z)

    def _tails(self, t: float, z: float) -> dict[str, Estimate]:
        band = self._band(t, z)
        ends = np.array([band.value, band.low, band.high])
        (below, least, most) = -np.expm1(-ends)
        (above, high, low) = np.exp(-ends)
        stderr = band.stderr * above if above else high / z
        return {
            "cdf": Estimate(below, stderr, least, most),
            "sf": Estimate(above, stderr, low, high),
        }

    def _quantile(self, q: float, z: float) -> Estimate:
        wanted = -np.log1p(-q)
        t = self.time_of(wanted)
        value, stderr = self.hazard(t)
        spread = np.exp(z * min(stderr / value, 1.0) if value < np.inf else z)
        low = self.time_of(wanted / spread)
        high = self.time_of(wanted * spread)
        return Estimate(t, max((high - low) / (2 * z), ROUNDING * t), low, high)

    def headline(self) -> Estimate:
        """What a run's error is judged by: the mean, or with no tail the cdf at the horizon."""
        return self.estimate(self.horizon, 1.0, "mean" if self.continued else "cdf")

    def estimate(self, at: float, z: float, quantity: str) -> Estimate:
        """One number, with an interval that reaches z standard errors."""
        if quantity == "mean":
            return positive_estimate(*self._excess(0.0), z)
        if quantity in ("cdf", "sf"):
            return self._tails(at, z)[quantity]
        quantile = self._quantile(at, z)
        above = np.exp(-self.hazard(quantile.value).value)
        if quantity == "quantile" or not above:
            return quantile
        # To first order, an error in the quantile does not move the CTE.
        excess, stderr = self._excess(quantile.value)
        found = positive_estimate(quantile.value + excess / above, stderr / above, z)
        return replaced(found, low=max(found.low, quantile.low))
