"""Each table and figure, in the paper's own setting."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.stats

from regenjax import estimators
from regenjax._extras import Rows
from regenjax.exact.law import solve
from regenjax.front.estimate import estimate
from regenjax.front.papers import published
from regenjax.models import HRMS, MM1, Cascade
from regenjax.runs import direct
from regenjax.runs.plan import make_plan
from regenjax.samplers import BalancedFailureBiasing, RateSwap, ZeroVarianceApprox
from regenjax.studies.design import LAW_METHODS
from regenjax.studies.study import study

MULTIPLES = np.linspace(0.15, 3, 20)
"""The figures' times, in means. The paper does not list its own."""


@dataclasses.dataclass
class Reproduction:
    """One table or figure."""

    title: str
    rows: Rows
    warnings: list[str] = dataclasses.field(default_factory=list)
    panels: list[Any] = dataclasses.field(default_factory=list)
    """For a figure, the results or the study to draw."""


def _system(epsilon: float) -> HRMS:
    return HRMS([5, 5, 5], min_up=2, failure_rate=epsilon)


def _tail_table(quantity: str, values: dict[Any, Any], full: bool, seed: int) -> Reproduction:
    rows: Rows = []
    for epsilon in (1e-2, 1e-4):
        model = _system(epsilon)
        result, copies = estimate(model, 10_000, seed, ZeroVarianceApprox(), 0.1), np.zeros(0)
        if epsilon == 1e-2:
            with jax.enable_x64(True):
                plan = make_plan(model, ZeroVarianceApprox(), False, None)
                copies = direct.hitting_times(plan, seed, 10_000 if full else 200, 0.0)
        for q in (0.1, 0.5, 0.9):
            printed = zip(
                ("exponential", "convolution", "empirical", "renewal"),
                (*values[epsilon, q], None),
                strict=True,
            )
            for method, paper in printed:
                if method != "empirical":
                    found = getattr(result, quantity)(q, method)
                elif len(copies):
                    with jax.enable_x64(True):
                        found = estimators.empirical(copies, quantity, q)
                else:
                    continue
                exact = getattr(solve(model), quantity)(q)
                rows.append(
                    {"epsilon": epsilon, "q": q, "method": method, **_beside(paper, found, exact)}
                )
    return Reproduction(f"The {quantity} of the time to failure, from 10,000 cycles", rows)


def _beside(paper: float | None, found: Any, exact: float) -> dict[str, float]:
    numbers = {
        "published": paper or math.nan,
        "estimate": found.value,
        "low": found.low,
        "high": found.high,
    }
    return {name: float(x) for name, x in (numbers | {"exact": exact}).items()}


