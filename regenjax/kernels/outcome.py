"""What a kernel gives back, and the record made from it."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from regenjax.basics.backend import namespace
from regenjax.basics.types import PyTree
from regenjax.estimators.cycles import Cycles, unchecked_cycles
from regenjax.estimators.long_run import LongRunCycles
from regenjax.kernels.stream import Stream

MISS = 0
HIT = 1
OPEN = 2
"""A cycle's link is its steps << 32 | where it is: at one of its ends, or at `OPEN` or above."""


class Sums(NamedTuple):
    """What a cycle adds up along its way. `Outcome` describes them.

    Each is an array of JAX's or of NumPy's; or None, which stands for 0 and costs nothing.
    """

    expected: Any
    sampled: Any
    standard: Any
    log_weight: Any


class LongRunSums(NamedTuple):
    """What a cycle adds up if it goes on past its target."""

    time: Array
    down_time: Array
    entries: Array
    log_weight: Array | None


class Ledger(NamedTuple):
    """What the kernels write as they go, with one entry a cycle."""

    links: Array
    sums: PyTree
    """`Sums`, or whatever else the program's steps add up."""


class Outcome(NamedTuple):
    """One entry a cycle, except for `lead`. XLA drops the work behind any field left unused."""

    sampled: Array
    """The sum of the holding times after the lead."""
    expected: Array
    """The sum of their means."""
    log_weight: Array
    hit: Array
    capped: Array
    steps: Array
    lead: Array | None = None
    """The mean of the exponential first holding time, if there is one."""
    lead_draw: Array | None = None
    """That holding time over its mean."""
    standard: Array | None = None
    """The sum of the later ones over their means."""


class _Ends(NamedTuple):
    hit: Array
    capped: Array
    steps: Array


def _ends_of(links: Array, max_steps: Array) -> _Ends:
    end = links.astype(np.int32)
    steps = (links >> 32).astype(np.int32)
    capped = ((end != HIT) & (end != MISS)) | (steps > max_steps)
    return _Ends((end == HIT) & ~capped, capped, steps)


def outcome_of(
    ledger: Ledger, max_steps: Array, lead: Array | None, stream: Stream, lead_draw: int
) -> Outcome:
    """Read a ledger. `lead_draw` numbers the draw that each cycle keeps for its first holding time."""
    ends = _ends_of(ledger.links, max_steps)
    xp = namespace(ledger.links)
    count = len(ledger.links)
    sums = Sums(*(xp.zeros(count) if total is None else total for total in ledger.sums))
    wait = stream.exponential(stream.position(xp.arange(count, dtype=np.uint32), lead_draw))
    return Outcome(**sums._asdict(), **ends._asdict(), lead=lead, lead_draw=wait)


def record(outcome: Outcome, holding: str, discrete: bool) -> Cycles:
    """Return the cycles, with the holding times that were asked for."""
    length = outcome.expected if holding == "expected" else outcome.sampled
    if outcome.lead is not None and outcome.lead_draw is not None:
        wait = 1.0 if holding == "expected" else outcome.lead_draw.astype(float)
        length = length + outcome.lead * wait
    both = holding == "both"
    return unchecked_cycles(
        length=length,
        hit=outcome.hit,
        log_weight=outcome.log_weight,
        capped=outcome.capped,
        steps=outcome.steps,
        lead=outcome.lead if both else None,
        rest=outcome.sampled if both else None,
        expected_rest=outcome.expected if both else None,
        standard_rest=outcome.standard if both and outcome.lead is not None else None,
        discrete=discrete,
        holding=holding,
    )


def long_run_record(ledger: Ledger, max_steps: Array, lead: Array | None) -> LongRunCycles:
    """Return the cycles of a ledger of `LongRunSums`. The first holding time counts by its mean."""
    sums: LongRunSums = ledger.sums
    xp = namespace(ledger.links)
    return LongRunCycles(
        length=sums.time if lead is None else sums.time + lead,
        down_time=sums.down_time,
        entries=sums.entries,
        log_weight=xp.zeros(len(sums.time)) if sums.log_weight is None else sums.log_weight,
        **_ends_of(ledger.links, max_steps)._asdict(),
    )
