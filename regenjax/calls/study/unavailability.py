"""The part of a study that scores the unavailability, as `rj.long_run` estimates it."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics.backend import z_score
from regenjax.basics.budget import Budget
from regenjax.calls.long_run.running import run_long
from regenjax.calls.study.design import make_design, pilot_for, replications_key
from regenjax.calls.study.first_hit import Prepared, doubts_from, limits_of, questions_of
from regenjax.calls.study.options import RATIO, Options
from regenjax.calls.study.outcome import Outcome
from regenjax.calls.study.parts import HostedPart, TracedPart
from regenjax.calls.study.replication import Replicated
from regenjax.checks.every import warnings_about
from regenjax.checks.run import Weights
from regenjax.estimators.interval import Estimate
from regenjax.estimators.long_run import DOWN, LENGTH, Totals, means_of, totals_of
from regenjax.estimators.sample import CAPPED, NO_HIT, OK
from regenjax.kernels.long_run import run_onward
from regenjax.kernels.splitting.as_cycles import sampler_of
from regenjax.planning.long_run import MarkedPlan, OnwardPlan, plan_long_run
from regenjax.planning.problem import Problem
from regenjax.planning.timed import TimedPlan
from regenjax.runner.strata import OF_MISSES, Stratum


class OnwardDesign(Replicated):
    """For cycles that go on past the target. Its one column is the unavailability."""

    left_out: float

    def _totals(self, name: str, key: Array) -> Totals:
        count = getattr(self.counts, name)
        program = getattr(self.programs, name)
        cycles, _ = run_onward(program, key, count, self.max_steps, cycles=count)
        return totals_of(cycles, jnp.ones(count, bool), name in OF_MISSES)

    def replicate(self, index: Array) -> Outcome:
        keys, _ = self.keys(index)
        crude = self._totals("misses", keys.misses)
        weighted = self._totals("hits", keys.hits)
        share = means_of(crude, weighted, self.left_out).ratio(DOWN, LENGTH, self.z)
        is_capped = crude.capped + weighted.capped > 0
        status = jnp.where(is_capped, CAPPED, jnp.where(weighted.has_down_time, OK, NO_HIT))

        def cell(number: Array, is_wanted: bool) -> Array:
            return jnp.where((status == OK) & is_wanted, number, jnp.nan).reshape(1, 1)

        low = cell(share.low, self.coverage)
        high = cell(share.high, self.coverage)
        return Outcome(cell(share.value, True), low, high, status.reshape(1))


def prepare_unavailability(problem: Problem, options: Options) -> Prepared:
    """Make the choices of `rj.long_run`, and run a pilot."""
    problem = problem._replace(may_split=True, horizon=None)
    budget = Budget(options.progress)
    plan, _ = plan_long_run(problem, options.sampler, options.conditional, budget)
    if isinstance(plan, MarkedPlan):
        return _by_marks(plan, options)
    if isinstance(plan, OnwardPlan):
        return _by_whole_cycles(plan, options)
    return _by_splitting(plan, options)


def _from_time_to_mark(rate: float, time: Outcome) -> Outcome:
    """Marks fall at this rate in the target, so the mean time between them gives the share of time."""
    with np.errstate(divide="ignore"):
        value, high, low = (1 / (rate * x) for x in (time.value, time.low, time.high))
    return Outcome(value, low, high, time.status)


def _by_marks(plans: MarkedPlan, options: Options) -> Prepared:
    plan = plans.down_time
    pilot = pilot_for(plan, options.seed)
    mean_only = options._replace(times=np.zeros(0), quantiles=np.zeros(0))
    questions = questions_of(mean_only, {RATIO: "renewal"})
    design = make_design(plan, pilot, options.seed, questions, options.crude_fraction)
    part = TracedPart(
        design, plan.split, functools.partial(_from_time_to_mark, plans.down_marks.rate)
    )
    return Prepared([part], {"sampler": repr(plan.choice.sampler)}, doubts_from(plan, pilot))


def _by_whole_cycles(plan: OnwardPlan, options: Options) -> Prepared:
    choice = plan.choice
    # Times in the target are skewed, so a pilot smaller than a replication would warn for no reason.
    pilot = pilot_for(plan, options.seed, least=options.cycles)
    programs = plan.strata.map(lambda stratum: stratum.program(math.inf))
    design = OnwardDesign(
        programs=programs,
        key=replications_key(options.seed),
        max_steps=max(plan.strata.map(Stratum.step_cap, programs).present().values()),
        z=float(z_score(options.level)),
        counts=plan.split(options.cycles, options.crude_fraction or plan.best_fraction(pilot)),
        coverage=bool(options.coverage),
        left_out=choice.left_out,
    )
    weights = Weights(pilot.sources.hits.records().by_down_time(), False, choice.is_default)
    notes = plan.first_hit.warnings() + warnings_about(weights)
    return Prepared([TracedPart(design, plan.split)], {"sampler": repr(choice.sampler)}, notes)


def _by_splitting(plan: TimedPlan, options: Options) -> Prepared:
    z = float(z_score(options.level))

    def answer(seed: int) -> list[list[Estimate]]:
        means = run_long(plan, seed, limits_of(options)).means
        return [[means.ratio(DOWN, LENGTH, z)]]

    settings = {"sampler": f"{sampler_of(plan.task)!r}: {plan.reason}"}
    return Prepared([HostedPart(answer, methods=1, columns=1)], settings, list(plan.warnings))
