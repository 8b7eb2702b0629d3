"""Reasons to doubt one answer of a result, as opposed to its whole sample."""

from typing import Any

import numpy as np

from regenjax.estimators.interval import Estimate
from regenjax.runs.answers import Answers

Doubts = dict[str, str]
"""Warnings by topic. A result keeps the first on each."""


def about_bias(closed: Estimate, renewal: Estimate, quantity: str, at: Any, method: str) -> Doubts:
    """Where a closed form's bias shows: its interval and the renewal's do not meet."""
    apart = np.ravel((closed.low > renewal.high) | (closed.high < renewal.low))
    if not apart.any():
        return {}
    where, theirs, ours = (np.ravel(x)[apart.argmax()] for x in (at, closed.value, renewal.value))
    return {
        f"{method} {quantity}": f"At {where:g} the {method} estimator gives a {quantity} of "
        f"{theirs:.6g}, and the renewal estimator {ours:.6g}, which is outside its interval. Its "
        'approximation does not hold there. Use method="renewal".'
    }


def about_times(answers: Answers, times: Any) -> Doubts:
    """Where the cycles do not reach, and where the inversion cannot follow the law."""
    times, found = [t for t in np.ravel(times) if 0 < t < np.inf], {}
    if far := [t for t in times if answers.is_out_of_reach(t)]:
        found["reach"] = (
            f"A few long cycles decide the upper tail at t = {min(far):g}, and the sample holds too "
            "few so long. P(T > t), the quantile and the CTE there may be too low, even beyond their "
            "intervals. Run more cycles, or use rj.solve."
        )
    if blurred := [t for t in times if t not in far and answers.is_blurred(t)]:
        found["sharpness"] = (
            f"The law jumps, or nearly so, close to t = {blurred[0]:g}, and the renewal estimator "
            "smooths it over about a twentieth of that time. If the target is not rare, use "
            'method="bootstrap" there.'
        )
    return found


def about_support(cdf: Estimate, t: Any) -> Doubts:
    """Where the cdf rests on too few cycles."""
    vague = np.ravel(cdf.stderr > 0.3 * cdf.value)
    if not vague.any():
        return {}
    return {
        "support": f"Few cycles or none reach the target within {np.ravel(t)[vague].max():g}, so "
        "the cdf there is known only to lie below the top of its interval. Unless T cannot be that "
        "short, run more cycles."
    }
