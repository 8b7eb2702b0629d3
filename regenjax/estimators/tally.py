"""Sums over cycles that hold all that the estimators need.

Every estimator is a smooth function of weighted sums of g(length), for various g. So cycles can
be replaced by masses on points. The points are the lengths themselves, or a grid of fixed size.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.backend import namespace
from regenjax.basics.pytree import Node, replaced, static
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.grid import Grid


class Part(NamedTuple):
    """The cycles that missed, or those that hit. Below, w is a weight and m an expected length."""

    points: Array
    """Lengths, without the lead."""
    mass: Array
    """The sum of w at each point."""
    square: Array
    """The sum of w * w at each point."""
    cross: Array | None
    """The sum of w * w * m at each point. This and the next two are None without conditioning."""
    control: Array | None
    """The sum of w * m."""
    control_square: Array | None
    """The sum of (w * m) ** 2."""


POWERS = (1, 2, 2, 1, 2)
"""The power of w in each of a part's sums."""


class Tally(Node):
    """One batch of cycles. Weights are divided by `exp(log_scale)`, so that squares survive."""

    miss: Part | None
    hit: Part
    count: Any
    hits: Any
    capped: Any
    steps: Any
    log_scale: Any
    longest: Any
    """Without the lead; the expected length where there is one. For misses, times the weight."""
    lead: Any
    discrete: bool = static()
    sampled: bool = static()
    """False if only expected lengths are known, which say nothing of the law's shape."""

    def on_points(self, points: Array, lead: Any) -> "Tally":
        """With these in place of its own, which are equal.

        A loop over a batch gives each member its own copy. With one for all, the estimators do their
        work on those only once.
        """
        miss = self.miss and self.miss._replace(points=points)
        return replaced(self, miss=miss, hit=self.hit._replace(points=points), lead=lead)


def _count(flags: Array) -> Array:
    return jnp.sum(flags, dtype=np.int32).astype(float)


def tally(
    cycles: Cycles,
    *,
    misses: bool = True,
    grid: Grid | None = None,
    top: Any = None,
    used: Any = None,
    unweighted: bool = False,
    squares: bool = True,
    factors: Any = None,
    of_misses: Any = True,
) -> Tally:
    """Sum up cycles.

    Args:
        cycles: the record.
        misses: whether to keep the cycles that missed.
        grid: None to keep each length as a point, which is exact and differentiable.
        top: where the grid ends. Longer cycles keep their mean and variance only.
        used: a mask of the cycles that count, if not all do.
        unweighted: a promise that every weight is 1, which saves work.
        squares: False saves more, if no standard error will be asked for.
        factors: each cycle's weight over `exp(cycles.log_weight)`, which is then one number.
        of_misses: whether the misses that are kept will be used. It may be traced.
    """
    conditional = cycles.holding == "both"
    length = jnp.asarray(cycles.rest if conditional else cycles.length)
    expected = jnp.asarray(cycles.expected_rest) if conditional else None
    if cycles.holding == "expected":  # all is in the means, and one point at 0 carries the mass
        expected = length
    used = jnp.ones(length.shape, bool) if used is None else used
    hit = used & cycles.hit
    kept = used if misses else hit
    log_scale = jnp.zeros(())
    weight = kept.astype(float)
    if factors is not None and not unweighted:
        log_scale = cycles.log_weight
        weight = jnp.where(kept, factors, 0.0)
        if squares:  # standard errors allow for one more cycle as heavy as the heaviest
            heaviest = jnp.max(weight)
            log_scale = jnp.maximum(log_scale + jnp.log(heaviest), -1e300)
            weight *= 1 / jnp.where(heaviest > 0, heaviest, 1.0)
    elif not unweighted:
        log_weight = jnp.where(kept, cycles.log_weight, -jnp.inf)
        log_scale = lax.stop_gradient(jnp.maximum(jnp.max(log_weight), -1e300))
        weight = jnp.exp(log_weight - log_scale)
    columns = [weight, weight**2] if squares and not unweighted else [weight]
    if squares and expected is not None:
        columns.append(weight**2 * expected)

    sides = [~hit, hit] if misses else [hit]
    if cycles.holding == "expected":
        points = jnp.zeros(1)
        sums = [[jnp.sum(c, where=side)[None] for c in columns] for side in sides]
    elif grid is None:
        points = length
        sums = [[jnp.where(side, c, 0.0) for c in columns] for side in sides]
    else:
        points = grid.points(top)
        sums = grid.sums(length * (1 / top), (hit & misses).astype(np.int32), len(sides), columns)

    def part(side: Array, sums: list[Array]) -> Part:
        mass = sums[0]
        square = sums[1 if squares and not unweighted else 0]
        if expected is None:
            return Part(points, mass, square, None, None, None)
        control = jnp.where(side, weight * expected, 0.0)
        return Part(points, mass, square, sums[-1], jnp.sum(control), jnp.sum(control**2))

    parts = [part(side, values) for side, values in zip(sides, sums, strict=True)]
    reach = length if expected is None else expected
    if misses and not unweighted and factors is None:
        reach = reach * jnp.where(of_misses, weight * jnp.exp(log_scale), 1.0)
    return Tally(
        miss=parts[0] if misses else None,
        hit=parts[-1],
        count=_count(used),
        hits=_count(hit),
        capped=_count(used & cycles.capped),
        steps=_count(used) if cycles.steps is None else jnp.sum(used * cycles.steps, dtype=float),
        log_scale=log_scale,
        longest=jnp.max(jnp.where(weight > 0, reach, 0.0)),
        lead=cycles.lead if conditional else None,
        discrete=cycles.discrete,
        sampled=cycles.holding != "expected",
    )


