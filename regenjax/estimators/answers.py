"""Estimates from a sample, worked out on the host around `reading.read`."""

from typing import Any

import jax
import numpy as np

from regenjax.estimators import evaluate
from regenjax.estimators.allocation import Efficiency, efficiency_of
from regenjax.estimators.interval import Estimate
from regenjax.estimators.quantities import FEW_IN_THE_TAIL
from regenjax.estimators.reading import MEANS, Method, Reading, jitted_read
from regenjax.estimators.sample import Sample
from regenjax.estimators.tally import trimmed

OF_MEAN = ("mean",)
OF_TIME = ("hazard", "overshoot")
READINGS = 7
"""About how many a quantile takes. They go to NumPy unless even so few repay compiling."""


class Answers:
    """A sample, and the readings taken from it so far. A quantile and its CTE share theirs."""

    def __init__(self, sample: Sample) -> None:
        sample = jax.device_get(sample)
        kinds = sample.crude_tallies, sample.weighted_tallies
        self.sample = sample.with_tallies(*(tuple(map(trimmed, tallies)) for tallies in kinds))
        self._readings: dict[tuple[float, Method, tuple[str, ...]], Reading] = {}

    def read(self, sample: Sample, t: Any, method: Method, statistics: tuple[str, ...]) -> Reading:
        """`reading.read`, giving NumPy values. The mean alone is far quicker to trace than the rest."""
        wanted = OF_MEAN if statistics == OF_MEAN else OF_TIME
        method = method._replace(name=MEANS.get(method.name, method.name))
        key = (float(t), method, wanted)
        if key not in self._readings:
            if len(self._readings) > 10_000:
                self._readings.clear()
            read = jitted_read.for_calls(1 if wanted == OF_MEAN else READINGS)
            self._readings[key] = read(sample, np.float64(t), method, wanted)
        return self._readings[key]

    def prepare(self) -> None:
        """Trace the default method for samples of this shape."""
        for statistics in (OF_MEAN, OF_TIME):
            jitted_read.eval_shape(self.sample, np.float64(1), Method("renewal"), statistics)

    def _hazard(self, t: float) -> tuple[Reading, float]:
        """The renewal estimator's reading, and the sampling error of its hazard."""
        reading = self.read(self.sample, t, Method("renewal"), ("hazard",))
        hazard = reading.spreads["hazard"]
        return reading, hazard.unit * hazard.variance**0.5

    def is_blurred(self, t: float) -> bool:
        """Whether the renewal law changes too sharply near t for the inversion to follow."""
        reading, stderr = self._hazard(t)
        return bool(reading.least_error > max(1e-3, 10 * stderr))

    def is_out_of_reach(self, t: float) -> bool:
        """Whether P(T > t) rests on the few longest cycles, or on longer ones."""
        reading, stderr = self._hazard(t)
        return bool(reading.long_cycle > max(FEW_IN_THE_TAIL, stderr / 5))

    def estimate(self, at: Any, z: Any, quantity: str, method: str) -> Estimate:
        with np.errstate(all="ignore"):
            return evaluate.of_sample(self.sample, at, z, quantity, Method(method), read=self.read)

    def mean(self) -> Estimate:
        """The default estimate of the mean. It raises if there is none."""
        estimate = self.estimate(0.0, 1.0, "mean", "renewal")
        evaluate.raise_if_failed(estimate.status)
        return estimate

    def efficiency(self, method: str) -> Efficiency:
        return efficiency_of(self.sample, self.read(self.sample, 1.0, Method(method), ("mean",)))
