"""One replication: from a key to every method's estimates. All of it is traced."""

import abc
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from regenjax.basics import valid
from regenjax.basics.pytree import Node, replaced, static
from regenjax.basics.types import Numbers, PyTree
from regenjax.calls.study.outcome import OF_FIRST_HIT, OFF_GRID, Outcome, columns
from regenjax.estimators import bootstrap, copies, quantities
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.grid import Grid
from regenjax.estimators.interval import Estimate
from regenjax.estimators.reading import MEANS, Method, read
from regenjax.estimators.renewal import FEW_TERMS
from regenjax.estimators.sample import CAPPED, OK, OUT_OF_RANGE, Sample
from regenjax.estimators.tally import Tally, tally
from regenjax.kernels.simulate import Program, run
from regenjax.kernels.tables.cycle_draws import Tables, draw_tallies
from regenjax.kernels.tables.cycle_table import CycleTable
from regenjax.runner.strata import OF_MISSES, Strata, sample_of

UserMethod = Callable[[Cycles, Cycles, Array], object]
Estimates = Mapping[str, Estimate | Array]
"""By quantity."""


class Replicated(Node, abc.ABC):
    """Everything that a replication needs. What is static fixes the compiled program."""

    programs: Strata[Program]
    key: ArrayLike
    """The data of the key from which each replication's is made."""
    max_steps: int
    z: float
    """How many standard errors an interval reaches."""
    counts: Strata[int] = static()
    coverage: bool = static()

    @abc.abstractmethod
    def replicate(self, index: Array) -> Outcome:
        """Run one replication. It depends on nothing but the design and the index."""

    @property
    def has_light_estimators(self) -> bool:
        """Whether they read a few sums, and not every cycle."""
        return True

    @property
    def cycles(self) -> int:
        return sum(self.counts.present().values())

    def keys(self, index: Array) -> tuple[Strata[Array], Array]:
        """Return a replication's key for each stratum, and one for resampling."""
        key = jax.random.fold_in(
            jax.random.wrap_key_data(jnp.asarray(self.key), impl="threefry2x32"), index
        )
        *keys, last = jax.random.split(key, 5)
        if self.counts.ends is not None:
            keys += list(jax.random.split(jax.random.fold_in(last, 0)))
        return self.counts.numbered().map(keys.__getitem__), last


class Design(Replicated):
    """For the law of the hitting time."""

    tables: Strata[CycleTable | None]
    """For each program, the table of whole cycles that serves in its place, if one does."""
    erlang: PyTree
    times: Numbers
    levels: Numbers
    exact_weights: bool
    unexplored: float
    at_zero: float | None
    included_lead: float | None
    """These four are the fields of the same names in each replication's `Sample`."""
    top: float
    """Where the grid ends."""
    knots: Numbers
    """Times that span the law, at which the bootstrap's shortcut tabulates it."""
    methods: tuple[str | UserMethod, ...] = static()
    holding: str = static()
    grid: Grid | None = static()
    crude_misses: bool = static()
    """Whether the cycles for the misses have no sampler."""
    terms: int = static()
    """Nodes of the inversion."""

    def replicate(self, index: Array) -> Outcome:
        by_method, status = all_estimates(self, index)
        rows = [_row(self, estimates, status) for estimates in by_method]
        return jax.tree.map(lambda *fields: jnp.stack(fields), *rows)

    @property
    def has_light_estimators(self) -> bool:
        is_summed = self.grid is not None or self.holding == "expected"
        return is_summed and not any(map(callable, self.methods))


class _Simulated(NamedTuple):
    """One stratum of one replication."""

    cycles: Cycles | None
    """None if they came from a table of whole cycles."""
    tallies: list[Tally]
    """Their tally; and then one without conditioning, if the bootstrap needs it."""


def _sum_up(design: Design, of_misses: bool, cycles: Cycles, **options: PyTree) -> list[Tally]:
    views = [cycles]
    if "bootstrap" in design.methods and cycles.holding == "both":
        views.append(replaced(cycles, holding="sampled"))
    options |= {"grid": design.grid, "top": design.top, "squares": design.coverage}
    unweighted = of_misses and design.crude_misses
    return [tally(view, unweighted=unweighted, misses=of_misses, **options) for view in views]


def _simulate(design: Design, name: str, key: Array) -> _Simulated:
    program = getattr(design.programs, name)
    table = getattr(design.tables, name)
    count = getattr(design.counts, name)
    sum_up = functools.partial(_sum_up, design, name in OF_MISSES)
    if table is not None:
        tables = Tables(table, program, design.erlang)
        tallies = draw_tallies(
            tables, key, count, jnp.asarray(design.max_steps), design.holding, sum_up
        )
        return _Simulated(None, tallies)
    cycles, _ = run(
        program, key, count, design.max_steps, cycles=count, holding=design.holding, halt=True
    )
    return _Simulated(cycles, sum_up(cycles))