def add(first: Tally, second: Tally) -> Tally:
    """The tally of two batches that have the same points, in NumPy or traced."""
    xp = namespace(first, second)
    log_scale = xp.maximum(first.log_scale, second.log_scale)
    a = xp.exp(first.log_scale - log_scale)
    b = xp.exp(second.log_scale - log_scale)

    def added(one: Any, other: Any) -> Part:
        terms = zip(one[1:], other[1:], POWERS, strict=True)
        sums: Any = (None if x is None else x * a**power + y * b**power for x, y, power in terms)
        return Part(one.points, *sums)

    sums = {n: getattr(first, n) + getattr(second, n) for n in ("count", "hits", "capped", "steps")}
    return replaced(
        first,
        miss=None if first.miss is None else added(first.miss, second.miss),
        hit=added(first.hit, second.hit),
        log_scale=log_scale,
        longest=xp.maximum(first.longest, second.longest),
        **sums,
    )


LATTICE_POINTS = 2048
"""A merged tally in discrete time has this many points."""


def merge(first: Tally, second: Tally | None = None) -> Tally:
    """The tally of two batches together, in NumPy. In continuous time they share a grid.

    In discrete time each distinct length is a point, so that the law stays on its lattice.
    """
    tallies = jax.device_get([first] if second is None else [first, second])
    for side in ("miss", "hit"):
        if first.discrete and getattr(first, side) is not None:
            parts = [getattr(t, side) for t in tallies]
            points = _lattice(np.concatenate([p.points[p.mass > 0] for p in parts]))
            tallies = [replaced(t, **{side: _moved(getattr(t, side), points)}) for t in tallies]
    return functools.reduce(add, tallies)


def trimmed(tally: Tally) -> Tally:
    """A merged tally without most of the padding of its lattice, which costs as much as any point.

    Few sizes are used, so that few programs serve them all.
    """
    parts = [part for part in (tally.miss, tally.hit) if part is not None]
    if not tally.discrete or len(tally.hit.points) != LATTICE_POINTS:
        return tally
    used = max(np.flatnonzero((x.mass != 0) | (x.square != 0)).max(initial=0) for x in parts)
    size = next(size for size in (128, 512, LATTICE_POINTS) if size > used)
    miss, hit = jax.tree.map(lambda x: x[:size] if np.ndim(x) else x, (tally.miss, tally.hit))
    return replaced(tally, miss=miss, hit=hit)


def _lattice(lengths: np.ndarray) -> np.ndarray:
    """Points among the lengths: all of them, or if there are too many, only some of the longer."""
    points = np.unique(lengths) if len(lengths) else np.ones(1)
    half = LATTICE_POINTS // 2
    if len(points) > LATTICE_POINTS:
        wanted = np.searchsorted(points, np.geomspace(points[half], points[-1], half))
        points = np.union1d(points[:half], points[np.minimum(wanted, len(points) - 1)])
    return points


def _moved(part: Any, points: np.ndarray) -> Part:
    """The part on other points. What falls between two neighbours is shared between them."""
    place = np.interp(part.points, points, np.arange(len(points)))
    below = np.floor(place).astype(int)
    over = place % 1

    def share(value: np.ndarray) -> np.ndarray:
        lower = np.bincount(below, value * (1 - over), LATTICE_POINTS)
        return lower + np.bincount(below + 1, value * over, LATTICE_POINTS + 1)[:-1]

    return part._replace(
        points=np.pad(points, (0, LATTICE_POINTS - len(points)), "edge"),
        mass=share(part.mass),
        square=share(part.square),
        cross=None if part.cross is None else share(part.cross),
    )
