"""The bootstrap estimator of Glynn, Nakayama and Tuffin (2020, Estimator 5), by resampling."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from regenjax.basics.pytree import replaced
from regenjax.estimators.interval import Estimate, positive_estimate
from regenjax.estimators.sample import OK, TOO_LONG, Sample

MAX_DRAWS = 1e9
"""The most misses that a bootstrap may expect to draw. It is a round number, to bound the time."""
BLOCK = 1 << 16
"""The fewest misses that are drawn at once. It is a round number, to spread a loop's overhead."""


class Resamples(NamedTuple):
    """Copies of T that were made by resampling cycles."""

    times: Array
    status: Array
    """`OK`, or the key of a message in `sample.FAILURES`."""


class _Progress(NamedTuple):
    """The carry of the loop that draws misses."""

    blocks: Array
    """How many blocks have been drawn."""
    totals: Array
    """For each copy of T, the sum of its misses so far."""


def resample(sample: Sample, key: Array, count: int) -> Resamples:
    """Return `count` copies of T, each a geometric number of resampled misses and then a hit.

    The sample must keep each cycle as a point. The misses of all the copies are drawn as one
    sequence, a block at a time, and each copy is a difference of its running sum.
    """
    sample = lax.stop_gradient(sample)
    fit = sample.fit()
    status = sample.status(fit)
    status = jnp.where((status == OK) & (count / fit.p > MAX_DRAWS), TOO_LONG, status)
    count_key, miss_key, hit_key = jax.random.split(key, 3)
    misses = jnp.floor(jax.random.exponential(count_key, (count,)) / -jnp.log1p(-fit.p))
    can_draw = (status == OK) & (fit.miss.total > 0)
    ends = jnp.cumsum(jnp.where(can_draw, misses, 0).astype(int))

    present = fit.miss.mass > 0
    pool = fit.miss.points[jnp.argsort(~present)]
    pooled = jnp.sum(present)
    equally_likely = jnp.max(fit.miss.mass) * pooled < 1 + 1e-9
    block = max(BLOCK, count)

    def draw(key: Array) -> Array:
        return lax.cond(
            equally_likely,
            lambda: pool[(jax.random.uniform(key, (block,)) * pooled).astype(int)],
            lambda: jax.random.choice(key, fit.miss.points, (block,), p=fit.miss.mass),
        )

    def unfinished(progress: _Progress) -> Array:
        return progress.blocks * block < ends[-1]

    def add_block(progress: _Progress) -> _Progress:
        lengths = draw(jax.random.fold_in(miss_key, progress.blocks))
        running = jnp.cumsum(jnp.pad(lengths, (1, 0)))
        within = running[jnp.clip(ends - progress.blocks * block, 0, block)]
        return _Progress(progress.blocks + 1, progress.totals + jnp.diff(within, prepend=0.0))

    start = _Progress(jnp.zeros((), int), jnp.zeros(count))
    missed = lax.while_loop(unfinished, add_block, start).totals
    hits = jax.random.choice(hit_key, fit.hit.points, (count,), p=fit.hit.mass)
    return Resamples(missed + hits, status)


def combine(
    resampled: Estimate, renewal: Estimate, status: Array, z: Array | float, bounded: bool
) -> Estimate:
    """Return the bootstrap's value, with the error of the cycles added to that of the resampling.

    Given the cycles, its mean is the renewal estimate, whose gradient it therefore takes. With
    `bounded` the quantity is a probability, and the interval is kept within [0, 1].
    """
    value = lax.stop_gradient(resampled.value) + (renewal.value - lax.stop_gradient(renewal.value))
    stderr = jnp.hypot(lax.stop_gradient(resampled.stderr), renewal.stderr)
    estimate = positive_estimate(value, stderr, z)
    if bounded:
        mirror = positive_estimate(1 - value, stderr, z)
        low = jnp.where(value > 0.5, 1 - mirror.high, estimate.low)
        high = jnp.where(value > 0.5, 1 - mirror.low, estimate.high)
        estimate = replaced(estimate, low=jnp.maximum(low, 0), high=jnp.minimum(high, 1))
    marked = jax.tree.map(lambda x: jnp.where(status == OK, x, jnp.nan), estimate)
    return replaced(marked, status=status)
