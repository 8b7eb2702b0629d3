"""Setting a study up: its methods, its truth, and what a pilot run says of the cycles."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from regenjax.analysis.survey import Survey
from regenjax.basics import valid
from regenjax.calls.solve.law import ExactLaw
from regenjax.calls.study.replication import Design
from regenjax.estimators import bootstrap
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.grid import Grid
from regenjax.estimators.reading import MEANS, NEEDS_START, check_method
from regenjax.estimators.renewal import FEW_TERMS, TERMS
from regenjax.estimators.sample import FAILURES, TOO_LONG
from regenjax.kernels.simulate import MAX_STEPS, Program, compile_model
from regenjax.kernels.splitting.copies import Task
from regenjax.kernels.stream import PILOT, REPLICATIONS, key_for
from regenjax.kernels.tables.cycle_table import CycleTable, build_cycle_table
from regenjax.kernels.tables.erlang import SHAPES, erlang_table
from regenjax.kernels.tables.path_table import PathTable
from regenjax.planning.plan import Plan
from regenjax.runner.source import Source
from regenjax.samplers import Crude, Sampler

LAW_METHODS = ("exponential", "convolution", "corrected", "gamma", "bootstrap", "renewal")
MEAN_METHODS = ("classical", "split", "renewal")
NEED_NO_SHAPE = {*MEAN_METHODS, "exponential", "convolution", "gamma"}
"""The means of these methods depend on the cycles' mean lengths alone."""
HEADROOM = 256
PILOT_CYCLES: dict[type, int] = {PathTable: 65_536, Task: 256}
"""By the kind of program, where that is not 4,096: a table's cycles are cheap, and ensembles dear."""
NOISY = 1e-3
"""At this relative error a replication, a million of them barely resolve the error of `FEW_TERMS`."""
MOST_RARE = 0.2
LEAST_STEPS = 0.7
"""A table of whole cycles pays if few cycles are rare, and it holds this share of all the steps."""


def named_methods(methods: Any, mean_only: bool, opening: bool) -> dict[str, Any]:
    """The methods by name. Each is a built-in's name or a user's function."""
    if methods is None:
        of_laws = ("exponential", "renewal") if opening else LAW_METHODS
        methods = MEAN_METHODS if mean_only else of_laws
    if not isinstance(methods, Mapping):
        listed = [methods] if isinstance(methods, str) or callable(methods) else list(methods)
        methods = {m if isinstance(m, str) else getattr(m, "__name__", repr(m)): m for m in listed}
        if len(methods) < len(listed):
            raise ValueError(
                'Two methods share a name. Name them in a dict, as {"mine": function}.'
            )
    if not methods:
        raise ValueError("methods is empty. Name at least one, or leave it out.")
    return {
        str(name): m if callable(m) else check_method(m, "bootstrap", mean=True)
        for name, m in methods.items()
    }


def true_law(survey: Survey, truth: Any) -> Any:
    """The user's, or the exact one."""
    try:
        return ExactLaw(survey) if truth is None else truth
    except ValueError as error:
        raise ValueError(f"{error} A study needs the true values: give them as truth=.") from None


