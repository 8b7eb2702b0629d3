"""The list of checks. Each takes one kind of evidence, and yields the text of any warning."""

from collections.abc import Callable, Iterator
from typing import Any

from regenjax.checks import answer, draws, gaps, ratio, regeneration, run, sampler
from regenjax.checks.warning import WarningText, warning

CHECKS: dict[str, tuple[type, Callable[[Any], Iterator[str]]]] = {
    "wrong_weights": (sampler.Setup, ratio.wrong_weights),
    "false_regeneration": (regeneration.Claim, regeneration.false_regeneration),
    "blind_spot": (sampler.Setup, sampler.blind_spot),
    "infinite_variance": (sampler.Setup, sampler.infinite_variance),
    "out_of_time": (sampler.Hurried, sampler.out_of_time),
    "sampler_changed": (gaps.Resumed, gaps.sampler_changed),
    "partly_explored": (sampler.Unsettled, sampler.partly_explored),
    "tuning_failed": (sampler.Tuned, sampler.tuning_failed),
    "lost_route": (sampler.Tuned, sampler.lost_route),
    "budget_spent": (run.Run, run.budget_spent),
    "few_hits": (run.Weights, run.few_hits),
    "uneven_weights": (run.Weights, run.uneven_weights),
    "far_from_exact": (run.Run, run.far_from_exact),
    "far_from_explored": (run.Region, run.far_from_explored),
    "far_from_crude": (run.Crosscheck, run.far_from_crude),
    "methods_disagree": (run.SecondOpinion, run.methods_disagree),
    "far_from_solved": (run.Balance, run.far_from_solved),
    "rare_draws": (draws.Draws, draws.rare_draws),
    "heavy_lengths": (run.Run, run.heavy_lengths),
    "long_cycles": (answer.Answer, answer.long_cycles),
    "sharp_law": (answer.Answer, answer.sharp_law),
    "few_short_cycles": (answer.Answer, answer.few_short_cycles),
    "few_early_hits": (answer.TimedAnswer, answer.few_early_hits),
    "unsettled_tail": (answer.TimedAnswer, answer.unsettled_tail),
    "closed_form_bias": (answer.Answer, answer.closed_form_bias),
    "failed_replications": (gaps.Replications, gaps.failed_replications),
    "no_derivative": (gaps.Differences, gaps.no_derivative),
}
"""For each kind of warning: the record of evidence that its check takes, and the check.

A kind is a public name. Warnings come in the order of these rows.
"""


def warnings_about(*evidence: object) -> list[WarningText]:
    """Run each check on each record of the type that it takes, and return all their warnings."""
    found = []
    for kind, (record_type, check) in CHECKS.items():
        for record in evidence:
            if isinstance(record, record_type):
                found += [warning(text, kind) for text in check(record)]
    return found
