"""A law's cumulative hazard and its inverse, quick to evaluate at many points."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import interpolate

from regenjax.basics.laws.roots import time_of_hazard

Function: TypeAlias = Callable[[np.ndarray], np.ndarray]
Values: TypeAlias = Callable[..., np.ndarray]
"""`values(quantity, at)` gives a law's `"cdf"`, `"sf"` or `"quantile"` at some points."""

TOLERANCE = 1e-6
"""The relative error in the hazard that the table aims at."""
FIRST_KNOTS = 48
"""How many knots a table starts with. This and the counts below are round numbers."""
MOST_KNOTS = 600
"""A table stops growing at this many knots, since each may cost a solution of the whole model."""
FIRST_STEPS = 256
"""In discrete time so many first steps are all knots, because a staircase is not smooth."""
RANGE = np.array([1e-9, 1 - 1e-12])
"""The table spans these probabilities. Beyond them the law itself is asked."""
MOST_ASKED = 100
"""For more points than this beyond one end, the law is asked at so many, and interpolated."""
TINY = 1e-300
"""Stands in for 0 under a logarithm."""


def _log(x: ArrayLike) -> np.ndarray:
    return np.log(np.maximum(x, TINY))


class _Knots(NamedTuple):
    log_times: np.ndarray
    log_hazards: np.ndarray
    """These rise strictly."""


def _tabulate(hazard: Function, first: float, last: float, discrete: bool) -> _Knots:
    """Return knots from `first` to `last`, by halving each interval whose middle a spline misses."""

    def admissible(times: np.ndarray) -> np.ndarray:
        return np.floor(times) if discrete else times

    end = max(last, first + 1 if discrete else first)
    times = np.unique(admissible(np.geomspace(first, end, FIRST_KNOTS)))
    if discrete and first < 1e9:
        times = np.union1d(times, np.arange(first, min(first + FIRST_STEPS, last)))
    logs = _log(hazard(times))
    suspects = np.arange(len(times) - 1)  # each interval goes by the knot at its left
    while len(suspects) and len(times) < MOST_KNOTS:
        middles = admissible(np.sqrt(times[suspects]) * np.sqrt(times[suspects + 1]))
        middles = np.setdiff1d(middles, times)[: MOST_KNOTS - len(times)]
        if not len(middles):
            break
        found = _log(hazard(middles))
        predicted = interpolate.PchipInterpolator(np.log(times), logs)(np.log(middles))
        missed = middles[np.abs(predicted - found) > TOLERANCE]
        times, order = np.unique(np.concatenate([times, middles]), return_index=True)
        logs = np.concatenate([logs, found])[order]
        places = np.searchsorted(times, missed)
        suspects = np.union1d(places - 1, places)
    # An estimate may dip where few cycles support it.
    rising = np.maximum.accumulate(logs) + 1e-13 * np.arange(len(logs))
    return _Knots(np.log(times), rising)


def _sparingly(function: Function, x: np.ndarray) -> np.ndarray:
    """Return the values at positive points of a positive function that is slow, and smooth."""
    points, places = np.unique(x, return_inverse=True)
    if len(points) <= MOST_ASKED:
        return np.asarray(function(points))[places]
    knots = np.geomspace(points[0], points[-1], MOST_ASKED)
    spline = interpolate.PchipInterpolator(np.log(knots), _log(function(knots)))
    return np.exp(spline(np.log(x)))


