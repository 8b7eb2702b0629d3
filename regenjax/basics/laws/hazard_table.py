"""A law's cumulative hazard and its inverse, quick to evaluate at many points."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import interpolate

from regenjax.basics.laws.roots import time_of_hazard

TOLERANCE = 1e-6
MOST_KNOTS = 600
RANGE = np.array([1e-9, 1 - 1e-12])
"""The table spans these probabilities. Beyond them the law itself is asked."""
MOST_ASKED = 100
"""For more points than this beyond one end, it is asked at so many, and interpolated."""


def _tabulate(
    hazard: Callable[[Any], Any], first: float, last: float, discrete: bool
) -> tuple[Any, Any]:
    """log t and log hazard, halving the intervals in which a spline misses the middle."""
    whole = np.floor if discrete else np.asarray
    t = np.unique(whole(np.geomspace(first, max(last, first + discrete), 48)))
    if discrete and first < 1e9:  # a staircase is not smooth, so take its first steps one by one
        t = np.union1d(t, np.arange(first, min(first + 256, last)))
    y = np.log(np.maximum(hazard(t), 1e-300))
    suspects = np.arange(len(t) - 1)
    while len(suspects) and len(t) < MOST_KNOTS:
        middle = np.setdiff1d(whole(np.sqrt(t[suspects]) * np.sqrt(t[suspects + 1])), t)[
            : MOST_KNOTS - len(t)
        ]
        if not len(middle):
            break
        found = np.log(np.maximum(hazard(middle), 1e-300))
        missed = middle[
            np.abs(interpolate.PchipInterpolator(np.log(t), y)(np.log(middle)) - found) > TOLERANCE
        ]
        t, order = np.unique(np.concatenate([t, middle]), return_index=True)
        y = np.concatenate([y, found])[order]
        places = np.searchsorted(t, missed)
        suspects = np.union1d(places - 1, places)
    # An estimate may dip where few cycles support it.
    return np.log(t), np.maximum.accumulate(y) + 1e-13 * np.arange(len(y))


def _asked(function: Callable[[Any], Any], x: np.ndarray) -> np.ndarray:
    """A positive function that is slow, and smooth on log axes, at positive points."""
    points, places = np.unique(x, return_inverse=True)
    if len(points) <= MOST_ASKED:
        return np.asarray(function(points))[places]
    knots = np.geomspace(points[0], points[-1], MOST_ASKED)
    logs = np.log(np.maximum(function(knots), 1e-300))
    return np.exp(interpolate.PchipInterpolator(np.log(knots), logs)(np.log(x)))


class HazardTable:
    """For the law whose cdf, sf and quantiles are `values(quantity, at)`."""

    def __init__(self, values: Callable[[str, Any], Any], mean: float, discrete: bool) -> None:
        self.values = values
        self.mean = mean
        self.discrete = discrete
        ends = values("quantile", RANGE)
        self.x, self.y = _tabulate(self._direct, max(ends[0], 1e-15 * mean), ends[1], discrete)
        self.spline = interpolate.PchipInterpolator(self.x, self.y)

    def _direct(self, t: Any) -> Any:
        cdf = self.values("cdf", t)
        sf = self.values("sf", t)
        small = -np.log1p(-np.minimum(cdf, 0.5))
        return np.where(cdf < 0.5, small, -np.log(np.maximum(sf, 1e-300)))

    def hazard(self, t: Any) -> Any:
        """-log P(T > t)."""
        t = np.asarray(np.floor(t) if self.discrete else t, float)
        log_t = np.log(np.maximum(t, 1e-300))
        found = np.where(t > 0, np.exp(self.spline(np.clip(log_t, *self.x[[0, -1]]))), 0.0)
        for beyond in ((t > 0) & (log_t < self.x[0] - 1e-14), log_t > self.x[-1] + 1e-14):
            if beyond.any():
                found[beyond] = _asked(self._direct, t[beyond])
        return found

    def rate(self, t: Any) -> Any:
        """The derivative of the hazard, in continuous time."""
        t = np.maximum(np.asarray(t, float), 1e-300)
        log_t = np.clip(np.log(t), *self.x[[0, -1]])
        found = np.array(np.exp(self.spline(log_t)) * self.spline(log_t, 1) / t)
        if (beyond := log_t != np.log(t)).any():
            far = t[beyond]
            found[beyond] = (self.hazard(far * 1.0005) - self.hazard(far * 0.9995)) / (1e-3 * far)
        return found

    def time(self, hazard: Any) -> Any:
        """The first time at which the hazard is reached."""
        hazard = np.asarray(hazard, float)
        wanted = np.log(hazard)
        at = np.clip(np.searchsorted(self.y, wanted), 1, len(self.y) - 1)
        low = self.x[at - 1]
        high = self.x[at]
        for _ in range(55):
            middle = (low + high) / 2
            below = self.spline(middle) < wanted
            low = np.where(below, middle, low)
            high = np.where(below, high, middle)
        found = np.array(np.exp(high))
        for beyond in (wanted < self.y[0], wanted > self.y[-1]):
            if beyond.any():
                found[beyond] = _asked(np.vectorize(self._search), hazard[beyond])
        return np.ceil(found * (1 - 1e-12)) if self.discrete else found

    def _search(self, hazard: float) -> float:
        with np.errstate(all="ignore"):
            return float(time_of_hazard(self._direct, hazard, self.mean, self.discrete))

    def average(self, function: Callable[[Any], Any], low: Any = 0.0, high: Any = np.inf) -> Any:
        """Over the hazard at T, which is exponential: E[f(T); it is below `high` | it is above `low`]."""
        edges = np.append(0, np.geomspace(1e-9, 1, 200_000)) * min(high - low, 60)
        shares = np.exp(-edges[:-1]) * -np.expm1(-np.diff(edges))
        hazards = low + (edges[:-1] + edges[1:]) / 2
        if low < 10 and high > 1e-3:  # what lies beyond the table then counts for nothing
            hazards = np.minimum(hazards, np.exp(self.y[-1] - 1e-12))
            hazards = hazards if self.y[0] > -15 else np.maximum(hazards, np.exp(self.y[0] + 1e-12))
        return shares @ function(self.time(hazards))
