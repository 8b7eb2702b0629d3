"""Covering what one step does rarely: a huge claim, say, or a failure of chance 1e-9.

No ensemble is large enough to draw such a thing, and no splitting helps before it is drawn. So the
law of a burst of steps is cut in two. In the ordinary part, no random number falls in its far tails
and no rare move is made. A third of the copies also have a *tail child*, which makes one such draw,
and gets the weight that is due to it. The ordinary child keeps the rest, so no weight is lost.

A tail is cut into octaves, each half as likely as the one before, and most pushes choose among those
evenly. Where several numbers fall in their tails, the push is that of the deepest. Were it that of the
first, a huge claim after a merely unusual gap would be left to chance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.distributions.draws import choice
from regenjax.kernels.stream import U64, uniform

SHARE = 1 / 16
"""The most that the tails of a whole burst hold, of its probability."""
DEFENCE = 1 / 4
"""The share of the pushes that follow the true law, which bounds a likelihood ratio by 4. With a
child for every third copy, none then takes over 3/4 of its parent's weight."""
DEEPEST = 46
"""The last octave begins at 2**-46 or before, and has all that lies beyond."""
NOT_ZERO = U64(2**13)
"""A bit that is set in every pushed word, so that no float64 rounds it to 0."""
ORDINARY = np.int32(2**30)
"""As the draw to push: none, ever."""
RARE = 1 / 32
"""A move with less chance than this is rare, unless that makes too many so."""


class Push(NamedTuple):
    """What a copy does with the random numbers of a step."""

    draw: Array
    """The number of the one to push."""
    word: Array
    """What it becomes."""
    depth: Array
    """Those before it avoid their tails, each of probability 2**-depth."""
    later_depth: Array
    """The same for those after it."""


def tail_depth(draws: Array) -> Array:
    """The least at which the tails of so many random numbers hold no more than `SHARE`."""
    return jnp.ceil(jnp.log2(2 * draws / SHARE) - 1e-9)


def no_push(draws: Array) -> Push:
    """For an ordinary child."""
    depth = tail_depth(draws).astype(U64)
    return Push(jnp.asarray(ORDINARY), jnp.zeros((), U64), depth, depth)


class TailChild(NamedTuple):
    push: Push
    share: Array
    """Of the parent's weight, if every parent had such a child, and but for the likelihood ratio."""
    ratio: Array
    """Of the pushed word."""


def tail_children(bits: Sequence[Array], draws: Array, least: Array) -> TailChild:
    """Draw a push for each three random words, among so many `draws`.

    Octaves whose chance is far below `least` count as one.
    """
    depth = tail_depth(draws)
    octaves = jnp.maximum(jnp.minimum(jnp.ceil(4 - jnp.log2(least)), DEEPEST) - depth, 0) + 1
    fraction = uniform(bits[0]) * draws
    draw = jnp.floor(fraction)
    upper = fraction - draw < 0.5

    share = uniform(bits[1])
    evenly = jnp.floor((share - DEFENCE) / (1 - DEFENCE) * octaves)
    octave = jnp.minimum(
        jnp.where(share < DEFENCE, lax.clz(bits[1] << U64(2)), evenly), octaves - 1
    )
    is_last = octave == octaves - 1
    true = jnp.exp2(is_last - octave - 1)
    ratio = true / (DEFENCE * true + (1 - DEFENCE) / octaves)
    zeros = depth + octave
    word = (bits[2] | jnp.where(is_last, U64(0), U64(2**63))) >> zeros.astype(U64)
    word = jnp.where(upper, ~(word | NOT_ZERO), word | NOT_ZERO)

    later = jnp.where(is_last, 63, zeros + 1)
    shallower = draw * jnp.log1p(-jnp.exp2(1 - zeros))
    no_deeper = (draws - 1 - draw) * jnp.log1p(-jnp.exp2(1 - later))
    share = jnp.exp(shallower + no_deeper) * jnp.exp2(1 - depth) * draws
    push = Push(draw.astype(np.int32), word, zeros.astype(U64), later.astype(U64))
    return TailChild(push, share, ratio)


def altered(words: Array, numbers: Array, push: Push) -> Array:
    """A step's random words, under a push."""
    numbers = numbers.astype(np.int32)
    depth = jnp.where(numbers < push.draw, push.depth, push.later_depth)
    inner = (U64(1) << (U64(64) - depth)) + (words - (words >> (depth - U64(1))))
    return jnp.where(numbers == push.draw, push.word, inner)


def pushed_move(rates: Array, share: Array, push: Push) -> tuple[Array, Array]:
    """A jump model's move under a push, which counts as one draw; and its likelihood ratio.

    The tail holds the rare moves, and is made up to its full probability from the others.
    """
    tail = lax.bitcast_convert_type((U64(1024) - push.depth) << U64(52), float)
    total = jnp.sum(rates)
    are_few = jnp.sum(jnp.where(rates < RARE * total, rates, 0.0)) <= tail * total
    bar = jnp.where(are_few, RARE, tail / len(rates)) * total
    rare = (rates > 0) & (rates < bar)
    count = jnp.sum(rare, dtype=np.int32)
    held = jnp.sum(jnp.where(rare, rates, 0.0)) / total

    # The odds of a move are its rate times a factor, and for a rare one something more.
    pushed = push.draw == 0
    free = push.draw < 0
    topped_up = jnp.maximum(tail - held, 0.0) / (1 - held)
    common_factor = jnp.where(pushed, topped_up, 1.0)
    rare_factor = 1.0 * (pushed | free)
    more = jnp.where(pushed & (count > 0), (1 / DEFENCE - 1) * tail * total / count, 0.0)
    move = choice(jnp.where(rare, rates * rare_factor + more, rates * common_factor), share)
    rate = rates[move]
    ratio = jnp.where(rate < bar, rate / (rate + more), 1.0) / DEFENCE
    return move, jnp.where(more > 0, ratio, 1.0)
