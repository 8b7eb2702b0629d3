"""How each method did on one quantity: bias, variance, MSE and coverage."""

import functools
import itertools

import numpy as np

from regenjax.basics import valid
from regenjax.basics.backend import z_score
from regenjax.calls.study.moments import Moments
from regenjax.calls.study.outcome import Outcome
from regenjax.estimators.interval import Estimate

METRICS = ("bias", "variance", "mse", "coverage")
SERIES_COUNT = 3
"""A study keeps the moments of three series: the error, its square, and whether the interval covered."""
_SERIES = {"bias": 0, "variance": 0, "mse": 1, "coverage": 2}
"""The series that each metric is read from."""
_POWER = {"bias": 1, "variance": 2, "mse": 2, "coverage": 0}
"""The power of the quantity's unit that each metric has."""
_BLOCK = 128
"""Replications are summed this many at a time, so that they stay in the cache. A round number."""


def _units(truth: np.ndarray) -> np.ndarray:
    """Return the units of the errors. They are the truth's size, so that fourth powers stay in range."""
    return np.where(truth != 0, np.abs(truth), 1.0)


def series(outcome: Outcome, truth: np.ndarray) -> Moments:
    """Return the moments of each method's error, squared error and coverage, and of each pair's gaps.

    The axes are those three series; the methods, then their pairs; and the columns.
    """
    starts = range(0, len(outcome.value), _BLOCK)
    blocks = (outcome.rows(slice(first, first + _BLOCK)) for first in starts)
    return functools.reduce(Moments.merge, (_series(block, truth) for block in blocks))


def _series(outcome: Outcome, truth: np.ndarray) -> Moments:
    error = (outcome.value - truth) / _units(truth)
    covered = (outcome.low <= truth) & (truth <= outcome.high)
    covered = np.where(np.isnan(error + outcome.low), np.nan, covered)
    own = np.stack([error, error * error, covered], axis=1)
    first, second = np.triu_indices(own.shape[2], 1)
    gaps = own[:, :, first] - own[:, :, second]
    return Moments.of(np.concatenate([own, gaps], axis=2))


class Scores:
    """A study's findings on the cdf, the mean, the quantiles, the CTE or the unavailability.

    Attributes:
        at: the times or probabilities; None for the mean and the unavailability.
        truth: the true values.
        bias, variance, mse, coverage: for each method by name, an array shaped like `truth`.
            A method is left out where it gave no estimate, or for coverage no interval.
    """

    def __init__(
        self, names: list[str], at: np.ndarray | None, truth: np.ndarray, moments: Moments
    ) -> None:
        self.at = at
        self.truth = truth
        self._names = names
        self._moments = moments
        self.bias = self._by_method("bias")
        self.variance = self._by_method("variance")
        self.mse = self._by_method("mse")
        self.coverage = self._by_method("coverage")

    def _by_method(self, metric: str) -> dict[str, np.ndarray]:
        return {
            name: self._estimate(metric, row, 0.95).value
            for row, name in enumerate(self._names)
            if self._moments.size[_SERIES[metric], row].any()
        }

    def _estimate(self, metric: str, row: int, level: float, sign: int = 1) -> Estimate:
        """Return a metric times `sign`. The rows are the methods, and then the gaps of their pairs."""
        moments = Moments(*(x[_SERIES[metric], row] for x in self._moments))
        if metric == "variance":
            value, stderr = moments.variance_and_error()
        else:
            value, stderr = moments.mean_and_error()
        half_width = z_score(valid.probability("level", level)) * stderr
        low = sign * value - half_width
        high = sign * value + half_width
        is_of_one_method = row < len(self._names)
        if is_of_one_method and metric != "bias":
            low = np.maximum(low, 0)
        if is_of_one_method and metric == "coverage":  # the rule of three, near 0 and 1
            edge = -np.log1p(-level) / np.maximum(moments.size, 1)
            low = np.clip(np.minimum(low, value - edge), 0, 1)
            high = np.clip(np.maximum(high, value + edge), 0, 1)
        with np.errstate(over="ignore"):
            unit = _units(self.truth) ** _POWER[metric]
        return Estimate(*((x * unit)[()] for x in (sign * value, stderr, low, high)))

    def _row(self, metric: str, method: str, metrics: tuple[str, ...]) -> int:
        """Check that the metric is among `metrics` and that the method has it, and return its row."""
        known = getattr(self, valid.choice("metric", metric, metrics))
        return self._names.index(valid.choice("method", method, known))

    def interval(self, metric: str, method: str, *, level: float = 0.95) -> Estimate:
        """Return a method's `"bias"`, `"variance"`, `"mse"` or `"coverage"`, with its Monte Carlo error."""
        return self._estimate(metric, self._row(metric, method, METRICS), level)

    def difference(self, metric: str, first: str, second: str, *, level: float = 0.95) -> Estimate:
        """Return the first method's `"bias"`, `"mse"` or `"coverage"`, less the second's.

        Methods share each replication's cycles, so this is far sharper than their two intervals.
        """
        paired = ("bias", "mse", "coverage")
        a = self._row(metric, first, paired)
        b = self._row(metric, second, paired)
        if a == b:
            raise ValueError("A difference needs two different methods.")
        pairs = list(itertools.combinations(range(len(self._names)), 2))
        row = len(self._names) + pairs.index((min(a, b), max(a, b)))
        return self._estimate(metric, row, level, 1 if a < b else -1)

    def __repr__(self) -> str:
        return f"Scores({', '.join(self.bias)}; {np.size(self.truth)} value(s) each)"