def _mean_rows(
    setting: dict[str, Any], model: Any, sampler: Any, values: Any, cycles: int, seed: int
) -> Reproduction:
    """Both estimators, each with the allocation that a pilot of a tenth finds best for it."""
    pilot, found = estimate(model, cycles // 5, seed + 1, sampler, 0.5), Reproduction("", [])
    for method, (paper, paper_error) in zip(
        ("classical", "split"), (values[:2], values[2:]), strict=True
    ):
        result = estimate(
            model, cycles, seed, sampler, float(pilot.efficiency(method).best_crude_fraction)
        )
        terms = result.efficiency(method)
        errors = {
            "published rel. err.": paper_error,
            "rel. err.": float(terms.relative_error),
            "WNRV, steps": float(terms.work_normalised_variance),
        }
        found.rows.append(
            setting
            | {"method": method}
            | _beside(paper, result.mean(method), solve(model).mean())
            | errors
        )
        where = ", ".join(f"{name} {value}" for name, value in setting.items())
        found.warnings = [f"At {where}: {warning}" for warning in result.warnings[:1]]
    return found


def _joined(title: str, parts: list[Reproduction]) -> Reproduction:
    return Reproduction(
        title,
        *(
            [x for part in parts for x in getattr(part, name)]
            for name in ("rows", "warnings", "panels")
        ),
    )


def _cascade_table(full: bool, seed: int) -> Reproduction:
    cycles, sampler = 10**6 if full else 10**5, BalancedFailureBiasing(0.5)
    parts = [
        _mean_rows(
            {"epsilon": epsilon, "r": r},
            Cascade(epsilon, round(epsilon**-r)),
            sampler,
            values,
            cycles,
            seed,
        )
        for (epsilon, r), values in published.CASCADE_2019.items()
        if full or epsilon**-r < 2e4
    ]
    return _joined(f"The mean for the cascade, from {cycles:,} cycles", parts)


def _hrms_table(full: bool, seed: int) -> Reproduction:
    samplers = {"0-var": ZeroVarianceApprox(), "BFB": BalancedFailureBiasing(0.8)}
    parts = [
        _mean_rows(
            {"epsilon": epsilon, "sampler": name},
            _system(epsilon),
            samplers[name],
            values,
            10**5,
            seed,
        )
        for (epsilon, name), values in published.HRMS_2019.items()
    ]
    return _joined("The mean time to failure, from 100,000 cycles", parts)


def _queue_table(full: bool, seed: int) -> Reproduction:
    cycles = 10**6 if full else 10**5
    parts = [
        _mean_rows(
            {"arrival rate": rate, "level": level},
            MM1(rate, 1.0, level),
            RateSwap(),
            values,
            cycles,
            seed,
        )
        for (rate, level), values in published.QUEUE_2019.items()
    ]
    return _joined(f"The mean for the M/M/1 queue, from {cycles:,} cycles", parts)


def _cdf_figure(epsilons: tuple[float, ...], full: bool, seed: int) -> Reproduction:
    parts = []
    for epsilon in epsilons:
        model, fraction = _system(epsilon), published.HRMS_CRUDE_FRACTION_2020[epsilon]
        result, law = (
            estimate(model, 10_000, seed, ZeroVarianceApprox(), fraction, False),
            solve(model),
        )
        shape, rate = published.GAMMA_FIT_2020[epsilon]
        methods = [m for m in LAW_METHODS if m != "bootstrap" or epsilon == 0.1] + ["empirical"] * (
            epsilon == 0.1
        )
        rows: Rows = [
            {"epsilon": epsilon, "t": t, "published gamma": scipy.stats.gamma.cdf(rate * t, shape)}
            | {method: float(result.cdf(t, method).value) for method in methods}
            | {"exact": float(law.cdf(t))}
            for t in (law.mean() * np.array([0.15, 1, 3])).tolist()
        ]
        parts.append(Reproduction("", rows, result.warnings[:1], [(result, law, methods)]))
    return _joined("The cdf of the time to failure, from 10,000 cycles", parts)


def _study_figure(model: Any, full: bool, seed: int) -> Reproduction:
    sampler: Any = RateSwap()
    if isinstance(model, MM1):
        fraction = published.QUEUE_CRUDE_FRACTION_2020[model.level]
    else:
        sampler, fraction = (
            ZeroVarianceApprox(),
            published.HRMS_CRUDE_FRACTION_2020[model.failure_rate],
        )
    times, started = solve(model).mean() * MULTIPLES, time.perf_counter()
    setting = {"sampler": sampler, "crude_fraction": fraction, "conditional": False}
    found = study(model, 100_000 if full else 2000, 10_000, times, seed=seed, **setting)
    shown = ("method", "at", "truth", "bias", "bias_stderr", "mse", "mse_stderr", "coverage")
    rows = [
        {name: row[name] for name in shown}
        for row in found._rows()
        if row["at"] in times[[0, 6, 19]]
    ]
    title = (
        f"Bias and MSE of the cdf for {model!r}: {found.replications:,} replications of 10,000 "
        f"cycles in {time.perf_counter() - started:.0f} s"
    )
    return Reproduction(title, sorted(rows, key=lambda row: row["at"]), found.warnings, [found])


EXPERIMENTS: dict[str, Callable[[bool, int], Reproduction]] = {
    "2018-table-1": functools.partial(_tail_table, "quantile", published.QUANTILES_2018),
    "2018-table-2": functools.partial(_tail_table, "cte", published.CTES_2018),
    "2019-table-1": _cascade_table,
    "2019-table-2": _hrms_table,
    "2019-table-3": _queue_table,
    "2020-figure-1": functools.partial(_cdf_figure, (1e-4, 1e-2)),
    "2020-figure-2": functools.partial(_cdf_figure, (1e-1,)),
    "2020-figure-3": functools.partial(_study_figure, _system(1e-1)),
    "2020-figure-4": functools.partial(_study_figure, _system(1e-2)),
    "2020-figure-5": functools.partial(_study_figure, MM1(0.5, 1.0, 10)),
    "2020-figure-6": functools.partial(_study_figure, MM1(0.5, 1.0, 20)),
}
