"""The closed-form estimators of Glynn, Nakayama and Tuffin (2018, 2020).

All rest on limits as p tends to 0, so their bias stays however many cycles there are.
"""

import abc
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from regenjax.estimators.law import Law, Point, hazard_from, log_positive
from regenjax.estimators.measure import MAX_EXPONENT, ratio
from regenjax.estimators.sample import Fit

TERMS_A_TURN = 16
"""How many terms of the gamma series are added between tests of convergence. It is a round number."""
NEWTON_STEPS = 12
"""The iterations for `CorrectedRoot`'s rate. The number is fixed, so that a batch runs in step."""


class ClosedForm(Law):
    """A law whose `at` sees the crude cycles only through a few parameters."""

    def __init__(self, fit: Fit, nudge: Array | float = 0.0) -> None:
        """`at` adds the `nudge` to the parameters, so its gradient is that by the parameters."""
        super().__init__(fit)
        self.nudge = nudge

    @abc.abstractmethod
    def parameters(self) -> tuple[Array, ...]:
        """Return the law's parameters, which do not depend on the time."""

    @classmethod
    def parameters_of(cls, fit: Fit) -> Array:
        """Return the parameters that a fit gives, as one vector."""
        return jnp.stack(cls(fit).parameters())

    def nudged(self) -> Array:
        """Return the parameters plus the nudge, as one vector."""
        return jnp.stack(self.parameters()) + self.nudge


class Exponential(ClosedForm):
    """F(t) = 1 - exp(-t / mu), with the classical mu = E[min(T, tau)] / p (2020, Estimator 1).

    It is too high at times that are not long next to a cycle.
    """

    from_hit_lengths = False

    def cycle_mean(self) -> Array:
        """Return E[min(T, tau)], from the crude cycles alone."""
        miss = self.fit.miss
        crude_hit = self.fit.crude_hit
        return miss.share * miss.mean + crude_hit.share * crude_hit.mean

    def log_mean(self) -> Array:
        return self.fit.from_start(jnp.log(self.cycle_mean()) - self.fit.log_p)

    def parameters(self) -> tuple[Array, ...]:
        return (self.log_mean(),)

    def at(self, t: Array, tail: bool) -> Point:
        log_mean = self.nudged()[0]
        return Point(jnp.exp(jnp.log(t) - log_mean), jnp.exp(log_mean))

    def crude_hit_shift(self) -> Array:
        return self.fit.hit.mean - self.fit.miss.mean


class _Series(NamedTuple):
    """A partial sum of the series for the incomplete gamma function."""

    order: Array
    last_term: Array
    total: Array


def _gamma_cdf(shape: Array, x: Array) -> Array:
    """Return `gammainc(shape, x)` by its positive series, which in a study is many times faster."""
    x = jnp.minimum(x, shape + 10 * jnp.sqrt(shape) + 40)

    def unconverged(series: _Series) -> Array:
        return jnp.any(series.last_term > 1e-17 * series.total)

    def add_terms(series: _Series) -> _Series:
        order, term, total = series
        for k in range(1, TERMS_A_TURN + 1):
            term *= x / (order + k)
            total += term
        return _Series(order + TERMS_A_TURN, term, total)

    start = _Series(shape, jnp.ones_like(x), jnp.ones_like(x))
    total = lax.while_loop(unconverged, add_terms, start).total
    return total * jnp.exp(shape * jnp.log(x) - x - special.gammaln(shape + 1))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gamma_hazard(tail: bool, shape: Array, x: Array) -> Array:
    """Return -log P(X > x), for a gamma law of this shape and of rate 1."""
    log_sf = log_positive(special.gammaincc(shape, x)) if tail else None
    return hazard_from(_gamma_cdf(shape, x), log_sf)


