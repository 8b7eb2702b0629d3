"""The renewal estimator in discrete time, where the cdf is a staircase."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from regenjax.basics.types import Numbers
from regenjax.estimators.law import Point, hazard_from, log_positive
from regenjax.estimators.measure import ratio
from regenjax.estimators.renewal import Renewal

STEPS = 512
"""For this many periods past the shortest hit, the renewal equation is solved term by term.

It is a round number. The work grows with its square, and beyond it one step is a small part of t.
"""


class _MissTotal(NamedTuple):
    """The law of S, the total length of the misses in periods, at each whole j below `STEPS`."""

    cdf: Array
    """P(S <= j)."""
    sf: Array
    """P(S > j)."""
    excess: Array
    """E[(S - j)+]."""
    mean: Array
    """E[S]."""


class LatticeRenewal(Renewal):
    """The misses' total is a multiple of their period, and its law solves a renewal equation.

    Near the start that equation is solved directly, with positive terms only. Further out the
    steps are fine, and the transform is inverted half-way between two of them.
    """

    def span(self) -> Array:
        miss = lax.stop_gradient(self.fit.miss)
        lengths = jnp.where(miss.mass != 0, miss.points, 0).astype(np.int64)
        size = 1 << (len(lengths) - 1).bit_length()
        lengths = jnp.pad(lengths, (0, size - len(lengths)))

        def pair_off(divisors: Array, level: Numbers) -> tuple[Array, None]:
            """Double the number of lengths that each entry is the greatest common divisor of."""
            return jnp.gcd(divisors, jnp.roll(divisors, 1 << level)), None

        common, _ = lax.scan(pair_off, lengths, np.arange(size.bit_length() - 1))
        return jnp.maximum(common[0], 1).astype(float)

    def at(self, t: Array, tail: bool) -> Point:
        span = self.span()
        opening = self.fit.opening
        shortest = self.fit.hit.shortest + (0 if opening is None else opening.miss.shortest)
        late = self._late if opening is None else self._late_after_opening
        is_late = jnp.floor(t) - shortest >= STEPS * span
        return lax.cond(is_late, lambda: late(t, span, tail), lambda: self._early(t, span))

    def _misses(self, span: Array) -> _MissTotal:
        """Return the law of the misses' total, by solving its renewal equations."""
        miss = self.fit.miss
        p = self.fit.p
        periods = miss.points / span
        j = np.arange(STEPS)
        chance = (1 - p) * miss.mass
        index = jnp.minimum(jnp.round(periods), STEPS).astype(int)
        step = jnp.zeros(STEPS + 1).at[index].add(chance)
        longer = jnp.cumsum(step[::-1])[::-1][1:]
        beyond = jnp.cumsum(longer[::-1])[::-1] + chance @ jnp.maximum(periods - STEPS, 0)
        mean = ratio(chance @ periods, p)
        system = np.eye(STEPS) - jnp.tril(step[np.abs(j[:, None] - j[None])])
        sources = jnp.stack(
            [jnp.full(STEPS, 1 - jnp.sum(miss.mass)) * (1 - p) + p, longer, beyond + mean * longer],
            axis=1,
        )
        cdf, sf, excess = solve_triangular(system, sources, lower=True).T
        return _MissTotal(cdf, sf, excess, mean)

    def _early(self, t: Array, span: Array) -> Point:
        """Return the law at a time within `STEPS` periods of the shortest hit, with no inversion."""
        hit = self.fit.hit
        cdf, sf, excess, mean = self._misses(span)

        def from_regeneration(t: Array) -> Array:
            """Return P(T <= t), P(T > t) and E[(T - t)+], for a start in the regeneration state."""
            left = (t - hit.points) / span
            j = jnp.clip(jnp.floor((jnp.floor(t) - hit.points) / span), 0, STEPS - 1).astype(int)
            before = jnp.stack([0 * left, 0 * left + 1, span * (mean - left)])
            after = jnp.stack([cdf[j], sf[j], span * (excess[j] - (left - j) * sf[j])])
            return jnp.where(left[None] < 0, before, after) @ hit.mass

        first = self.fit.opening
        if first is None:
            below, above, over = from_regeneration(t)
        else:
            gap = first.hit.points - t
            direct = jnp.stack([gap <= 0, gap > 0, jnp.maximum(gap, 0)]) @ first.hit.mass
            later = first.miss.mass @ jax.vmap(from_regeneration)(t - first.miss.points)
            below, above, over = first.p * direct + (1 - first.p) * later
        return Point(hazard_from(below, log_positive(above)), ratio(over, above), jnp.zeros(()))

    def _late_after_opening(self, t: Array, span: Array, tail: bool) -> Point:
        """Return the law smoothed over its period, with the height of half a step as its error."""
        point = super().at(jnp.floor(t) + 0.5, tail)
        error = point.error + point.hazard * (span - 1) / (2 * t)
        return Point(point.hazard, point.overshoot + 0.5 - t % 1, error)

    def _late(self, t: Array, span: Array, tail: bool) -> Point:
        """Return the law at a late time, by inversion.

        The clock starts at the shortest hit, and each hit is rounded up to the misses' lattice.
        """
        hit = self.fit.hit
        elapsed = jnp.maximum(jnp.floor(t) - hit.shortest, span)
        phase = jnp.where(elapsed < 2.0**52, elapsed % span, 0.0)
        rounded = span * jnp.ceil(jnp.maximum(hit.points - hit.shortest - phase, 0) / span)
        on_lattice = self.fit._replace(hit=hit._replace(points=rounded))
        aligned = Renewal(on_lattice, self.terms, self.shared)
        point = aligned.at(elapsed - phase + span / 2, tail)
        offset = hit.mass @ (hit.points - hit.shortest - rounded) + span / 2 - phase - t % 1
        return point._replace(overshoot=point.overshoot + offset)
