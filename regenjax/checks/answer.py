"""Checks of one answer of a result, as opposed to its whole sample."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from regenjax.estimators.answers import Answers
from regenjax.estimators.ensembles import EnsembleLaw
from regenjax.estimators.interval import Estimate
from regenjax.estimators.weights import FEW_HITS


class Answer(NamedTuple):
    answers: Answers
    quantity: str
    method: str
    at: Any
    times: list[float]
    """Where the law was read: `at`, or the quantiles there."""
    estimate: Estimate
    renewal: Estimate
    """The same by the renewal estimator."""


class TimedAnswer(NamedTuple):
    """Of ensembles that ran to a horizon."""

    law: EnsembleLaw
    quantity: str
    times: np.ndarray
    """Where the law was read."""
    estimate: Estimate


def few_early_hits(answer: TimedAnswer) -> Iterator[str]:
    vague = np.ravel(answer.estimate.stderr > answer.estimate.value / FEW_HITS**0.5)
    if answer.quantity == "cdf" and vague.any():
        yield (
            f"Few runs or none reach the target within {answer.times[vague].max():g}, so the cdf "
            "there may lie outside its interval. Unless T cannot be that short, call rj.estimate "
            "with that time as its horizon, or give the model an importance."
        )


def unsettled_tail(answer: TimedAnswer) -> Iterator[str]:
    law = answer.law
    if (
        answer.quantity != "cdf"
        and np.any(answer.times > law.horizon)
        and not law.has_flat_hazard()
    ):
        yield (
            f"Nearly all runs had hit by time {law.horizon:g}, but the hazard was still changing, so "
            "the tail beyond that is a guess. For a later time, pass it as horizon=."
        )


def long_cycles(answer: Answer) -> Iterator[str]:
    if far := list(filter(answer.answers.is_out_of_reach, answer.times)):
        yield (
            f"A few long cycles decide the upper tail at t = {min(far):g}, and the sample holds too "
            "few so long. P(T > t), the quantile and the CTE there may be too low, even beyond their "
            "intervals. Run more cycles, or use rj.solve."
        )


def sharp_law(answer: Answer) -> Iterator[str]:
    for t in answer.times if answer.method == "renewal" else ():
        if not answer.answers.is_out_of_reach(t) and answer.answers.is_blurred(t):
            yield (
                f"The law jumps, or nearly so, close to t = {t:g}, and the renewal estimator "
                "smooths it over about a twentieth of that time. If the target is not rare, use "
                'method="bootstrap" there.'
            )
            return


def few_short_cycles(answer: Answer) -> Iterator[str]:
    if (answer.quantity, answer.method) != ("cdf", "renewal"):
        return
    # Where the mean is as vague, the fault is not in the time, and another check says so.
    least = max(0.3, 2 * answer.answers.mean().relative_error)
    if (vague := np.ravel(answer.estimate.stderr > least * answer.estimate.value)).any():
        yield (
            f"Few cycles or none reach the target within {np.ravel(answer.at)[vague].max():g}, so "
            "the cdf there may lie outside its interval, on either side. Unless T cannot be that "
            "short, call rj.estimate with that time as its horizon, and sampler=rj.samplers.Splitting()."
        )


def closed_form_bias(answer: Answer) -> Iterator[str]:
    """It shows where a closed form's interval and the renewal's do not meet."""
    closed = answer.estimate
    renewal = answer.renewal
    if (apart := np.ravel((closed.low > renewal.high) | (closed.high < renewal.low))).any():
        at, theirs, ours = (np.ravel(x)[apart][0] for x in (answer.at, closed.value, renewal.value))
        yield (
            f"At {at:g} the {answer.method} estimator gives a {answer.quantity} of {theirs:.6g}, "
            f"and the renewal estimator {ours:.6g}, which is outside its interval. Its "
            'approximation does not hold there. Use method="renewal".'
        )
