"""`rj.estimate`: from a model to the law of its hitting time."""

import jax

from regenjax.analysis.survey import Survey
from regenjax.basics import valid
from regenjax.calls.estimate.finishing import result_of_cycles, result_of_ensembles
from regenjax.calls.estimate.result import Result
from regenjax.models.base import Model
from regenjax.planning.plan import make_plan
from regenjax.planning.problem import NoCycles, Problem
from regenjax.planning.running import run_plan
from regenjax.planning.timed import (
    NotSettled,
    plan_timed,
    splitting_for,
)
from regenjax.runner.spending import Limits
from regenjax.samplers.base import Sampler


def estimate(
    model: Model,
    cycles: int | None = None,
    seed: int = 0,
    sampler: Sampler | None = None,
    crude_fraction: float | None = None,
    conditional: bool = True,
    *,
    horizon: float | None = None,
    seconds: float | None = None,
    relative_error: float | None = None,
    max_steps: int | None = None,
    regeneration: object = None,
    progress: bool | None = None,
) -> Result:
    """Estimate the law of the time until `model` first reaches its target.

    The run stops at the first budget that it meets. With none given, it runs until the mean has a
    relative error of 3%, for up to about half a minute, and for 10,000 cycles at least. Under your
    own sampler it stops at 100,000 cycles; or at 10,000, if the model's states can be listed.

    Args:
        model: the process.
        cycles: how many cycles to run, crude and weighted together. A pilot run comes on top.
            Under splitting, every hundred bring one ensemble.
        seed: the same seed gives the same result, except under a budget in seconds.
        sampler: the change of measure. By default the library chooses, after exploring a model
            that is too large to list. `result.choice` says what it did.
        crude_fraction: the share of the cycles that are crude. By default a pilot run chooses.
        conditional: whether to use the holding times' means given each path, which lowers the
            variance. `False` uses sampled holding times alone, as the 2020 paper does.
        horizon: the last time that will be asked about. The result is then the law up to that
            time only. A process that ages or drifts needs one.
        seconds: how long the whole call may take. Exploring, fitting and splitting are cut short
            to fit, but compilation, a short trial and one round of cycles cannot be.
        relative_error: the mean's standard error, over the mean, to stop at. Where runs go to a
            horizon that you gave, it is that of the cdf there.
        max_steps: the longest cycle to allow. A longer one is an error.
        regeneration: for a jump model, the state whose visits end cycles. By default the start;
            or, if that is seldom revisited and the library chooses the sampler, the busiest state.
        progress: whether to show bars. By default, after two seconds in a terminal or a notebook.

    Returns:
        A `Result`, whose methods give the mean, cdf, quantiles and CTE with their intervals.

    Raises:
        ValueError: for bad input. `rj.EstimationError`, a subclass, if no cycle hits the target
            or one does not end, or if a hazard that is to be continued does not settle.

    >>> import regenjax as rj
    >>> result = rj.estimate(rj.models.HRMS([5, 5, 5], min_up=2, failure_rate=1e-4))
    >>> f"{result.mean().value:.3g}"
    '1.67e+14'
    """
    valid.on_host("rj.estimate", model, cycles, seed, sampler, crude_fraction)
    seed = valid.whole("seed", seed, least=0)
    limits = Limits.checked(cycles, seconds, relative_error, crude_fraction, progress)
    with jax.enable_x64(True):
        survey = Survey.of(model, progress)
        problem = Problem.of(survey, regeneration, max_steps, may_split=True, horizon=horizon)
        return estimated(problem, sampler, conditional, seed, limits)


def estimated(
    problem: Problem, sampler: Sampler | None, conditional: bool, seed: int, limits: Limits
) -> Result:
    """Plan, run and check. Cycles are preferred, since they assume nothing."""
    try:
        plan = make_plan(problem, sampler, conditional, limits.budget)
    except NoCycles as cause:
        splitting = splitting_for(problem, sampler, cause)
        try:
            timed = plan_timed(problem, splitting, cause, limits.budget)
            return result_of_ensembles(timed, seed, limits)
        except NotSettled:
            if sampler is not None or not cause.only_long:
                raise
        plan = make_plan(problem._replace(may_split=False), None, conditional, limits.budget)
    runner = run_plan(plan, seed, limits)
    return result_of_cycles(problem, plan, runner, seed, limits)
