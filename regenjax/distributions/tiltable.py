"""Laws whose exponential tilt has a closed form."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special
from jax.typing import ArrayLike

from regenjax.basics import valid
from regenjax.basics.pytree import is_concrete, replaced, settle, static
from regenjax.basics.types import Numbers
from regenjax.distributions import draws
from regenjax.distributions.base import Distribution, LongDraws, Value


def _tilted_rate(rate: Numbers | float, theta: ArrayLike) -> ArrayLike:
    """Return an exponential rate after a tilt, or raise if it would not be positive."""
    if is_concrete((rate, theta)) and np.any(np.asarray(theta) >= np.asarray(rate)):
        raise ValueError(f"A tilt must be below the rate, {np.min(rate)}, not {theta}.")
    return rate - theta


def _either(long: Distribution, ordinary: Distribution) -> Callable[[Array, Array], Array]:
    """Return a `LongDraws.sample` that draws from `long` where its mask is true."""

    def sample(key: Array, mask: Array) -> Array:
        return jnp.where(mask, long.sample(key, mask.shape), ordinary.sample(key, mask.shape))

    return sample


class _GammaFamily(Distribution):
    """What the gamma law shares with its special cases. Each has a `shape` and a `rate`."""

    _scale = "rate"

    def log_density(self: Any, x: ArrayLike) -> Array:
        return jax.scipy.stats.gamma.logpdf(x, self.shape, scale=1 / self.rate)

    def survival(self: Any, x: ArrayLike) -> Array:
        return special.gammaincc(self.shape * 1.0, self.rate * jnp.maximum(x, 0.0))

    def _cdf(self: Any, x: ArrayLike) -> Array:
        return special.gammainc(self.shape * 1.0, self.rate * jnp.maximum(x, 0.0))

    def mean(self: Any) -> Value:
        return self.shape / self.rate

    def cumulant(self: Any, theta: ArrayLike) -> Array:
        return -self.shape * jnp.log1p(-jnp.minimum(theta / self.rate, 1.0))

    def tilt(self: Any, theta: ArrayLike) -> Distribution:
        return replaced(self, rate=_tilted_rate(self.rate, theta))


class Exponential(_GammaFamily):
    """The exponential law, with mean `1 / rate`. It is the gamma law whose `shape` is 1."""

    rate: Value
    shape: ClassVar[int] = 1

    def __post_init__(self) -> None:
        valid.fields(self, valid.positive, "rate")

    def sample(self, key: Array, size: tuple[int, ...] = ()) -> Array:
        return draws.exponential(key, size) * (1 / self.rate)


class Erlang(_GammaFamily):
    """The sum of `shape` exponential phases, each of the given `rate`."""

    shape: int = static()
    rate: Value

    def __post_init__(self) -> None:
        valid.fields(self, valid.whole, "shape")
        valid.fields(self, valid.positive, "rate")

    def sample(self, key: Array, size: tuple[int, ...] = ()) -> Array:
        return draws.erlang(key, self.shape, size) * (1 / self.rate)


class Gamma(_GammaFamily):
    """The gamma law, with mean `shape / rate`. `Erlang` is quicker where the shape is whole."""

    shape: Array | float
    rate: Value

    def __post_init__(self) -> None:
        valid.fields(self, valid.positive, "shape", "rate")

    def sample(self, key: Array, size: tuple[int, ...] = ()) -> Array:
        return draws.gamma(key, self.shape, size) * (1 / self.rate)

    def _long(self) -> LongDraws:
        """Return the length-biased law. With a small shape, nearly all ordinary draws are close to 0."""
        biased = replaced(self, shape=self.shape + 1)
        return LongDraws(_either(biased, self), lambda x: x / self.mean())


class Hyperexponential(Distribution):
    """An exponential law whose rate is `rates[i]` with probability `probabilities[i]`."""

    probabilities: Numbers
    rates: Numbers

    def __post_init__(self) -> None:
        shares = valid.real("probabilities", self.probabilities)
        rates = self.rates
        if np.ndim(shares) != 1 or np.shape(valid.real("rates", rates)) != shares.shape:
            raise ValueError("probabilities and rates must be lists with one entry for each phase.")
        shares = valid.positive("probabilities", shares, count=len(shares))
        if is_concrete(shares) and abs(shares.sum() - 1) > 1e-6:
            raise ValueError(f"probabilities must sum to 1, not {shares.sum():.8g}.")
        settle(self, probabilities=valid.real("probabilities", shares / shares.sum()))
        valid.fields(self, valid.positive, "rates", count=len(shares))

    def sample(self, key: Array, size: tuple[int, ...] = ()) -> Array:
        pick, length = draws.open_uniform(key, (2, *size))
        ends = jnp.cumsum(self.probabilities)[:-1]
        phase = jnp.searchsorted(ends, pick, side="right", method="compare_all")
        return -jnp.log(length) * (1 / jnp.asarray(self.rates))[phase]

    def _long(self) -> LongDraws:
        """Return the law in which every phase is as likely as any other."""
        even = replaced(self, probabilities=np.full(len(self.rates), 1 / len(self.rates)))
        sample = _either(even, self)
        return LongDraws(sample, lambda x: jnp.exp(even.log_density(x) - self.log_density(x)))

    def _log_mixture(self, factors: Numbers, x: ArrayLike) -> Array:
        """Return the log of the sum over phases of `factors * exp(-rates * x)`."""
        return jnp.vectorize(lambda y: special.logsumexp(jnp.log(factors) - self.rates * y))(x)

    def log_density(self, x: ArrayLike) -> Array:
        inside = self._log_mixture(self.probabilities * self.rates, x)
        return jnp.where(jnp.less(x, 0), -jnp.inf, inside)

    def survival(self, x: ArrayLike) -> Array:
        return jnp.exp(self._log_mixture(self.probabilities, jnp.maximum(x, 0.0)))

    def _cdf(self, x: ArrayLike) -> Array:
        mixed = jnp.vectorize(lambda y: -jnp.expm1(-self.rates * y) @ self.probabilities)
        return mixed(jnp.maximum(x, 0.0))

    def mean(self) -> Value:
        return (self.probabilities / self.rates).sum()

    def cumulant(self, theta: ArrayLike) -> Array:
        def one(theta: Array) -> Array:
            excess = self.probabilities * theta / jnp.maximum(self.rates - theta, 0.0)
            return jnp.log1p(jnp.sum(excess))

        return jnp.vectorize(one)(theta)

    def tilt(self, theta: ArrayLike) -> Self:
        rates = _tilted_rate(self.rates, theta)
        shares = self.probabilities * self.rates / rates
        return replaced(self, probabilities=shares / shares.sum(), rates=rates)


class Uniform(Distribution):
    """The uniform law between `low` and `high`."""

    low: Value
    high: Value

    def __post_init__(self) -> None:
        low = valid.positive("low", self.low, zero=True)
        high = valid.positive("high", self.high)
        if is_concrete((low, high)) and low >= high:
            raise ValueError(
                f"high must be above low, {low}, not {high}. For one value, use Deterministic."
            )
        settle(self, low=low, high=high)

    def sample(self, key: Array, size: tuple[int, ...] = ()) -> Array:
        return jax.random.uniform(key, size, minval=self.low, maxval=self.high)

    def log_density(self, x: ArrayLike) -> Array:
        inside = (self.low <= x) & (x <= self.high)
        return jnp.where(inside, -jnp.log(self.high - self.low), -jnp.inf)

    def survival(self, x: ArrayLike) -> Array:
        return jnp.clip((self.high - x) / (self.high - self.low), 0.0, 1.0)

    def _cdf(self, x: ArrayLike) -> Array:
        return jnp.clip((x - self.low) / (self.high - self.low), 0.0, 1.0)

    def mean(self) -> Value:
        return (self.low + self.high) / 2

    def support(self) -> tuple[Array | float, Array | float]:
        return self.low, self.high

    def cumulant(self, theta: ArrayLike) -> Array:
        """Return theta times the mean, plus log(sinh(z) / z) at z = theta times half the width."""
        z = jnp.abs(theta * (self.high - self.low) / 2)
        far = jnp.maximum(z, 1e-3)
        spread = far + jnp.log(-jnp.expm1(-2 * far) / (2 * far))
        return theta * self.mean() + jnp.where(z < 1e-3, z**2 / 6 - z**4 / 180, spread)

    def tilt(self, theta: ArrayLike) -> Distribution:
        return TiltedUniform(self, theta)


class TiltedUniform(Distribution):
    """An exponential law of either sign, cut to an interval: what `Uniform.tilt` gives."""

    base: Uniform
    theta: Value

    def sample(self, key: Array, size: tuple[int, ...] = ()) -> Array:
        low, high = self.support()
        slope = jnp.abs(self.theta) * (high - low) + 1e-20
        u = jax.random.uniform(key, size)
        from_mode = -jnp.log1p(u * jnp.expm1(-slope)) / slope * (high - low)
        return jnp.where(self.theta > 0, high - from_mode, low + from_mode)

    def log_density(self, x: ArrayLike) -> Array:
        return self.base.log_density(x) + self.theta * x - self.base.cumulant(self.theta)

    def survival(self, x: ArrayLike) -> Array:
        above = replaced(self.base, low=jnp.clip(x, *self.support()))
        gain = above.cumulant(self.theta) - self.base.cumulant(self.theta)
        return self.base.survival(x) * jnp.exp(gain)

    def mean(self) -> Value:
        return jax.grad(self.base.cumulant)(jnp.asarray(self.theta, float))

    def support(self) -> tuple[Array | float, Array | float]:
        return self.base.support()

    def cumulant(self, theta: ArrayLike) -> Array:
        return self.base.cumulant(self.theta + theta) - self.base.cumulant(self.theta)

    def tilt(self, theta: ArrayLike) -> Self:
        return replaced(self, theta=self.theta + theta)


class Deterministic(Distribution):
    """Always `value`. Its density is that of a count: 1 at the value, and 0 elsewhere."""

    value: Value
    _scale = "value"

    def __post_init__(self) -> None:
        valid.fields(self, valid.positive, "value")

    def sample(self, key: Array, size: tuple[int, ...] = ()) -> Array:
        return jnp.full(size, self.value, float)

    def log_density(self, x: ArrayLike) -> Array:
        return jnp.where(x == self.value, 0.0, -jnp.inf)

    def survival(self, x: ArrayLike) -> Array:
        return jnp.where(x < self.value, 1.0, 0.0)

    def mean(self) -> Value:
        return self.value

    def support(self) -> tuple[Array | float, Array | float]:
        return self.value, self.value

    def cumulant(self, theta: ArrayLike) -> Array:
        return jnp.multiply(theta, self.value)

    def tilt(self, theta: ArrayLike) -> Self:
        return self
