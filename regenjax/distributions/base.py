"""The protocol for the law of a random input."""

import abc
import math
import numbers
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from regenjax.basics import valid
from regenjax.basics.backend import namespace
from regenjax.basics.fingerprint import fingerprinted
from regenjax.basics.programs import jit
from regenjax.basics.pytree import Node, is_concrete

BATCH = 256
"""How many values `tails_at` takes at once. It is a round number: any fixed size keeps to one program."""


Value: TypeAlias = Any
"""A mean or a parameter. Models use it as a float on the host, and as an array when it is traced."""


class LongDraws(NamedTuple):
    """A law with the same support as another, and more of its mass on large values."""

    sample: Callable[[Array, Array], Array]
    """Given a key and a mask, it draws from this law where the mask is true, and elsewhere the other."""
    density_ratio: Callable[[Array], Array]
    """It returns this law's density over the other's."""


class Distribution(Node, abc.ABC):
    """The law of a number X. Its parameters are the leaves of a pytree.

    A subclass gives `sample`, `log_density`, `survival` and `mean`, and if it can `cumulant` and `tilt`.
    A draw x from `law.tilt(theta)` has the log likelihood ratio `law.cumulant(theta) - theta * x`.

    >>> import regenjax as rj
    >>> rj.distributions.Erlang(shape=2, rate=3.0).tilt(1.0)
    Erlang(shape=2, rate=2.0)
    """

    _scale: ClassVar[str | None] = None
    """The parameter that `from_mean` sets, if there is one."""

    @classmethod
    def from_mean(cls, mean: float, **others: Any) -> Self:
        """Return the law with this mean, which takes the place of its `rate`, `scale`, `mu` or `value`.

        >>> import regenjax as rj
        >>> round(rj.distributions.Lognormal.from_mean(20.0, sigma=0.5).mu, 4)
        2.8707
        """
        name = cls._scale
        if name is None:
            raise ValueError(f"{cls.__name__} takes no mean. Give its own parameters.")
        if name in others:
            raise ValueError(f"mean takes the place of {name}. Give only one of them.")
        standard = 0.0 if name == "mu" else 1.0
        unit = cls(**others, **{name: standard}).mean()
        if is_concrete(unit) and not math.isfinite(unit):
            raise ValueError(f"With {others} the mean is infinite. Give {name} in its place.")
        factor = valid.positive("mean", mean) / unit
        if name == "rate":
            value = 1 / factor
        elif name == "mu":
            value = namespace(factor).log(factor)
        else:
            value = factor
        return cls(**others, **{name: value})

    @abc.abstractmethod
    def sample(self, key: Array, size: tuple[int, ...] = ()) -> Array:
        """Return independent draws, in an array of shape `size`."""

    @abc.abstractmethod
    def log_density(self, x: ArrayLike) -> Array:
        """Return the log of the density at x, which is `-inf` outside the support."""

    @abc.abstractmethod
    def survival(self, x: ArrayLike) -> Array:
        """Return P(X > x)."""

    @abc.abstractmethod
    def mean(self) -> Value:
        """Return E[X], which may be infinite."""

    def support(self) -> tuple[Array | float, Array | float]:
        """Return the least and the greatest value that X can take."""
        return 0.0, math.inf

    def cumulant(self, theta: ArrayLike) -> Array:
        """Return log E[exp(theta X)], which is `inf` where that mean diverges."""
        raise self._no_tilt()

    def tilt(self, theta: ArrayLike) -> "Distribution":
        """Return the law whose density is proportional to this one's times exp(theta x).

        The cumulant must be finite at `theta`.
        """
        raise self._no_tilt()

    def _cdf(self, x: ArrayLike) -> Array:
        """Return P(X <= x). A law overrides this to keep the digits of a small one."""
        return 1 - self.survival(x)

    def _long(self) -> "LongDraws | None":
        """Return what `long_draws` does. A law whose rare large values may matter overrides this."""
        return None

    def _no_tilt(self) -> ValueError:
        return ValueError(
            f"Exponential twisting does not apply to {self!r}: its tail is heavy, or its tilt has "
            "no closed form. If its large values do not drive the process to the target, as with the "
            "gaps between arrivals, fit a Gamma or Hyperexponential law, which can be twisted. If the "
            "target is not very rare, sampler=rj.samplers.Crude() will do."
        )


def long_draws(law: Distribution) -> LongDraws | None:
    """Return a way to draw the large values that a law seldom gives, or None if it needs none."""
    return law._long()


def scale_of(law: type[Distribution]) -> str | None:
    """Return the name of the parameter that a mean can stand in for, or None."""
    return law._scale


def has_tilt(law: Distribution) -> bool:
    """Whether a law gives its exponential tilt and its cumulant."""
    return type(law).tilt is not Distribution.tilt


def check_law(name: str, value: object) -> Distribution:
    """Return `value` if it is the law of a time or an amount, and otherwise raise a `ValueError`."""
    if isinstance(value, numbers.Real):
        raise ValueError(
            f"{name} must be a law, not {value}. Say which: rj.distributions.Deterministic({value}) "
            f'or Exponential.from_mean({value}); in a file, {{ law = "Exponential", mean = {value} }}.'
        )
    if not isinstance(value, Distribution):
        raise ValueError(
            f"{name} must be a law, such as rj.distributions.Exponential(rate=1.0), or in a file "
            f'{{ law = "Exponential", rate = 1.0 }}, not {value!r}.'
        )
    least, _ = value.support()
    if is_concrete(least) and least < 0:
        raise ValueError(f"{name} cannot be negative, as {value!r} can. Use Gamma or Lognormal.")
    return value


@jit()
def _survival(law: Distribution, values: Array) -> ArrayLike:
    return law.survival(values)


@jit()
def _tails(law: Distribution, values: Array) -> Array:
    return jnp.stack([law._cdf(values), law.survival(values)])


def tails_at(law: Distribution, values: np.ndarray) -> np.ndarray:
    """Return P(X <= x) and P(X > x) at each of the values, as two rows."""
    batches = np.resize(values, (math.ceil(len(values) / BATCH), BATCH))
    with jax.enable_x64(True):
        hashed = fingerprinted(law, [type(law).survival], 1.0)
        padded = np.hstack([_tails.once(hashed, batch) for batch in batches])
    return padded[:, : len(values)]


def survival_at(law: Distribution, values: np.ndarray) -> np.ndarray:
    """Return P(X > x) at each of the values, for a law whose parameters are not traced."""
    hashed = fingerprinted(law, [type(law).survival], 1.0)
    return np.asarray(_survival.once(hashed, values))
