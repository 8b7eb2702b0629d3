"""Laws with no exponential tilt in closed form. Their hazard can be twisted instead."""

import abc
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special
from jax.typing import ArrayLike

from regenjax.basics import valid
from regenjax.basics.backend import namespace
from regenjax.basics.pytree import is_concrete
from regenjax.distributions import draws
from regenjax.distributions.base import Distribution, LongDraws, Value

STRETCH = 5.0
"""A long draw has this many times the cumulative hazard of an ordinary one. It is a judgement.

An ordinary draw's chance of 1e-5 of passing some value becomes 0.1.
"""


class ByHazard(Distribution):
    """A law given by its cumulative hazard, which at X is exponential with mean 1."""

    @abc.abstractmethod
    def _hazard(self, x: ArrayLike) -> Array:
        """Return the cumulative hazard, -log P(X > x)."""

    @abc.abstractmethod
    def _at_hazard(self, hazard: ArrayLike) -> Array:
        """Return the x at which the cumulative hazard has this value."""

    def sample(self, key: Array, size: tuple[int, ...] = ()) -> Array:
        return self._at_hazard(draws.exponential(key, size))

    def survival(self, x: ArrayLike) -> Array:
        return jnp.exp(-self._hazard(x))

    def _cdf(self, x: ArrayLike) -> Array:
        return -jnp.expm1(-self._hazard(x))

    def _long(self) -> LongDraws:
        """Return the law whose cumulative hazard is this one's over `STRETCH`."""

        def sample(key: Array, long: Array) -> Array:
            stretch = jnp.where(long, STRETCH, 1.0)
            return self._at_hazard(stretch * draws.exponential(key, long.shape))

        def density_ratio(x: Array) -> Array:
            return jnp.exp(self._hazard(x) * (1 - 1 / STRETCH)) / STRETCH

        return LongDraws(sample, density_ratio)


class _ShapeAndScale(ByHazard):
    shape: Array | float
    scale: Array | float
    _scale = "scale"

    def __post_init__(self) -> None:
        valid.fields(self, valid.positive, "shape", "scale")


class Weibull(_ShapeAndScale):
    """The Weibull law: P(X > x) = exp(-(x / scale) ** shape). Its tail is heavy if `shape` is below 1."""

    def _hazard(self, x: ArrayLike) -> Array:
        return (jnp.maximum(x, 0.0) * (1 / self.scale)) ** self.shape

    def _at_hazard(self, hazard: ArrayLike) -> Array:
        return self.scale * jnp.exp(jnp.log(hazard) * (1 / self.shape))

    def log_density(self, x: ArrayLike) -> Array:
        log_rate = jnp.log(self.shape / self.scale) + special.xlogy(self.shape - 1, x / self.scale)
        return jnp.where(jnp.less(x, 0), -jnp.inf, log_rate - self._hazard(x))

    def mean(self) -> Value:
        log_gamma = math.lgamma if is_concrete(self) else special.gammaln
        return self.scale * namespace(self).exp(log_gamma(1 + 1 / self.shape))


class Pareto(_ShapeAndScale):
    """The Pareto law: P(X > x) = (scale / x) ** shape, from x = `scale` on.

    Its mean is finite only if `shape` is above 1.
    """

    def _hazard(self, x: ArrayLike) -> Array:
        return self.shape * jnp.log(jnp.maximum(x / self.scale, 1.0))

    def _at_hazard(self, hazard: ArrayLike) -> Array:
        return self.scale * jnp.exp(hazard / self.shape)

    def log_density(self, x: ArrayLike) -> Array:
        return jax.scipy.stats.pareto.logpdf(x, self.shape, scale=self.scale)

    def mean(self) -> Value:
        with np.errstate(divide="ignore"):
            return self.scale * self.shape / namespace(self).maximum(self.shape - 1, 0.0)

    def support(self) -> tuple[Array | float, Array | float]:
        return self.scale, math.inf


class Lognormal(ByHazard):
    """The law whose logarithm is normal, with mean `mu` and standard deviation `sigma`.

    `from_mean` takes the mean of X itself in place of `mu`.
    """

    mu: Array | float
    sigma: Array | float
    _scale = "mu"

    def __post_init__(self) -> None:
        valid.fields(self, valid.finite, "mu")
        valid.fields(self, valid.positive, "sigma")

    def sample(self, key: Array, size: tuple[int, ...] = ()) -> Array:
        return jnp.exp(self.mu + self.sigma * draws.normal(key, size))

    def _hazard(self, x: ArrayLike) -> Array:
        return -special.log_ndtr((self.mu - jnp.log(jnp.maximum(x, 0.0))) / self.sigma)

    def _cdf(self, x: ArrayLike) -> Array:
        return special.ndtr((jnp.log(jnp.maximum(x, 0.0)) - self.mu) / self.sigma)

    def _at_hazard(self, hazard: ArrayLike) -> Array:
        return jnp.exp(self.mu - self.sigma * special.ndtri(jnp.exp(jnp.negative(hazard))))

    def log_density(self, x: ArrayLike) -> Array:
        inside = jnp.greater(x, 0)
        log_x = jnp.log(jnp.where(inside, x, 1.0))
        normal = jax.scipy.stats.norm.logpdf(log_x, self.mu, self.sigma)
        return jnp.where(inside, normal - log_x, -jnp.inf)

    def mean(self) -> Value:
        return namespace(self).exp(self.mu + self.sigma**2 / 2)


def at_hazard(law: ByHazard, hazard: ArrayLike) -> Array:
    """Return the x at which the law's cumulative hazard, -log P(X > x), has this value."""
    return law._at_hazard(hazard)


def later_than(law: ByHazard, age: ArrayLike, hazard: ArrayLike) -> Array:
    """Return a draw of X given that X > age, from a `hazard` that is exponential with mean 1."""
    return law._at_hazard(law._hazard(age) + hazard)


def lacks_tilt(law: Distribution) -> bool:
    """Whether the law is one of this module's, whose hazard is twisted in place of a tilt."""
    return isinstance(law, ByHazard)
