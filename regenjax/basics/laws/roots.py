"""Quantiles, by a safeguarded secant search on the cumulative hazard."""

from collections.abc import Callable
from typing import Any, NamedTuple

from regenjax.basics.backend import namespace, while_loop
from regenjax.basics.types import Numbers

TOLERANCE = 1e-8
"""The relative error in the hazard at which the search stops. The step after it gains more digits."""
EARLIEST = 1e-290
"""The least time that is told apart from 0. It leaves room above the least normal float."""
SECANT_TRIES = 6
"""After so many tries, every other one halves the bracket, so that the search cannot stall."""
MOST_TRIES = 300
"""The search gives NaN after so many tries. It is a round number, far above what is needed."""


class _Search(NamedTuple):
    t: Numbers
    """The time to try next, and at the end the answer."""
    low: Numbers
    """The latest time tried at which the hazard falls short, or 0."""
    high: Numbers
    """The earliest time tried at which it is reached, or infinity."""
    last_t: Numbers
    last_gap: Numbers
    """The logarithm of the hazard at `last_t` over the one wanted."""
    tries: Numbers
    done: Numbers


def time_of_hazard(
    hazard: Callable[..., Numbers | float],
    wanted: Numbers | float,
    mean: Numbers | float,
    whole: bool,
) -> Any:
    """Return the first time, or `whole` number, at which `hazard` reaches `wanted`.

    It is an array of JAX's if `wanted` or `mean` is one, and otherwise of NumPy's.

    For an exponential law, log hazard against log t is a line of slope 1. So start from that
    law's answer, and take secant steps on those axes. Two or three are the rule.
    """
    xp = namespace(wanted, mean)

    def step(search: _Search) -> _Search:
        t = search.t
        tries = search.tries
        gap = xp.log(xp.maximum(hazard(t) / wanted, 1e-30))
        reached = gap >= -1e-12
        low = xp.where(reached, search.low, t)
        high = xp.where(reached, t, search.high)

        slope = xp.where(tries == 0, 1.0, (gap - search.last_gap) / xp.log(t / search.last_t))
        secant = t * xp.exp(xp.clip(-gap / slope, -20.0, 5.0))
        outward = xp.where(reached, t * 0.5 ** (tries + 1.0), 4 * t)
        halfway = xp.where((low > 0) & (high < xp.inf), xp.sqrt(low) * xp.sqrt(high), outward)
        inside = (secant > low) & (secant < high)
        following = xp.where(inside & ((tries < SECANT_TRIES) | (tries % 2 == 0)), secant, halfway)

        resolution = 1.0 if whole else 0.0
        closed = (high - low <= xp.maximum(TOLERANCE / 100 * low, resolution)) | (high < EARLIEST)
        found = xp.abs(gap) < TOLERANCE
        best = xp.where(inside, secant, t)
        if whole:
            following = xp.clip(xp.round(following), low + 1, high - 1)
            found = found & (t * TOLERANCE > 1)
            best = xp.round(best)
        following = xp.where(found, best, xp.where(closed, high, following))
        return _Search(
            t=following,
            low=low,
            high=high,
            last_t=t,
            last_gap=gap,
            tries=tries + 1,
            done=found | closed | xp.isnan(gap),
        )

    guess = xp.ceil(wanted * mean) if whole else xp.maximum(wanted * mean, EARLIEST)
    zero = xp.zeros(())
    start = _Search(
        t=guess,
        low=zero,
        high=zero + xp.inf,
        last_t=guess,
        last_gap=zero,
        tries=xp.zeros((), int),
        done=zero > 0,
    )
    end = while_loop(lambda search: ~search.done & (search.tries < MOST_TRIES), step, start)
    return xp.where(end.done, end.t, xp.nan)