class HazardTable:
    """A spline of log hazard against log time, for the law of T with these values and this mean."""

    at_zero = 0.0
    """In discrete time, the hazard at step 0. It is positive if a run may start in the target."""

    def __init__(self, values: Values, mean: float, discrete: bool) -> None:
        self.values = values
        self.mean = mean
        self.discrete = discrete
        first, last = values("quantile", RANGE)
        if discrete and first == 0:
            self.at_zero = float(self._direct(np.zeros(())))
            first = 1.0
        knots = _tabulate(self._direct, max(first, 1e-15 * mean), last, discrete)
        self.x = knots.log_times
        self.y = knots.log_hazards
        self.spline = interpolate.PchipInterpolator(self.x, self.y)

    def _direct(self, t: np.ndarray) -> np.ndarray:
        """Return the hazard from the law itself, by whichever of its tails is the smaller."""
        times = np.ravel(t)
        cdf = self.values("cdf", times)
        hazard = -np.log1p(-np.minimum(cdf, 0.5))
        is_late = cdf >= 0.5
        if is_late.any():
            hazard[is_late] = -_log(self.values("sf", times[is_late]))
        return hazard.reshape(np.shape(t))

    def hazard(self, t: ArrayLike) -> np.ndarray:
        """Return the cumulative hazard, -log P(T > t)."""
        times = np.asarray(np.floor(t) if self.discrete else t, float)
        log_t = _log(times)
        in_table = np.exp(self.spline(np.clip(log_t, self.x[0], self.x[-1])))
        found = np.where(times > 0, in_table, 0.0)
        found[times == 0] = self.at_zero
        before = (times > 0) & (log_t < self.x[0] - 1e-14)
        after = log_t > self.x[-1] + 1e-14
        for beyond in (before, after):
            if beyond.any():
                found[beyond] = _sparingly(self._direct, times[beyond])
        return found

    def rate(self, t: ArrayLike) -> np.ndarray:
        """Return the derivative of the cumulative hazard, in continuous time."""
        times = np.maximum(np.asarray(t, float), TINY)
        log_t = np.clip(np.log(times), self.x[0], self.x[-1])
        found = np.array(np.exp(self.spline(log_t)) * self.spline(log_t, 1) / times)
        beyond = log_t != np.log(times)
        if beyond.any():
            far = times[beyond]
            found[beyond] = (self.hazard(far * 1.0005) - self.hazard(far * 0.9995)) / (1e-3 * far)
        return found

    def time(self, hazard: ArrayLike) -> np.ndarray:
        """Return the first time at which each cumulative hazard is reached."""
        hazards = np.asarray(hazard, float)
        wanted = np.log(hazards)
        right = np.clip(np.searchsorted(self.y, wanted), 1, len(self.y) - 1)
        low = self.x[right - 1]
        high = self.x[right]
        for _ in range(55):  # a halving for each bit of a float
            middle = (low + high) / 2
            below = self.spline(middle) < wanted
            low = np.where(below, middle, low)
            high = np.where(below, high, middle)
        found = np.array(np.exp(high))
        at_once = (hazards <= self.at_zero) & (self.at_zero > 0)
        found[at_once] = 0.0
        before = (wanted < self.y[0]) & ~at_once
        after = wanted > self.y[-1]
        for beyond in (before, after):
            if beyond.any():
                found[beyond] = _sparingly(np.vectorize(self._search), hazards[beyond])
        return np.ceil(found * (1 - 1e-12)) if self.discrete else found

    def _search(self, hazard: float) -> float:
        with np.errstate(all="ignore"):
            return float(time_of_hazard(self._direct, hazard, self.mean, self.discrete))

    def average(self, function: Function, low: float = 0.0, high: float = np.inf) -> np.ndarray:
        """Return E[f(T) 1(H < high) | H > low], where H is the cumulative hazard at T.

        H is a standard exponential, so this is a midpoint rule over H, up to `low + 60` at most.
        """
        edges = np.append(0, np.geomspace(1e-9, 1, 200_000)) * min(high - low, 60)
        shares = np.exp(-edges[:-1]) * -np.expm1(-np.diff(edges))
        hazards = low + (edges[:-1] + edges[1:]) / 2
        if low < 10 and high > 1e-3:  # what lies beyond the table then counts for nothing
            hazards = np.minimum(hazards, np.exp(self.y[-1] - 1e-12))
            if self.y[0] <= -15:
                hazards = np.maximum(hazards, np.exp(self.y[0] + 1e-12))
        return shares @ function(self.time(hazards))
