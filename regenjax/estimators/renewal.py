"""The renewal estimator: the law of the papers' bootstrap, found without resampling."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from regenjax.basics.laws.inversion import euler
from regenjax.estimators.law import Law, Point, hazard_from, log_positive
from regenjax.estimators.measure import MAX_EXPONENT, Measure, ratio
from regenjax.estimators.sample import Fit

TERMS = 48
"""Nodes of the inversion. They resolve features of the law down to about a twentieth of t."""
FEW_TERMS = 24
"""The nodes in a study: half the work, for a relative error of 1e-6 in place of 2e-9 on a smooth law."""
FAR_TAIL = 15.0
"""Past this cumulative hazard, an inversion that avoids the saddle point loses its digits.

P(T > t) is 3e-7 there, and such an inversion has an absolute error of about 1e-9.
"""
BISECTIONS = 11
"""The halvings in the search for the saddle point. They narrow `MAX_EXPONENT` to about 0.3."""


class _Transform(NamedTuple):
    """The Laplace transform of T at some nodes."""

    value: Array
    complement: Array
    """1 minus the value, with no cancellation."""
    converges: Array
    """Whether the transform exists at the nodes' real part."""


class Renewal(Law):
    """T is a geometric number of misses and then a hit, so its Laplace transform is

        p H(s) / (p + (1 - p) (1 - K(s))).

    Putting in the estimates of p, K and H and inverting gives an estimator with no asymptotic
    bias at any p, whose cost does not depend on p. It is the default.
    """

    def __init__(self, fit: Fit, terms: int = TERMS, shared: bool = False) -> None:
        super().__init__(fit)
        self.terms = terms
        self.shared = shared

    def log_mean(self, mean: Callable[[Measure], Array] = lambda law: law.mean) -> Array:
        """Return log E[T], where `mean` gives the mean length of the misses or of the hits."""
        fit = self.fit
        cycle = (1 - fit.p) * mean(fit.miss) + fit.p * mean(fit.hit)
        return fit.from_start(jnp.log(cycle) - jnp.minimum(fit.log_p, 0.0), mean)

    def crude_hit_shift(self) -> float:
        return 0.0

    def transform(self, t: Array, real: Array, terms: int) -> _Transform:
        """Return E[exp(-zT/t)] at z = real + i pi k, for each k below `terms`."""
        fit = self.fit
        p = self.fit.p
        missed = (1 - p) * fit.miss.transform(t, real, terms, self.shared).complement
        hit, not_hit = fit.hit.transform(t, real, terms, self.shared)
        # Scale the fraction to order 1: its derivative squares the denominator.
        scale = lax.stop_gradient(1 / jnp.maximum(p, jnp.abs(missed[0])))
        p = p * scale
        missed = missed * scale
        converges = ((p + missed[0]).real > 0) & (t + real * fit.hit.lead_mean > 0)
        whole = p * hit / (p + missed)
        complement = (p * not_hit + missed) / (p + missed)
        first = fit.opening
        if first is None:
            return _Transform(whole, complement, converges)
        hit, not_hit = first.hit.transform(t, real, terms, self.shared)
        arrives, not_yet = first.miss.transform(t, real, terms, self.shared)
        return _Transform(
            first.p * hit + (1 - first.p) * arrives * whole,
            first.p * not_hit + (1 - first.p) * (not_yet + arrives * complement),
            converges & (t + real * first.miss.lead_mean > 0),
        )

    def _saddle(self, t: Array) -> Array:
        """Return the z < 0 at which the Chernoff bound on P(T > t) is least, or 0 if that is near."""

        def bound(z: Array) -> Array:
            _, complement, converges = self.transform(t, z, 1)
            return jnp.where(converges, z + jnp.log(complement[0] / z), jnp.nan)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = ends
            middle = (low + high) / 2
            here, right = jax.vmap(bound)(jnp.stack([middle, middle + 0.1]))
            rising = right > here
            return jnp.where(rising, low, middle), jnp.where(rising, middle, high)

        # With no miss and no lead T is bounded, and past its bound the saddle runs off.
        hit = self.fit.hit
        bounded = (self.fit.miss.total == 0) & (self.fit.hit.lead is None)
        longest = jnp.max(jnp.where(hit.mass != 0, hit.points, t))
        reach = jnp.where(bounded, 20.0, MAX_EXPONENT) * jnp.minimum(t / longest, 1.0)
        _, saddle = lax.fori_loop(0, BISECTIONS, halve, (-reach, jnp.zeros(())))
        return jnp.where(saddle < -2, saddle, 0.0)

    def at(self, t: Array, tail: bool) -> Point:
        rule = euler(self.terms)
        fit = self.fit
        shift = jnp.zeros(())
        if tail:
            positive = Renewal(_without_signs(lax.stop_gradient(fit)), self.terms)
            when = lax.stop_gradient(t)
            # Before half the mean the saddle is near 0, whatever rounding says.
            late = jnp.log(2 * when) > positive.log_mean()
            shift = lax.cond(late, positive._saddle, jnp.zeros_like, when)
        real = rule.offset + shift
        real = jnp.where(jnp.abs(real) < 0.25, 0.25, real)  # keep off the removable pole at 0
        z = real + 1j * rule.heights
        transform, complement, _ = self.transform(t, real, self.terms)
        below = (transform / z).real
        above = (complement / z).real

        cdf = jnp.where(shift == 0, jnp.exp(rule.offset) * (rule.weights @ below), 1.0)
        cdf = jnp.where(t > fit.earliest, jnp.maximum(cdf, 0.0), 0.0)
        scaled_sf = jnp.maximum(rule.weights @ above, 1e-30)
        hazard = hazard_from(cdf, jnp.minimum(real + log_positive(scaled_sf), 0.0))
        error = jnp.where(
            cdf < 0.5, jnp.exp(rule.offset) * (rule.check @ below), (rule.check @ above) / scaled_sf
        )

        # The mean must be that of the masses, for the pole of the next transform to cancel.
        log_mean = self.log_mean(lambda law: law.lead_mean + law.mass @ law.points)
        unit = lax.stop_gradient(jnp.maximum(jnp.exp(log_mean), t))
        excess = ((jnp.exp(log_mean) / unit - t / unit * complement / z) / z).real
        resolved = scaled_sf > 1e-30
        overshoot = unit * ratio(jnp.maximum(rule.weights @ excess, 0.0), resolved * scaled_sf)
        return Point(hazard, overshoot, jnp.minimum(jnp.abs(error), 1 + hazard))


def _without_signs(fit: Fit) -> Fit:
    """Return the fit with the absolute values of its masses.

    A grid has negative masses. Far out, one can outweigh the rest and feign a second saddle point.
    """
    miss = fit.miss._replace(mass=jnp.abs(fit.miss.mass))
    hit = fit.hit._replace(mass=jnp.abs(fit.hit.mass))
    opening = None if fit.opening is None else _without_signs(fit.opening)
    return Fit(miss, fit.crude_hit, hit, opening)
