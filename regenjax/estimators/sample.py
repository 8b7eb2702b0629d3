"""The crude and the weighted cycles together, and an allowance for the cycles that they lack."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.pytree import Node, replaced
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.measure import MAX_EXPONENT, Measure, measure, ratio
from regenjax.estimators.tally import Tally, tally

OK, NO_HIT, CAPPED, OUT_OF_RANGE, TOO_LONG = range(5)
TOO_COARSE = -1
"""A reading's status where the bins will not do. `binned` mends those, so no user sees it."""
FAILURES = {
    NO_HIT: "No weighted cycle hit the target, so nothing can be estimated. Use a sampler that "
    "drives cycles to the target (sampler=None lets the library choose), or more cycles.",
    CAPPED: "Some cycles were cut short by the step cap, so any estimate would be biased. Raise "
    "max_steps, or check that every cycle ends in the target or the regeneration state.",
    OUT_OF_RANGE: "The hitting probability is below 1e-300 or the mean above 1e300, which 64-bit "
    "floats cannot hold. Choose a nearer target or a longer unit of time; or, if the event is "
    "not that rare, a sampler whose weights vary less.",
    TOO_LONG: "The bootstrap would need over 1e9 draws, since each resample sums about 1/p "
    'cycles. Use method="renewal", which gives the same law without resampling.',
}


class Fit(NamedTuple):
    """The three laws that the estimators combine."""

    miss: Measure
    """K, from crude cycles."""
    crude_hit: Measure
    """H as the crude cycles see it. Only the classical estimators use it."""
    hit: Measure
    """H, from weighted cycles."""
    opening: "Fit | None" = None
    """The same for the opening from the start, if that is not the regeneration state."""
    log_reach: Array | None = None
    """Of the chance that the target is ever reached, if it may not be. All else is given that."""

    @property
    def log_p(self) -> Array:
        return self.hit.log_share

    @property
    def p(self) -> Array:
        return jnp.minimum(self.hit.share, 1.0)

    @property
    def earliest(self) -> Array:
        """The least value of T that the cycles allow."""
        if (first := self.opening) is None:
            return self.hit.shortest
        return jnp.minimum(first.hit.shortest, first.miss.shortest + self.hit.shortest)

    def from_start(
        self, log_mean: Array, mean: Callable[[Measure], Array] = lambda law: law.mean
    ) -> Array:
        """log E[T], given its value from the regeneration state."""
        if (first := self.opening) is None:
            return log_mean
        unit = lax.stop_gradient(log_mean)
        length = (first.p * mean(first.hit) + (1 - first.p) * mean(first.miss)) * jnp.exp(-unit)
        return unit + jnp.log(length + (1 - first.p) * jnp.exp(log_mean - unit))