@_gamma_hazard.defjvp
def _gamma_hazard_jvp(
    tail: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """JAX has no second derivative in the shape, so take the first by central differences."""
    shape, x = primals
    shape_tangent, x_tangent = tangents
    step = 1e-5 * jnp.sqrt(shape)
    shapes = jnp.stack([shape - step, shape, shape + step])
    low, hazard, high = _gamma_hazard(tail, shapes, jnp.stack([x, x, x]))
    rate = jnp.exp(hazard + (shape - 1) * jnp.log(x) - x - special.gammaln(shape))
    return hazard, (high - low) / (2 * step) * shape_tangent + rate * x_tangent


class Gamma(Exponential):
    """The gamma law with the estimated mean and variance of T (2020, Estimator 4)."""

    def shape(self) -> Array:
        """Return the shape, mu ** 2 / sigma ** 2, from equations (12) and (13)."""
        miss = self.fit.miss
        crude_hit = self.fit.crude_hit
        unit = self.cycle_mean()
        of_misses = miss.moments(unit)
        of_hits = crude_hit.moments(unit)
        second = miss.share * of_misses.second + crude_hit.share * of_hits.second
        relative_variance = self.fit.p * second + 2 * miss.share * of_misses.first - 1
        return 1 / jnp.maximum(relative_variance, 1e-6)

    def parameters(self) -> tuple[Array, ...]:
        return self.log_mean(), self.shape()

    def at(self, t: Array, tail: bool) -> Point:
        shape = self.nudged()[1]
        scaled = super().at(t, tail)
        x = jnp.clip(shape * scaled.hazard, 1e-300, 1e300)
        hazard = _gamma_hazard(tail, shape, x)
        edge = jnp.exp(hazard + shape * jnp.log(x) - x - special.gammaln(shape + 1))
        return Point(hazard, scaled.overshoot * (1 + edge) - t)


def _two_stage_cdf(slow: Array, fast: Array) -> tuple[Array, Array]:
    """Return P(sum <= 1) and P(sum > 1) for two exponentials of these rates, with no cancellation."""

    def remainder(x: Array) -> Array:
        """(exp(-x) - 1 + x) / x."""
        small = jnp.minimum(x, 0.05)
        large = jnp.maximum(x, 0.05)
        series = sum(-((-small) ** k) / math.factorial(k + 1) for k in range(1, 9))
        return jnp.where(x < 0.05, series, 1 + jnp.expm1(-large) / large)

    first = slow * jnp.exp(-slow)
    late = remainder(fast - slow)
    both = jnp.where(
        slow < 1, -slow * (jnp.expm1(-slow) + remainder(slow)), -jnp.expm1(-slow) - first
    )
    return both + first * late, jnp.exp(-slow) + first * (1 - late)


class _Tail(NamedTuple):
    """The exponential tail c exp(-theta t) of the time that the misses take."""

    log_rate: Array
    """log theta."""
    log_factor: Array
    """log c."""


class _Convolved(ClosedForm):
    """P(T > t) = c E[exp(-theta (t - V)+)], where V is the length of the cycle that hits."""

    @abc.abstractmethod
    def tail(self) -> _Tail:
        """Return theta and c, in which the estimators differ."""

    def log_mean(self) -> Array:
        log_rate, log_factor = self.tail()
        log_mean = log_factor + jnp.log1p(self.fit.hit.mean * jnp.exp(log_rate)) - log_rate
        return self.fit.from_start(log_mean)

    def parameters(self) -> tuple[Array, ...]:
        return self.tail()

    def at(self, t: Array, tail: bool) -> Point:
        hit = self.fit.hit
        log_rate, log_factor = self.nudged()
        left = jnp.maximum(t - hit.points, 0.0)
        waited = jnp.minimum(left * jnp.exp(log_rate), 1e300)
        beyond = jnp.maximum(hit.points - t, 0.0)
        if hit.lead is None:
            cdf = -jnp.expm1(-waited)
            sf = jnp.exp(-waited)
        else:
            led = jnp.minimum(left / hit.lead, 1e300)
            cdf, sf = _two_stage_cdf(jnp.minimum(waited, led), jnp.maximum(waited, led))
            beyond += hit.lead * jnp.exp(-led)
        sf = hit.mass @ sf
        hazard = hazard_from(hit.mass @ cdf, log_positive(sf) if tail else None)
        return Point(hazard - log_factor, jnp.exp(-log_rate) + ratio(hit.mass @ beyond, sf))


class Convolution(_Convolved):
    """An exponential for the cycles that miss, convolved with H (2020, Estimator 2).

    Its mean is the split estimator of Nakayama and Tuffin (2019, equation 19). It is too low at
    short times, because it leaves out the chance that the very first cycle hits.
    """

    def tail(self) -> _Tail:
        miss = self.fit.miss
        log_rate = self.fit.log_p - log_positive(miss.share * miss.mean)
        return _Tail(jnp.minimum(log_rate, MAX_EXPONENT), jnp.zeros(()))


class Corrected(_Convolved):
    """The convolution with the correction of Blanchet and Glynn, as a series in p (2020, Estimator 3).

    It is very accurate beyond a few cycle lengths. As printed, and so here, it is not 0 at t = 0
    and can leave [0, 1].
    """

    def tail(self) -> _Tail:
        miss = self.fit.miss
        p = self.fit.p
        share = miss.share / (1 - p)
        mean = share * miss.mean
        _, second, third = (share * moment for moment in miss.moments(mean))
        chi2 = 1 - second / 2
        chi3 = (3 * second**2 - 6 * second + 6 - third) / 6
        delta2 = (12 - 12 * second + 15 * second**2 - 8 * third) / 24
        log_rate = self.fit.log_p + jnp.log((1 + chi2 * p + chi3 * p**2) / mean)
        return _Tail(log_rate, jnp.log1p(-p) + chi2 * p + delta2 * p**2)


class _NewtonStep(NamedTuple):
    """The rate after one step of Newton's method, and the equation's slope before it."""

    rate: Array
    slope: Array


class CorrectedRoot(_Convolved):
    """`Corrected`, with theta found as the root of (1 - p) E[exp(theta tau) | miss] = 1."""

    def tail(self) -> _Tail:
        miss = self.fit.miss
        p = self.fit.p

        def newton(rate: Array) -> _NewtonStep:
            """Take one step on the logarithm of the equation, which is convex."""
            grown = jnp.expm1(jnp.minimum(rate * miss.points, MAX_EXPONENT))
            gain = miss.mass @ grown
            lead = miss.lead_mean
            slope = miss.mass @ (miss.points * (1 + grown)) / (1 + gain) + lead / (1 - rate * lead)
            residual = jnp.log1p(gain) - jnp.log1p(-rate * lead) + jnp.log1p(-p)
            return _NewtonStep(rate - residual / slope, slope)

        def improve(_: Array, rate: Array) -> Array:
            return lax.stop_gradient(newton(rate).rate)

        above = -jnp.log1p(-p) / miss.mean
        if miss.lead is not None:
            above = jnp.minimum(above, p / miss.lead)
        root = lax.fori_loop(0, NEWTON_STEPS, improve, above)
        # One more step leaves the root where it is, and gives it its gradient.
        rate = newton(lax.stop_gradient(root)).rate
        return _Tail(jnp.log(rate), jnp.log(ratio(p, rate * newton(rate).slope)))

    def crude_hit_shift(self) -> float:
        return 0.0
