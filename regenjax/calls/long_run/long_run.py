"""`rj.long_run`: from a model to its unavailability, frequency and mean down time."""

import time

import jax

from regenjax.analysis.survey import Survey
from regenjax.basics import valid
from regenjax.basics.fingerprint import unmarked
from regenjax.calls.long_run.record import LongRun
from regenjax.calls.long_run.running import run_long
from regenjax.checks.draws import Draws
from regenjax.checks.every import warnings_about
from regenjax.checks.run import Balance, Run
from regenjax.estimators.long_run import DOWN, LENGTH
from regenjax.io.store.archive import versions
from regenjax.models.base import Model
from regenjax.planning.long_run import plan_long_run
from regenjax.planning.problem import Problem
from regenjax.runner.spending import Limits
from regenjax.samplers.base import Sampler


def long_run(
    model: Model,
    cycles: int | None = None,
    seed: int = 0,
    sampler: Sampler | None = None,
    crude_fraction: float | None = None,
    conditional: bool = True,
    *,
    seconds: float | None = None,
    relative_error: float | None = None,
    max_steps: int | None = None,
    regeneration: object = None,
    progress: bool | None = None,
) -> LongRun:
    """Estimate how much of its time `model` spends in its target, and how often it enters.

    The process goes on past the target as its transitions say. A general model must define
    `is_target`. The arguments are those of `rj.estimate`, and `relative_error` is that of the
    unavailability. A `sampler` steers a cycle until it hits, and it runs as it is from there.
    Splitting without cycles takes the second half of a time by which the process has settled.

    Returns:
        A `LongRun`, with the unavailability, the frequency of entries and the mean down time.

    Raises:
        ValueError: for bad input, and for a process that never returns from its target.

    >>> import regenjax as rj
    >>> found = rj.long_run(rj.models.HRMS([2], min_up=1, failure_rate=1e-4))
    >>> f"{found.unavailability():.2g}, {found.mean_down_time():.2g}"
    '1e-08, 0.5'
    """
    valid.on_host("rj.long_run", model, cycles, seed, sampler, crude_fraction)
    seed = valid.whole("seed", seed, least=0)
    started = time.perf_counter()
    limits = Limits.checked(cycles, seconds, relative_error, crude_fraction, progress)
    with jax.enable_x64(True):
        problem = Problem.of(Survey.of(model, progress), regeneration, max_steps, may_split=True)
        plan, solved = plan_long_run(problem, sampler, conditional, limits.budget)
        found = run_long(plan, seed, limits)
        share = found.means.ratio(DOWN, LENGTH)
        evidence = [*found.evidence, Run(share, None, limits.relative_error, outgrown=False)]
        if found.crude_cycles:
            error = float(share.relative_error)
            evidence.append(Draws(problem.survey.model, found.crude_cycles, error))
        if solved:
            evidence.append(Balance("unavailability", share, *solved))
        warnings = list(dict.fromkeys([*found.warnings, *warnings_about(*evidence)]))
    return LongRun(
        found.means,
        model,
        unmarked(found.sampler),
        warnings,
        seed=seed,
        cycles=found.cycles,
        crude_fraction=found.crude_cycles / found.cycles,
        choice=found.reason,
        seconds=time.perf_counter() - started,
        versions=versions(),
    )
