"""Quantiles, by a safeguarded secant search on the cumulative hazard."""

from collections.abc import Callable
from typing import Any, NamedTuple

from regenjax.basics.backend import namespace, while_loop

TOLERANCE = 1e-8
EARLIEST = 1e-290


class _Search(NamedTuple):
    t: Any
    """The time to try next, and at the end the answer."""
    low: Any
    high: Any
    last_t: Any
    last_gap: Any
    tries: Any
    done: Any


def time_of_hazard(hazard: Callable[[Any], Any], wanted: Any, mean: Any, whole: bool) -> Any:
    """The first time, or `whole` number, at which `hazard` reaches `wanted`.

    For an exponential law, log hazard against log t is a line of slope 1. So start from that
    law's answer, and take secant steps on those axes. Two or three are the rule.
    """
    xp = namespace(wanted, mean)

    def step(search: _Search) -> _Search:
        t, low, high, last_t, last_gap, tries, _ = search
        gap = xp.log(xp.maximum(hazard(t) / wanted, 1e-30))
        reached = gap >= -1e-12
        low = xp.where(reached, low, t)
        high = xp.where(reached, t, high)
        slope = xp.where(tries == 0, 1.0, (gap - last_gap) / xp.log(t / last_t))
        secant = t * xp.exp(xp.clip(-gap / slope, -20.0, 5.0))
        outward = xp.where(reached, t * 0.5 ** (tries + 1.0), 4 * t)
        halfway = xp.where((low > 0) & (high < xp.inf), xp.sqrt(low) * xp.sqrt(high), outward)
        inside = (secant > low) & (secant < high)
        following = xp.where(inside & ((tries < 6) | (tries % 2 == 0)), secant, halfway)
        closed = (high - low <= xp.maximum(TOLERANCE / 100 * low, whole)) | (high < EARLIEST)
        found = xp.abs(gap) < TOLERANCE
        best = xp.where(inside, secant, t)
        if whole:
            following = xp.clip(xp.round(following), low + 1, high - 1)
            found = found & (t * TOLERANCE > 1)
            best = xp.round(best)
        following = xp.where(found, best, xp.where(closed, high, following))
        return _Search(following, low, high, t, gap, tries + 1, found | closed | xp.isnan(gap))

    guess = xp.ceil(wanted * mean) if whole else xp.maximum(wanted * mean, EARLIEST)
    zero = xp.zeros(())
    start = _Search(guess, zero, zero + xp.inf, guess, zero, xp.zeros((), int), zero > 0)
    end = while_loop(lambda search: ~search.done & (search.tries < 300), step, start)
    return xp.where(end.done, end.t, xp.nan)
