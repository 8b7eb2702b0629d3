"""The score by which copies are split: their nearness to the target, and what the rest of the state adds.

A buffer that is half full is nearer to overflow if many sources are on. The score allows for that by
a linear function of the state's *features*: each of its numbers, with 0 for one that is infinite;
and for each real number, whether it is infinite, as the clock of an event that is not due may be.
Before them come the nearness, and the copy's own clock, since one with more time left is worth more.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from regenjax.basics.backend import namespace

Rows = Array | np.ndarray
# Where each kind begins among the features.
NEARNESS = 0
CLOCK = 1
STATE = 2


def features_of(nearness: Rows, clock: Rows, state: object) -> list[Rows]:
    """Return blocks with a row for each feature, from arrays whose last axis is that of the copies."""
    xp = namespace(state)
    blocks = [nearness[None], clock[None]]
    for leaf in jax.tree.leaves(state):
        rows = leaf.reshape(-1, leaf.shape[-1])
        if leaf.dtype.kind == "f":
            finite = xp.isfinite(rows)
            blocks += [xp.where(finite, rows, 0.0), (~finite).astype(float)]
        else:
            blocks.append(rows.astype(float))
    return blocks


def scores(features: Sequence[Rows], slopes: Rows) -> Rows:
    """Return each copy's score: the sum of its features times their slopes."""
    if sum(map(len, features)) != len(slopes):
        raise ValueError(
            "This splitting was fitted to a model with other states. Pass Splitting()."
        )
    total = np.zeros(())
    first = 0
    for block in features:
        own = slopes[first : first + len(block)]
        term = block[0] * own[0] if len(block) == 1 else own @ block
        total = total + term
        first += len(block)
    return total
