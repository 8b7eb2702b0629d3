"""`rj.sensitivity`: how the law of T responds to each of a model's parameters."""

from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from regenjax import _checks
from regenjax._display import progress_bar
from regenjax.engine.stream import PILOT
from regenjax.estimators.weights import weight_warnings
from regenjax.front.sensitivity_record import Sensitivity, summarise
from regenjax.models.jump import JumpModel
from regenjax.models.shapes import check_shapes
from regenjax.runs.differences import by_differences
from regenjax.runs.plan import Plan, make_plan
from regenjax.runs.slopes import GROUPS, Request, by_likelihood_ratios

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
        level: the intervals' confidence.
        progress: whether to show a bar. By default, in a terminal or a notebook.
    """
    if cycles is not None:
        cycles = _checks.whole("cycles", cycles, least=FEWEST_CYCLES)
    seed, level = _checks.whole("seed", seed, least=0), _checks.probability("level", level)
    times = np.ravel(_checks.real("times", times))
    levels = np.ravel(_checks.probabilities("quantiles", quantiles))
    _checks.positive("times", times, count=len(times))
    with jax.enable_x64(True):
        check_shapes(model)
        if not (parameters := [x for x in model._parameters() if x.value.dtype.kind == "f"]):
            raise ValueError("Sensitivities need parameters that are floats. Write 1 as 1.0.")
        plan = make_plan(model, sampler, True, max_steps, regeneration)
        cycles = cycles or _default_cycles(plan, seed)
        with progress_bar(100, "%", progress) as bar:
            request = Request(times, levels, cycles, seed, _in_per_cent(bar))
            if isinstance(model, JumpModel):
                slopes = by_likelihood_ratios(plan, request)
            else:
                slopes = by_differences(plan, sampler, parameters, request)
    uneven = weight_warnings(slopes.weighted, plan.choice.exact is not None)
    warnings = [*plan.choice.warnings, *uneven, *slopes.warnings]
    return summarise(parameters, slopes._replace(warnings=warnings), request, level)


def _default_cycles(plan: Plan, seed: int) -> int:
    if not isinstance(plan.choice.model, JumpModel):
        return 20_000
    steps = np.mean([source.take(100).steps for source in plan.sources(seed, PILOT)])
    return next((n for n in (100_000, 20_000) if n * steps < STEPS), FEWEST_CYCLES)


def _in_per_cent(bar: Any) -> Any:
    shares = []

    def advance(share: float) -> None:
        shares.append(share)
        bar.update(round(100 * sum(shares)) - bar.n)

    return advance
