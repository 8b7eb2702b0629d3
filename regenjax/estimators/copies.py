"""Estimates from independent copies of T (Glynn, Nakayama and Tuffin, 2018, Section 6)."""

import jax.numpy as jnp
from jax import Array

from regenjax.estimators.interval import Estimate, Mean, Risks, Tails, positive_estimate


def mean(times: Array, _: object, z: Array | float) -> Mean:
    """Return the sample mean, with an interval that reaches z standard errors."""
    average = jnp.mean(times)
    relative_variance = jnp.var(times / average, ddof=1) / len(times) + len(times) ** -2.0
    return Mean(positive_estimate(average, average * jnp.sqrt(relative_variance), z))


def share(count: Array, n: int, z: Array | float) -> Estimate:
    """Return the share that `count` is of n, with Wilson's interval, which never has zero width."""
    value = count / n
    centre = (count + z**2 / 2) / (n + z**2)
    reach = z * jnp.sqrt(count * (n - count) / n + z**2 / 4) / (n + z**2)
    low = jnp.clip(centre - reach, 0, value)
    high = jnp.clip(centre + reach, value, 1)
    return Estimate(value, reach / z, low, high)


def tails(times: Array, t: Array | float, z: Array | float) -> Tails:
    """Return the shares of the times that are at most t, and above it."""
    n = len(times)
    below = jnp.sum(times <= t, dtype=float)
    return Tails(cdf=share(below, n, z), sf=share(n - below, n, z))


def risks(times: Array, q: Array | float, z: Array | float) -> Risks:
    """Return the q-quantile, with an interval between order statistics, and the mean time above it.

    The paper's CTE sums one order statistic more than it divides by when n q is whole. This does not.
    """
    n = len(times)
    ordered = jnp.sort(times)

    def order_statistic(rank: Array) -> Array:
        inside = ordered[jnp.clip(rank, 1, n).astype(int) - 1]
        return jnp.where(rank < 1, 0.0, jnp.where(rank > n, jnp.inf, inside))

    reach = z * jnp.sqrt(n * q * (1 - q))
    value = order_statistic(jnp.maximum(jnp.ceil(n * q * (1 - 1e-14)), 1))
    low = order_statistic(jnp.floor(n * q - reach))
    high = order_statistic(jnp.ceil(n * q + reach + 1))
    excess = jnp.maximum(times / value - 1, 0.0)
    above = jnp.sum(times > value)
    cte = value * (1 + jnp.sum(excess) / jnp.maximum(above, 1))
    stderr = jnp.where(
        above > 1, value * jnp.sqrt(n * jnp.var(excess) + 1e-300) / jnp.maximum(above, 1), jnp.inf
    )
    quantile = Estimate(value, (high - low) / (2 * z), low, high)
    return Risks(quantile, positive_estimate(cte, stderr, z))
