"""`rj.sensitivity`: how the law of T responds to each of a model's parameters."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from regenjax.analysis.survey import Survey
from regenjax.basics import valid
from regenjax.calls.sensitivity.differences import by_differences, law_answers
from regenjax.calls.sensitivity.long_run import OfUnavailability, of_unavailability
from regenjax.calls.sensitivity.record import Sensitivity, largest_elasticity, summarise
from regenjax.calls.sensitivity.slopes import GROUPS, Request, Slopes, by_likelihood_ratios
from regenjax.checks.draws import Draws
from regenjax.checks.every import warnings_about
from regenjax.checks.gaps import Differences
from regenjax.checks.run import Region, Run, Weights
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.interval import positive_estimate
from regenjax.estimators.weights import chance_of_hit
from regenjax.kernels.stream import PILOT
from regenjax.models.base import Model, Parameter, parameters_of
from regenjax.models.chain import has_random_start
from regenjax.models.jump import JumpModel
from regenjax.models.simulator import Simulator
from regenjax.planning.plan import Plan, make_plan
from regenjax.planning.problem import Problem
from regenjax.runner.spending import Limits, Rounds, spend
from regenjax.samplers import Sampler
from regenjax.samplers.splitting import Splitting

FEWEST_CYCLES = 200 * GROUPS
"""A group's estimate is biased by about its relative variance, so it needs a hundred cycles of each kind."""
JUMP_CYCLES = (100_000, 20_000)
GENERAL_CYCLES = 20_000
"""The cycles of a round by default. A general model's are run four more times for each parameter."""
STEPS = 5e6
"""A jump model takes fewer cycles, rather than more steps than this: some seconds, with gradients."""


def sensitivity(
    model: Model,
    cycles: int | None = None,
    seed: int = 0,
    sampler: Sampler | None = None,
    *,
    times: ArrayLike = (),
    quantiles: ArrayLike = (),
    level: float = 0.95,
    unavailability: bool = False,
    seconds: float | None = None,
    relative_error: float | None = None,
    max_steps: int | None = None,
    regeneration: object = None,
    progress: bool | None = None,
) -> Sensitivity:
    """Estimate the derivatives of the mean, cdf and quantiles by each parameter.

    For a jump model, likelihood ratios give them all in one run. A general model is run again with
    each parameter up to 5% lower and higher, on the same random numbers. To tell the types of an
    `HRMS` apart, give its rates as lists. If the target may be missed, the cdf is that of all the
    runs; the mean and the quantiles are those of the runs that reach it.

    Args:
        model: the process. Its parameters are its fields that hold floats.
        cycles: how many in a run, half of them crude. By default 100,000; or 20,000 for a general
            model, or as few as 6,400 where a cycle takes hundreds of steps.
        seconds, relative_error: budgets. Runs of the default size are repeated until the first of
            these or of `cycles` is met; the first run cannot be cut short. The relative error is
            that of the largest elasticity of the mean, or of the unavailability if it is asked for.
            An elasticity is the per cent of change in an answer for one per cent in a parameter.
        seed, sampler, max_steps, regeneration: as in `rj.estimate`.
        times: where to differentiate the cdf.
        quantiles: which quantiles to differentiate.
        unavailability: whether to differentiate the long-run share of time in the target too, as
            `rj.long_run` has it. That takes as many cycles again.
        level: the intervals' confidence.
        progress: whether to show a bar. By default, in a terminal or a notebook.

    Returns:
        A `Sensitivity`, with an `Estimate` of each derivative by parameter.
    """
    valid.on_host("rj.sensitivity", model, cycles, seed, sampler, times)
    if cycles is not None:
        cycles = valid.whole("cycles", cycles, least=FEWEST_CYCLES)
    seed = valid.whole("seed", seed, least=0)
    level = valid.probability("level", level)
    times = np.ravel(valid.real("times", times))
    levels = np.ravel(valid.probabilities("quantiles", quantiles))
    valid.positive("times", times, count=len(times))
    limits = Limits.checked(cycles, seconds, relative_error, None, progress)
    with jax.enable_x64(True):
        problem = Problem.of(Survey.of(model, progress), regeneration, max_steps)
        parameters = _parameters(model, sampler)
        plan = make_plan(problem, sampler, True, limits.budget)
        sampler = _sampler_for_moved_models(plan, sampler)
        long_run = None
        if unavailability:
            long_run = of_unavailability(problem, plan, sampler, parameters, limits.budget)
        size = _round_size(plan, seed, limits)
        with limits.budget.bar(None, "cycles") as bar:
            advance = _advancing(bar, size / 2 if unavailability else size)
            first = Request(times, levels, size, seed, advance)
            run = _Run(plan, sampler, parameters, long_run, first)
            limits = limits._replace(cycles=size) if limits.by_default else limits
            spend(Rounds(run.draw_up_to, run.relative_error, first=size, lot=size), limits, bar)
        found = summarise(parameters, run.slopes, first, level, run.left_out)
        largest = Run(largest_elasticity(found), None, limits.relative_error, outgrown=False)
        warnings = plan.warnings() + warnings_about(*run.evidence(), largest)
    return dataclasses.replace(found, warnings=warnings)