def truth_vector(survey: Survey, truth: Any, times: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The true value of each column. An unknown mean is NaN, and is then not scored."""
    truth = true_law(survey, truth)
    questions = {"cdf": times, "mean": None, "quantile": levels, "cte": levels}
    if not isinstance(truth, Mapping):
        truth = {
            name: getattr(truth, name)(*[at][: at is not None]) for name, at in questions.items()
        }
    for name in truth:
        valid.choice("key of truth", name, questions)
    parts = []
    for name, at in questions.items():
        size = 1 if at is None else len(at)
        if name in truth:
            values = getattr(truth[name], "value", truth[name])
            parts.append(np.ravel(valid.real(f"truth[{name!r}]", values)))
        else:
            optional = name == "cte" or (name == "mean" and len(times) + len(levels) > 0)
            parts.append(np.full(size if optional else 0, np.nan))
        if len(parts[-1]) != size:
            raise ValueError(f"truth[{name!r}] must hold {size} value(s), not {len(parts[-1])}.")
    return np.concatenate(parts)


@dataclasses.dataclass(frozen=True)
class Questions:
    """What the user asks of each replication."""

    cycles: int
    times: np.ndarray
    levels: np.ndarray
    methods: dict[str, Any]
    z: float
    coverage: bool

    @property
    def mean_only(self) -> bool:
        return not len(self.times) + len(self.levels)


def run_pilot(plan: Plan, seed: int) -> tuple[Source, ...]:
    """A larger pilot than an estimate's, since every replication relies on it."""
    pilots = plan.sources(seed, PILOT)
    plan.compile(pilots)
    for source in pilots:
        source.draw(PILOT_CYCLES.get(type(source.program), 4096))
    return pilots


def make_design(
    plan: Plan,
    pilots: tuple[Source, ...],
    seed: int,
    questions: Questions,
    crude_fraction: float | None,
) -> Design:
    """Fix the allocation and the grid."""
    records = [source.records() for source in pilots]
    crude, weighted = records[:2]
    counts = plan.split(questions.cycles, crude_fraction or plan.best_fraction(pilots))
    methods = tuple(questions.methods.values())
    if len(plan.stages) > 1 and not questions.mean_only:
        for name, method in questions.methods.items():
            if method not in ("renewal", "exponential", *MEANS):
                raise ValueError(NEEDS_START.format(name))
    if plan.holding == "both" and questions.mean_only and set(methods) <= NEED_NO_SHAPE:
        plan = dataclasses.replace(plan, holding="expected")

    # Where no weighted cycle hit, the replications will fail and be counted; any scale will do.
    hits = weighted.hit if weighted.hit.any() else np.ones_like(weighted.hit)
    weight = np.exp(weighted.log_weight[hits] - weighted.log_weight[hits].max())
    p = max(weight.sum() / len(hits) * math.exp(weighted.log_weight[hits].max()), 1e-290)
    hit_mean = np.average(weighted.length[hits], weights=weight)
    crude_weight = np.exp(crude.log_weight)
    mean = hit_mean + np.mean(crude_weight * crude.length) / p
    draws = questions.cycles / p
    if crude.discrete and "bootstrap" in methods and draws > bootstrap.MAX_DRAWS / 10:
        raise ValueError(FAILURES[TOO_LONG])

    after_lead = plan.holding == "both" and "bootstrap" not in methods
    longest = max(np.max(x.rest if after_lead else x.length) for x in records)
    top = HEADROOM * 2.0 ** math.ceil(math.log2(longest or 1.0))
    rest = weighted.length if weighted.rest is None else weighted.rest
    typical = np.average(rest[hits], weights=weight) or top
    earliest = min([*questions.times[questions.times > 0], *(questions.levels * mean), mean])
    lead = 0.0 if crude.lead is None else crude.lead
    lengths = crude.length if crude.expected_rest is None else crude.expected_rest + lead
    lengths = lengths * crude_weight
    noise = math.hypot(
        lengths.std() / (lengths.mean() or 1.0) / counts[0] ** 0.5,
        (len(hits) * np.sum(weight**2) / weight.sum() ** 2 - 1 + 1e-12) ** 0.5 / counts[1] ** 0.5,
    )
    programs = tuple(compile_model(*kind, plan.holding, math.inf) for kind in plan.kinds())
    timed = plan.holding != "expected"
    # Users' methods and the lattice of discrete time need each cycle, a low cap its steps,
    # and a sampler for misses their weights.
    by_cycle = any(map(callable, methods)) or (crude.discrete and timed)
    by_cycle |= (plan.max_steps or MAX_STEPS) < MAX_STEPS or not isinstance(
        plan.choice.misses, Crude
    )
    tables = tuple(
        None if by_cycle else _cycle_table(*kind, plan.holding, program, pilot)
        for kind, program, pilot in zip(plan.kinds(), programs, records, strict=True)
    )
    return Design(
        programs=programs,
        tables=jax.device_put(tables),
        erlang=jax.device_put(erlang_table()) if timed and any(tables) else None,
        key=np.asarray(jax.random.key_data(key_for(seed, REPLICATIONS))),
        max_steps=max(map(plan.step_cap, programs)),
        times=questions.times,
        levels=questions.levels,
        z=questions.z,
        exact_weights=plan.choice.exact_weights,
        unexplored=plan.choice.left_out,
        top=top,
        knots=np.geomspace(1e-3 * hit_mean if p > 1e-4 else 1e-7 * mean, 20 * mean, 192),
        counts=counts,
        methods=methods,
        holding=plan.holding,
        grid=None if crude.discrete else _grid(top, typical, earliest),
        coverage=questions.coverage,
        crude_misses=isinstance(plan.choice.misses, Crude),
        terms=FEW_TERMS if noise > NOISY else TERMS,
    )


def _cycle_table(
    survey: Survey, sampler: Sampler, holding: str, program: Program, pilot: Cycles
) -> CycleTable | None:
    """The table of whole cycles, where it would leave the table kernel little to do."""
    enough = LEAST_STEPS * pilot.steps.mean()
    if not isinstance(program, PathTable) or np.minimum(pilot.steps, SHAPES).mean() < enough:
        return None
    build = functools.partial(build_cycle_table, survey, sampler, holding, program.rows)
    table = survey.recall(f"whole cycles {holding}", build, sampler)
    return table if table and table.rare_share < MOST_RARE and table.steps > enough else None


def _grid(top: float, typical: float, earliest: float) -> Grid:
    """The coarsest grid that will do. Long after a cycle's length, only its first moments matter."""
    bits = 1 if earliest > 8 * typical else 3 if earliest > 3 * typical else 4
    lowest = typical if bits == 1 else min(earliest, typical) / 4
    return Grid(bits, min(2 * math.ceil(math.log2(top / lowest) / 2), 60))
