"""The delta method, for any smooth function of a sample's tallies."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from regenjax.estimators.grid import binning_error
from regenjax.estimators.sample import Fit, Sample
from regenjax.estimators.tally import Tally


class Spread(NamedTuple):
    """A statistic, and the variance that each tally gives it, in multiples of `unit ** 2`."""

    value: Any
    unit: Any
    crude: Any
    weighted: Any
    binning: Any = 0.0
    """In multiples of `unit`, a bound on what a grid has done to it, if that was asked for."""

    @property
    def variance(self) -> Any:
        return self.crude + self.weighted


def delta_method(
    statistics: Callable[[Fit, Any], tuple[Array, Any]],
    sample: Sample,
    parameters: Callable[[Fit], Array] | None = None,
    binned: bool = False,
) -> tuple[list[Spread], Any]:
    """A vector of statistics with their asymptotic variances, and what else came with them.

    The gradient with respect to the masses gives each cycle's influence, and cycles are independent.

    Args:
        statistics: a function of the fit, and of a nudge to add to the `parameters`.
        sample: the cycles.
        parameters: a few numbers through which alone the statistics depend on the crude cycles,
            if there are such. Under `vmap` over times, their covariance is then found only once.
        binned: whether the tallies are on a grid, whose error is wanted.
    """
    crude = sample.crude_tallies
    weighted = sample.weighted_tallies

    def fit(crude: Any, weighted: Any) -> Fit:
        return sample.with_tallies(crude, weighted).fit()

    if parameters is None:
        values, pull_back, extra = jax.vjp(
            lambda *kinds: statistics(fit(*kinds), 0.0), crude, weighted, has_aux=True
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

    def errors(seed: Array) -> list[Array]:
        first, second = pull_back(seed)
        if parameters is None:
            of_crude = _covariance(crude, first, first)
        else:
            of_crude = jnp.sum(first * jnp.sum(covariance * first[None], axis=1))
        variances = [jnp.maximum(x, 0.0) for x in (of_crude, _covariance(weighted, second, second))]
        if not binned:
            return variances
        if parameters is None:
            by_crude = _binning(crude, first)
        else:
            by_crude = jnp.abs(first) @ jax.vmap(_binning, (None, 0))(crude, slopes)
        return [*variances, by_crude + _binning(weighted, second)]

    by_kind = jax.vmap(errors)(jnp.diag(1 / units))
    return [Spread(*row) for row in zip(values, units, *by_kind, strict=True)], extra


def _slopes_of(function: Callable[[Any], Array], tallies: Any) -> tuple[Array, Any]:
    """Sizes for the function's values, such that squares survive; and their gradients over those."""
    values, pull_back = jax.vjp(function, tallies)
    sizes = lax.stop_gradient(jnp.where(values == 0, 1.0, jnp.clip(jnp.abs(values), 1e-300, 1.0)))
    return sizes, jax.vmap(pull_back)(jnp.diag(1 / sizes))[0]


def _binning(tallies: Any, slopes: Any) -> Any:
    """The error that their grid brings to a statistic with these gradients."""
    return sum(
        binning_error(part.points, part.mass, slope.mass)
        for pair in zip(tallies, slopes, strict=True)
        for part, slope in _parts(*pair)
    )


def _covariance(tallies: Any, first: Any, second: Any) -> Any:
    """Of two statistics, given their gradients with respect to each of the tallies."""
    total: Any = 0.0
    for tally, one, other in zip(tallies, first, second, strict=True):
        means = _influence(tally, one) * _influence(tally, other) / tally.count
        products = sum(_products(*parts) for parts in _parts(tally, one, other))
        total += (products - means) * tally.count / jnp.maximum(tally.count - 1, 1)
    return total


def _parts(*tallies: Tally) -> list[Any]:
    """The tallies' misses, if they keep them, and their hits."""
    sides = [t.miss for t in tallies], [t.hit for t in tallies]
    return [side for side in sides if side[0] is not None]


def _at_points(part: Any, slope: Any) -> Array:
    return jnp.where(part.square != 0, slope.mass, 0.0)


def _influence(tally: Tally, slopes: Tally) -> Any:
    """The sum of the cycles' influences."""
    return sum(
        jnp.sum(part.mass * _at_points(part, slope))
        + (0.0 if part.cross is None else slope.control * part.control)
        for part, slope in _parts(tally, slopes)
    )


def _products(part: Any, one: Any, other: Any) -> Array:
    """The sum over a part's cycles of the product of two influences."""
    first = _at_points(part, one)
    second = _at_points(part, other)
    total = jnp.sum(part.square * (first * second))
    if part.cross is not None:
        total += one.control * (jnp.sum(part.cross * second) + other.control * part.control_square)
        total += other.control * jnp.sum(part.cross * first)
    return total
