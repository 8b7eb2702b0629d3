"""Running central moments, in constant memory and without cancellation (Pebay, 2008)."""

from typing import NamedTuple

import numpy as np


class Moments(NamedTuple):
    """For many series at once: the count, the mean, and the sums of the deviations' powers."""

    size: np.ndarray
    mean: np.ndarray
    m2: np.ndarray
    m3: np.ndarray
    m4: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        """Of the values along the first axis, leaving out NaN."""
        present = ~np.isnan(values)
        size = present.sum(axis=0).astype(float)
        mean = np.sum(values, axis=0, where=present) / np.maximum(size, 1)
        deviation = np.where(present, values - mean, 0.0)
        square = deviation * deviation
        powers = (square, square * deviation, square * square)
        return cls(size, mean, *(x.sum(axis=0) for x in powers))

    def merge(self, other: "Moments") -> "Moments":
        size = self.size + other.size
        a = self.size / np.maximum(size, 1)
        b = other.size / np.maximum(size, 1)
        gap = other.mean - self.mean
        between = size * a * b * gap**2
        return Moments(
            size,
            self.mean + b * gap,
            self.m2 + other.m2 + between,
            self.m3 + other.m3 + between * gap * (a - b) + 3 * gap * (a * other.m2 - b * self.m2),
            self.m4
            + other.m4
            + between * gap**2 * (a * a - a * b + b * b)
            + 6 * gap**2 * (a * a * other.m2 + b * b * self.m2)
            + 4 * gap * (a * other.m3 - b * self.m3),
        )

    @property
    def variance(self) -> np.ndarray:
        return np.where(self.size > 1, self.m2 / np.maximum(self.size - 1, 1), np.nan)

    def mean_and_error(self) -> tuple[np.ndarray, np.ndarray]:
        return np.where(self.size > 0, self.mean, np.nan), np.sqrt(
            self.variance / np.maximum(self.size, 1)
        )

    def variance_and_error(self) -> tuple[np.ndarray, np.ndarray]:
        size = np.maximum(self.size, 1)
        return self.variance, np.sqrt(np.maximum(self.m4 / size - (self.m2 / size) ** 2, 0) / size)
