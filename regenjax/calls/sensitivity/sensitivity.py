"""`rj.sensitivity`: how the law of T responds to each of a model's parameters."""

import functools
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from regenjax.analysis.survey import Survey
from regenjax.basics import valid
from regenjax.basics.budget import Budget
from regenjax.calls.sensitivity.differences import answers, by_differences
from regenjax.calls.sensitivity.long_run import of_unavailability
from regenjax.calls.sensitivity.record import Sensitivity, summarise
from regenjax.calls.sensitivity.slopes import GROUPS, Request, by_likelihood_ratios
from regenjax.checks.draws import Draws
from regenjax.checks.every import warnings_about
from regenjax.checks.gaps import Differences
from regenjax.checks.run import Region, Weights
from regenjax.estimators.interval import Estimate, positive_estimate
from regenjax.estimators.weights import chance_of_hit
from regenjax.kernels.stream import PILOT
from regenjax.models.base import parameters_of
from regenjax.models.jump import JumpModel
from regenjax.models.simulator import Simulator
from regenjax.planning.plan import Plan, make_plan
from regenjax.samplers.splitting import Splitting

FEWEST_CYCLES = 200 * GROUPS
STEPS = 5e6
"""By default a jump model takes fewer cycles, rather than more steps than this."""


def sensitivity(
    model: Any,
    cycles: int | None = None,
    seed: int = 0,
    sampler: Any = None,
    *,
    times: ArrayLike = (),
    quantiles: ArrayLike = (),
    level: float = 0.95,
    unavailability: bool = False,
    max_steps: int | None = None,
    regeneration: Any = None,
    progress: bool | None = None,
) -> Sensitivity:
    """The derivatives of the mean, cdf and quantiles by each parameter.

    For a jump model, likelihood ratios give them all in one run. A general model is run again with
    each parameter up to 5% lower and higher, on the same random numbers. To tell the types of an
    `HRMS` apart, give its rates as lists.

    Args:
        model: the process. Its parameters are its fields that hold floats.
        cycles: how many in a run, half of them crude. By default 100,000; or 20,000 for a general
            model, or as few as 6,400 where a cycle takes hundreds of steps.
        seed, sampler, max_steps, regeneration: as in `rj.estimate`.
        times: where to differentiate the cdf.
        quantiles: which quantiles to differentiate.
        unavailability: whether to differentiate the long-run share of time in the target too, as
            `rj.long_run` has it. That takes as many cycles again.
        level: the intervals' confidence.
        progress: whether to show a bar. By default, in a terminal or a notebook.
    """
    valid.on_host("rj.sensitivity", model, cycles, seed, sampler, times)
    if cycles is not None:
        cycles = valid.whole("cycles", cycles, least=FEWEST_CYCLES)
    seed = valid.whole("seed", seed, least=0)
    level = valid.probability("level", level)
    times = np.ravel(valid.real("times", times))
    levels = np.ravel(valid.probabilities("quantiles", quantiles))
    valid.positive("times", times, count=len(times))
    with jax.enable_x64(True):
        survey = Survey.of(model, progress)
        if isinstance(model, Simulator) or isinstance(sampler, Splitting):
            raise ValueError(
                "Sensitivities need a likelihood ratio, or paths that move smoothly with the "
                "parameters, and splitting has neither. Compare rj.estimate at two values."
            )
        if not (parameters := [x for x in parameters_of(model) if x.value.dtype.kind == "f"]):
            raise ValueError("Sensitivities need parameters that are floats. Write 1 as 1.0.")
        plan = make_plan(survey, sampler, True, max_steps, regeneration, Budget(progress))
        cycles = cycles or _default_cycles(plan, seed)
        with Budget(progress).bar(100, "%") as bar:
            request = Request(times, levels, cycles, seed, _in_per_cent(bar, 1 + unavailability))
            if isinstance(model, JumpModel):
                slopes = by_likelihood_ratios(plan, request)
                sampler = plan.choice.sampler
            else:
                searched = sampler is None and model.default_twist() is None
                sampler = plan.choice.sampler if searched else sampler
                slopes = by_differences(
                    plan, sampler, parameters, request, functools.partial(answers, request)
                )
            left_out = plan.left_out
            others = []
            if unavailability:
                rebased = survey.regenerating_at(regeneration)
                may_move = regeneration is None
                shares, error = of_unavailability(
                    rebased, plan, sampler, parameters, request, may_move
                )
                slopes = slopes.followed_by(shares)
                left_out = max(left_out, error)
                others = [Weights(shares.weighted, plan.choice.exact is not None)]
        mean = _estimate(slopes.values[:, 0])
        warnings = plan.warnings() + warnings_about(
            Weights(slopes.weighted, plan.choice.exact is not None),
            Draws(model, cycles // 2, mean.relative_error),
            Region(mean, chance_of_hit(slopes.weighted), plan.choice.exploration),
            Differences(slopes.faults),
            *others,
        )
    return summarise(parameters, slopes, request, level, warnings, left_out)


def _estimate(values: np.ndarray) -> Estimate:
    mean = values.mean()
    return positive_estimate(mean, mean * (values / mean).std(ddof=1) / len(values) ** 0.5, 1.0)


def _default_cycles(plan: Plan, seed: int) -> int:
    if not isinstance(plan.choice.survey.model, JumpModel):
        return 20_000
    steps = np.mean([source.take(100).steps for source in plan.sources(seed, PILOT)])
    return next((n for n in (100_000, 20_000) if n * steps < STEPS), FEWEST_CYCLES)


def _in_per_cent(bar: Any, runs: int) -> Any:
    shares = []

    def advance(share: float) -> None:
        shares.append(share)
        bar.update(round(100 * sum(shares) / runs) - bar.n)

    return advance