class Sample(Node):
    """Two independent tallies."""

    crude: Tally
    weighted: Tally
    exact_weights: Any = False
    """Whether the sampler is known to have zero variance, so that no weight can be unseen."""
    short_weight: Any = 1.0
    """What an unseen hit, shorter than all the others, would weigh against an average hit."""
    opening: "Sample | None" = None
    """Two more, for the opening from the start, if that is not the regeneration state."""
    unexplored: Any = 0.0
    """A relative error of the chance of a hit, for what lies outside the sampler's region."""
    ends: tuple[Tally, ...] | None = None
    """If the target may be missed: for each stage, weighted cycles in which a loss counts as a hit."""
    at_zero: Any = None
    """P(T = 0), if that is not 0. The cycles are of the other starts."""
    given_reached: Any = True
    """Whether the law to read is that of the runs that reach the target."""

    @property
    def stages(self) -> tuple["Sample", ...]:
        return (self, self.opening) if self.opening else (self,)

    @property
    def crude_tallies(self) -> tuple[Tally, ...]:
        return tuple(stage.crude for stage in self.stages)

    @property
    def weighted_tallies(self) -> tuple[Tally, ...]:
        return *(stage.weighted for stage in self.stages), *(self.ends or ())

    @property
    def tallies(self) -> tuple[Tally, ...]:
        return self.crude_tallies + self.weighted_tallies

    def with_tallies(self, crude: tuple[Tally, ...], weighted: tuple[Tally, ...]) -> "Sample":
        opening = self.opening and self.opening.with_tallies(crude[1:], weighted[1:2])
        ends = weighted[len(crude) :] or None
        return replaced(self, crude=crude[0], weighted=weighted[0], opening=opening, ends=ends)

    def fit(self) -> Fit:
        crude = self.crude
        weighted = self.weighted
        assert crude.miss is not None
        laws = (
            measure(crude, crude.miss),
            measure(crude, crude.hit),
            measure(weighted, weighted.hit),
        )
        fit = Fit(*laws, self.opening.fit() if self.opening else None)
        return _given_reached(fit, [measure(x, x.hit) for x in self.ends]) if self.ends else fit

    def status(self, fit: Fit) -> Array:
        """`OK`, or the key of a message in `FAILURES`."""
        log_mean = jnp.log(fit.miss.mean * fit.miss.share + fit.p * fit.hit.mean) - fit.log_p
        capped = sum(each.capped for each in self.tallies) > 0
        in_range = (fit.log_p > -690) & (log_mean < 690)
        found = (fit.hit.total > 0) & (self.ends[0].hits > 0 if self.ends else True)
        faults = [capped, ~found, ~in_range]
        return jnp.select(faults, [CAPPED, NO_HIT, OUT_OF_RANGE], OK)


def _given_reached(fit: Fit, ends: list[Measure]) -> Fit:
    """A run ends in a geometric number of cycles, however it ends. So given that it ends in a hit,
    it is as if every cycle that ends a run were one."""

    def with_share(law: Measure, log_share: Array) -> Measure:
        return law._replace(log_scale=log_share - jnp.log(jnp.where(law.total > 0, law.total, 1)))

    def at_most_one(log: Array) -> Array:
        return log - lax.stop_gradient(jnp.maximum(log, 0.0))

    log_reach = at_most_one(fit.log_p - ends[0].log_share)
    first = fit.opening
    if first is not None:
        later = jnp.maximum(1 - ends[1].share, 1e-300) * jnp.exp(log_reach)
        log_reach = at_most_one(jnp.log(first.hit.share + later))
        first = first._replace(hit=first.hit._replace(log_scale=first.hit.log_scale - log_reach))
    return Fit(fit.miss, fit.crude_hit, with_share(fit.hit, ends[0].log_share), first, log_reach)


def exact_sample(crude: Cycles, weighted: Cycles, *, conditional: bool = True) -> Sample:
    """A sample that keeps every cycle as a point."""
    if not conditional and crude.holding == "both":
        crude, weighted = (replaced(cycles, holding="sampled") for cycles in (crude, weighted))
    return Sample(tally(crude), tally(weighted, misses=False))


def assemble(tallies: Sequence[Tally], exact_weights: Any, unexplored: Any) -> Sample:
    """The sample of two tallies, or of four if there is an opening."""
    opening = Sample(tallies[2], tallies[3], short_weight=np.float64(1)) if tallies[2:] else None
    return Sample(tallies[0], tallies[1], exact_weights, np.float64(1), opening, unexplored)


def from_start(sample: Sample, fit: Fit, hazard: Array) -> tuple[Array, Array, Array]:
    """With the runs that hit at time 0, and those that never do: the hazard, its slope in the one
    given, and the share of the runs that hit which take any time."""
    if sample.at_zero is None and fit.log_reach is None:
        return hazard, jnp.ones(()), jnp.ones(())
    atom = 0.0 if sample.at_zero is None else sample.at_zero
    reach = jnp.exp(0.0 if fit.log_reach is None else fit.log_reach)
    log_timed = -jnp.log1p(atom / ((1 - atom) * reach))
    if fit.log_reach is None:
        return hazard - log_timed, jnp.ones(()), jnp.exp(log_timed)
    cdf = jnp.minimum(-reach * jnp.expm1(-hazard), 1 - 1e-15)
    overall = -jnp.log1p(-atom) - jnp.log1p(-cdf)
    slope = reach * jnp.exp(-hazard) / (1 - cdf)
    given = sample.given_reached
    return (
        jnp.where(given, hazard - log_timed, overall),
        jnp.where(given, 1, slope),
        jnp.exp(log_timed),
    )


