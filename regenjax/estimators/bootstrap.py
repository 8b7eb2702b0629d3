"""The bootstrap estimator of Glynn, Nakayama and Tuffin (2020, Estimator 5), by resampling."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from regenjax.basics.pytree import replaced
from regenjax.estimators.interval import Estimate, positive_estimate
from regenjax.estimators.sample import OK, TOO_LONG, Sample

MAX_DRAWS = 1e9
BLOCK = 1 << 16


def resample(sample: Sample, key: Array, count: int) -> tuple[Array, Array]:
    """`count` copies of T, each a geometric number of resampled misses and a hit; and a status.

    The sample must keep each cycle as a point. The misses of all the copies are drawn as one
    sequence, a block at a time, and each copy is a difference of its running sum.
    """
    sample = lax.stop_gradient(sample)
    fit = sample.fit()
    status = sample.status(fit)
    status = jnp.where((status == OK) & (count / fit.p > MAX_DRAWS), TOO_LONG, status)
    count_key, miss_key, hit_key = jax.random.split(key, 3)
    misses = jnp.floor(jax.random.exponential(count_key, (count,)) / -jnp.log1p(-fit.p))
    ends = jnp.cumsum(jnp.where((status == OK) & (fit.miss.total > 0), misses, 0).astype(int))

    present = fit.miss.mass > 0
    pool = fit.miss.points[jnp.argsort(~present)]
    pooled = jnp.sum(present)
    even = jnp.max(fit.miss.mass) * pooled < 1 + 1e-9
    block = max(BLOCK, count)

    def draw(key: Array) -> Array:
        return lax.cond(
            even,
            lambda: pool[(jax.random.uniform(key, (block,)) * pooled).astype(int)],
            lambda: jax.random.choice(key, fit.miss.points, (block,), p=fit.miss.mass),
        )

    def add_block(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        index, totals = carry
        running = jnp.cumsum(jnp.pad(draw(jax.random.fold_in(miss_key, index)), (1, 0)))
        within = running[jnp.clip(ends - index * block, 0, block)]
        return index + 1, totals + jnp.diff(within, prepend=0.0)

    start = (jnp.zeros((), int), jnp.zeros(count))
    _, totals = lax.while_loop(lambda carry: carry[0] * block < ends[-1], add_block, start)
    return totals + jax.random.choice(hit_key, fit.hit.points, (count,), p=fit.hit.mass), status


def combine(
    resampled: Estimate, renewal: Estimate, status: Array, z: Any, bounded: bool
) -> Estimate:
    """The bootstrap's value, with the error of the cycles added to that of the resampling.

    Given the cycles, its mean is the renewal estimate, whose gradient it therefore takes.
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
