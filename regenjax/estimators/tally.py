"""Sums over cycles that hold all that the estimators need.

Every estimator is a smooth function of weighted sums of g(length), for various g. So cycles can
be replaced by masses on points. The points are the lengths themselves, or a grid of fixed size.
"""

import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from regenjax.basics.backend import namespace
from regenjax.basics.pytree import Node, replaced, static
from regenjax.basics.types import Numbers
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.grid import Grid

Total: TypeAlias = Any
"""A number of a tally or a sample. It is traced in a kernel, and used as a float on the host."""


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


POWERS = {"mass": 1, "square": 2, "cross": 2, "control": 1, "control_square": 2}
"""The power of w in each of a part's sums."""


class Tally(Node):
    """The sums over one batch of cycles.

    Weights are divided by `exp(log_scale)`, so that their squares do not underflow.
    """

    miss: Part | None
    """None if the misses were not kept."""
    hit: Part
    count: Total
    """The number of cycles, as a float. The next three count their hits, capped cycles and steps."""
    hits: Total
    capped: Total
    steps: Total
    log_scale: Total
    longest: Total
    """The greatest length without the lead, or expected length if known. A miss's is times its weight."""
    lead: Array | None
    """The mean of a cycle's first holding time, if the points leave that time out."""
    discrete: bool = static()
    sampled: bool = static()
    """False if only expected lengths are known, which say nothing of the law's shape."""

    @property
    def parts(self) -> tuple[Part, ...]:
        """The misses, if they are kept, and the hits."""
        return (self.hit,) if self.miss is None else (self.miss, self.hit)

    def on_points(self, points: Array, lead: Array | float | None) -> "Tally":
        """Return a copy with these points and this lead in place of its own, which must be equal.

        A loop over a batch gives each member its own copy of them. With one for all, the estimators
        do their work on those only once.
        """
        miss = None if self.miss is None else self.miss._replace(points=points)
        return replaced(self, miss=miss, hit=self.hit._replace(points=points), lead=lead)


def _count(flags: Array) -> Array:
    return jnp.sum(flags, dtype=np.int32).astype(float)


def _weights(
    cycles: Cycles, kept: Array, unweighted: bool, squares: bool, factors: Array | None
) -> tuple[Array, Array]:
    """Return each cycle's weight over a common scale, or 0 if it is not kept; and that scale's log."""
    log_scale = jnp.zeros(())
    weight = kept.astype(float)
    if unweighted:
        return weight, log_scale
    if factors is None:
        log_weight = jnp.where(kept, cycles.log_weight, -jnp.inf)
        log_scale = lax.stop_gradient(jnp.maximum(jnp.max(log_weight), -1e300))
        return jnp.exp(log_weight - log_scale), log_scale
    log_scale = cycles.log_weight
    weight = jnp.where(kept, factors, 0.0)
    if squares:  # standard errors allow for one more cycle as heavy as the heaviest
        heaviest = jnp.max(weight)
        log_scale = jnp.maximum(log_scale + jnp.log(heaviest), -1e300)
        weight *= 1 / jnp.where(heaviest > 0, heaviest, 1.0)
    return weight, log_scale


def tally(
    cycles: Cycles,
    *,
    misses: bool = True,
    grid: Grid | None = None,
    top: Array | float | None = None,
    used: Array | None = None,
    unweighted: bool = False,
    squares: bool = True,
    factors: Array | None = None,
    of_misses: ArrayLike = True,
) -> Tally:
    """Return the sums over a record of cycles.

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
    weight, log_scale = _weights(cycles, kept, unweighted, squares, factors)
    has_squares = squares and not unweighted
    columns = [weight]
    if has_squares:
        columns.append(weight**2)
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
        assert top is not None
        points = grid.points(top)
        sums = grid.sums(length * (1 / top), (hit & misses).astype(np.int32), len(sides), columns)

    def part(side: Array, sums: list[Array]) -> Part:
        mass = sums[0]
        square = sums[1] if has_squares else mass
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
    """Return the tally of two batches that have the same points, in NumPy or traced."""
    xp = namespace(first, second)
    log_scale = xp.maximum(first.log_scale, second.log_scale)
    first_factor = xp.exp(first.log_scale - log_scale)
    second_factor = xp.exp(second.log_scale - log_scale)

    def added(one: Part, other: Part) -> Part:
        sums = {}
        for name, power in POWERS.items():
            ours = getattr(one, name)
            theirs = getattr(other, name)
            if ours is not None:
                sums[name] = ours * first_factor**power + theirs * second_factor**power
        return one._replace(**sums)

    return replaced(
        first,
        count=first.count + second.count,
        hits=first.hits + second.hits,
        capped=first.capped + second.capped,
        steps=first.steps + second.steps,
        miss=added(first.miss, second.miss) if first.miss and second.miss else None,
        hit=added(first.hit, second.hit),
        log_scale=log_scale,
        longest=xp.maximum(first.longest, second.longest),
    )


LATTICE_POINTS = 2048
"""How many points a merged tally has in discrete time. It is a round number.

With more distinct lengths than this, the shortest 1,024 stay exact and the rest share points.
"""
TRIMMED_SIZES = (128, 512, LATTICE_POINTS)
"""The numbers of points that `trimmed` may leave. They are few, as each needs its own program."""


def merge(first: Tally, second: Tally | None = None) -> Tally:
    """Return the tally of two batches together, in NumPy. In continuous time they share a grid.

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
    """Return a merged tally without most of its lattice's padding, which costs as much as any point."""
    if not tally.discrete or len(tally.hit.points) != LATTICE_POINTS:
        return tally
    occupied = [np.flatnonzero((part.mass != 0) | (part.square != 0)) for part in tally.parts]
    last = max(places.max(initial=0) for places in occupied)
    size = next(size for size in TRIMMED_SIZES if size > last)
    miss, hit = jax.tree.map(lambda x: x[:size] if np.ndim(x) else x, (tally.miss, tally.hit))
    return replaced(tally, miss=miss, hit=hit)


def _lattice(lengths: np.ndarray) -> np.ndarray:
    """Return the distinct lengths; or, if there are too many, the shorter ones and some of the rest."""
    points = np.unique(lengths) if len(lengths) else np.ones(1)
    half = LATTICE_POINTS // 2
    if len(points) > LATTICE_POINTS:
        wanted = np.searchsorted(points, np.geomspace(points[half], points[-1], half))
        points = np.union1d(points[:half], points[np.minimum(wanted, len(points) - 1)])
    return points


def _moved(part: Part, points: np.ndarray) -> Part:
    """Return the part on other points. What falls between two neighbours is shared between them."""
    place = np.interp(part.points, points, np.arange(len(points)))
    below = np.floor(place).astype(int)
    over = place % 1

    def share(value: Numbers) -> np.ndarray:
        lower = np.bincount(below, value * (1 - over), LATTICE_POINTS)
        return lower + np.bincount(below + 1, value * over, LATTICE_POINTS + 1)[:-1]

    moved: dict[str, Total] = {
        "points": np.pad(points, (0, LATTICE_POINTS - len(points)), "edge"),
        "mass": share(part.mass),
        "square": share(part.square),
    }
    if part.cross is not None:
        moved["cross"] = share(part.cross)
    return part._replace(**moved)
