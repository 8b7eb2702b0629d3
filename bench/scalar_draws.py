"""What the scalar Numba programs share: how they are compiled, and their random numbers.

A program is `cycles(stream, length, hit, log_weight)`. It fills the three arrays from the
generator's state `stream`, and returns how many steps it took. Each is compiled for one model and
one sampler, whose numbers are constants in it.
"""

import numba
import numpy as np
from numba_baseline import U, splitmix

program = numba.njit(fastmath=True, error_model="numpy", nogil=True)
inlined = numba.njit(fastmath=True, error_model="numpy", inline="always")


@inlined
def uniform(stream):
    """Strictly between 0 and 1."""
    stream, bits = splitmix(stream)
    return stream, (np.int64(bits >> U(12)) + 0.5) * 2.0**-52


@inlined
def exponential(stream):
    stream, u = uniform(stream)
    return stream, -np.log(u)


@inlined
def erlang(stream, shape):
    """The sum of `shape` phases of rate 1, by one log."""
    product = 1.0
    for _ in range(shape):
        stream, u = uniform(stream)
        product *= u
    return stream, -np.log(product)


def empty_cycles(count):
    """The arrays that a program fills."""
    return np.empty(count), np.empty(count, np.bool_), np.empty(count)
