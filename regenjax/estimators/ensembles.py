"""What splitting finds, and the law of T that follows from ensembles that ran to a horizon.

Up to the horizon the law is simply that of the weighted hits. Beyond it, the hazard may be continued
at the rate that it had in the horizon's second half. Standard errors come from leaving out one
ensemble at a time. All of this runs in NumPy.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from regenjax.basics.pytree import replaced
from regenjax.basics.types import Numbers
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.interval import CERTAIN, Estimate, Tails, positive_estimate

APART = 3.0
"""How many standard errors apart two rates must be, to be taken to differ. It is the usual three."""
ROUNDING = 3e-9
"""The least relative error that is claimed. It matches what `sample.unseen` allows for rounding."""
NEAREST_HITS = 10
"""Before the first hit or after the last, the bound comes from about this many. It is a judgement."""


class Stay(NamedTuple):
    """What ensembles did in and out of the target, for a long run.

    Each array has two columns: for the second quarter of the horizon, and for its second half. A
    whole cycle counts in the second column.
    """

    time: Numbers
    """The weighted time that passed."""
    down_time: Numbers
    """The part of that time that was spent in the target."""
    entries: Numbers
    """The weighted number of entries into the target."""


class Ensembles(NamedTuple):
    """What ensembles found, with a row for each. Each began with a weight of 1."""

    weights: Numbers
    """The weight of the hits in each slot of time."""
    times: Numbers
    """The time of one hit in each slot, drawn in proportion to its weight."""
    ended: Numbers
    """The weight that passed the horizon, or regenerated."""
    lost: Numbers
    """The weight that can never reach the target."""
    steps: Numbers
    """How many steps each of the ensemble's copies took."""
    capped: Numbers
    """Whether the ensemble was stopped before it ended."""
    stay: Stay | None = None

    @property
    def gains(self) -> np.ndarray:
        """What each ensemble is run for: the weight of its hits, or its weighted time in the target."""
        return np.sum(self.weights if self.stay is None else self.stay.down_time, axis=1)

    def as_weights(self) -> Cycles:
        """Return one cycle for each ensemble, with its gain as the weight, for the checks of weights."""
        hit = self.gains > 0
        return Cycles(np.ones(len(hit)), hit, np.log(np.where(hit, self.gains, 1.0)))


class Value(NamedTuple):
    """A number and its standard error."""

    value: float
    stderr: float


def jackknife(statistic: Callable[..., np.ndarray], *columns: Numbers) -> Value:
    """Return a smooth function of the columns' means, with its jackknife standard error.

    The error is infinite if the value rests on one ensemble.
    """
    count = len(columns[0])
    with np.errstate(all="ignore"):
        means = [np.mean(np.asarray(x)) for x in columns]
        without_one = [np.maximum(np.sum(x) - np.asarray(x), 0.0) / (count - 1) for x in columns]
        value = float(statistic(*means))
        unit = abs(value) or 1.0
        spread = unit * np.std(statistic(*without_one) / unit) * np.sqrt(count - 1)
    stderr = float(np.nan_to_num(spread, nan=np.inf))
    return Value(value, max(stderr, ROUNDING * abs(value)))


class Rate(NamedTuple):
    """For each ensemble, an amount that accrued, and the time in which it did."""

    amount: np.ndarray
    time: np.ndarray


def rates_differ(early: Rate, late: Rate, leeway: float = 0.01) -> bool:
    """Whether two rates are further apart, in logarithms, than `leeway` and chance explain."""

    def log_ratio(
        amount: np.ndarray, time: np.ndarray, late_amount: np.ndarray, late_time: np.ndarray
    ) -> np.ndarray:
        return np.log(amount / time / (late_amount / late_time))

    gap = jackknife(log_ratio, early.amount, early.time, late.amount, late.time)
    agree = abs(gap.value) <= leeway + APART * min(gap.stderr, 0.5)  # false if the gap is NaN
    return not agree


