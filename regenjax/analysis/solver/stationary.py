"""The long-run measures of a listed chain, from the time that a cycle spends in each state."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from regenjax.analysis.recurrent import Recurrent
from regenjax.analysis.solver.censored import Censored

LEAK = 1e-14
"""How often the states that were left out may be entered, for each entry to the target.

It is a judgement, far below the 1e-10 to which two parts must agree.
"""


class Shares(NamedTuple):
    """What a chain does in the long run."""

    unavailability: float
    """The share of the time in the target."""
    frequency: float
    """The entries to the target, per unit of time."""
    leak: float
    """The moves to states that were left out, per unit of time."""
    states: int
    """How many states were solved."""


def shares_of(recurrent: Recurrent) -> Shares:
    """Return the long-run measures, each of which keeps its relative accuracy, however small."""
    with np.errstate(all="ignore"):
        times = Censored(recurrent.listing.without_loops()).times_from(0)
        times /= times.sum()
    shares = Shares(
        unavailability=float(times @ recurrent.down),
        frequency=float(times @ recurrent.entering),
        leak=float(times @ recurrent.leak),
        states=len(times),
    )
    if not recurrent.leak.any() and not min(shares.unavailability, shares.frequency) > 1e-300:
        raise ValueError(
            "The unavailability is below 1e-300, or the start as rare, which 64-bit floats cannot "
            "hold. Choose a nearer target, or a likelier start."
        )
    return shares


def settled_shares(parts: Iterable[Recurrent]) -> Shares | None:
    """Return the measures of the first part that is hardly ever left and agrees with the one before.

    If no part does, return None.
    """
    before = None
    for part in parts:
        shares = shares_of(part)
        measures = [shares.unavailability, shares.frequency]
        agrees = before is not None and np.allclose(measures, before, rtol=1e-10, atol=0)
        if agrees and shares.leak < LEAK * shares.frequency:
            return shares
        before = measures
    return None
