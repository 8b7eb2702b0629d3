"""The long run as ratios of means over cycles that go on past the target (Goyal et al., 1992)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics.backend import namespace
from regenjax.basics.pytree import Node
from regenjax.basics.types import Numbers
from regenjax.estimators.cycles import Cycles, unchecked_cycles
from regenjax.estimators.interval import Estimate, positive_estimate
from regenjax.estimators.tally import Total

LENGTH, DOWN, ENTRIES = range(3)
"""The places in `Means`. In `Totals` the first holds the time outside the target."""
ROUNDING = 1e-17
"""The least relative variance that is claimed, for the rounding of 64-bit floats."""


class LongRunCycles(NamedTuple):
    """Whole cycles, with one entry a cycle in each array."""

    length: Numbers
    down_time: Numbers
    """The part of the length that was spent in the target."""
    entries: Numbers
    """How often the target was entered."""
    hit: Numbers
    log_weight: Numbers
    capped: Numbers
    steps: Numbers

    def as_cycles(self, log_factor: Numbers | float = 0.0) -> Cycles:
        """Return them for the checks of weights, each multiplied by `exp(log_factor)`."""
        return unchecked_cycles(
            length=self.length,
            hit=self.hit,
            log_weight=np.where(self.hit, self.log_weight + log_factor, -np.inf),
            capped=self.capped,
            steps=self.steps,
            lead=None,
            rest=None,
            expected_rest=None,
            standard_rest=None,
            discrete=False,
            holding="sampled",
        )

    def by_down_time(self) -> Cycles:
        """Return them weighted by their time in the target too, since that is what is averaged."""
        with np.errstate(divide="ignore"):
            return self.as_cycles(np.log(self.down_time))


class Totals(Node):
    """Weighted sums of the cycles' time outside the target, their time inside, and their entries.

    Weights are divided by `exp(log_scale)`, so that their squares survive.
    """

    count: Total
    hits: Total
    capped: Total
    steps: Total
    log_scale: Total
    sums: Numbers
    products: Numbers
    largest: Numbers

    @property
    def means(self) -> Numbers:
        xp = namespace(self)
        return self.sums / self.count * xp.exp(self.log_scale)

    @property
    def covariance(self) -> Numbers:
        """That of the means' relative errors. It allows for two more cycles like the most extreme."""
        xp = namespace(self)
        sums = xp.where(self.sums > 0, self.sums, xp.inf)
        spread = self.products / sums[None] / sums[:, None] - 1 / self.count
        unseen = xp.maximum(self.largest / sums - 1 / self.count, 1 / self.count)
        return spread * self.count / (self.count - 1) + 2 * xp.diag(unseen**2)

    @property
    def has_down_time(self) -> Numbers:
        return (self.sums[DOWN] > 0) & (self.sums[ENTRIES] > 0)

    def plus(self, other: "Totals") -> "Totals":
        """Return the totals of both batches, in NumPy."""
        log_scale = np.maximum(self.log_scale, other.log_scale)
        own = np.exp(self.log_scale - log_scale)
        theirs = np.exp(other.log_scale - log_scale)
        return Totals(
            count=self.count + other.count,
            hits=self.hits + other.hits,
            capped=self.capped + other.capped,
            steps=self.steps + other.steps,
            log_scale=log_scale,
            sums=self.sums * own + other.sums * theirs,
            products=self.products * own**2 + other.products * theirs**2,
            largest=np.maximum(self.largest * own, other.largest * theirs),
        )


def totals_of(cycles: LongRunCycles, used: Array, keeps_misses: Array | bool) -> Totals:
    """Sum up the `used` cycles. Unless it `keeps_misses`, only those that hit have any weight."""
    counted = used & (cycles.hit | keeps_misses)
    log_weight = jnp.where(counted, cycles.log_weight, -jnp.inf)
    log_scale = jnp.maximum(jnp.max(log_weight), -1e300)
    plain = jnp.stack([cycles.length - cycles.down_time, cycles.down_time, cycles.entries])
    values = jnp.where(counted[None], plain * jnp.exp(log_weight - log_scale)[None], 0.0)
    return Totals(
        count=jnp.sum(used, dtype=float),
        hits=jnp.sum(used & cycles.hit, dtype=float),
        capped=jnp.sum(used & cycles.capped, dtype=float),
        steps=jnp.sum(used * cycles.steps, dtype=float),
        log_scale=log_scale,
        sums=values.sum(axis=1),
        products=jnp.sum(values[:, None] * values[None], axis=2),
        largest=values.max(axis=1),
    )


class Means(NamedTuple):
    """The means of a cycle's length, its time in the target, and its entries."""

    values: Numbers
    covariance: Numbers
    """That of their relative errors."""

    def ratio(self, top: int, bottom: int, z: float = 1.0) -> Estimate:
        """Return one mean over another, with an interval that reaches z standard errors."""
        xp = namespace(self)
        slope = np.eye(3)[top] - np.eye(3)[bottom]
        value = self.values[top] / self.values[bottom]
        variance = xp.maximum(slope @ self.covariance @ slope, ROUNDING)
        return positive_estimate(value, value * variance**0.5, z)


def means_of(crude: Totals, weighted: Totals, left_out: float = 0.0) -> Means:
    """Take the time outside the target from the crude cycles, and the rest from the weighted.

    `left_out` is a further relative error of the weighted cycles' means.
    """
    xp = namespace(crude, weighted)
    is_weighted = np.array([False, True, True])
    up, down, entries = xp.where(is_weighted, weighted.means, crude.means)
    apart = xp.where(np.outer(is_weighted, is_weighted), weighted.covariance + left_out**2, 0.0)
    apart += xp.where(np.outer(~is_weighted, ~is_weighted), crude.covariance, 0.0)
    length = up + down
    # The relative error of the length is the mean of its two parts', weighted by their shares.
    shares = xp.stack([up, down, xp.zeros(())]) / length
    mixing = xp.concatenate([shares[None], np.eye(3)[1:]])
    return Means(xp.stack([length, down, entries]), mixing @ apart @ mixing.T)
