"""The sum of up to 255 standard exponentials from one random number, by tabulated inversion.

Each tail of the law is cut into octaves of probability, and each octave into eight pieces. On a
piece the quantile is a cubic, so the relative accuracy is the same however far out it lies.
"""

import functools

import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev
from scipy import special

from regenjax.kernels.lanes import gather

U64 = np.uint64
SHAPES = 256
"""Shapes run from 0, whose sum is 0, to one less than this."""
OCTAVES = 53
PIECE_BITS = 3
PIECES = OCTAVES << PIECE_BITS
"""In each tail."""
ONE = U64(1023 << 52)
"""The bits of 1.0."""


def _quantiles(scores: np.ndarray) -> np.ndarray:
    """For each positive shape, the quantiles at these normal scores.

    The quantile's logarithm is smooth in the score, so 80 exact values give all the rest to 1e-11.
    """
    reach = np.abs(scores).max()
    nodes = chebyshev.chebpts1(80)
    shape = np.arange(1, SHAPES)[:, None]
    tail = special.ndtr(-reach * np.abs(nodes))
    exact = np.where(nodes < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
    series = chebyshev.chebfit(nodes, np.log(exact).T, len(nodes) - 1)
    return np.exp(np.tensordot(series.T, chebyshev.chebvander(scores / reach, 79), (1, -1)))


@functools.cache
def erlang_table() -> np.ndarray:
    """Two words for each shape, piece and tail, since a look-up costs more than unpacking does.

    The first is the cubic's constant, whose last 16 bits are given to the leading coefficient.
    The second has the other two coefficients, as float32.
    """
    nodes = chebyshev.chebpts1(4) / 2
    octave, piece = np.divmod(np.arange(PIECES)[:, None], 1 << PIECE_BITS)
    tail = 2.0 ** (octave - OCTAVES - 1) * (1 + (piece + 0.5 + nodes) / (1 << PIECE_BITS))
    scores = special.ndtri(tail)[:, None] * np.array([[1], [-1]])
    cubics = _quantiles(scores) @ np.linalg.inv(np.vander(nodes, increasing=True)).T
    cubics = np.concatenate([np.zeros_like(cubics[:1]), cubics])
    first, second, third = (
        cubics[..., power].astype(np.float32).view(np.uint32).astype(U64) for power in (1, 2, 3)
    )
    constant = cubics[..., 0].view(U64) >> U64(16) << U64(16)
    words = constant | (third + U64(1 << 15)) >> U64(16), first << U64(32) | second
    return np.stack(words, axis=-1).ravel()


def _uniform(bits: Array) -> Array:
    """The bits of a float64 in (0, 1), which is twice the probability of the tail."""
    uniform = lax.bitcast_convert_type(bits >> U64(12) | ONE, np.float64) - (1 - 2.0**-53)
    return lax.bitcast_convert_type(uniform, U64)


def _float32(word: Array) -> Array:
    return lax.bitcast_convert_type(word.astype(np.uint32), np.float32)


def place(shape: Array, bits: Array) -> Array:
    """Where in the table 64 random bits fall. The last picks a tail, and the top 52 how far out."""
    piece = (_uniform(bits) >> U64(52 - PIECE_BITS)).astype(np.int32)
    piece -= 1023 - OCTAVES << PIECE_BITS
    return 4 * (shape * PIECES + piece) + 2 * (bits.astype(np.int32) & 1)


def draw(table: Array, at: Array, bits: Array) -> Array:
    """The sum that `bits` stand for, given their `place`."""
    ends = gather(table, at)
    middle = gather(table, at + 1)
    fraction = _uniform(bits) >> U64(29 - PIECE_BITS) & U64(2**23 - 1)
    within = _float32(fraction | U64(127 << 23)) - 1.5
    rise = (_float32(ends << U64(16)) * within + _float32(middle)) * within
    rise = (rise + _float32(middle >> U64(32))) * within
    return lax.bitcast_convert_type(ends, np.float64) + rise.astype(float)
