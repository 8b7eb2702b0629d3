"""Bins that stand in for the cycles' lengths, and what is lost by that."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Grid(NamedTuple):
    """Bins of equal relative width, each with a point at both ends and one in the middle.

    A cycle's weight is shared among the three points of its bin so as to keep every quadratic in
    its length. What is lost is of fourth order in the bins' width, as in Simpson's rule.
    """

    bits: int
    """An octave has 2 ** bits bins."""
    octaves: int
    """How many times the grid's end is halved. Below that, one more octave's bins reach down to 0."""

    @property
    def bins(self) -> int:
        """The number of bins."""
        return (self.octaves + 1) << self.bits

    def points(self, top: Array | float) -> Array:
        """Return the points from 0 to `top`. Below the lowest octave they are evenly spaced."""
        per_octave = 2 << self.bits
        octave, within = np.divmod(np.arange(2 * self.bins + 1), per_octave)
        shifted = 2.0**octave * (1 + within / per_octave)
        return jnp.where(octave == 0, shifted - 1, shifted / 2) * (top / 2.0**self.octaves)

    def locate(self, x: Array) -> Array:
        """Return the bin of a length that is x times the grid's end, read from its float's bits."""
        scaled = x * 2.0**self.octaves
        # The lowest octave, [0, 1), is mapped to [1, 2), and [1, 2 ** octaves) follows it.
        word = lax.bitcast_convert_type(jnp.maximum(scaled + 1, 2 * scaled), np.int64)
        # A float64 has 52 bits of fraction, and an exponent that is biased by 1023.
        index = (word >> (52 - self.bits)).astype(np.int32) - (1023 << self.bits)
        return jnp.clip(index, 0, self.bins - 1)

    def spread(self, one: Array, x: Array, xx: Array) -> Array:
        """Return the masses at the points, given each bin's weighted sums of 1, x and x * x."""
        edges = self.points(1.0)[::2]
        left = edges[:-1]
        width = jnp.diff(edges)
        u = (x - left * one) / width
        uu = (xx - left * (2 * x - left * one)) / width**2
        ends = jnp.pad(one - 3 * u + 2 * uu, (0, 1)) + jnp.pad(2 * uu - u, (1, 0))
        return jnp.append(jnp.stack([ends[:-1], 4 * (u - uu)], axis=1), ends[-1])

    def sums(self, x: Array, side: Array, sides: int, columns: list[Array]) -> list[list[Array]]:
        """Return the masses at the points, as `masses[side][column]`.

        Args:
            x: each cycle's length, over the grid's end.
            side: for each cycle, the number of the group that it is summed in, such as the hits.
            sides: how many such groups there are.
            columns: arrays with a weight for each cycle, which are summed separately.
        """
        # Under JAX 0.12, a lone column that is fused into the product makes that 20 times slower.
        x, columns = jax.tree.map(lax.optimization_barrier, (x, columns))
        # Four numbers a column fill a vector register, and scatter faster than three.
        power = np.arange(4)[None]
        along = x[:, None]
        bins = jnp.zeros((sides * self.bins, 4)).at[self.locate(x) + self.bins * side]

        def summed(weight: Array) -> Array:
            values = weight[:, None] * jnp.where(power > 0, along, 1.0)
            values *= jnp.where(power > 1, along, 1.0)
            return bins.add(values, mode="promise_in_bounds", wrap_negative_indices=False)

        table = jnp.stack([summed(column) for column in columns]).reshape(-1, self.bins, 4)
        masses = jax.vmap(self.spread)(table[..., 0], table[..., 1], table[..., 2])
        return [list(masses[side::sides]) for side in range(sides)]


def binning_error(points: Array, mass: Array, influence: Array) -> Array:
    """Return a first-order bound on how far a grid moves a statistic from that of the cycles.

    A cycle has the influence of the parabola through its bin's three points, in place of its own.
    The gap is at most 0.385 h ** 3 times a third divided difference, for points that are h apart.
    Every run of four points gives one such, and each point's mass counts half in each of its runs:
    twice over, to allow for the gaps between them.
    """
    runs = [slice(k, len(points) - 3 + k) for k in range(4)]
    spacing = points[runs[3]] - points[runs[2]]
    difference = jnp.zeros(())
    for run in runs:
        gaps = [(points[run] - points[other]) / spacing for other in runs if other != run]
        difference += influence[run] * (1 / (gaps[0] * gaps[1] * gaps[2]))
    nearby = sum(jnp.abs(mass[run]) for run in runs) / 2
    return 0.385 * jnp.sum(jnp.where(nearby > 0, nearby * jnp.abs(difference), 0.0))
