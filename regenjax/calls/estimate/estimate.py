"""`rj.estimate`: from a model to the law of its hitting time."""

import time
from typing import Any

import jax

from regenjax.analysis.survey import Survey
from regenjax.basics import valid
from regenjax.basics.fingerprint import unmarked
from regenjax.calls.estimate.missions import MissionRunner
from regenjax.calls.estimate.record import RunRecord
from regenjax.calls.estimate.result import Result
from regenjax.checks.draws import Draws
from regenjax.checks.every import warnings_about
from regenjax.checks.run import Crosscheck, Region, Run, SecondOpinion, Weights
from regenjax.estimators.answers import Answers
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.ensembles import Ensembles
from regenjax.estimators.evaluate import EstimationError
from regenjax.estimators.quantities import hit_probability, reach_probability, share_of_hits
from regenjax.estimators.sample import Sample
from regenjax.estimators.weights import require_a_probability
from regenjax.io.store.archive import versions
from regenjax.kernels.splitting.as_cycles import sampler_of
from regenjax.models.chain import Chain
from regenjax.planning.plan import Plan, plan_any_outcome
from regenjax.planning.problem import NoCycles, Problem
from regenjax.planning.spending import Limits, run_plan
from regenjax.planning.timed import (
    NotSettled,
    TimedPlan,
    plan_timed,
    run_mission,
    run_timed,
    splitting_for,
)
from regenjax.runner.source import Source
from regenjax.samplers.base import Sampler
from regenjax.samplers.splitting import Splitting


def estimate(
    model: Any,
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
    regeneration: Any = None,
    progress: bool | None = None,
) -> Result:
    """Estimate the law of the time until `model` first reaches its target.

    The run stops at the first budget that it meets. With none given, it takes 10,000 cycles; and
    as a rule it goes on for up to about half a minute, to a relative error of 3%.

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
    horizon = None if horizon is None else float(valid.positive("horizon", horizon))
    with jax.enable_x64(True):
        survey = Survey.of(model, progress).regenerating_at(regeneration)
        problem = Problem(survey, regeneration is None, True, max_steps, horizon)
        try:
            plan = plan_any_outcome(problem, sampler, conditional, limits.budget)
        except NoCycles as cause:
            splitting = splitting_for(problem, sampler, cause)
            try:
                timed = plan_timed(problem, splitting, cause, limits.budget)
                return _timed_result(timed, seed, limits)
            except NotSettled:
                if sampler is not None or not cause.only_long:
                    raise
            in_cycles = problem._replace(may_split=False)
            plan = plan_any_outcome(in_cycles, None, conditional, limits.budget)
        sources = run_plan(plan, seed, limits)
        return _result(problem, plan, seed, sources, limits.relative_error)


def _mission_runner(problem: Problem, sampler: Sampler, seed: int) -> MissionRunner:
    splitting = sampler if isinstance(sampler, Splitting) else Splitting()

    def run(horizon: float, error: float) -> Ensembles | None:
        if not problem.survey.is_current():
            return None
        return run_mission(problem, splitting, seed, horizon, error)

    return run


def _timed_result(plan: TimedPlan, seed: int, limits: Limits) -> Result:
    started = time.perf_counter()
    plan, found = run_timed(plan, seed, limits)
    sampler = sampler_of(plan.task)
    survey = plan.problem.survey
    law = plan.law(found)
    evidence = (
        Weights(found.as_weights(), sampler=sampler),
        Run(law.headline(), None, limits.relative_error, False),
    )
    record = RunRecord(
        model=survey.given,
        sampler=sampler,
        choice=plan.reason,
        seed=seed,
        seconds=time.perf_counter() - started,
        versions=versions(),
        warnings=[*plan.warnings, *warnings_about(*evidence)],
        **dict.fromkeys(("sample", "crude", "weighted", "fewest_steps")),  # type: ignore[arg-type]
        by_topic={},
        quick=[],
        horizon=law.horizon,
        continued=plan.continued,
        ensembles=found,
        discrete=law.discrete,
        missions={},
    )
    return Result(record, mission=_mission_runner(plan.problem, sampler, seed))


def _evidence(
    plan: Plan,
    sources: tuple[Source, ...],
    sample: Sample,
    records: tuple[Cycles, Cycles],
    wanted: float | None,
) -> list[Any]:
    """The checks know nothing of runs that start in the target, so those are left out."""
    choice = plan.choice
    mean = Answers(sample).mean()
    if sample.at_zero is not None:
        reached = float(reach_probability(sample, 1.0).value)
        mean = mean * (reached / (reached - float(sample.at_zero)))
    exact = plan.given_reached if plan.ending else choice.exact
    outgrown = any(x.outgrown for x in sources)
    (crude, weighted) = records
    chance = hit_probability(sample, 1.0)
    evidence = [
        Weights(weighted, choice.exact is not None, choice.is_own, choice.sampler),
        SecondOpinion(chance, choice.witness),
        Run(mean, exact, wanted, outgrown),
        Region(None if plan.ending else mean, chance, choice.exploration),
        Draws(choice.survey.model, sources[0].count, float(mean.relative_error)),
    ]
    if not plan.ending:
        evidence.append(Crosscheck(chance, crude))
    elif sample.ends:
        choice = plan.ending.choice
        ends = plan.named("ends", sources).records()
        evidence.append(Weights(ends, choice.exact is not None, choice.is_own))
        evidence.append(
            Region(None, share_of_hits(sample.ends[0], sample, 1.0), choice.exploration)
        )
    return evidence


def _result(
    problem: Problem, plan: Plan, seed: int, sources: tuple[Source, ...], wanted: float | None
) -> Result:
    choice = plan.choice
    model = plan.choice.survey.given
    sample = plan.sample(sources)
    crude = sources[0].records()
    weighted = sources[1].records()
    require_a_probability(weighted)
    if not plan.has_hits(sources) and choice.is_own:
        raise EstimationError(
            f"No cycle hit the target, under the best sampler found ({choice.reason}). Check that "
            "the target can be reached. Then give the model an importance: a function of the state "
            "that rises towards the target."
        )
    evidence = _evidence(plan, sources, sample, (crude, weighted), wanted)
    warnings = plan.warnings() + warnings_about(*evidence)
    record = RunRecord(
        model=model,
        sampler=unmarked(choice.sampler),
        choice=choice.reason,
        seed=seed,
        seconds=sum(source.seconds for source in sources),
        versions=versions(),
        warnings=warnings,
        sample=sample,
        crude=crude,
        weighted=weighted,
        fewest_steps=choice.fewest_steps,
        by_topic={},
        quick=[],
        horizon=problem.horizon,
        discrete=crude.discrete,
        left_out=plan.left_out,
        missions={} if _takes_missions(plan) else None,
    )
    return Result(record, plan, _mission_runner(problem, choice.sampler, seed))


def _takes_missions(plan: Plan) -> bool:
    """Not under a user's change of measure, nor where a solve already steers cycles to short times."""
    choice = plan.choice
    is_steered = choice.exact_weights and not plan.opens
    is_steered |= bool(choice.exploration and choice.exploration.settled)
    has_nearness = not isinstance(choice.survey.given, Chain)
    return not plan.ending and (plan.splits or (choice.is_own and has_nearness and not is_steered))
