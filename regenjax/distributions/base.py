"""The protocol for the law of a random input."""

import abc
import math
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from regenjax._pytree import Node


class Distribution(Node, abc.ABC):
    """The law of a number X that is not negative. Its parameters are the leaves of a pytree.

    A draw x from `law.tilt(theta)` has the log likelihood ratio `law.cumulant(theta) - theta * x`.

    >>> import regenjax as rj
    >>> rj.distributions.Erlang(shape=2, rate=3.0).tilt(1.0)
    Erlang(shape=2, rate=2.0)
    """

    @abc.abstractmethod
    def sample(self, key: Array, size: tuple[int, ...] = ()) -> Array:
        """Independent draws, in an array of shape `size`."""

    @abc.abstractmethod
    def log_density(self, x: ArrayLike) -> Array:
        """The log of the density at x; `-inf` outside the support."""

    @abc.abstractmethod
    def survival(self, x: ArrayLike) -> Array:
        """P(X > x)."""

    @abc.abstractmethod
    def mean(self) -> Any:
        """E[X], which may be infinite."""

    def support(self) -> tuple[Any, Any]:
        """The least and the greatest value."""
        return 0.0, math.inf

    def cumulant(self, theta: ArrayLike) -> Array:
        """log E[exp(theta X)]; `inf` where that diverges."""
        raise self._no_tilt()

    def tilt(self, theta: ArrayLike) -> "Distribution":
        """The law whose density is this one's times exp(theta x), where the cumulant is finite."""
        raise self._no_tilt()

    def _no_tilt(self) -> ValueError:
        return ValueError(
            f"Exponential twisting does not apply to {self!r}: its tail is heavy, or its tilt has "
            "no closed form. If the target is not very rare, use sampler=rj.samplers.Crude() with "
            "many cycles. Otherwise fit a Gamma or Hyperexponential law, which can be twisted."
        )


def has_tilt(law: Distribution) -> bool:
    """Whether a law gives its exponential tilt and its cumulant."""
    return type(law).tilt is not Distribution.tilt


def check_law(name: str, value: Any) -> Distribution:
    """Refuse anything that is not a law."""
    if not isinstance(value, Distribution):
        raise ValueError(
            f"{name} must be a law, such as rj.distributions.Exponential(rate=1.0), or in a file "
            f'{{ law = "Exponential", rate = 1.0 }}, not {value!r}.'
        )
    return value
