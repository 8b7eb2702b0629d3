"""Estimates from a sample, worked out on the host around `reading.read`."""

import jax
import numpy as np
from jax import Array

from regenjax.estimators import evaluate
from regenjax.estimators.allocation import Efficiency, efficiency_of
from regenjax.estimators.interval import Estimate
from regenjax.estimators.quantities import FEW_IN_THE_TAIL
from regenjax.estimators.reading import MEANS, Method, Reading, jitted_read
from regenjax.estimators.sample import Sample
from regenjax.estimators.tally import trimmed

OF_MEAN = ("mean",)
"""The statistics that are read for the mean. They are far quicker to trace than `OF_TIME`."""
OF_TIME = ("hazard", "overshoot")
"""The statistics that are read for any other quantity. One program serves them all."""
READINGS = 7
"""About how many readings the search for one quantile takes.

Readings run in NumPy unless this many would repay compiling.
"""
MOST_KEPT = 10_000
"""How many readings are kept before all are dropped. It is a round number, to bound the memory."""


class Answers:
    """A sample, and the readings taken from it so far. A quantile and its CTE share theirs."""

    def __init__(self, sample: Sample) -> None:
        sample = jax.device_get(sample)
        crude = tuple(trimmed(tally) for tally in sample.crude_tallies)
        weighted = tuple(trimmed(tally) for tally in sample.weighted_tallies)
        self.sample = sample.with_tallies(crude, weighted)
        self._readings: dict[tuple[float, Method, tuple[str, ...]], Reading] = {}

    def read(
        self, sample: Sample, t: Array | float, method: Method, statistics: tuple[str, ...]
    ) -> Reading:
        """Return what `reading.read` does, as NumPy values, from the cache where possible."""
        wanted = OF_MEAN if statistics == OF_MEAN else OF_TIME
        method = method._replace(name=MEANS.get(method.name, method.name))
        key = (float(t), method, wanted)
        if key not in self._readings:
            if len(self._readings) > MOST_KEPT:
                self._readings.clear()
            read = jitted_read.for_calls(1 if wanted == OF_MEAN else READINGS)
            self._readings[key] = read(sample, np.float64(t), method, wanted)
        return self._readings[key]

    def prepare(self) -> None:
        """Trace the default method for samples of this shape, so that a later reading need not."""
        for statistics in (OF_MEAN, OF_TIME):
            jitted_read.eval_shape(self.sample, np.float64(1), Method("renewal"), statistics)

    def _hazard(self, t: float) -> tuple[Reading, Array]:
        """Return the renewal estimator's reading at t, and the standard error of its hazard."""
        reading = self.read(self.sample, t, Method("renewal"), ("hazard",))
        hazard = reading.spreads["hazard"]
        return reading, hazard.unit * hazard.variance**0.5

    def is_blurred(self, t: float) -> bool:
        """Whether the renewal law changes too sharply near t for the inversion to follow."""
        reading, stderr = self._hazard(t)
        return bool(reading.least_error > max(1e-3, 10 * float(stderr)))

    def is_out_of_reach(self, t: float) -> bool:
        """Whether P(T > t) rests on the few longest cycles, or on longer ones."""
        reading, stderr = self._hazard(t)
        return bool(reading.long_cycle > max(FEW_IN_THE_TAIL, float(stderr) / 5))

    def estimate(self, at: Array | float, z: Array | float, quantity: str, method: str) -> Estimate:
        """Return a quantity at one time or probability, with an interval of z standard errors."""
        with np.errstate(all="ignore"):
            return evaluate.of_sample(self.sample, at, z, quantity, Method(method), read=self.read)

    def mean(self) -> Estimate:
        """Return the renewal estimate of the mean, or raise `EstimationError` if there is none."""
        estimate = self.estimate(0.0, 1.0, "mean", "renewal")
        evaluate.raise_if_failed(estimate.status)
        return estimate

    def efficiency(self, method: str) -> Efficiency:
        """Return the variances and costs behind this method's estimate of the mean."""
        reading = self.read(self.sample, 1.0, Method(method), OF_MEAN)
        return efficiency_of(self.sample, reading)
