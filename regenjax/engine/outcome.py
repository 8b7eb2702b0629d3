"""What a kernel gives back, and the record made from it."""

from typing import Any, NamedTuple

from jax import Array

from regenjax.cycles import Cycles, unchecked_cycles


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


def record(outcome: Outcome, holding: str, discrete: bool) -> Cycles:
    """The cycles, with the holding times that were asked for."""
    length = outcome.expected if holding == "expected" else outcome.sampled
    if outcome.lead is not None and outcome.lead_draw is not None:
        length += outcome.lead * (1.0 if holding == "expected" else outcome.lead_draw.astype(float))
    both: dict[str, Any] = dict.fromkeys(("lead", "rest", "expected_rest", "standard_rest"))
    if holding == "both":
        both = {"lead": outcome.lead, "rest": outcome.sampled, "expected_rest": outcome.expected}
        both["standard_rest"] = None if outcome.lead is None else outcome.standard
    return unchecked_cycles(
        length=length,
        hit=outcome.hit,
        log_weight=outcome.log_weight,
        capped=outcome.capped,
        steps=outcome.steps,
        discrete=discrete,
        holding=holding,
        **both,
    )
