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
from regenjax.basics.device import on_accelerator
from regenjax.estimators import evaluate
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.grid import Grid
from regenjax.estimators.interval import Estimate
from regenjax.estimators.reading import Method
from regenjax.estimators.sample import TOO_COARSE, Sample, exact_sample
from regenjax.estimators.tally import Tally, tally

TOLERANCE = 1e-6
"""The relative error that binning may bring to an estimate. The manual promises this figure."""
GRID = Grid(bits=4, octaves=6)
"""The bins: 16 to an octave, over 6 octaves. A coarser grid would miss `TOLERANCE` more often."""
FEWEST_CYCLES = 1000
"""The fewest cycles, of both kinds together, that are binned. Each grid has 225 points of its own."""
CPU_READINGS = 512
"""How many readings of a grid a CPU works out together. It is a round number, to fit the cache."""
ACCELERATOR_READINGS = 65_536
"""The same for a GPU or TPU. It is a round number, to bound the memory."""


def can_be_binned(crude: Cycles, weighted: Cycles) -> bool:
    """Whether the law is continuous and has a shape, and there are cycles enough to gain by it."""
    enough = len(crude.hit) + len(weighted.hit) >= FEWEST_CYCLES
    return enough and not crude.discrete and crude.holding != "expected"


def by_every_cycle(
    crude: Cycles, weighted: Cycles, at: Array, z: Array, quantity: str, method: Method
) -> Estimate:
    """Return the estimate at each of a list of times or probabilities, with no bins."""
    sample = exact_sample(crude, weighted)
    return lax.map(lambda x: evaluate.of_sample(sample, x, z, quantity, method), at)


def by_bins(
    crude: Cycles, weighted: Cycles, at: Array, z: Array, quantity: str, method: Method
) -> Estimate:
    """Return what `by_every_cycle` does, to within `TOLERANCE`. The result has no derivatives."""
    on_cpu = not on_accelerator()
    # The grid's points are the same throughout a batch, so the work on them is done only once.
    longest = largest_of_batch(jnp.maximum(_longest(crude), _longest(weighted)))
    top = jnp.exp2(jnp.ceil(jnp.log2(jnp.where(longest > 0, longest, 1.0))))
    sample = Sample(_binned(crude, top, misses=True), _binned(weighted, top, misses=False))
    # A cdf seldom needs the search for the far tail, without which a batch shares its nodes too.
    is_cdf = quantity == "cdf"
    checked = method._replace(tail=not is_cdf, shared=is_cdf, tolerance=TOLERANCE)

    def read_all(sample: Sample, at: Array, z: Array) -> Estimate:
        return jax.vmap(lambda x: evaluate.of_sample(sample, x, z, quantity, checked))(at)

    most_readings = CPU_READINGS if on_cpu else ACCELERATOR_READINGS
    together = max(most_readings // len(at), 2)
    estimates = in_chunks(read_all, together)(sample, at, z)
    mend = in_chunks(functools.partial(_mended, quantity, method), 1)
    return lax.cond(
        any_lane(estimates.status == TOO_COARSE),
        lambda: mend(estimates, crude, weighted, at, z),
        lambda: estimates,
    )


def _longest(cycles: Cycles) -> Array:
    """Return the longest finite length. Any other must not spoil the grid that a batch shares."""
    lengths = cycles.rest if cycles.holding == "both" else cycles.length
    return jnp.max(jnp.where(lengths < jnp.inf, lengths, 0.0))


def _binned(cycles: Cycles, top: Array, misses: bool) -> Tally:
    """Return the tally of the cycles on a grid that ends at `top`."""

    def sum_up(cycles: Cycles, top: Array) -> Tally:
        return tally(cycles, misses=misses, grid=GRID, top=top)

    on_cpu = not on_accelerator()
    found = in_chunks(sum_up, 1)(cycles, top) if on_cpu else sum_up(cycles, top)
    lead = cycles.lead if cycles.holding == "both" else None
    return found.on_points(GRID.points(top), lead)


def _mended(
    quantity: str,
    method: Method,
    estimates: Estimate,
    crude: Cycles,
    weighted: Cycles,
    at: Array,
    z: Array,
) -> Estimate:
    """Return the estimates, after making each that is `TOO_COARSE` again from every cycle."""

    def mend_next(estimates: Estimate) -> Estimate:
        place = jnp.argmax(estimates.status == TOO_COARSE)
        exact = evaluate.of_sample(exact_sample(crude, weighted), at[place], z, quantity, method)
        return jax.tree.map(lambda all_, one: all_.at[place].set(one), estimates, exact)

    def any_left(estimates: Estimate) -> Array:
        return jnp.any(estimates.status == TOO_COARSE)

    # XLA would lift what is the same in each turn out of the loop, and do it even for no turns.
    mend_all = functools.partial(lax.while_loop, any_left, mend_next)
    return lax.cond(any_left(estimates), mend_all, lambda same: same, estimates)
