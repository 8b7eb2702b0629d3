"""`rj.study`: the bias, variance, MSE and coverage of estimators, over many replications."""

from collections.abc import Sequence

import jax
from numpy.typing import ArrayLike

from regenjax.analysis.survey import Survey
from regenjax.basics import valid
from regenjax.basics.budget import Budget
from regenjax.calls.study.checkpoint import Checkpoint
from regenjax.calls.study.hosts import stopping_on_sigterm
from regenjax.calls.study.job import prepare
from regenjax.calls.study.options import Methods, Options
from regenjax.calls.study.record import Study
from regenjax.calls.study.truth import Truth
from regenjax.io.store.archive import PathLike
from regenjax.models.base import Model
from regenjax.samplers import Sampler


def study(
    model: Model,
    replications: int = 1000,
    cycles: int = 10_000,
    times: ArrayLike = (),
    methods: Methods | None = None,
    seed: int = 0,
    *,
    quantiles: ArrayLike = (),
    unavailability: bool = False,
    horizon: float | None = None,
    truth: Truth = None,
    level: float = 0.95,
    coverage: bool = True,
    sampler: Sampler | None = None,
    crude_fraction: float | None = None,
    conditional: bool = True,
    max_steps: int | None = None,
    regeneration: object = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    devices: Sequence[jax.Device] | None = None,
    chunk: int | None = None,
) -> Study:
    """Repeat an estimate many times, and score each method against the truth.

    Replication j depends only on the seed and j. So the chunk size, the devices and the hosts
    change nothing beyond rounding, and neither does stopping and resuming. After an upgrade, the
    replications still to run may be other draws of the same law.

    Args:
        model: the process.
        replications: how many independent estimates to make.
        cycles: the cycles behind each.
        times: where to score the cdf. The mean is scored too.
        methods: names of estimators, or your own functions, in a list or by name in a dict. A
            function takes `(crude, weighted, times)` and is traced by JAX. It returns the cdf, as
            an array or an `Estimate`; or a dict with any of `"cdf"`, `"mean"`, `"quantile"` and
            `"cte"`. By default, the papers' five and `"renewal"`; or, with no times and no
            quantiles, the three estimators of the mean. The method `"estimate"` scores what
            `rj.estimate` returns, with all that it does for short times. It makes that call for
            each replication, so it is far slower than the others.
        seed: fixes the pilot run and every replication.
        quantiles: where to score the quantile and the CTE.
        unavailability: whether to score the long-run share of time in the target too, as
            `rj.long_run` estimates it. That takes as many cycles again. Its method is `"ratio"`.
        horizon: as in `rj.estimate`. Only the cdf is then scored.
        truth: a dict by quantity, or an object with methods of those names. By default `rj.solve`.
            If the target may be missed, the cdf is that of all the runs; the mean, the quantiles
            and the CTE are those of the runs that reach it.
        level: the confidence of the intervals whose coverage is scored.
        coverage: `False` skips the intervals, which is faster.
        sampler, crude_fraction, conditional, max_steps, regeneration: as in `rj.estimate`.
            One pilot run serves all the replications.
        checkpoint: a file to write every few seconds, and to resume or extend from if it exists.
        progress: whether to show a bar. By default, in a terminal or a notebook.
        devices: this host's devices to use. By default all, or on a CPU every core.
        chunk: the replications in one `vmap` on one device. By default sized to its memory.

    Returns:
        A `Study`, with each method's bias, variance, mean squared error and coverage.
    """
    valid.on_host("rj.study", model, cycles, seed, sampler, times)
    options = Options.among(locals())
    with jax.enable_x64(True), stopping_on_sigterm():
        job = prepare(Survey.of(model, progress), options, Checkpoint(checkpoint))
        with Budget(progress).bar(options.replications, "replications", initial=job.done) as bar:
            return job.run(bar)
