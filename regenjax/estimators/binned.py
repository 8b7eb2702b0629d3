"""Estimates at many times from many cycles, under `jit` and `vmap`.

Reading a law costs as much for each point of a tally as simulating a cycle does. So the cycles are
binned once, as in a study, and every time is read from the bins. Each reading bounds what the bins
have done to it. Where that is over `TOLERANCE`, as at times about as short as a cycle, that one
estimate is made again from every cycle.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from regenjax.basics.batching import any_lane, in_chunks, largest_of_batch
from regenjax.estimators import evaluate
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.grid import Grid
from regenjax.estimators.interval import Estimate
from regenjax.estimators.reading import Method
from regenjax.estimators.sample import TOO_COARSE, Sample, exact_sample
from regenjax.estimators.tally import Tally, tally

TOLERANCE = 1e-6
"""The relative error that binning may bring to an estimate."""
GRID = Grid(bits=4, octaves=6)
FEWEST_CYCLES = 1000
"""With fewer in all, the bins would save little."""
CPU_READINGS = 512
ACCELERATOR_READINGS = 65_536
"""How many readings of a grid are worked out together: to fit the cache, or the memory."""


def can_be_binned(crude: Cycles, weighted: Cycles) -> bool:
    """Whether the law is continuous and has a shape, and there are cycles enough to gain by it."""
    enough = len(crude.hit) + len(weighted.hit) >= FEWEST_CYCLES
    return enough and not crude.discrete and crude.holding != "expected"


def by_every_cycle(
    crude: Cycles, weighted: Cycles, at: Array, z: Array, quantity: str, method: Method
) -> Estimate:
    """The estimate at each of a list of times or probabilities, with no bins."""
    sample = exact_sample(crude, weighted)
    return lax.map(lambda x: evaluate.of_sample(sample, x, z, quantity, method), at)


def by_bins(
    crude: Cycles, weighted: Cycles, at: Array, z: Array, quantity: str, method: Method
) -> Estimate:
    """The same to within `TOLERANCE`. It has no derivatives."""
    on_cpu = jax.default_backend() == "cpu"
    # The grid's points are the same throughout a batch, so the work on them is done only once.
    longest = largest_of_batch(jnp.maximum(_longest(crude), _longest(weighted)))
    top = jnp.exp2(jnp.ceil(jnp.log2(jnp.where(longest > 0, longest, 1.0))))
    tallies = _binned(crude, top, misses=True), _binned(weighted, top, misses=False)
    # A cdf seldom needs the search for the far tail, without which a batch shares its nodes too.
    is_cdf = quantity == "cdf"
    checked = method._replace(tail=not is_cdf, shared=is_cdf, tolerance=TOLERANCE)

    def read_all(sample: Sample, at: Array, z: Array) -> Estimate:
        return jax.vmap(lambda x: evaluate.of_sample(sample, x, z, quantity, checked))(at)

    together = max((CPU_READINGS if on_cpu else ACCELERATOR_READINGS) // len(at), 2)
    estimates = in_chunks(read_all, together)(Sample(*tallies), at, z)
    mend = in_chunks(functools.partial(_mended, quantity, method), 1)
    return lax.cond(
        any_lane(estimates.status == TOO_COARSE),
        lambda: mend(estimates, crude, weighted, at, z),
        lambda: estimates,
    )


def _longest(cycles: Cycles) -> Array:
    """A length that is not finite spoils its own estimate, and must not spoil its batch's grid."""
    lengths = cycles.rest if cycles.holding == "both" else cycles.length
    return jnp.max(jnp.where(lengths < jnp.inf, lengths, 0.0))


def _binned(cycles: Cycles, top: Array, misses: bool) -> Tally:
    def sum_up(cycles: Cycles, top: Array) -> Tally:
        return tally(cycles, misses=misses, grid=GRID, top=top)

    found = (in_chunks(sum_up, 1) if jax.default_backend() == "cpu" else sum_up)(cycles, top)
    return found.on_points(GRID.points(top), cycles.lead if cycles.holding == "both" else None)


def _mended(
    quantity: str,
    method: Method,
    estimates: Estimate,
    crude: Cycles,
    weighted: Cycles,
    at: Array,
    z: Array,
) -> Estimate:
    """With each estimate that the bins were too coarse for made from every cycle."""

    def mend_next(estimates: Estimate) -> Estimate:
        place = jnp.argmax(estimates.status == TOO_COARSE)
        exact = evaluate.of_sample(exact_sample(crude, weighted), at[place], z, quantity, method)
        return jax.tree.map(lambda all_, one: all_.at[place].set(one), estimates, exact)

    def any_left(estimates: Estimate) -> Array:
        return jnp.any(estimates.status == TOO_COARSE)

    # XLA would lift what is the same in each turn out of the loop, and do it even for no turns.
    mend_all = functools.partial(lax.while_loop, any_left, mend_next)
    return lax.cond(any_left(estimates), mend_all, lambda same: same, estimates)
