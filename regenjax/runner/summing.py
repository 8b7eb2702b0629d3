"""Cutting, joining and summing up batches of either kind of cycle."""

from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics.programs import jit
from regenjax.basics.pytree import replaced
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.grid import Grid
from regenjax.estimators.long_run import LongRunCycles, Totals, totals_of
from regenjax.estimators.tally import Tally, merge, tally
from regenjax.kernels.steps.step_kernel import SMALL_BATCH

Record = TypeVar("Record", Cycles, LongRunCycles)

GRID = Grid(bits=4, octaves=48)
"""The points that stand for the lengths of cycles: 16 to an octave, over 14 orders of magnitude."""


class Summing(NamedTuple):
    """How a source sums its cycles. It is traced, so that all the strata share one compilation."""

    top: float
    """Where the grid ends."""
    keeps_misses: Array | bool


@jit()
def sum_up(cycles: Cycles | LongRunCycles, wanted: Array, how: Summing) -> Tally | Totals:
    """Return the sums over the first `wanted` cycles."""
    used = jnp.arange(len(cycles.hit)) < wanted
    if isinstance(cycles, LongRunCycles):
        return totals_of(cycles, used, how.keeps_misses)
    log_weight = jnp.where(cycles.hit | how.keeps_misses, cycles.log_weight, -jnp.inf)
    cycles = replaced(cycles, log_weight=log_weight)
    grid = None if cycles.discrete else GRID
    return tally(cycles, grid=grid, top=how.top, used=used, of_misses=how.keeps_misses)


def rows_of(cycles: Record, which: slice | np.ndarray) -> Record:
    """Return some of the cycles, in NumPy."""
    return jax.tree.map(lambda x: np.asarray(x)[which] if np.ndim(x) else np.asarray(x), cycles)


def joined(batches: Iterable[Record]) -> Record:
    """Return one record of them all."""
    return jax.tree.map(lambda *x: np.concatenate(x) if x[0].ndim else x[0], *batches)


def sum_up_small(cycles: Record, how: Summing) -> Tally | Totals:
    """Sum up to a small batch. It is padded to one, so that one trace serves every size."""
    count = len(cycles.hit)
    padded = rows_of(cycles, np.minimum(np.arange(SMALL_BATCH), count - 1))
    return sum_up.once(padded, count, how)


def with_batch(total: Tally | None, batch: Tally | Totals, keeps_misses: bool) -> Tally:
    """Return the tally so far, with one more batch in it."""
    assert isinstance(batch, Tally)
    return merge(batch if keeps_misses else replaced(batch, miss=None), total)


def tally_of_hits(cycles: Cycles, top: float) -> Tally:
    """Return the tally of the hits among any number of kept cycles."""
    total = None
    for first in range(0, len(cycles.hit), SMALL_BATCH):
        batch = rows_of(cycles, slice(first, first + SMALL_BATCH))
        total = with_batch(total, sum_up_small(batch, Summing(float(top), False)), False)
    assert total is not None
    return total
