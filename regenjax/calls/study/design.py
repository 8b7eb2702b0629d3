"""Setting a study's replications up, from what a pilot run says of the cycles."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import jax
import numpy as np

from regenjax.calls.study.replication import Design, UserMethod
from regenjax.estimators import bootstrap
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.grid import Grid
from regenjax.estimators.reading import MEANS, NEEDS_START
from regenjax.estimators.renewal import FEW_TERMS, TERMS
from regenjax.estimators.sample import FAILURES, TOO_LONG
from regenjax.kernels.simulate import MAX_STEPS, Program
from regenjax.kernels.splitting.copies import Task
from regenjax.kernels.stream import PILOT, REPLICATIONS, key_for
from regenjax.kernels.tables.cycle_table import CycleTable, build_cycle_table
from regenjax.kernels.tables.erlang import SHAPES, erlang_table
from regenjax.kernels.tables.path_table import PathTable
from regenjax.planning.plan import Plan
from regenjax.planning.running import Runnable, run_pilot
from regenjax.runner.cycle_source import CycleSource
from regenjax.runner.runner import Runner, S
from regenjax.runner.strata import Strata, Stratum
from regenjax.samplers import Crude

NEED_NO_SHAPE = {"classical", "split", "renewal", "exponential", "convolution", "gamma"}
"""The means of these methods depend on the cycles' mean lengths alone."""
HEADROOM = 256
"""The grid ends this many times past the pilot's longest cycle. A longer one fails its replication."""
PILOT_CYCLES = 4096
PILOT_CYCLES_BY_PROGRAM: dict[type, int] = {PathTable: 65_536, Task: 256}
"""For each stratum. A table's cycles are cheap, and ensembles are dear."""
NOISY = 1e-3
"""At this relative error a replication, a million of them barely resolve the error of `FEW_TERMS`."""
MOST_RARE = 0.2
"""A table of whole cycles pays if it leaves out no more than this share of the cycles."""
LEAST_STEPS = 0.7
"""It must also hold this share of all the steps."""
KNOTS = 192
"""The times at which the bootstrap's shortcut tabulates the law: some twenty to a decade."""


@dataclasses.dataclass(frozen=True)
class Questions:
    """What the user asks of each replication."""

    cycles: int
    times: np.ndarray
    levels: np.ndarray
    methods: Mapping[str, str | UserMethod]
    z: float
    coverage: bool

    @property
    def mean_only(self) -> bool:
        return not len(self.times) + len(self.levels)


def pilot_for(plan: Runnable[S], seed: int, least: int = 0) -> Runner[S]:
    """Run a larger pilot than an estimate's, since every replication relies on it. Each stratum gets the
    `least` cycles or more."""
    pilot = plan.runner(seed, PILOT)
    counts = pilot.sources.map(
        lambda source: max(PILOT_CYCLES_BY_PROGRAM.get(type(source.program), PILOT_CYCLES), least)
    )
    run_pilot(pilot, plan, counts, bar=None)
    return pilot


def replications_key(seed: int) -> np.ndarray:
    """Return the data of the key from which each replication's is made."""
    return np.asarray(jax.random.key_data(key_for(seed, REPLICATIONS)))


class _Rough(NamedTuple):
    """The scales of the law, from a pilot. With no hit the replications will fail, and any will do."""

    chance: float
    """That a cycle hits."""
    hit_length: float
    hit_rest: float
    """The mean of a hit without its first holding time."""
    mean: float
    crude_variance: float
    weighted_variance: float
    """These two are relative, for one cycle."""

    @classmethod
    def of(cls, crude: Cycles, weighted: Cycles) -> Self:
        hits = weighted.hit if weighted.hit.any() else np.ones_like(weighted.hit)
        log_weight = weighted.log_weight[hits]
        weight = np.exp(log_weight - log_weight.max())
        chance = max(weight.sum() / len(hits) * math.exp(log_weight.max()), 1e-290)
        hit_length = np.average(weighted.length[hits], weights=weight)
        rest = weighted.length if weighted.rest is None else weighted.rest
        crude_weight = np.exp(crude.log_weight)
        lengths = crude.length
        if crude.expected_rest is not None:
            lengths = crude.expected_rest + (0.0 if crude.lead is None else crude.lead)
        lengths = lengths * crude_weight
        return cls(
            chance=chance,
            hit_length=hit_length,
            hit_rest=np.average(rest[hits], weights=weight),
            mean=hit_length + np.mean(crude_weight * crude.length) / chance,
            crude_variance=(lengths.std() / (lengths.mean() or 1.0)) ** 2,
            weighted_variance=len(hits) * np.sum(weight**2) / weight.sum() ** 2 - 1 + 1e-12,
        )

    def relative_error(self, counts: Strata[int]) -> float:
        return math.sqrt(self.crude_variance / counts.misses + self.weighted_variance / counts.hits)

    def knots(self) -> np.ndarray:
        first = 1e-3 * self.hit_length if self.chance > 1e-4 else 1e-7 * self.mean
        return np.geomspace(first, 20 * self.mean, KNOTS)


