"""A law as a frozen SciPy distribution, from a table of its cumulative hazard."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import interpolate, stats

TOLERANCE = 1e-6
MOST_KNOTS = 600
RANGE = np.array([1e-9, 1 - 1e-12])
"""The table spans these probabilities. Beyond them it is extended in straight lines."""


def _tabulate(
    hazard: Callable[[Any], Any], first: float, last: float, discrete: bool
) -> tuple[Any, Any]:
    """log t and log hazard, halving the intervals in which a spline misses the middle."""
    whole = np.floor if discrete else np.asarray
    t = np.unique(whole(np.geomspace(first, max(last, first + discrete), 48)))
    if discrete:  # a staircase is not smooth, so take its first steps one by one
        t = np.union1d(t, np.arange(first, min(first + 256, last)))
    y, suspects = np.log(np.maximum(hazard(t), 1e-300)), np.arange(len(t) - 1)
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
        y, places = np.concatenate([y, found])[order], np.searchsorted(t, missed)
        suspects = np.union1d(places - 1, places)
    # An estimate may dip where few cycles support it.
    return np.log(t), np.maximum.accumulate(y) + 1e-13 * np.arange(len(y))


def frozen_law(
    law: Callable[[Any], tuple[Any, Any]], ends: Any, mean: float, discrete: bool
) -> Any:
    """The distribution whose cdf and sf are `law(t)`, and whose quantiles at `RANGE` are `ends`."""

    def hazard_of(t: Any) -> Any:
        cdf, sf = law(t)
        return np.where(
            cdf < 0.5, -np.log1p(-np.minimum(cdf, 0.5)), -np.log(np.maximum(sf, 1e-300))
        )

    x, y = _tabulate(hazard_of, max(ends[0], 1e-15 * mean), ends[1], discrete)
    outer = np.diff(y)[[0, -1]] / np.diff(x)[[0, -1]]
    x, y = (
        np.r_[x[0] - 700, x, x[-1] + 700],
        np.r_[y[0] - 700 * max(outer[0], 1), y, y[-1] + 700 * max(outer[1], 1)],
    )
    inner = interpolate.PchipInterpolator(x[1:-1], y[1:-1])

    def log_hazard(log_t: Any, order: int = 0) -> Any:
        outside = (
            np.interp(log_t, x, y)
            if order == 0
            else np.maximum(outer, 1)[(log_t > x[1]).astype(int)]
        )
        return np.where((log_t < x[1]) | (log_t > x[-2]), outside, inner(log_t, order))

    def hazard(t: Any) -> Any:
        return np.exp(np.minimum(log_hazard(np.log(np.maximum(t, 1e-300))), 600))

    def time_of(wanted: Any) -> Any:
        at = np.clip(np.searchsorted(y, np.log(wanted)), 1, len(y) - 1)
        low, high = x[at - 1], x[at]
        for _ in range(55):
            middle = (low + high) / 2
            below = log_hazard(middle) < np.log(wanted)
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return (
            np.maximum(np.ceil(np.exp(high) * (1 - 1e-12)), ends[0]) if discrete else np.exp(high)
        )

    def average(function: Callable[[Any], Any], low: Any = 0.0, high: Any = np.inf) -> Any:
        """Over the hazard at T, which is exponential. SciPy's own integrals miss so wide a law."""
        edges = np.append(0, np.geomspace(1e-9, 1, 200_000)) * min(high - low, 60)
        shares = np.exp(-edges[:-1]) * -np.expm1(-np.diff(edges))
        return shares @ function(time_of(low + (edges[:-1] + edges[1:]) / 2))

    floor = np.floor if discrete else np.asarray

    class HittingTime(stats.rv_discrete if discrete else stats.rv_continuous):  # type: ignore[misc]
        def _cdf(self, t: Any) -> Any:
            return -np.expm1(-hazard(floor(t)))

        def _sf(self, t: Any) -> Any:
            return np.exp(-hazard(floor(t)))

        def _pdf(self, t: Any) -> Any:
            t = np.maximum(t, 1e-300)
            return self._sf(t) * hazard(t) * log_hazard(np.log(t), 1) / t

        def _pmf(self, t: Any) -> Any:
            before = np.where(t > ends[0], hazard(t - 1), 0.0)
            return -np.exp(-before) * np.expm1(before - hazard(t))

        def _ppf(self, q: Any) -> Any:
            return time_of(-np.log1p(-q))

        def _isf(self, q: Any) -> Any:
            return time_of(-np.log(q))

        def _stats(self) -> tuple[Any, ...]:
            centre = average(lambda t: t / mean)
            return mean, average(lambda t: (t / mean - centre) ** 2) * mean * mean, None, None

        def _munp(self, order: int) -> Any:
            return average(lambda t: t**order)

        def _entropy(self) -> Any:
            return -average(lambda t: np.log((self._pmf if discrete else self._pdf)(t)))

    class Frozen(type(HittingTime(name="hitting time")())):  # type: ignore[misc]
        def expect(
            self,
            func: Any = None,
            lb: Any = None,
            ub: Any = None,
            conditional: bool = False,
            **_: Any,
        ) -> Any:
            before = None if lb is None else np.ceil(lb) - 1 if discrete else lb
            low = 0.0 if before is None or before < self.a or before <= 0 else hazard(before)
            high = np.inf if ub is None or ub == np.inf else hazard(floor(ub))
            found = average(np.vectorize(func) if func else np.asarray, low, high)
            return found / -np.expm1(low - high) if conditional else found * np.exp(-low)

    return Frozen(HittingTime(a=ends[0] if discrete else 0, name="hitting time"))