class EnsembleLaw:
    """The law of T that ensembles give up to their horizon.

    With `continued`, it goes on past the horizon with an exponential tail.
    """

    def __init__(self, found: Ensembles, horizon: float, discrete: bool, continued: bool) -> None:
        self.found = found
        self.horizon = float(horizon)
        self.discrete = discrete
        self.continued = continued
        self._weights = np.asarray(found.weights)
        self._times = np.asarray(found.times)
        self._surviving = np.asarray(found.ended + found.lost)

    def hits(self, start: float, end: float) -> np.ndarray:
        """Return, for each ensemble, the weight that hit after `start` and by `end`."""
        inside = (self._times > start * (1 + 1e-12)) & (self._times <= end * (1 + 1e-12))
        return np.sum(self._weights * inside, axis=1)

    def exposure(self, start: float, end: float) -> np.ndarray:
        """Return, for each ensemble, the mean time from `start` to `end` that passes before the hit."""
        before = np.clip(self._times, start, end) - start
        return np.sum(self._weights * before, axis=1) + self._surviving * (end - start)

    def _rate(self, end: float) -> Rate:
        """Return the rate of hits in the second half of the time to `end`."""
        return Rate(self.hits(end / 2, end), self.exposure(end / 2, end))

    @functools.cached_property
    def _tail(self) -> Rate:
        """The rate of hits at which the law is continued."""
        return self._rate(self.horizon)

    @property
    def tail_share(self) -> float:
        """The share of the mean that lies beyond the horizon."""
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
        """Return how much the cumulative hazard of the tail grows in a unit of time."""
        rate = np.where(exposure > 0, hits / exposure, np.inf)
        return -np.log1p(-np.minimum(rate, 1.0)) if self.discrete else rate

    def _beyond(self, t: float) -> float:
        """Return how far t lies past the horizon, or 0."""
        if self.discrete:
            t = np.floor(t)
        return max(t - self.horizon, 0.0)

    def hazard(self, t: float) -> Value:
        """Return the cumulative hazard, -log P(T > t)."""
        beyond = self._beyond(t)

        def hazard(below: np.ndarray, above: np.ndarray, *tail: np.ndarray) -> np.ndarray:
            so_far = np.log1p(below / above)
            return so_far + beyond * self._decay(*tail) if beyond else so_far

        above = self.hits(t, np.inf) + self._surviving
        return jackknife(hazard, self.hits(-1.0, t), above, *self._tail)

    def _excess(self, t: float) -> Value:
        """Return E[T - t; T > t]."""
        beyond = self._beyond(t)
        whole = self._weights.sum(axis=1) + self._surviving

        def excess(
            within: np.ndarray,
            surviving: np.ndarray,
            whole: np.ndarray,
            hits: np.ndarray,
            exposure: np.ndarray,
        ) -> np.ndarray:
            later = np.where(surviving > 0, surviving * exposure / hits, 0.0)
            if beyond:
                later = later * np.exp(-beyond * self._decay(hits, exposure))
            return (within + later) / whole

        within = self.exposure(min(t, self.horizon), self.horizon)
        return jackknife(excess, within, self._surviving, whole, *self._tail)

    def time_of(self, hazard: float) -> float:
        """Return the first time at which the cumulative hazard is so large; or infinity, if unknown."""
        order = np.argsort(self._times, axis=None)
        times = self._times.ravel()[order]
        weights = self._weights.ravel()[order]
        from_each_on = np.cumsum(weights[::-1])[::-1]
        above = np.append(from_each_on[1:], 0.0) + self._surviving.sum()
        with np.errstate(all="ignore"):
            hazards = np.log1p(np.cumsum(weights) / above)
            if hazards[-1] >= hazard:
                return float(times[np.argmax(hazards >= hazard)])
            if not self.continued:
                return np.inf
            decay = self._decay(self._tail.amount.mean(), self._tail.time.mean())
            beyond = (hazard - hazards[-1]) / decay
        if self.discrete:
            beyond = np.ceil(beyond)
        return self.horizon + float(beyond)

    def _band(self, t: float, z: float) -> Estimate:
        """Return the cumulative hazard at t, with its interval.

        Where no hit is as early, or no copy lasts as long, the nearest hits give a bound on one side.
        """
        value, stderr = self.hazard(t)
        if t == np.inf:
            return Estimate(CERTAIN, 0.0, CERTAIN, CERTAIN)
        earliest = 1 if self.discrete else 0
        if t < earliest:
            return Estimate(0.0, 0.0, 0.0, 0.0)
        times = np.sort(self._times[self._weights > 0])
        if value == 0:
            early = times[min(len(times) - 1, NEAREST_HITS)]
            high = 2 * self.hazard(early).value
            return Estimate(0.0, high / z, 0.0, high)
        if value == np.inf:
            late = times[max(len(times) - NEAREST_HITS, 0)]
            low = self.hazard(late * (1 - 1e-9)).value / 2
            return Estimate(CERTAIN, 0.0, low, CERTAIN)
        return positive_estimate(value, min(stderr, value), z)

    def _tails(self, t: float, z: float) -> Tails:
        band = self._band(t, z)
        hazards = np.array([band.value, band.low, band.high])
        cdf, cdf_low, cdf_high = -np.expm1(-hazards)
        sf, sf_high, sf_low = np.exp(-hazards)
        stderr = band.stderr * sf if sf else sf_high / z
        return Tails(
            Estimate(cdf, stderr, cdf_low, cdf_high), Estimate(sf, stderr, sf_low, sf_high)
        )

    def _quantile(self, q: float, z: float) -> Estimate:
        wanted = -np.log1p(-q)
        t = self.time_of(wanted)
        value, stderr = self.hazard(t)
        relative_error = min(stderr / value, 1.0) if value < np.inf else 1.0
        spread = np.exp(z * relative_error)
        low = self.time_of(wanted / spread)
        high = self.time_of(wanted * spread)
        return Estimate(t, max((high - low) / (2 * z), ROUNDING * t), low, high)

    def headline(self) -> Estimate:
        """Return what a run's error is judged by: the mean, or with no tail the cdf at the horizon."""
        return self.estimate(self.horizon, 1.0, "mean" if self.continued else "cdf")

    def estimate(self, at: float, z: float, quantity: str) -> Estimate:
        """Return a quantity at one time or probability, with an interval of z standard errors."""
        if quantity == "mean":
            mean = self._excess(0.0)
            return positive_estimate(mean.value, mean.stderr, z)
        if quantity == "cdf":
            return self._tails(at, z).cdf
        if quantity == "sf":
            return self._tails(at, z).sf
        quantile = self._quantile(at, z)
        above = np.exp(-self.hazard(quantile.value).value)
        if quantity == "quantile" or not above:
            return quantile
        # To first order, an error in the quantile does not move the CTE.
        excess, stderr = self._excess(quantile.value)
        found = positive_estimate(quantile.value + excess / above, stderr / above, z)
        return replaced(found, low=max(found.low, quantile.low))