def _check_methods(plan: Plan, questions: Questions) -> None:
    for name, method in questions.methods.items():
        if plan.ending and method != "renewal":
            raise ValueError(
                f"The {name} estimator assumes that the target is certain to be reached. Use "
                'the methods "renewal" and "estimate".'
            )
        allows_opening = questions.mean_only or method in ("renewal", "exponential", *MEANS)
        if plan.opening and not allows_opening:
            raise ValueError(NEEDS_START.format(name))


def _needs_each_cycle(plan: Plan, questions: Questions, discrete: bool) -> bool:
    """Say whether a table of whole cycles, which gives only their sums, will not do."""
    has_user_method = any(map(callable, questions.methods.values()))
    is_on_lattice = discrete and plan.holding != "expected"
    has_low_cap = (plan.max_steps or MAX_STEPS) < MAX_STEPS
    has_weighted_misses = not isinstance(plan.choice.misses, Crude)
    return has_user_method or is_on_lattice or has_low_cap or has_weighted_misses


def make_design(
    plan: Plan,
    pilot: Runner[CycleSource],
    seed: int,
    questions: Questions,
    crude_fraction: float | None,
) -> Design:
    """Fix the allocation, the programs and the grid."""
    _check_methods(plan, questions)
    counts = plan.split(questions.cycles, crude_fraction or plan.best_fraction(pilot))
    methods = tuple(questions.methods.values())
    if plan.holding == "both" and questions.mean_only and set(methods) <= NEED_NO_SHAPE:
        plan = dataclasses.replace(plan, holding="expected")

    records = pilot.sources.map(lambda source: source.records())
    discrete = records.misses.discrete
    rough = _Rough.of(records.misses, records.hits)
    draws = questions.cycles / rough.chance
    if discrete and "bootstrap" in methods and draws > bootstrap.MAX_DRAWS / 10:
        raise ValueError(FAILURES[TOO_LONG])

    after_lead = plan.holding == "both" and "bootstrap" not in methods
    longest = max(np.max(x.rest if after_lead else x.length) for x in records.present().values())
    top = HEADROOM * 2.0 ** math.ceil(math.log2(longest or 1.0))
    times = questions.times
    earliest = min([*times[times > 0], *(questions.levels * rough.mean), rough.mean])

    programs = plan.strata.map(lambda stratum: stratum.program(math.inf))
    tables: Strata[CycleTable | None] = Strata(None, None)
    if not _needs_each_cycle(plan, questions, discrete):
        tables = plan.strata.map(_cycle_table, programs, records)
    needs_erlang = plan.holding != "expected" and any(tables)
    return Design(
        programs=programs,
        tables=jax.device_put(tables),
        erlang=jax.device_put(erlang_table()) if needs_erlang else None,
        key=replications_key(seed),
        max_steps=max(plan.strata.map(Stratum.step_cap, programs).present().values()),
        times=times,
        levels=questions.levels,
        z=questions.z,
        exact_weights=plan.exact_weights,
        unexplored=plan.left_out,
        at_zero=plan.at_zero,
        included_lead=records.misses.lead if plan.holding == "expected" else None,
        top=top,
        knots=rough.knots(),
        counts=counts,
        methods=methods,
        holding=plan.holding,
        grid=None if discrete else _grid(top, rough.hit_rest or top, earliest),
        coverage=questions.coverage,
        crude_misses=isinstance(plan.choice.misses, Crude),
        terms=FEW_TERMS if rough.relative_error(counts) > NOISY else TERMS,
    )


def _cycle_table(stratum: Stratum, program: Program, pilot: Cycles) -> CycleTable | None:
    """Return the table of whole cycles, where it would leave the path kernel little to do."""
    survey = stratum.survey
    if not isinstance(program, PathTable) or (survey.listing and survey.listing.instant):
        return None
    enough = LEAST_STEPS * pilot.steps.mean()
    if np.minimum(pilot.steps, SHAPES).mean() < enough:
        return None
    build = functools.partial(
        build_cycle_table, survey, stratum.sampler, stratum.holding, program.rows
    )
    table = survey.recall(f"whole cycles {stratum.holding}", build, stratum.sampler)
    return table if table and table.rare_share < MOST_RARE and table.steps > enough else None


def _grid(top: float, typical: float, earliest: float) -> Grid:
    """Return the coarsest grid that will do. Long after a cycle's length, only its first moments matter."""
    bits = 1 if earliest > 8 * typical else 3 if earliest > 3 * typical else 4
    lowest = typical if bits == 1 else min(earliest, typical) / 4
    return Grid(bits, min(2 * math.ceil(math.log2(top / lowest) / 2), 60))
