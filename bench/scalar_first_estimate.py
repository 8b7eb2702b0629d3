"""The README's first example as a Numba script: 10,000 cycles, and the exponential estimator."""

# ruff: noqa: NPY002  (Numba compiles these functions, and needs no generator passed in)

import numba
import numpy as np

TYPES, SIZE, FATAL, FAILURE_RATE = 3, 5, 4, 1e-4


@numba.njit
def cycles(count, bias):
    """The mean length and hit weight; crude if `bias` is 0, and otherwise with failures biased."""
    lengths = weights = 0.0
    for _ in range(count):
        failed, weight = np.zeros(TYPES), 1.0
        while True:
            rates = np.concatenate(((SIZE - failed) * FAILURE_RATE, failed))
            chances = rates / rates.sum()
            drawn = chances.copy()
            if bias and failed.sum():
                drawn[:TYPES], drawn[TYPES:] = bias / TYPES, (1 - bias) * failed / failed.sum()
            move = min(np.searchsorted(np.cumsum(drawn), np.random.random()), 2 * TYPES - 1)
            lengths += np.random.exponential() / rates.sum()
            weight *= chances[move] / drawn[move]
            failed[move % TYPES] += 1 if move < TYPES else -1
            if failed.max() == FATAL or not failed.sum():
                break
        weights += weight * (failed.max() == FATAL)
    return lengths / count, weights / count


mean = cycles(5000, 0.0)[0] / cycles(5000, 0.8)[1]
print(mean, -np.expm1(-2 / mean), -mean * np.log1p(-0.01))
