"""From a finished run to its `Result`: the evidence for the checks, and the record."""

import time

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
from regenjax.planning.plan import Plan
from regenjax.planning.problem import Problem
from regenjax.planning.timed import TimedPlan, run_mission, run_timed
from regenjax.runner.cycle_source import CycleSource
from regenjax.runner.runner import Runner
from regenjax.runner.spending import Limits
from regenjax.samplers.base import Sampler
from regenjax.samplers.splitting import Splitting


def result_of_cycles(
    problem: Problem, plan: Plan, runner: Runner[CycleSource], seed: int, limits: Limits
) -> Result:
    """Check the cycles that have been run, and return their result."""
    choice = plan.choice
    sample = plan.sample(runner.sources)
    crude = runner.sources.misses.records()
    weighted = runner.sources.hits.records()
    require_a_probability(weighted)
    if not plan.has_hits(runner) and choice.is_default:
        raise EstimationError(
            f"No cycle hit the target, under the best sampler found ({choice.reason}). Check that "
            "the target can be reached. Then give the model an importance: a function of the state "
            "that rises towards the target."
        )
    evidence = _evidence(plan, runner, sample, crude, weighted, limits.relative_error)
    record = RunRecord(
        model=choice.survey.given,
        sampler=unmarked(choice.sampler),
        choice=choice.reason,
        seed=seed,
        seconds=runner.seconds,
        versions=versions(),
        warnings=plan.warnings() + warnings_about(*evidence),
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


def result_of_ensembles(plan: TimedPlan, seed: int, limits: Limits) -> Result:
    """Run ensembles to the horizon, check them, and return their result."""
    started = time.perf_counter()
    plan, found = run_timed(plan, seed, limits)
    sampler = sampler_of(plan.task)
    law = plan.law(found)
    evidence = (
        Weights(found.as_weights(), sampler=sampler),
        Run(law.headline(), exact=None, wanted_error=limits.relative_error, outgrown=False),
    )
    record = RunRecord(
        model=plan.problem.survey.given,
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
    runner: Runner[CycleSource],
    sample: Sample,
    crude: Cycles,
    weighted: Cycles,
    wanted_error: float | None,
) -> list[object]:
    """Return what the checks look at."""
    choice = plan.choice
    mean = Answers(sample).mean()
    if sample.at_zero is not None:  # the checks know nothing of runs that start in the target
        reached = float(reach_probability(sample, 1.0).value)
        mean = mean * (reached / (reached - float(sample.at_zero)))
    exact = plan.given_reached if plan.ending else choice.exact
    outgrown = any(source.outgrown for source in runner.every)
    chance = hit_probability(sample, 1.0)
    evidence: list[object] = [
        Weights(weighted, choice.exact is not None, choice.is_default, choice.sampler),
        SecondOpinion(chance, choice.witness),
        Run(mean, exact, wanted_error, outgrown),
        Region(None if plan.ending else mean, chance, choice.exploration),
        Draws(choice.survey.model, runner.sources.misses.count, float(mean.relative_error)),
    ]
    ends = runner.sources.ends
    if plan.ending is None or ends is None:
        return [*evidence, Crosscheck(chance, crude)]
    of_ends = plan.ending.choice
    return [
        *evidence,
        Weights(ends.records(), of_ends.exact is not None, of_ends.is_default),
        Region(None, share_of_hits(ends.tally(), sample, 1.0), of_ends.exploration),
    ]


def _takes_missions(plan: Plan) -> bool:
    """Say whether a short time may get ensembles of its own.

    Not under a user's change of measure, nor where a solve already steers cycles to short times.
    """
    choice = plan.choice
    if plan.ending:
        return False
    if choice.splits:
        return True
    is_solved = choice.exact_weights and not plan.opening
    is_explored = choice.exploration is not None and choice.exploration.settled
    has_nearness = not isinstance(choice.survey.given, Chain)
    return choice.is_default and has_nearness and not is_solved and not is_explored


def _mission_runner(problem: Problem, sampler: Sampler, seed: int) -> MissionRunner:
    splitting = sampler if isinstance(sampler, Splitting) else Splitting()

    def run(horizon: float, error: float) -> Ensembles | None:
        if not problem.survey.is_current():
            return None
        return run_mission(problem, splitting, seed, horizon, error)

    return run
