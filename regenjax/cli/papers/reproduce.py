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
from regenjax.analysis.survey import Survey
from regenjax.basics.extras import Rows
from regenjax.calls.estimate import direct
from regenjax.calls.estimate.estimate import estimate
from regenjax.calls.solve.law import solve
from regenjax.calls.study.options import LAW_METHODS
from regenjax.calls.study.record import score_rows
from regenjax.calls.study.study import study
from regenjax.checks.warning import WarningText, warning
from regenjax.cli.outputs import SCORES
from regenjax.cli.papers import published
from regenjax.models import HRMS, MM1, Cascade
from regenjax.planning.plan import make_plan
from regenjax.planning.problem import Problem
from regenjax.samplers import BalancedFailureBiasing, RateSwap, ZeroVarianceApprox

MULTIPLES = np.linspace(0.15, 3, 20)
"""The figures' times, in means. The paper does not list its own."""


@dataclasses.dataclass
class Reproduction:
    """One table or figure."""

    title: str
    rows: Rows
    warnings: list[WarningText] = dataclasses.field(default_factory=list)
    panels: list[Any] = dataclasses.field(default_factory=list)
    """For a figure, the results or the study to draw."""


def _system(epsilon: float) -> HRMS:
    return HRMS([5, 5, 5], min_up=2, failure_rate=epsilon)


def _tail_table(quantity: str, values: dict[Any, Any], full: bool, seed: int) -> Reproduction:
    rows: Rows = []
    methods = ("exponential", "convolution", "empirical", "renewal")
    for epsilon in (1e-2, 1e-4):
        model = _system(epsilon)
        result = estimate(model, 10_000, seed, ZeroVarianceApprox(), 0.1)
        copies = np.zeros(0)
        if epsilon == 1e-2:
            with jax.enable_x64(True):
                plan = make_plan(Problem(Survey.of(model)), ZeroVarianceApprox(), False)
                copies = direct.hitting_times(plan, seed, 10_000 if full else 200, 0.0)
        for q in (0.1, 0.5, 0.9):
            for method, paper in zip(methods, (*values[epsilon, q], None), strict=True):
                if method != "empirical":
                    found = getattr(result, quantity)(q, method)
                elif len(copies):
                    with jax.enable_x64(True):
                        found = estimators.empirical(copies, quantity, q)
                else:
                    continue
                beside = _beside(paper, found, getattr(solve(model), quantity)(q))
                rows.append({"epsilon": epsilon, "q": q, "method": method} | beside)
    return Reproduction(f"The {quantity} of the time to failure, from 10,000 cycles", rows)


def _beside(paper: float | None, found: Any, exact: float) -> dict[str, float]:
    numbers = {"published": paper or math.nan, "estimate": found.value}
    numbers |= {"low": found.low, "high": found.high, "exact": exact}
    return {name: float(x) for name, x in numbers.items()}


def _mean_table(what: str, cases: list[Any], cycles: int, seed: int) -> Reproduction:
    """Both estimators, each with the allocation that a pilot of a tenth finds best for it."""
    found = Reproduction(f"The mean {what}, from {cycles:,} cycles", [])
    for setting, model, sampler, values in cases:
        pilot = estimate(model, cycles // 5, seed + 1, sampler, 0.5)
        exact = solve(model).mean()
        for method, (paper, paper_error) in (("classical", values[:2]), ("split", values[2:])):
            fraction = float(pilot.efficiency(method).best_crude_fraction)
            result = estimate(model, cycles, seed, sampler, fraction)
            terms = result.efficiency(method)
            beside = _beside(paper, result.mean(method), exact)
            errors = {"published rel. err.": paper_error, "rel. err.": float(terms.relative_error)}
            errors["WNRV, steps"] = float(terms.work_normalised_variance)
            found.rows.append(setting | {"method": method} | beside | errors)
        where = ", ".join(f"{name} {value}" for name, value in setting.items())
        found.warnings += [warning(f"At {where}: {x}", x.kind) for x in result.warnings[:1]]
    return found


def _cascade_table(full: bool, seed: int) -> Reproduction:
    cases = [
        ({"epsilon": e, "r": r}, Cascade(e, round(e**-r)), BalancedFailureBiasing(0.5), values)
        for (e, r), values in published.CASCADE_2019.items()
        if full or e**-r < 2e4
    ]
    return _mean_table("for the cascade", cases, 10**6 if full else 10**5, seed)


def _hrms_table(full: bool, seed: int) -> Reproduction:
    samplers = {"0-var": ZeroVarianceApprox(), "BFB": BalancedFailureBiasing(0.8)}
    cases = [
        ({"epsilon": epsilon, "sampler": name}, _system(epsilon), samplers[name], values)
        for (epsilon, name), values in published.HRMS_2019.items()
    ]
    return _mean_table("time to failure", cases, 10**5, seed)


def _queue_table(full: bool, seed: int) -> Reproduction:
    cases = [
        ({"arrival rate": rate, "level": level}, MM1(rate, 1.0, level), RateSwap(), values)
        for (rate, level), values in published.QUEUE_2019.items()
    ]
    return _mean_table("for the M/M/1 queue", cases, 10**6 if full else 10**5, seed)


def _cdf_figure(epsilons: tuple[float, ...], full: bool, seed: int) -> Reproduction:
    found = Reproduction("The cdf of the time to failure, from 10,000 cycles", [])
    costly = ("bootstrap", "empirical")
    for epsilon in epsilons:
        model = _system(epsilon)
        fraction = published.HRMS_CRUDE_FRACTION_2020[epsilon]
        result = estimate(model, 10_000, seed, ZeroVarianceApprox(), fraction, False)
        law = solve(model)
        shape, rate = published.GAMMA_FIT_2020[epsilon]
        methods = [m for m in (*LAW_METHODS, "empirical") if m not in costly or epsilon == 0.1]
        found.rows += [
            {"epsilon": epsilon, "t": t, "published gamma": scipy.stats.gamma.cdf(rate * t, shape)}
            | {method: float(result.cdf(t, method).value) for method in methods}
            | {"exact": float(law.cdf(t))}
            for t in (law.mean() * np.array([0.15, 1, 3])).tolist()
        ]
        found.warnings += result.warnings[:1]
        found.panels.append((result, law, methods))
    return found


def _study_figure(model: Any, full: bool, seed: int) -> Reproduction:
    sampler: Any = RateSwap()
    if isinstance(model, MM1):
        fraction = published.QUEUE_CRUDE_FRACTION_2020[model.level]
    else:
        sampler = ZeroVarianceApprox()
        fraction = published.HRMS_CRUDE_FRACTION_2020[model.failure_rate]
    times = solve(model).mean() * MULTIPLES
    started = time.perf_counter()
    setting = {"sampler": sampler, "crude_fraction": fraction, "conditional": False}
    found = study(model, 100_000 if full else 2000, 10_000, times, seed=seed, **setting)
    rows = [
        {name: row[name] for name in ("method", *SCORES)}
        for row in score_rows(found)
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
