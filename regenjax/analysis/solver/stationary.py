"""The long-run measures of a listed chain, from the time that a cycle spends in each state."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from regenjax.analysis.recurrent import Recurrent
from regenjax.analysis.solver.censored import Censored

LEAK = 1e-14
"""States may be left out if they are entered less often than this, for each entry to the target."""


class Shares(NamedTuple):
    unavailability: float
    frequency: float
    leak: float
    states: int


def shares_of(recurrent: Recurrent) -> Shares:
    """Each keeps its relative accuracy, however small."""
    with np.errstate(all="ignore"):
        times = Censored(recurrent.listing.without_loops()).times_from(0)
        times /= times.sum()
    shares = [float(times @ x) for x in (recurrent.down, recurrent.entering, recurrent.leak)]
    if not recurrent.leak.any() and not min(shares[:2]) > 1e-300:
        raise ValueError(
            "The unavailability is below 1e-300, or the start as rare, which 64-bit floats cannot "
            "hold. Choose a nearer target, or a likelier start."
        )
    return Shares(shares[0], shares[1], shares[2], len(times))


def settled_shares(parts: Iterable[Recurrent]) -> Shares | None:
    """Those of the first part that is hardly ever left, and agrees with the one before it."""
    before = None
    for shares in map(shares_of, parts):
        agrees = before and np.allclose(shares[:2], before[:2], rtol=1e-10, atol=0)
        if agrees and shares.leak < LEAK * shares.frequency:
            return shares
        before = shares
    return None
