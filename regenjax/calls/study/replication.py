"""One replication: from a key to every method's estimates. All of it is traced."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics import valid
from regenjax.basics.pytree import Node, replaced, static
from regenjax.estimators import bootstrap, copies, quantities
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.grid import Grid
from regenjax.estimators.interval import Estimate
from regenjax.estimators.reading import MEANS, Method, read
from regenjax.estimators.renewal import FEW_TERMS
from regenjax.estimators.sample import CAPPED, OK, OUT_OF_RANGE, Sample, assemble
from regenjax.estimators.tally import Tally, tally
from regenjax.kernels.simulate import Program, run
from regenjax.kernels.tables.cycle_draws import Tables, draw_tallies
from regenjax.kernels.tables.cycle_table import CycleTable
from regenjax.kernels.tables.path_table import PathTable

QUANTITIES = ("cdf", "mean", "quantile", "cte")
OFF_GRID = 5
"""A status, after those of the estimators: a cycle was far longer than any in the pilot run."""

UserMethod = Callable[[Cycles, Cycles, Array], Any]
Estimates = dict[str, Any]


class Design(Node):
    """Everything that a replication needs. What is static fixes the compiled program."""

    programs: tuple[Program, ...]
    """Crude and weighted; and both again for an opening, if there is one."""
    tables: tuple[CycleTable | None, ...]
    """For each program, the table of whole cycles that serves in its place, if one does."""
    erlang: Any
    key: Any
    max_steps: Any
    times: Any
    levels: Any
    z: Any
    exact_weights: Any
    unexplored: Any
    top: Any
    """Where the grid ends."""
    knots: Any
    """Times that span the law, at which the bootstrap's shortcut tabulates it."""
    counts: tuple[int, ...] = static()
    methods: tuple[str | UserMethod, ...] = static()
    holding: str = static()
    grid: Grid | None = static()
    coverage: bool = static()
    crude_misses: bool = static()
    """Whether the cycles for the misses have no sampler."""
    terms: int = static()
    """Nodes of the inversion."""


class Outcome(NamedTuple):
    """Arrays over methods and columns. A column is one quantity at one argument."""

    value: Any
    """NaN where a method has no estimate."""
    low: Any
    high: Any
    status: Any
    """Over methods alone."""


def columns(times: int, levels: int) -> dict[str, slice]:
    """Where each quantity's columns lie."""
    ends = np.cumsum([0, times, 1, levels, levels]).tolist()
    return {name: slice(*ends[i : i + 2]) for i, name in enumerate(QUANTITIES)}


def _sum_up(design: Design, crude: bool, cycles: Cycles, **options: Any) -> list[Tally]:
    """The cycles' tally; and another without conditioning, if the bootstrap needs it."""
    options |= {"grid": design.grid, "top": design.top, "squares": design.coverage}
    plain = "bootstrap" in design.methods and cycles.holding == "both"
    views = [cycles, replaced(cycles, holding="sampled")][: 1 + plain]
    return [
        tally(view, unweighted=crude and design.crude_misses, misses=crude, **options)
        for view in views
    ]


def _simulate(design: Design, kind: int, key: Array) -> tuple[Any, list[Tally]]:
    """The cycles of one kind, unless they come from a table of whole cycles; and their tallies."""
    program = design.programs[kind]
    table = design.tables[kind]
    count = design.counts[kind]
    sum_up = functools.partial(_sum_up, design, kind % 2 == 0)
    if table is not None:
        assert isinstance(program, PathTable)
        tables = Tables(table, program, design.erlang)
        return None, draw_tallies(tables, key, count, design.max_steps, design.holding, sum_up)
    options: dict[str, Any] = {"cycles": count, "holding": design.holding, "halt": True}
    cycles = run(program, key, count, design.max_steps, **options)[0]
    return cycles, sum_up(cycles)


def _by_law(design: Design, sample: Sample, name: str) -> Estimates:
    method = Method(name, design.terms, tail=False)
    z = design.z
    estimates = {"mean": quantities.mean(sample, None, z, method)[0]}
    if len(design.times) and name not in MEANS:
        shared = method._replace(shared=design.grid is not None)
        estimates["cdf"] = _each(
            lambda t: quantities.tails(sample, t, z, shared)[0], design.times, sample
        )
    if len(design.levels) and name not in MEANS:
        both = _each(lambda q: quantities.risks(sample, q, z, method), design.levels, sample)
        estimates["quantile"], estimates["cte"] = both
    return estimates


def _each(function: Callable[[Array], Any], values: Array, sample: Sample) -> Any:
    """Map over times. Where each cycle is a point, go one at a time to bound the memory."""
    return jax.lax.map(function, values) if sample.crude.discrete else jax.vmap(function)(values)


def draw_shares(key: Array, cdf: Array, times: Array, count: int) -> Array:
    """How many of `count` draws from a law fall at or below each time: one multinomial draw."""
    order = jnp.argsort(times)
    rising = jax.lax.cummax(jnp.clip(jnp.nan_to_num(cdf[order]), 0, 1))
    cells = jax.random.multinomial(key, count, jnp.diff(rising, prepend=0.0, append=1.0))
    return jnp.zeros(len(times)).at[order].set(jnp.cumsum(cells[:-1]))


