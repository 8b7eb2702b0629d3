"""A law as a frozen SciPy distribution."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from regenjax.basics.laws.hazard_table import HazardTable


def frozen_law(values: Callable[[str, Any], Any], mean: float, discrete: bool) -> Any:
    """From `values(quantity, at)`. SciPy's own sums miss so wide a law, so a table takes them over.

    It can be pickled if `values` can.
    """
    return _frozen(HazardTable(values, mean, discrete))


def _frozen(table: HazardTable) -> Any:
    hazard = table.hazard
    average = table.average
    mean = table.mean
    discrete = table.discrete

    class HittingTime(stats.rv_discrete if discrete else stats.rv_continuous):  # type: ignore[misc]
        def _cdf(self, t: Any) -> Any:
            return -np.expm1(-hazard(t))

        def _sf(self, t: Any) -> Any:
            return np.exp(-hazard(t))

        def _pdf(self, t: Any) -> Any:
            return self._sf(t) * table.rate(t)

        def _pmf(self, t: Any) -> Any:
            before = hazard(t - 1)
            return -np.exp(-before) * np.expm1(before - hazard(t))

        def _ppf(self, q: Any) -> Any:
            return table.time(-np.log1p(-q))

        def _isf(self, q: Any) -> Any:
            return table.time(-np.log(q))

        def _stats(self) -> tuple[Any, ...]:
            centre = average(lambda t: t / mean)
            return mean, average(lambda t: (t / mean - centre) ** 2) * mean * mean, None, None

        def _munp(self, order: int) -> Any:
            return average(lambda t: t**order)

        def _entropy(self) -> Any:
            return -average(lambda t: np.log((self._pmf if discrete else self._pdf)(t)))

    law = HittingTime(a=int(discrete and not table.values("cdf", 0.0)), name="hitting time")

    class Frozen(type(law())):  # type: ignore[misc]
        def __reduce__(self) -> Any:
            return _frozen, (table,)

        def rvs(self, size: Any = None, random_state: Any = None) -> Any:
            """In discrete time they are integers, unless the law reaches past the largest of those."""
            if not discrete or 100 * mean < 2.0**63:
                return super().rvs(size, random_state)
            state = self.random_state if random_state is None else random_state
            return self.ppf(stats.uniform.rvs(size=size, random_state=state))

        def expect(
            self,
            func: Any = None,
            lb: Any = None,
            ub: Any = None,
            conditional: bool = False,
            **_: Any,
        ) -> Any:
            low = 0.0 if lb is None else hazard(np.ceil(lb) - 1 if discrete else lb)
            high = np.inf if ub is None or ub == np.inf else hazard(ub)
            found = average(np.vectorize(func, otypes=[float]) if func else np.asarray, low, high)
            return found / -np.expm1(low - high) if conditional else found * np.exp(-low)

    return Frozen(law)