def _by_law(design: Design, sample: Sample, name: str) -> dict[str, Estimate]:
    """If the target may be missed, the cdf is of all the runs, and the rest of those that reach it."""
    method = Method(name, design.terms, tail=False)
    z = design.z
    (mean,) = quantities.mean(sample, None, z, method)
    estimates = {"mean": mean}
    if len(design.times) and name not in MEANS:
        shared = method._replace(shared=design.grid is not None)
        every_run = replaced(sample, given_reached=np.False_) if sample.ends else sample
        estimates["cdf"] = _each(
            lambda t: quantities.tails(every_run, t, z, shared)[0], design.times, sample
        )
    if len(design.levels) and name not in MEANS:
        both = _each(lambda q: quantities.risks(sample, q, z, method), design.levels, sample)
        estimates["quantile"], estimates["cte"] = both
    return estimates


def _each(function: Callable[[Array], PyTree], values: Numbers, sample: Sample) -> PyTree:
    """Map over times. Where each cycle is a point, go one at a time to bound the memory."""
    return (
        jax.lax.map(function, values)
        if sample.crude.discrete
        else jax.vmap(function)(jnp.asarray(values))
    )


def draw_shares(key: Array, cdf: Array, times: Numbers, count: int) -> Array:
    """Return how many of `count` draws from a law fall at or below each time: one multinomial draw."""
    order = jnp.argsort(times)
    rising = jax.lax.cummax(jnp.clip(jnp.nan_to_num(cdf[order]), 0, 1))
    cells = jax.random.multinomial(key, count, jnp.diff(rising, prepend=0.0, append=1.0))
    return jnp.zeros(len(times)).at[order].set(jnp.cumsum(cells[:-1]))


def draw_times(key: Array, sample: Sample, knots: Numbers, count: int) -> Array:
    """Draw from the renewal law, by inverting its hazard, which is nearly a line on log axes."""
    method = Method("renewal", FEW_TERMS, tail=False, shared=True)
    hazard = jax.vmap(lambda t: read(sample, t, method, ("hazard",)).spreads["hazard"].value)(knots)
    log_hazard = jax.lax.cummax(jnp.log(jnp.maximum(hazard, 1e-30)))
    drawn = jnp.log(jax.random.exponential(key, (count,)))
    return jnp.exp(jnp.interp(drawn, log_hazard, jnp.log(knots)))


def _by_bootstrap(design: Design, sample: Sample, key: Array) -> dict[str, Estimate]:
    """Given the cycles, resampled times are independent draws from the renewal law. So draw those."""
    renewal = _by_law(design, sample, "renewal")
    z = design.z
    count = design.cycles
    status = sample.status(sample.fit())
    times_key, shares_key = jax.random.split(key)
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
    given: PyTree = function(crude, weighted, jnp.asarray(design.times))
    estimates = given if isinstance(given, dict) else {"cdf": given}
    shapes = {"cdf": design.times.shape, "mean": ()}
    shapes |= dict.fromkeys(("quantile", "cte"), design.levels.shape)
    for name, estimate in estimates.items():
        shape = jnp.shape(estimate.value if isinstance(estimate, Estimate) else estimate)
        if shape != shapes[valid.choice("quantity", name, OF_FIRST_HIT)]:
            raise ValueError(f"A method's {name} must have shape {shapes[name]}, but has {shape}.")
    return estimates


def all_estimates(design: Design, index: Array) -> tuple[list[Estimates], Array]:
    """Return one replication's estimates, by method and quantity; and a status for the cycles."""
    keys, resampling_key = design.keys(index)
    simulated = Strata(
        **{name: _simulate(design, name, key) for name, key in keys.present().items()}
    )

    def sample_from(place: int) -> Sample:
        tallies = simulated.map(lambda stratum: stratum.tallies[place])
        sample = sample_of(tallies, design.exact_weights, design.unexplored, design.at_zero)
        return replaced(sample, included_lead=design.included_lead)

    sample = sample_from(0)

    def estimates(method: str | UserMethod) -> Estimates:
        if callable(method):
            assert simulated.misses.cycles is not None
            assert simulated.hits.cycles is not None
            return _by_user(design, method, simulated.misses.cycles, simulated.hits.cycles)
        if method == "bootstrap":
            return _by_bootstrap(design, sample_from(-1), resampling_key)
        return _by_law(design, sample, method)

    status = sample.status(sample.fit())
    if design.grid is not None and design.holding != "expected":
        longest = jnp.max(jnp.array([tally.longest for tally in sample.tallies]))
        status = jnp.where((status != CAPPED) & (longest > design.top), OFF_GRID, status)
    return [estimates(method) for method in design.methods], status


def _row(design: Design, estimates: Estimates, status: Array) -> Outcome:
    """Lay one method's estimates out in their columns."""
    spans = columns(len(design.times), len(design.levels))
    value = low = high = jnp.full(spans["cte"].stop, jnp.nan)
    for name, given in estimates.items():
        if isinstance(given, Estimate) and design.coverage:
            low = low.at[spans[name]].set(given.low)
            high = high.at[spans[name]].set(given.high)
            worst = jnp.max(jnp.asarray(given.status), initial=OK)
            status = jnp.where(status == OK, worst, status)
        numbers = given.value if isinstance(given, Estimate) else given
        value = value.at[spans[name]].set(numbers)
        is_finite = jnp.all(jnp.isfinite(numbers))
        status = jnp.where((status == OK) & ~is_finite, OUT_OF_RANGE, status)
    return Outcome(jnp.where(status == OK, value, jnp.nan), low, high, status)