def unseen(sample: Sample, fit: Fit, crude_hit_shift: Array | float) -> Array:
    """A relative variance for the mean, to allow for kinds of cycle that the sample lacks.

    When failures are rare nearly all cycles are alike, and the few that differ are a Poisson
    count. Their sample variance is then too small just when the estimate is too low, and may be 0.
    So allow for one more cycle of each unusual kind: as long as the longest, or twice the mean;
    as heavy as the heaviest, or a miss; and a crude hit, as far as one is to be expected, which
    changes the sum of lengths by `crude_hit_shift`. This fades like 1/n ** 2.

    Long misses decide the error of a reliable system, so they count twice: with one more, a 95%
    interval for a Poisson count of about 13 covers only 92% of the time.
    """
    crude = sample.crude
    weighted = sample.weighted
    cycle = (1 - fit.p) * fit.miss.mean + fit.p * fit.hit.mean

    def longer(tally: Tally, law: Measure) -> Array:
        longest = tally.longest
        if tally.sampled:  # a crude hit far longer than every miss says nothing about misses
            longest = jnp.minimum(longest, 2 * jnp.max(jnp.where(law.mass != 0, law.points, 0.0)))
        return jnp.maximum(longest - law.rest_mean, law.rest_mean) / tally.count / cycle

    heavier = jnp.maximum(ratio(1 - fit.hit.total, fit.hit.total), 1.0) / weighted.count
    opening: Any = 0.0
    if sample.opening and fit.opening:  # an opening twice as long, or twice as heavy
        length = jnp.maximum(sample.opening.crude.longest, fit.opening.miss.mean) * fit.p / cycle
        opening = (jnp.minimum(length, 1.0) / sample.opening.crude.count) ** 2
        one_hit = fit.opening.p / sample.opening.weighted.count
        opening += jnp.where(sample.exact_weights, 0.0, one_hit) ** 2
    for ends in sample.ends or ():
        opening += (
            jnp.where(sample.exact_weights, 0.0, 1 / jnp.maximum(ends.hit.mass.sum(), 1)) ** 2
        )
    return (
        opening
        + 2 * longer(crude, fit.miss) ** 2 * jnp.minimum((1 - fit.p) * crude.count, 1.0)
        + (fit.p * longer(weighted, fit.hit)) ** 2
        + (crude_hit_shift / cycle / crude.count) ** 2 * jnp.minimum(fit.p * crude.count, 1.0)
        + jnp.where(sample.exact_weights, 0.0, heavier**2)
        + sample.unexplored**2
        + 1e-17  # rounding, in the tables and in the inversion
    )


def unseen_in_the_tail(sample: Sample, fit: Fit, t: Array, hazard: Array) -> Array:
    """How far one more cycle of each kind, half again as long as the longest, would move the hazard.

    Such a cycle leaves less of t to survive, which multiplies P(T > t) by about exp(hazard times
    its share of t). `unseen` has the linear part of that. The rest matters where a few cycles make
    up most of T: the sample then holds no cycle long enough for the far tail, and cannot show it.
    """

    def gain(law: Measure, count: Array) -> Array:
        longest = jnp.max(jnp.where(jnp.abs(law.mass) * count > 0.01, law.points, 0.0))
        exponent = jnp.minimum(hazard * jnp.minimum(1.5 * longest / t, 1.0), MAX_EXPONENT)
        return (jnp.expm1(exponent) - exponent) / jnp.maximum(count, 1)

    misses = (1 - fit.p) / fit.p * hazard
    more = gain(fit.hit, sample.weighted.hits) + misses * gain(fit.miss, sample.crude.count)
    if sample.opening and fit.opening:
        more += gain(fit.opening.miss, sample.opening.crude.count)
        more += fit.opening.p * gain(fit.opening.hit, sample.opening.weighted.hits)
    return jnp.minimum(jnp.log1p(jnp.maximum(more, 0.0)), hazard)
