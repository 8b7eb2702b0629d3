"""What every estimator of the distribution provides."""

import abc
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from regenjax.estimators.sample import Fit


class Point(NamedTuple):
    """A law at one time t."""

    hazard: Array
    """The cumulative hazard, -log P(T > t). Both tails follow from it at full precision."""
    overshoot: Array
    """E[T - t | T > t]."""
    error: Array | float = 0.0
    """A numerical error of the hazard."""


class Law(abc.ABC):
    """An estimate of the law of T."""

    from_hit_lengths: ClassVar[bool] = True
    """Whether short times rest on the few weighted cycles that are as short."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    @abc.abstractmethod
    def log_mean(self) -> Array:
        """Return log E[T]."""

    @abc.abstractmethod
    def at(self, t: Array, tail: bool) -> Point:
        """Return the law at one positive time.

        Without `tail`, a survival probability below about 1e-9 may lose digits, to save work.
        """

    def crude_hit_shift(self) -> Array | float:
        """Return how much the estimator's sum of crude lengths changes when a miss becomes a hit."""
        return self.fit.miss.mean

    def span(self) -> Array | None:
        """Return the period of the law's steps, or None if it does not live on the whole numbers."""
        return None


def hazard_from(cdf: Array, log_sf: Array | None) -> Array:
    """Return -log P(T > t), from the smaller of the two tails; or from the cdf, if that is all."""
    if log_sf is None:
        return -jnp.log1p(-jnp.minimum(cdf, 1 - 1e-16))
    return jnp.where(cdf < 0.5, -jnp.log1p(-jnp.minimum(cdf, 0.5)), -log_sf)


def log_positive(x: Array) -> Array:
    """Return `log(x)`, kept finite for a probability that may have underflowed."""
    return jnp.log(jnp.maximum(x, 1e-307))
