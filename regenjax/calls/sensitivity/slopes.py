"""The derivatives of the law by a jump model's parameters, from likelihood ratios."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.programs import jit
from regenjax.basics.pytree import Node, replaced, split_floats, static
from regenjax.basics.types import PyTree
from regenjax.estimators import quantities
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.evaluate import raise_if_failed
from regenjax.estimators.reading import Method, read
from regenjax.estimators.sample import Sample, over_all_runs
from regenjax.estimators.tally import tally
from regenjax.kernels.gradients import reweighted
from regenjax.kernels.stream import SENSITIVITY, keys_for
from regenjax.kernels.tables.layout import Layout, layout_of
from regenjax.models.chain import has_random_start
from regenjax.models.jump import JumpModel
from regenjax.planning.plan import Plan
from regenjax.runner.strata import Strata, Stratum, sample_of
from regenjax.samplers import Sampler

GROUPS = 32
"""The independent estimates in one round, whose spread gives the standard errors."""
CYCLES_TOGETHER = 16_384
"""Small groups run side by side, up to this many cycles of a stratum, to fill the lanes."""
CYCLES_ON_TABLES = 65_536
"""The same on tables, whose cycles need less memory."""


class Request(NamedTuple):
    """What to differentiate in one round, and from how many cycles."""

    times: np.ndarray
    levels: np.ndarray
    cycles: int
    seed: int
    advance: Callable[[float], object]
    """Takes each share of the work as it is done."""


class Slopes(NamedTuple):
    """By group, and then by question: the mean, the cdf at each time, and each quantile."""

    values: np.ndarray
    of_logs: list[np.ndarray]
    """The derivatives of their logarithms by each parameter, whose own shape comes last."""
    weighted: Cycles
    """For the checks."""
    faults: dict[str, str]
    """By parameter, why it has none."""

    def _joined(self, other: "Slopes", axis: int) -> "Slopes":
        values = np.concatenate([self.values, other.values], axis)
        pairs = zip(self.of_logs, other.of_logs, strict=True)
        of_logs = [np.concatenate(pair, axis) for pair in pairs]
        return Slopes(values, of_logs, self.weighted, other.faults | self.faults)

    def with_questions(self, other: "Slopes") -> "Slopes":
        """Return them with the other's questions last."""
        return self._joined(other, axis=1)

    def with_groups(self, other: "Slopes") -> "Slopes":
        """Return them with another round's groups."""
        return self._joined(other, axis=0)


def law_values(sample: Sample, times: Array, levels: Array) -> Array:
    """Return the answer to each question, with its gradient.

    If the target may be missed, the cdf is of all the runs, and the rest of those that reach it.
    """
    method = Method("renewal")
    fit = sample.fit()
    timed_share = over_all_runs(sample, fit, jnp.zeros(())).timed_share
    mean = timed_share * jnp.exp(method.law(sample, fit).log_mean())
    if not len(times) + len(levels):  # a map over nothing is traced all the same, for seconds
        return mean[None]
    located = slopes = levels
    if len(levels):
        located, slopes = lax.map(lambda q: quantities.locate(sample, q, method), levels)

    def hazard(question: tuple[Array, Array]) -> Array:
        t, given_reached = question
        asked = replaced(sample, given_reached=given_reached)
        return read(asked, t, method, ("hazard",)).spreads["hazard"].value

    is_quantile = np.arange(len(times) + len(levels)) >= len(times)
    hazards = lax.map(hazard, (jnp.append(times, located), is_quantile))
    at_times = hazards[: len(times)]
    at_levels = hazards[len(times) :]
    # As a function of the hazard at a fixed time, a quantile moves by -t / slope times as much.
    quantiles = located * (1 - (at_levels - lax.stop_gradient(at_levels)) / slopes)
    return jnp.concatenate([mean[None], -jnp.expm1(-at_times), quantiles])


def require_hits_in_time(log_values: PyTree) -> None:
    """Refuse a group whose cdf is 0, since its logarithm has no slope."""
    if not all(np.isfinite(x).all() for x in jax.tree.leaves(log_values)):
        raise ValueError(
            "Too few cycles reach the target within the shortest time. Run more cycles."
        )


