"""The delta method, for any smooth function of a sample's tallies."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from regenjax.estimators.grid import binning_error
from regenjax.estimators.sample import Fit, Sample
from regenjax.estimators.tally import Part, Tally

Tallies = tuple[Tally, ...]
"""Tallies, or a gradient with respect to them, which has the same structure."""
Extra = TypeVar("Extra")


class Spread(NamedTuple):
    """A statistic, and the variance that each kind of cycle gives it."""

    value: Array
    unit: Array
    """The size of the value. Variances are in multiples of its square, so that none underflows."""
    crude: Array
    """The variance that is due to the crude cycles."""
    weighted: Array
    """The variance that is due to the weighted cycles."""
    binning: Array | float = 0.0
    """In multiples of `unit`, a bound on what a grid has done to the value, if that was asked for."""

    @property
    def variance(self) -> Array:
        """The whole variance, in multiples of `unit ** 2`."""
        return self.crude + self.weighted


def delta_method(
    statistics: Callable[[Fit, Array | float], tuple[Array, Extra]],
    sample: Sample,
    parameters: Callable[[Fit], Array] | None = None,
    binned: bool = False,
) -> tuple[list[Spread], Extra]:
    """Return each statistic with its asymptotic variance, and the second result of `statistics`.

    The gradient with respect to the masses gives each cycle's influence, and cycles are independent.

    Args:
        statistics: a function of the fit, and of a nudge to add to the `parameters`. It returns a
            vector of statistics, and anything else that is wanted without a variance.
        sample: the cycles.
        parameters: a few numbers through which alone the statistics depend on the crude cycles,
            if there are such. Under `vmap` over times, their covariance is then found only once.
        binned: whether the tallies are on a grid, whose error is wanted.
    """
    crude = sample.crude_tallies
    weighted = sample.weighted_tallies

    def fit(crude: Tallies, weighted: Tallies) -> Fit:
        return sample.with_tallies(crude, weighted).fit()

    if parameters is None:
        values, pull_back, extra = jax.vjp(
            lambda crude, weighted: statistics(fit(crude, weighted), 0.0),
            crude,
            weighted,
            has_aux=True,
        )
    else:
        sizes, slopes = _slopes_of(lambda crude: parameters(fit(crude, weighted)), crude)
        row = jax.vmap(lambda one, other: _covariance(crude, one, other), (None, 0))
        covariance = jax.vmap(row, (0, None))(slopes, slopes)
        values, pull_back, extra = jax.vjp(
            lambda nudge, weighted: statistics(fit(crude, weighted), nudge * sizes),
            jnp.zeros_like(sizes),
            weighted,
            has_aux=True,
        )
    units = lax.stop_gradient(jnp.maximum(jnp.abs(values), 1e-300))

    def errors(cotangent: Array) -> list[Array | float]:
        """Return the fields of one statistic's `Spread`, from `crude` on."""
        # Where there are parameters, the first gradient is by those, and not by the tallies.
        by_crude, by_weighted = pull_back(cotangent)
        if parameters is None:
            of_crude = _covariance(crude, by_crude, by_crude)
        else:
            of_crude = jnp.sum(by_crude * jnp.sum(covariance * by_crude[None], axis=1))
        of_weighted = _covariance(weighted, by_weighted, by_weighted)
        variances: list[Array | float] = [jnp.maximum(of_crude, 0.0), jnp.maximum(of_weighted, 0.0)]
        if not binned:
            return variances
        if parameters is None:
            crude_binning = _binning(crude, by_crude)
        else:
            crude_binning = jnp.abs(by_crude) @ jax.vmap(_binning, (None, 0))(crude, slopes)
        return [*variances, crude_binning + _binning(weighted, by_weighted)]

    columns = [values, units, *jax.vmap(errors)(jnp.diag(1 / units))]
    return [Spread(*row) for row in zip(*columns, strict=True)], extra


def _slopes_of(function: Callable[[Tallies], Array], tallies: Tallies) -> tuple[Array, Tallies]:
    """Return a size for each of the function's values, and the gradient of each over its size.

    Dividing by the sizes keeps the gradients' squares from underflowing.
    """
    values, pull_back = jax.vjp(function, tallies)
    sizes = lax.stop_gradient(jnp.where(values == 0, 1.0, jnp.clip(jnp.abs(values), 1e-300, 1.0)))
    (slopes,) = jax.vmap(pull_back)(jnp.diag(1 / sizes))
    return sizes, slopes


def _binning(tallies: Tallies, slopes: Tallies) -> Array | float:
    """Return a bound on the error that the tallies' grid brings to a statistic of this gradient."""
    return sum(
        binning_error(part.points, part.mass, slope.mass)
        for tally, tally_slopes in zip(tallies, slopes, strict=True)
        for part, slope in zip(tally.parts, tally_slopes.parts, strict=True)
    )


def _covariance(tallies: Tallies, first: Tallies, second: Tallies) -> Array | float:
    """Return the covariance of two statistics, given their gradients with respect to the tallies."""
    total: Array | float = 0.0
    for tally, one, other in zip(tallies, first, second, strict=True):
        means = _influence(tally, one) * _influence(tally, other) / tally.count
        products = sum(map(_products, tally.parts, one.parts, other.parts))
        total += (products - means) * tally.count / jnp.maximum(tally.count - 1, 1)
    return total


def _at_points(part: Part, slope: Part) -> Array:
    """Return the influence of a cycle of weight 1 at each point, or 0 where there is no cycle."""
    return jnp.where(part.square != 0, slope.mass, 0.0)


def _influence(tally: Tally, slopes: Tally) -> Array | float:
    """Return the sum of the cycles' influences on a statistic of this gradient."""
    total: Array | float = 0
    for part, slope in zip(tally.parts, slopes.parts, strict=True):
        by_mass = jnp.sum(part.mass * _at_points(part, slope))
        by_control: Array | float = 0.0
        if part.control is not None and slope.control is not None:
            by_control = slope.control * part.control
        total += by_mass + by_control
    return total


def _products(part: Part, one: Part, other: Part) -> Array:
    """Return the sum over a part's cycles of the product of their influences on two statistics."""
    first = _at_points(part, one)
    second = _at_points(part, other)
    total = jnp.sum(part.square * (first * second))
    if part.cross is not None:
        assert part.control_square is not None
        assert one.control is not None
        assert other.control is not None
        total += one.control * (jnp.sum(part.cross * second) + other.control * part.control_square)
        total += other.control * jnp.sum(part.cross * first)
    return total