def _parameters(model: Model, sampler: Sampler | None) -> list[Parameter]:
    """Return those that have derivatives. The chances of a random start are tied by their sum."""
    if isinstance(model, Simulator) or isinstance(sampler, Splitting):
        raise ValueError(
            "Sensitivities need a likelihood ratio, or paths that move smoothly with the "
            "parameters, and splitting has neither. Compare rj.estimate at two values."
        )
    parameters = [x for x in parameters_of(model) if x.value.dtype.kind == "f"]
    if has_random_start(model):
        parameters = [x for x in parameters if x.name != "starts"]
    if not parameters:
        raise ValueError("Sensitivities need parameters that are floats. Write 1 as 1.0.")
    return parameters


def _sampler_for_moved_models(plan: Plan, given: Sampler | None) -> Sampler | None:
    """Return None if each should take its own default twist. A sampler that was searched for is kept."""
    model = plan.choice.survey.given
    if given is None and (isinstance(model, JumpModel) or model.default_twist() is None):
        return plan.choice.sampler
    return given


def _round_size(plan: Plan, seed: int, limits: Limits) -> int:
    most = None if limits.by_default else limits.cycles
    if most is not None and not limits.is_timed and limits.relative_error is None:
        return most
    size = GENERAL_CYCLES
    if isinstance(plan.choice.survey.model, JumpModel):
        steps = np.mean([source.take(100).steps for source in plan.runner(seed, PILOT).every])
        size = next((n for n in JUMP_CYCLES if n * steps < STEPS), FEWEST_CYCLES)
    return min(size, most or size)


def _advancing(bar: tqdm, cycles: float) -> Callable[[float], None]:
    """Return a function that moves the bar by shares of so many cycles, and loses none to rounding."""
    shares = []

    def advance(share: float) -> None:
        shares.append(share)
        bar.update(round(cycles * sum(shares)) - bar.n)

    return advance


class _Run:
    """Rounds of groups, and the slopes of those that have been run."""

    slopes: Slopes

    def __init__(
        self,
        plan: Plan,
        sampler: Sampler | None,
        parameters: list[Parameter],
        long_run: OfUnavailability | None,
        first: Request,
    ) -> None:
        self._plan = plan
        self._sampler = sampler
        self._parameters = parameters
        self._long_run = long_run
        self._first = first
        self._rounds = 0
        self._long_run_cycles: Cycles | None = None
        self.left_out = max(plan.left_out, long_run.left_out if long_run else 0.0)

    def _round(self, request: Request) -> Slopes:
        if isinstance(self._plan.choice.survey.model, JumpModel):
            slopes = by_likelihood_ratios(self._plan, request)
        else:
            slopes = by_differences(
                self._plan, self._sampler, self._parameters, request, law_answers
            )
        if self._long_run is None:
            return slopes
        shares = self._long_run.slopes(request)
        self._long_run_cycles = shares.weighted
        return slopes.with_questions(shares)

    def draw_up_to(self, cycles: int) -> None:
        while self._rounds < cycles // self._first.cycles:
            seed = self._first.seed + self._rounds * 2**64  # far from any that a user would give
            more = self._round(self._first._replace(seed=seed))
            self.slopes = self.slopes.with_groups(more) if self._rounds else more
            self._rounds += 1

    def relative_error(self, insist: bool) -> float:
        """Return that of the largest elasticity, but for what more rounds cannot lower."""
        found = summarise(self._parameters, self.slopes, self._first, 0.95, left_out=0.0)
        return float(np.nan_to_num(largest_elasticity(found).relative_error))

    def evidence(self) -> list[object]:
        """Return what the checks look at."""
        plan = self._plan
        is_solved = plan.choice.exact is not None
        means = self.slopes.values[:, 0]
        error = (means / means.mean()).std(ddof=1) / len(means) ** 0.5
        mean = positive_estimate(means.mean(), means.mean() * error, 1.0)
        chance = chance_of_hit(self.slopes.weighted)
        evidence: list[object] = [
            Weights(self.slopes.weighted, is_solved),
            Draws(plan.choice.survey.given, self._rounds * self._first.cycles // 2, error),
            Region(mean if plan.has_plain_mean else None, chance, plan.choice.exploration),
            Differences(self.slopes.faults),
        ]
        if self._long_run_cycles is not None:
            evidence.append(Weights(self._long_run_cycles, is_solved))
        return evidence
