"""The README's first example as a Numba script: 10,000 cycles, and the exponential estimator."""

# ruff: noqa: NPY002  (Numba compiles these functions, and needs no generator passed in)

import numba
import numpy as np

TYPES, SIZE, FATAL, FAILURE_RATE = 3, 5, 4, 1e-4


@numba.njit
def cycles(count, bias):
    """The mean length and hit weight; crude if `bias` is 0, and otherwise with failures biased."""
    lengths = weights = 0.0
    failed = np.empty(TYPES, np.int64)
    for _ in range(count):
        for kind in range(TYPES):
            failed[kind] = 0
        down, weight = 0, 1.0
        while True:
            up = TYPES * SIZE - down
            total = up * FAILURE_RATE + down
            chance = up * FAILURE_RATE / total
            drawn = bias if bias and down else chance
            lengths -= np.log(np.random.random()) / total
            fails = np.random.random() < drawn
            weight *= chance / drawn if fails else (1 - chance) / (1 - drawn)
            rank = np.random.random() * (up if fails else down)
            for kind in range(TYPES):
                rank -= SIZE - failed[kind] if fails else failed[kind]
                if rank < 0:
                    break
            failed[kind] += 1 if fails else -1
            down += 1 if fails else -1
            if failed[kind] == FATAL or not down:
                break
        weights += weight if down else 0.0
    return lengths / count, weights / count


mean = cycles(5000, 0.0)[0] / cycles(5000, 0.8)[1]
print(mean, -np.expm1(-2 / mean), -mean * np.log1p(-0.01))
