"""The one law that takes both signs."""

import math
from typing import Any, Self

import jax
from jax import Array
from jax.typing import ArrayLike

from regenjax.basics import valid
from regenjax.basics.pytree import replaced
from regenjax.distributions import draws
from regenjax.distributions.base import Distribution, Value


class Normal(Distribution):
    """The normal law, with mean `mu` and standard deviation `sigma`, for models of your own."""

    mu: Value = 0.0
    sigma: Value = 1.0
    _scale = "mu"

    def __post_init__(self) -> None:
        valid.fields(self, valid.finite, "mu")
        valid.fields(self, valid.positive, "sigma")

    @classmethod
    def from_mean(cls, mean: float, **others: Any) -> Self:
        if "mu" in others:
            raise ValueError("mean takes the place of mu. Give only one of them.")
        return cls(valid.finite("mean", mean), **others)

    def sample(self, key: Array, size: tuple[int, ...] = ()) -> Array:
        return self.mu + self.sigma * draws.normal(key, size)

    def log_density(self, x: ArrayLike) -> Array:
        return jax.scipy.stats.norm.logpdf(x, self.mu, self.sigma)

    def survival(self, x: ArrayLike) -> Array:
        return jax.scipy.special.ndtr((self.mu - x) / self.sigma)

    def mean(self) -> Value:
        return self.mu

    def support(self) -> tuple[Array | float, Array | float]:
        return -math.inf, math.inf

    def cumulant(self, theta: ArrayLike) -> Array:
        return theta * (self.mu + theta * self.sigma**2 / 2)

    def tilt(self, theta: ArrayLike) -> Self:
        return replaced(self, mu=self.mu + theta * self.sigma**2)
