"""Running central moments, in constant memory and without cancellation (Pebay, 2008)."""

from typing import NamedTuple

import numpy as np


class Moments(NamedTuple):
    """For many series at once: the count, the mean, and the sums of the deviations' powers 2 to 4."""

    size: np.ndarray
    mean: np.ndarray
    m2: np.ndarray
    m3: np.ndarray
    m4: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        """Return the moments of the values along the first axis, leaving out NaN."""
        present = ~np.isnan(values)
        size = present.sum(axis=0).astype(float)
        mean = np.sum(values, axis=0, where=present) / np.maximum(size, 1)
        deviation = np.where(present, values - mean, 0.0)
        square = deviation * deviation
        m2 = square.sum(axis=0)
        m3 = (square * deviation).sum(axis=0)
        m4 = (square * square).sum(axis=0)
        return cls(size, mean, m2, m3, m4)

    def merge(self, other: "Moments") -> "Moments":
        """Return the moments of both sets of values together. `a` and `b` are their shares."""
        size = self.size + other.size
        a = self.size / np.maximum(size, 1)
        b = other.size / np.maximum(size, 1)
        gap = other.mean - self.mean
        between = size * a * b * gap**2
        m2 = self.m2 + other.m2 + between
        m3 = self.m3 + other.m3 + between * gap * (a - b) + 3 * gap * (a * other.m2 - b * self.m2)
        m4 = (
            self.m4
            + other.m4
            + between * gap**2 * (a * a - a * b + b * b)
            + 6 * gap**2 * (a * a * other.m2 + b * b * self.m2)
            + 4 * gap * (a * other.m3 - b * self.m3)
        )
        return Moments(size, self.mean + b * gap, m2, m3, m4)

    @property
    def variance(self) -> np.ndarray:
        """The unbiased sample variance, or NaN for fewer than two values."""
        return np.where(self.size > 1, self.m2 / np.maximum(self.size - 1, 1), np.nan)

    def mean_and_error(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and its standard error."""
        mean = np.where(self.size > 0, self.mean, np.nan)
        error = np.sqrt(self.variance / np.maximum(self.size, 1))
        return mean, error

    def variance_and_error(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance and its standard error."""
        size = np.maximum(self.size, 1)
        variance_of_squares = np.maximum(self.m4 / size - (self.m2 / size) ** 2, 0)
        return self.variance, np.sqrt(variance_of_squares / size)
