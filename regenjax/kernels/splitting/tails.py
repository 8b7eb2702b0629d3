"""Covering what one step does rarely: a huge claim, say, or a failure of chance 1e-9.

No ensemble is large enough to draw such a thing, and no splitting helps before it is drawn. So the
law of a burst of steps is cut in two. In the ordinary part, no random number falls in its far tails
and no rare move is made. A third of the copies also have a *tail child*, which makes one such draw,
and gets the weight that is due to it. The ordinary child keeps the rest, so no weight is lost.

To *push* a random number is to put it in one of its tails. A *word* is the 64 bits that it is made from.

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
"""The most of a burst's probability that all its tails hold together.

It must be small enough for the bound under `DEFENCE`: 3 * 4 / 16 is 3/4.
"""
DEFENCE = 1 / 4
"""The share of the pushes that follow the true law, which bounds a likelihood ratio by 4. With a
child for every third copy, none then takes over 3/4 of its parent's weight."""
DEEPEST = 46
"""The last octave begins at 2**-46 or before, and has all that lies beyond.

That leaves a few of a float64 uniform's 53 bits to vary within it.
"""
NOT_ZERO = U64(2**13)
"""A bit that is set in every pushed word, so that no float64 rounds it to 0."""
ORDINARY = np.int32(2**30)
"""The `Push.draw` of an ordinary child. No burst has so many draws, so none is pushed."""
RARE = 1 / 32
"""A move with less chance than this is rare, unless the rare ones would then overfill the tail.

It is a judgement.
"""


class Push(NamedTuple):
    """What a copy does with the random numbers of a step."""

    draw: Array
    """Which of them to push, counting from this step's first. It is negative once that is past."""
    word: Array
    """The word that takes its place."""
    depth: Array
    """Those before it avoid their tails, each of probability 2**-depth."""
    later_depth: Array
    """The same for those after it."""


def tail_depth(draws: Array) -> Array:
    """Return the least depth at which the tails of so many random numbers hold at most `SHARE`."""
    return jnp.ceil(jnp.log2(2 * draws / SHARE) - 1e-9)


def no_push(draws: Array) -> Push:
    """Return the `Push` of an ordinary child, all of whose draws avoid their tails."""
    depth = tail_depth(draws).astype(U64)
    return Push(jnp.asarray(ORDINARY), jnp.zeros((), U64), depth, depth)


class TailChild(NamedTuple):
    """A copy that makes one rare draw, and what decides its weight."""

    push: Push
    share: Array
    """Its share of the parent's weight if every parent had such a child, before `ratio` is applied."""
    ratio: Array
    """The likelihood ratio of the pushed word."""


def tail_children(bits: Sequence[Array], draws: Array, least: Array) -> TailChild:
    """Return a tail child for each three random words, which pushes one of so many `draws`.

    Octaves whose chance is far below `least` count as one.
    """
    for_draw, for_octave, for_word = bits
    depth = tail_depth(draws)
    octaves = jnp.maximum(jnp.minimum(jnp.ceil(4 - jnp.log2(least)), DEEPEST) - depth, 0) + 1
    fraction = uniform(for_draw) * draws
    draw = jnp.floor(fraction)
    upper = fraction - draw < 0.5

    share = uniform(for_octave)
    evenly = jnp.floor((share - DEFENCE) / (1 - DEFENCE) * octaves)
    # A share below `DEFENCE` begins with two zero bits. Those that follow give the true law's octave.
    octave = jnp.where(share < DEFENCE, lax.clz(for_octave << U64(2)), evenly)
    octave = jnp.minimum(octave, octaves - 1)
    is_last = octave == octaves - 1
    true = jnp.exp2(is_last - octave - 1)
    ratio = true / (DEFENCE * true + (1 - DEFENCE) / octaves)
    zeros = depth + octave
    word = (for_word | jnp.where(is_last, U64(0), U64(2**63))) >> zeros.astype(U64)
    word = jnp.where(upper, ~(word | NOT_ZERO), word | NOT_ZERO)

    later = jnp.where(is_last, 63, zeros + 1)
    shallower = draw * jnp.log1p(-jnp.exp2(1 - zeros))
    no_deeper = (draws - 1 - draw) * jnp.log1p(-jnp.exp2(1 - later))
    share = jnp.exp(shallower + no_deeper) * jnp.exp2(1 - depth) * draws
    push = Push(draw.astype(np.int32), word, zeros.astype(U64), later.astype(U64))
    return TailChild(push, share, ratio)


def altered(words: Array, numbers: Array, push: Push) -> Array:
    """Return a step's random words under a push: one replaced, and the rest kept out of their tails."""
    numbers = numbers.astype(np.int32)
    depth = jnp.where(numbers < push.draw, push.depth, push.later_depth)
    inner = (U64(1) << (U64(64) - depth)) + (words - (words >> (depth - U64(1))))
    return jnp.where(numbers == push.draw, push.word, inner)


def pushed_move(rates: Array, share: Array, push: Push) -> tuple[Array, Array]:
    """Return a jump model's move under a push, where it counts as one draw; and its likelihood ratio.

    The tail holds the rare moves, and is made up to its full probability from the others.
    """
    # This is 2 ** (1 - depth), the chance of two tails, built from its exponent's bits.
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
