"""Checks of one answer of a result, as opposed to its whole sample."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from regenjax.estimators.answers import Answers
from regenjax.estimators.ensembles import EnsembleLaw
from regenjax.estimators.interval import Estimate
from regenjax.estimators.weights import FEW_HITS

VAGUE = 0.3
"""A cdf with a larger relative error rests on about ten cycles, or fewer. Ten is a judgement."""


class Answer(NamedTuple):
    """One question to a result that came from cycles, and its answer."""

    answers: Answers
    """The sample, which may be asked further questions."""
    quantity: str
    method: str
    at: ArrayLike
    """The times or probabilities that were asked about."""
    times: list[float]
    """Where the law was read: `at`, or the quantiles there."""
    estimate: Estimate
    renewal: Estimate
    """The same quantity by the renewal estimator."""


class TimedAnswer(NamedTuple):
    """One question to a result that came from ensembles with a horizon, and its answer."""

    law: EnsembleLaw
    quantity: str
    times: np.ndarray
    """Where the law was read."""
    estimate: Estimate


def few_early_hits(answer: TimedAnswer) -> Iterator[str]:
    """Warn of a cdf whose error is that of fewer than `FEW_HITS` hits."""
    vague = np.ravel(answer.estimate.stderr > answer.estimate.value / FEW_HITS**0.5)
    if answer.quantity == "cdf" and vague.any():
        yield (
            f"Few runs or none reach the target within {answer.times[vague].max():g}, so the cdf "
            "there may lie outside its interval. Unless T cannot be that short, call rj.estimate "
            "with that time as its horizon, or give the model an importance."
        )


def unsettled_tail(answer: TimedAnswer) -> Iterator[str]:
    """Warn of an answer from past the horizon, if the hazard had not settled by then."""
    law = answer.law
    uses_tail = answer.quantity != "cdf" and np.any(answer.times > law.horizon)
    if uses_tail and not law.has_flat_hazard():
        yield (
            f"Nearly all runs had hit by time {law.horizon:g}, but the hazard was still changing, so "
            "the tail beyond that is a guess. For a later time, pass it as horizon=."
        )


def long_cycles(answer: Answer) -> Iterator[str]:
    """Warn of times at which the upper tail rests on the few longest cycles."""
    far = [t for t in answer.times if answer.answers.is_out_of_reach(t)]
    if far:
        yield (
            f"A few long cycles decide the upper tail at t = {min(far):g}, and the sample holds too "
            "few so long. P(T > t), the quantile and the CTE there may be too low, even beyond their "
            "intervals. Run more cycles, or use rj.solve."
        )


def sharp_law(answer: Answer) -> Iterator[str]:
    """Warn of the first time near which the law changes too sharply for the inversion."""
    if answer.method != "renewal":
        return
    for t in answer.times:
        if not answer.answers.is_out_of_reach(t) and answer.answers.is_blurred(t):
            yield (
                f"The law jumps, or nearly so, close to t = {t:g}, and the renewal estimator "
                "smooths it over about a twentieth of that time. If the target is not rare, use "
                'method="bootstrap" there.'
            )
            return


def few_short_cycles(answer: Answer) -> Iterator[str]:
    """Warn of a cdf at a time so short that hardly any cycle has hit by then."""
    if answer.quantity != "cdf" or answer.method != "renewal":
        return
    # Where the mean is as vague, the fault is not in the time, and another check says so.
    least = max(VAGUE, 2 * answer.answers.mean().relative_error)
    vague = np.ravel(answer.estimate.stderr > least * answer.estimate.value)
    if vague.any():
        yield (
            f"Few cycles or none reach the target within {np.ravel(answer.at)[vague].max():g}, so "
            "the cdf there may lie outside its interval, on either side. Unless T cannot be that "
            "short, call rj.estimate with that time as its horizon, and sampler=rj.samplers.Splitting()."
        )


def closed_form_bias(answer: Answer) -> Iterator[str]:
    """Warn if a closed form's interval does not meet that of the renewal estimator."""
    closed = answer.estimate
    renewal = answer.renewal
    apart = np.ravel((closed.low > renewal.high) | (closed.high < renewal.low))
    if apart.any():
        first = apart.argmax()
        at = np.ravel(answer.at)[first]
        theirs = np.ravel(closed.value)[first]
        ours = np.ravel(renewal.value)[first]
        yield (
            f"At {at:g} the {answer.method} estimator gives a {answer.quantity} of {theirs:.6g}, "
            f"and the renewal estimator {ours:.6g}, which is outside its interval. Its "
            'approximation does not hold there. Use method="renewal".'
        )
