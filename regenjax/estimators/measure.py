"""The estimated law of a cycle's length, given how the cycle ends."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from regenjax.estimators.tally import Part, Tally

MAX_EXPONENT = 600.0
"""Exponents are cut here, so that an empty point far out gives 0 and not 0 times infinity.

It leaves room for further factors below 709, where float64 overflows.
"""
STRIDE = 8
"""How many of a transform's terms are one stride in `_turned`: about the square root of them all."""


def ratio(top: ArrayLike, bottom: Array) -> Array:
    """Return `top / bottom`, or 0 where `bottom` is not positive. The gradient is sound at any scale."""
    scale = lax.stop_gradient(jnp.where(bottom > 0, bottom, 1.0))
    return jnp.where(bottom > 0, (top / scale) / (jnp.where(bottom > 0, bottom, 1.0) / scale), 0.0)


class Moments(NamedTuple):
    """E[X], E[X ** 2] and E[X ** 3]."""

    first: Array
    second: Array
    third: Array


class Transform(NamedTuple):
    """A Laplace transform at some nodes, and 1 minus it. Neither has any cancellation."""

    value: Array
    complement: Array


class Measure(NamedTuple):
    """The law of a length: an exponential of mean `lead`, if there is one, plus one of the `points`."""

    points: Array
    mass: Array
    """The chance of each point. They sum to 1, or to 0 if no cycle ended this way."""
    rest_mean: Array
    """The mean length without the lead."""
    lead: Array | None
    """The mean of a cycle's first holding time, if that enters by its exact law."""
    total: Array
    """The chance that a cycle ends this way, over `exp(log_scale)`."""
    log_scale: Array

    @property
    def share(self) -> Array:
        """The chance that a cycle ends this way."""
        return self.total * jnp.exp(self.log_scale)

    @property
    def log_share(self) -> Array:
        return jnp.log(self.total) + self.log_scale

    @property
    def lead_mean(self) -> Array | float:
        return 0.0 if self.lead is None else self.lead

    @property
    def mean(self) -> Array:
        return self.lead_mean + self.rest_mean

    @property
    def shortest(self) -> Array:
        """The least point that has any mass."""
        return lax.stop_gradient(jnp.min(jnp.where(self.mass > 0, self.points, jnp.inf)))

    def moments(self, unit: Array) -> Moments:
        """Return the first three moments of the length, in multiples of `unit`."""
        lead = self.lead_mean / unit
        first = self.rest_mean / unit
        scaled = self.points / unit
        second = self.mass @ scaled**2
        third = self.mass @ scaled**3
        return Moments(
            lead + first,
            2 * lead**2 + 2 * lead * first + second,
            6 * lead**3 + 6 * lead**2 * first + 3 * lead * second + third,
        )

    def transform(self, t: Array, real: Array, terms: int, shared: bool = False) -> Transform:
        """Return E[exp(-z length / t)] at z = real + i pi k, for each k below `terms`.

        With `shared`, the work is ordered to suit a batch whose members differ only in their masses.
        """
        x = self.points / t
        exponent = jnp.minimum(-real * x, MAX_EXPONENT)
        damping = jnp.exp(exponent)
        whole = (self.mass @ damping)[None]
        complement = (self.mass @ -jnp.expm1(exponent))[None]
        z = real[None]
        if terms > 1:
            sum_turns = _turned_shared if shared else _turned
            turned = sum_turns(self.mass, damping, x, terms)
            whole = whole - turned
            complement = complement + turned
            z = real + 1j * np.pi * np.arange(terms)
        if self.lead is None:
            return Transform(whole, complement)
        led = z * (self.lead / t)
        return Transform(whole / (1 + led), (complement + led) / (1 + led))


def _turn(x: Array) -> Array:
    """Return 1 - exp(-i pi x), with no cancellation at small x."""
    sine = jnp.sin(np.pi / 2 * x)
    cosine = jnp.cos(np.pi / 2 * x)
    return lax.complex(2 * sine**2, 2 * sine * cosine)


def _multiples(turn: Array, count: int) -> tuple[Array, Array]:
    """Given `_turn(x)`, return `_turn(count * x)`, and a row `_turn(k * x)` for each smaller k."""

    def add_turn(row: Array, _: None) -> tuple[Array, Array]:
        return row + turn * (1 - row), row

    return lax.scan(add_turn, 0 * turn, length=count)


def _turned_shared(mass: Array, damping: Array, x: Array, terms: int) -> Array:
    """Return the sum of mass * damping * _turn(k * x), for each k below `terms`.

    A batch whose members differ only in their masses shares all but the last product.
    """
    _, rows = _multiples(_turn(x), terms)
    damped = jnp.concatenate([rows.real, rows.imag]) * damping[None]
    real, imaginary = (damped @ mass).reshape(2, -1)
    return lax.complex(real, imaginary)


def _turned(mass: Array, damping: Array, x: Array, terms: int) -> Array:
    """Return what `_turned_shared` does from far fewer rows, with k as a long and a short stride.

    If their turns are `long` and `short`, that of k is `long + (1 - long) * short`.
    """
    stride, short = _multiples(_turn(x), STRIDE)
    _, long = _multiples(stride, math.ceil(terms / STRIDE))
    weight = mass * damping
    left = jnp.stack([(1 - long.real) * weight[None, :], -long.imag * weight[None, :]])
    products = jnp.einsum("raj,sbj->rsab", left, jnp.stack([short.real, short.imag]))
    both = lax.complex(products[0, 0] - products[1, 1], products[0, 1] + products[1, 0])
    alone = lax.complex(long.real @ weight, long.imag @ weight)
    return (alone[:, None] + both).ravel()[:terms]


def measure(tally: Tally, part: Part) -> Measure:
    """Return the law of the lengths in one part of a tally: its misses, or its hits.

    If the part has expected lengths, its masses are tilted towards their mean. That is the
    regression estimator, with the sampled minus the expected length as the control. It removes the
    holding times' noise from the mean, and leaves the law consistent.
    """
    total = jnp.sum(part.mass)
    mass = ratio(part.mass, total)
    mean = mass @ part.points
    if part.control is not None:
        unit = lax.stop_gradient(jnp.where(mean > 0, mean, 1.0))
        expected = jnp.where(part.control > 0, ratio(part.control, total), mean)  # 0: no control
        deviation = (part.points - mean) / unit
        gap = (expected - mean) / unit
        # The last two terms matter only where the lengths hardly vary, and keep the tilt bounded.
        mass *= 1 + deviation * gap / (mass @ deviation**2 + gap**2 + 1e-12)
        mean = expected
    return Measure(part.points, mass, mean, tally.lead, total / tally.count, tally.log_scale)
