"""What a kernel gives back, and the record made from it."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from regenjax.basics.backend import namespace
from regenjax.estimators.cycles import Cycles, unchecked_cycles
from regenjax.kernels.stream import Stream

MISS = 0
HIT = 1
OPEN = 2
"""A cycle's link is its steps << 32 | where it is: at one of its ends, or at `OPEN` or above."""


class Sums(NamedTuple):
    """What a cycle adds up along its way. `Outcome` describes them. None stands for 0."""

    expected: Any
    sampled: Any
    standard: Any
    log_weight: Any


class Ledger(NamedTuple):
    """What the kernels write as they go, with one entry a cycle."""

    links: Array
    sums: Sums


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
    standard: Any = None
    """The sum of the later ones over their means."""


def outcome_of(
    ledger: Ledger, max_steps: Array, lead: Array | None, stream: Stream, lead_draw: int
) -> Outcome:
    """`lead_draw` is the number, in each cycle, of the draw that is kept for its first holding time."""
    end = ledger.links.astype(np.int32)
    steps = (ledger.links >> 32).astype(np.int32)
    capped = ((end != HIT) & (end != MISS)) | (steps > max_steps)
    xp = namespace(end)
    sums: Any = (xp.zeros(len(end)) if x is None else x for x in ledger.sums)
    wait = stream.exponential(stream.position(xp.arange(len(end), dtype=np.uint32), lead_draw))
    ends = {"hit": (end == HIT) & ~capped, "capped": capped, "steps": steps}
    return Outcome(**Sums(*sums)._asdict(), **ends, lead=lead, lead_draw=wait)


def record(outcome: Outcome, holding: str, discrete: bool) -> Cycles:
    """The cycles, with the holding times that were asked for."""
    length = outcome.expected if holding == "expected" else outcome.sampled
    if outcome.lead is not None and outcome.lead_draw is not None:
        length = length + outcome.lead * (
            1.0 if holding == "expected" else outcome.lead_draw.astype(float)
        )
    both: dict[str, Any] = dict.fromkeys(("lead", "rest", "expected_rest", "standard_rest"))
    if holding == "both":
        both = {"lead": outcome.lead, "rest": outcome.sampled, "expected_rest": outcome.expected}
        both["standard_rest"] = None if outcome.lead is None else outcome.standard
    shared = {name: getattr(outcome, name) for name in ("hit", "log_weight", "capped", "steps")}
    return unchecked_cycles(length=length, discrete=discrete, holding=holding, **shared, **both)