def draw_times(key: Array, sample: Sample, knots: Array, count: int) -> Array:
    """Draws from the renewal law, by inverting its hazard, which is nearly a line on log axes."""
    method = Method("renewal", FEW_TERMS, tail=False, shared=True)
    hazard = jax.vmap(lambda t: read(sample, t, method, ("hazard",)).spreads["hazard"].value)(knots)
    log_hazard = jax.lax.cummax(jnp.log(jnp.maximum(hazard, 1e-30)))
    drawn = jnp.log(jax.random.exponential(key, (count,)))
    return jnp.exp(jnp.interp(drawn, log_hazard, jnp.log(knots)))


def _by_bootstrap(design: Design, sample: Sample, key: Array) -> Estimates:
    """Given the cycles, resampled times are independent draws from the renewal law. So draw those."""
    renewal = _by_law(design, sample, "renewal")
    z = design.z
    count = sum(design.counts)
    status = sample.status(sample.fit())
    (times_key, shares_key) = jax.random.split(key)
    if sample.crude.discrete:
        times, status = bootstrap.resample(sample, times_key, count)
    else:
        times = draw_times(times_key, sample, design.knots, count)
    # The times cost several times all else, so they are not drawn for the sake of the mean alone.
    only_cdf = len(design.times) and not len(design.levels) and not sample.crude.discrete
    resampled = {} if only_cdf else {"mean": copies.mean(times, None, z)[0]}
    if "cdf" in renewal:
        below = jnp.sum(times[None] <= design.times[:, None], axis=1, dtype=float)
        if not sample.crude.discrete:
            below = draw_shares(shares_key, renewal["cdf"].value, design.times, count)
        resampled["cdf"] = copies.share(below, count, z)
    if "quantile" in renewal:
        resampled["quantile"], resampled["cte"] = jax.vmap(lambda q: copies.risks(times, q, z))(
            design.levels
        )
    return {
        name: bootstrap.combine(estimate, renewal[name], status, z, bounded=name == "cdf")
        for name, estimate in resampled.items()
    }


def _by_user(design: Design, function: UserMethod, crude: Cycles, weighted: Cycles) -> Estimates:
    given = function(crude, weighted, design.times)
    estimates = given if isinstance(given, dict) else {"cdf": given}
    shapes = {"cdf": design.times.shape, "mean": ()}
    shapes |= dict.fromkeys(("quantile", "cte"), design.levels.shape)
    for name, estimate in estimates.items():
        shape = jnp.shape(estimate.value if isinstance(estimate, Estimate) else estimate)
        if shape != shapes[valid.choice("quantity", name, QUANTITIES)]:
            raise ValueError(f"A method's {name} must have shape {shapes[name]}, but has {shape}.")
    return estimates


def all_estimates(design: Design, index: Array) -> tuple[list[Estimates], Array]:
    """Replication `index`'s estimates, by method and quantity; and a status for the cycles."""
    key = jax.random.wrap_key_data(design.key, impl="threefry2x32")
    keys = jax.random.split(jax.random.fold_in(key, index), 5)
    kinds = range(len(design.programs))
    records, tallies = zip(*(_simulate(design, kind, keys[kind]) for kind in kinds), strict=True)
    sample, plain = (
        assemble([t[view] for t in tallies], design.exact_weights, design.unexplored)
        for view in (0, -1)
    )

    def estimates(method: str | UserMethod) -> Estimates:
        if callable(method):
            return _by_user(design, method, records[0], records[1])
        if method == "bootstrap":
            return _by_bootstrap(design, plain, keys[4])
        return _by_law(design, sample, method)

    status = sample.status(sample.fit())
    if design.grid is not None and design.holding != "expected":
        longest = jnp.max(jnp.array([tally.longest for tally in sample.tallies]))
        status = jnp.where((status != CAPPED) & (longest > design.top), OFF_GRID, status)
    return [estimates(method) for method in design.methods], status


def replicate(design: Design, index: Array) -> Outcome:
    """Replication `index`. It depends on nothing but the design and the index."""
    by_method, shared_status = all_estimates(design, index)
    spans = columns(len(design.times), len(design.levels))

    def row(estimates: Estimates) -> Outcome:
        blank = jnp.full(spans["cte"].stop, jnp.nan)
        value = blank
        low = blank
        high = blank
        status = shared_status
        for name, given in estimates.items():
            if isinstance(given, Estimate):
                if design.coverage:
                    low = low.at[spans[name]].set(given.low)
                    high = high.at[spans[name]].set(given.high)
                    worst = jnp.max(jnp.asarray(given.status), initial=OK)
                    status = jnp.where(status == OK, worst, status)
                given = given.value
            value = value.at[spans[name]].set(given)
            status = jnp.where((status == OK) & ~jnp.all(jnp.isfinite(given)), OUT_OF_RANGE, status)
        return Outcome(jnp.where(status == OK, value, jnp.nan), low, high, status)

    return jax.tree.map(lambda *rows: jnp.stack(rows), *map(row, by_method))
