"""The parts of a study that score the law of the hitting time."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from regenjax.basics.backend import z_score
from regenjax.basics.budget import Budget
from regenjax.calls.estimate.estimate import estimated
from regenjax.calls.estimate.result import Result, answer_of, last_time
from regenjax.calls.study.design import Questions, make_design, pilot_for
from regenjax.calls.study.options import (
    FRONT_CALL,
    LAW_METHODS,
    MEAN_METHODS,
    Method,
    Options,
    Settings,
    named_methods,
)
from regenjax.calls.study.parts import HostedPart, Part, TracedPart
from regenjax.checks.every import warnings_about
from regenjax.checks.run import Region, Weights
from regenjax.checks.warning import WarningText
from regenjax.estimators.answers import Answers
from regenjax.estimators.interval import Estimate
from regenjax.estimators.quantities import hit_probability
from regenjax.planning.plan import Plan, make_plan
from regenjax.planning.problem import NoCycles, Problem
from regenjax.planning.timed import plan_timed, splitting_for
from regenjax.runner.cycle_source import CycleSource
from regenjax.runner.runner import Runner
from regenjax.runner.spending import Limits
from regenjax.samplers import Crude


class Prepared(NamedTuple):
    """Parts that are ready to run, with what the study's record should say of them."""

    parts: list[Part]
    settings: Settings
    notes: list[WarningText]


class FirstHit:
    """The library's choices for a study's hitting time, and the methods that they allow.

    Attributes:
        traced, hosted: the methods of each kind, by name.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem = problem
        self._options = options
        self._plan: Plan | NoCycles
        try:
            self._plan = make_plan(
                problem, options.sampler, options.conditional, Budget(options.progress)
            )
        except NoCycles as cause:
            splitting_for(problem, options.sampler, cause)  # which refuses any other sampler
            self._plan = cause
        methods = named_methods(
            self._default_methods() if options.methods is None else options.methods
        )
        self.hosted = {name: x for name, x in methods.items() if self._is_hosted(x)}
        self.traced = {name: x for name, x in methods.items() if name not in self.hosted}

    def _default_methods(self) -> tuple[str, ...]:
        if isinstance(self._plan, NoCycles) or self._plan.ending:
            return ("renewal",)
        if self._options.mean_only:
            return MEAN_METHODS
        return ("exponential", "renewal") if self._plan.opening else LAW_METHODS

    def _is_hosted(self, method: Method) -> bool:
        if not isinstance(self._plan, NoCycles):
            return method == FRONT_CALL
        if method not in ("renewal", FRONT_CALL):
            raise ValueError(
                f"The methods of a study work on cycles, and there are none, since {self._plan.why}. "
                "Leave out methods, and the default is scored."
            )
        return True

    def prepared(self, truth: Mapping[str, np.ndarray], stored: Settings | None) -> Prepared:
        """Run the pilot. `stored` has the settings of the checkpoint, if there is one."""
        if isinstance(self._plan, NoCycles):
            return self._without_cycles(self._plan, truth)
        plan = self._plan
        # Users' methods take crude cycles, and a checkpoint goes on as it began.
        if any(map(callable, self.traced.values())) or (stored and "misses" not in stored):
            plan = plan.with_crude_misses()
        options = self._options
        pilot = pilot_for(plan, options.seed)
        parts: list[Part] = []
        if self.traced:
            design = make_design(
                plan,
                pilot,
                options.seed,
                questions_of(options, self.traced),
                options.crude_fraction,
            )
            parts.append(TracedPart(design, plan.split))
        if self.hosted:
            parts.append(self._front_calls(self._problem._replace(may_split=True)))
        settings = {"sampler": repr(plan.choice.sampler)}
        if not isinstance(plan.choice.misses, Crude):
            settings["misses"] = repr(plan.choice.misses)
        return Prepared(parts, settings, [] if stored else doubts_from(plan, pilot))

    def _without_cycles(self, cause: NoCycles, truth: Mapping[str, np.ndarray]) -> Prepared:
        """If only the cdf is scored, the runs go to the last of its times, and no tail is assumed."""
        options = self._options
        problem = self._problem._replace(may_split=True)
        beyond_the_cdf = np.concatenate([truth["mean"], truth["quantile"], truth["cte"]])
        if problem.horizon is None and np.isnan(beyond_the_cdf).all():
            problem = problem._replace(horizon=float(options.times.max()))
        sampler = splitting_for(problem, options.sampler, cause)
        plan = plan_timed(problem, sampler, cause, Budget(options.progress))
        settings = {"sampler": f"{sampler!r}: {plan.reason}"}
        return Prepared([self._front_calls(problem)], settings, list(plan.warnings))

    def _front_calls(self, problem: Problem) -> HostedPart:
        options = self._options
        limits = limits_of(options)
        questions = [("cdf", t) for t in options.times]
        questions.append(("mean", 0.0))
        questions += [(name, q) for name in ("quantile", "cte") for q in options.quantiles]

        def row(result: Result, method: Method) -> list[Estimate | None]:
            return [
                answer_of(result, quantity, at, options.level, own_runs=method != FRONT_CALL)
                if quantity == "cdf" or last_time(result) is None
                else None
                for quantity, at in questions
            ]

        def answer(seed: int) -> list[list[Estimate | None]]:
            result = estimated(problem, options.sampler, options.conditional, seed, limits)
            return [row(result, method) for method in self.hosted.values()]

        return HostedPart(answer, len(self.hosted), len(questions))


def limits_of(options: Options) -> Limits:
    """Return those of one hosted replication."""
    return Limits(options.cycles, None, Budget(progress=False), options.crude_fraction)


def questions_of(options: Options, methods: Mapping[str, Method]) -> Questions:
    """Return what is asked of each traced replication."""
    z = float(z_score(options.level))
    coverage = bool(options.coverage)
    return Questions(options.cycles, options.times, options.quantiles, methods, z, coverage)


def doubts_from(plan: Plan, pilot: Runner[CycleSource]) -> list[WarningText]:
    """Return what is known against the sampler, and what the pilot shows of it."""
    choice = plan.choice
    weighted = pilot.sources.hits.records()
    evidence: list[object] = [
        Weights(weighted, choice.exact is not None, choice.is_default, choice.sampler)
    ]
    if choice.exploration and plan.has_hits(pilot):
        sample = plan.sample(pilot.sources)
        mean = Answers(sample).mean() if plan.has_plain_mean else None
        evidence.append(Region(mean, hit_probability(sample, 1.0), choice.exploration))
    return plan.warnings() + warnings_about(*evidence)
