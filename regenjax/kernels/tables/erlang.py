"""The sum of up to 255 standard exponentials from one random number, by tabulated inversion.

Each tail of the law is cut into octaves of probability, and each octave into eight pieces. On a
piece the quantile is a cubic, so the relative accuracy is the same however far out it lies.
"""

import functools

import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev
from scipy import special

from regenjax.basics.types import Numbers
from regenjax.kernels.lanes import gather

U64 = np.uint64
SHAPES = 256
"""Shapes run from 0, whose sum is 0, to one less than this, so that a shape fits in 8 bits."""
OCTAVES = 53
"""The octaves in each tail, which reach the least probability that a draw of 52 bits stands for."""
PIECE_BITS = 3
"""An octave has 2 ** PIECE_BITS pieces. More would be more accurate, and fill more of the cache."""
PIECES = OCTAVES << PIECE_BITS
"""The pieces in each tail."""
NODES = 80
"""How many exact quantiles of each shape are worked out. They give all the rest to 1e-11."""
ONE = U64(1023 << 52)
"""The bits of 1.0 as a float64."""
ONE_IN_FLOAT32 = U64(127 << 23)
"""The bits of 1.0 as a float32."""


def _quantiles(scores: np.ndarray) -> np.ndarray:
    """Return the quantiles at these normal scores, for each positive shape.

    The quantile's logarithm is smooth in the score, so a Chebyshev series interpolates it.
    """
    reach = np.abs(scores).max()
    nodes = chebyshev.chebpts1(NODES)
    shape = np.arange(1, SHAPES)[:, None]
    tail = special.ndtr(-reach * np.abs(nodes))
    exact = np.where(nodes < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
    series = chebyshev.chebfit(nodes, np.log(exact).T, NODES - 1)
    terms = chebyshev.chebvander(scores / reach, NODES - 1)
    return np.exp(np.tensordot(series.T, terms, (1, -1)))


def _float32_bits(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float32).view(np.uint32).astype(U64)


@functools.cache
def erlang_table() -> np.ndarray:
    """Return two words for each shape, piece and tail, since a look-up costs more than unpacking does.

    The first is the cubic's constant, whose last 16 bits are given to the leading coefficient.
    The second has the other two coefficients, as float32.
    """
    nodes = chebyshev.chebpts1(4) / 2
    octave, piece = np.divmod(np.arange(PIECES)[:, None], 1 << PIECE_BITS)
    tail = 2.0 ** (octave - OCTAVES - 1) * (1 + (piece + 0.5 + nodes) / (1 << PIECE_BITS))
    scores = special.ndtri(tail)[:, None] * np.array([[1], [-1]])
    cubics = _quantiles(scores) @ np.linalg.inv(np.vander(nodes, increasing=True)).T
    cubics = np.concatenate([np.zeros_like(cubics[:1]), cubics])  # for the shape 0
    constant = cubics[..., 0].view(U64) >> U64(16) << U64(16)
    linear = _float32_bits(cubics[..., 1])
    square = _float32_bits(cubics[..., 2])
    leading = (_float32_bits(cubics[..., 3]) + U64(1 << 15)) >> U64(16)
    ends = constant | leading
    middle = (linear << U64(32)) | square
    return np.stack([ends, middle], axis=-1).ravel()


def _uniform(bits: Array) -> Array:
    """Return the bits of a float64 in (0, 1), which is twice the probability of the tail."""
    uniform = lax.bitcast_convert_type((bits >> U64(12)) | ONE, np.float64) - (1 - 2.0**-53)
    return lax.bitcast_convert_type(uniform, U64)


def _float32(word: Array) -> Array:
    """Return the float32 in a word's last 32 bits."""
    return lax.bitcast_convert_type(word.astype(np.uint32), np.float32)


def place(shape: Array, bits: Array) -> Array:
    """Return where in the table 64 random bits fall. The last picks a tail, and the top 52 how far out."""
    # The uniform's exponent is its octave, and its next bits are the piece.
    piece = (_uniform(bits) >> U64(52 - PIECE_BITS)).astype(np.int32)
    piece -= (1023 - OCTAVES) << PIECE_BITS
    return 4 * (shape * PIECES + piece) + 2 * (bits.astype(np.int32) & 1)


def draw(table: Numbers, at: Array, bits: Array) -> Array:
    """Return the sum that `bits` stand for, given their `place`."""
    ends = gather(table, at)
    middle = gather(table, at + 1)
    fraction = (_uniform(bits) >> U64(29 - PIECE_BITS)) & U64(2**23 - 1)
    within = _float32(fraction | ONE_IN_FLOAT32) - 1.5
    rise = (_float32(ends << U64(16)) * within + _float32(middle)) * within
    rise = (rise + _float32(middle >> U64(32))) * within
    return lax.bitcast_convert_type(ends, np.float64) + rise.astype(float)
