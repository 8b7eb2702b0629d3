"""`rj.study`: the bias, variance, MSE and coverage of estimators, over many replications."""

from typing import Any

import jax
from numpy.typing import ArrayLike

from regenjax.analysis.survey import Survey
from regenjax.basics import valid
from regenjax.basics.budget import Budget
from regenjax.calls.study.checkpoint import Checkpoint
from regenjax.calls.study.hosts import stopping_on_sigterm
from regenjax.calls.study.job import Options, prepare
from regenjax.calls.study.record import Study
from regenjax.io.store.archive import PathLike


def study(
    model: Any,
    replications: int = 1000,
    cycles: int = 10_000,
    times: ArrayLike = (),
    methods: Any = None,
    seed: int = 0,
    *,
    quantiles: ArrayLike = (),
    truth: Any = None,
    level: float = 0.95,
    coverage: bool = True,
    sampler: Any = None,
    crude_fraction: float | None = None,
    conditional: bool = True,
    max_steps: int | None = None,
    regeneration: Any = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    devices: Any = None,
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
            quantiles, the three estimators of the mean.
        seed: fixes the pilot run and every replication.
        quantiles: where to score the quantile and the CTE.
        truth: a dict with those four keys, or an object with those methods. By default `rj.solve`.
        level: the confidence of the intervals whose coverage is scored.
        coverage: `False` skips the intervals, which is faster.
        sampler, crude_fraction, conditional, max_steps, regeneration: as in `rj.estimate`.
            One pilot run serves all the replications.
        checkpoint: a file to write every few seconds, and to resume or extend from if it exists.
        progress: whether to show a bar. By default, in a terminal or a notebook.
        devices: this host's devices to use. By default all, or on a CPU every core.
        chunk: the replications in one `vmap` on one device. By default sized to its memory.
    """
    valid.on_host("rj.study", model, cycles, seed, sampler, times)
    given = locals()
    options = Options(**{name: given[name] for name in Options._fields}).checked()
    with jax.enable_x64(True), stopping_on_sigterm():
        job = prepare(Survey.of(model, progress), options, Checkpoint(checkpoint))
        with Budget(progress).bar(options.replications, "replications", initial=job.done) as bar:
            return job.run(bar)
