"""A law as a frozen SciPy distribution."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from regenjax.basics.laws.hazard_table import HazardTable


def frozen_law(values: Callable[..., Any], mean: float, discrete: bool) -> Any:
    """Return a frozen SciPy distribution whose cdf, sf and quantiles are `values(quantity, at)`.

    SciPy's own sums miss so wide a law, so a table takes them over. It can be pickled if `values`
    can. SciPy has no public type for it.
    """
    return _frozen(HazardTable(values, mean, discrete))


def _frozen(table: HazardTable) -> Any:
    hazard = table.hazard
    average = table.average
    mean = table.mean
    discrete = table.discrete

    base = stats.rv_discrete if discrete else stats.rv_continuous

    class HittingTime(base):  # type: ignore[misc,valid-type]
        def _cdf(self, t: np.ndarray) -> np.ndarray:
            return -np.expm1(-hazard(t))

        def _sf(self, t: np.ndarray) -> np.ndarray:
            return np.exp(-hazard(t))

        def _pdf(self, t: np.ndarray) -> np.ndarray:
            return self._sf(t) * table.rate(t)

        def _pmf(self, t: np.ndarray) -> np.ndarray:
            before = hazard(t - 1)
            return -np.exp(-before) * np.expm1(before - hazard(t))

        def _ppf(self, q: np.ndarray) -> np.ndarray:
            return table.time(-np.log1p(-q))

        def _isf(self, q: np.ndarray) -> np.ndarray:
            return table.time(-np.log(q))

        def _stats(self) -> tuple[float, np.ndarray, None, None]:
            """Return the mean and the variance. Times are scaled first, lest squares overflow."""
            centre = average(lambda t: t / mean)
            variance = average(lambda t: (t / mean - centre) ** 2) * mean * mean
            return mean, variance, None, None

        def _munp(self, order: int) -> np.ndarray:
            return average(lambda t: t**order)

        def _entropy(self) -> np.ndarray:
            density = self._pmf if discrete else self._pdf
            return -average(lambda t: np.log(density(t)))

    earliest = 1 if discrete and not table.values("cdf", 0.0) else 0
    law = HittingTime(a=earliest, name="hitting time")

    class Frozen(type(law())):  # type: ignore[misc]
        def __reduce__(self) -> tuple[Callable[..., object], tuple[HazardTable]]:
            return _frozen, (table,)

        def cdf(self, t: ArrayLike) -> np.ndarray:
            """Return P(T <= t). SciPy would give 0 at 0, where a run may start in the target."""
            return np.where(np.equal(t, 0), table.values("cdf", 0.0), super().cdf(t))[()]

        def sf(self, t: ArrayLike) -> np.ndarray:
            """Return P(T > t)."""
            return np.where(np.equal(t, 0), table.values("sf", 0.0), super().sf(t))[()]

        def rvs(self, size: ArrayLike | None = None, random_state: object = None) -> np.ndarray:
            """Return draws. In discrete time they are integers, unless some might not fit 64 bits."""
            if not discrete or 100 * mean < 2.0**63:
                return super().rvs(size, random_state)
            state = self.random_state if random_state is None else random_state
            return self.ppf(stats.uniform.rvs(size=size, random_state=state))

        def expect(
            self,
            func: Callable[[float], float] | None = None,
            lb: float | None = None,
            ub: float | None = None,
            conditional: bool = False,
            **_: object,
        ) -> np.ndarray:
            """Return the expectation of `func(T)` over lb <= T <= ub, as SciPy's method does."""
            low = 0.0
            if lb is not None:
                low = float(hazard(np.ceil(lb) - 1 if discrete else lb))
            high = np.inf if ub is None or ub == np.inf else float(hazard(ub))
            function = np.vectorize(func, otypes=[float]) if func else np.asarray
            found = average(function, low, high)
            return found / -np.expm1(low - high) if conditional else found * np.exp(-low)

    return Frozen(law)