class _Traced(Node):
    """A stratum, as the compiled program sees it."""

    model: JumpModel
    sampler: Sampler
    layout: Layout | None
    keeps_misses: bool = static()
    picks_a_start: bool = static()
    """Whether its first step only draws a random start, and takes no time."""

    def cycles(self, floats: list[Array], key: Array, count: int, max_steps: int | None) -> Cycles:
        """Run them with these values for the model's parameters."""
        _, rebuild = split_floats(self.model)
        model = rebuild(floats)
        cycles = reweighted(model, self.sampler, key, count, max_steps, layout=self.layout).cycles
        if not self.picks_a_start:
            return cycles
        if not cycles.discrete:
            return replaced(cycles, length=cycles.rest, lead=jnp.zeros(()))
        names = ("length", "rest", "expected_rest")
        return replaced(cycles, **{name: getattr(cycles, name) - 1 for name in names})


class _Group(NamedTuple):
    values: Array
    status: Array
    weighted: Cycles


@jit("cycles", "max_steps")
def _groups(
    strata: Strata[_Traced],
    at_zero: float | None,
    keys: Array,
    times: Array,
    levels: Array,
    cycles: int,
    max_steps: int | None,
) -> tuple[list[Array], _Group]:
    """Return the slopes of each group's answers, and the group. Each stratum has so many cycles."""

    def log_values(floats: list[Array], key: Array) -> tuple[Array, _Group]:
        def run(stratum: _Traced, place: int) -> Cycles:
            return stratum.cycles(floats, jax.random.fold_in(key, place), cycles, max_steps)

        records = strata.map(run, strata.numbered())
        tallies = records.map(lambda record, x: tally(record, misses=x.keeps_misses), strata)
        sample = sample_of(tallies, False, 0.0, at_zero)
        values = law_values(sample, times, levels)
        group = _Group(values, sample.status(sample.fit()), lax.stop_gradient(records.hits))
        return jnp.log(values), group

    floats, _ = split_floats(strata.hits.model)  # a view adds none, so every stratum has the same
    return jax.vmap(jax.jacrev(log_values, has_aux=True), (None, 0))(floats, keys)


def _traced(plan: Plan, cycles: int) -> Strata[_Traced]:
    def one(stratum: Stratum) -> _Traced:
        survey = stratum.survey
        picks_a_start = survey.listing is not None and survey.listing.instant
        layout = layout_of(survey, cycles)
        return _Traced(survey.model, stratum.sampler, layout, stratum.keeps_misses, picks_a_start)

    return plan.strata.map(one)


def by_likelihood_ratios(plan: Plan, request: Request) -> Slopes:
    """Find them all in one run, however many parameters there are."""
    size = request.cycles // (len(plan.strata.present()) * GROUPS)
    strata = _traced(plan, size)
    on_tables = all(stratum.layout for stratum in strata.present().values())
    most = CYCLES_ON_TABLES if on_tables else CYCLES_TOGETHER
    together = max(n for n in (1, 2, 4, 8, 16, 32) if n == 1 or n * size <= most)
    run = _groups.for_calls(GROUPS // together)
    batches = []
    for first in range(0, GROUPS, together):
        keys = keys_for([(request.seed, SENSITIVITY, i) for i in range(first, first + together)])
        batches.append(
            run(strata, plan.at_zero, keys, request.times, request.levels, size, plan.least_cap)
        )
        request.advance(together / GROUPS)
    slopes, groups = jax.tree.map(lambda *x: np.concatenate(x), *batches)
    raise_if_failed(groups.status)
    require_hits_in_time(slopes)
    given = plan.choice.survey.given
    if has_random_start(given):  # the chances of the starts come after the chain's own rates
        slopes[0] = slopes[0][..., : len(given.rates)]
    return Slopes(groups.values, slopes, jax.tree.map(np.ravel, groups.weighted), {})
