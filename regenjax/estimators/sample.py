"""The crude and the weighted cycles together, and an allowance for the cycles that they lack."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from regenjax.basics.pytree import Node, replaced
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.measure import MAX_EXPONENT, Measure, measure, ratio
from regenjax.estimators.tally import Tally, Total, tally

# The status of an estimate. Users see these numbers, as `Estimate.status`.
OK = 0
NO_HIT = 1
CAPPED = 2
OUT_OF_RANGE = 3
TOO_LONG = 4
TOO_COARSE = -1
"""A reading's status where the bins will not do. `binned` mends those, so no user sees it."""
LOG_RANGE = 690
"""The bound on -log p and on the log of the mean. It is log(1e300), near the end of float64."""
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
    """The laws of the lengths of misses and of hits, which the estimators combine."""

    miss: Measure
    """K, the law of a miss's length, from crude cycles."""
    crude_hit: Measure
    """H as the crude cycles see it. Only the classical estimators use it."""
    hit: Measure
    """H, the law of a hit's length, from weighted cycles. Its share is p."""
    opening: "Fit | None" = None
    """The same for the first cycle, if the start is not the regeneration state."""
    log_reach: Array | None = None
    """log P(T < infinity), if the target may be missed. The laws are then given that it is reached."""

    @property
    def log_p(self) -> Array:
        return self.hit.log_share

    @property
    def p(self) -> Array:
        """The chance that a cycle hits."""
        return jnp.minimum(self.hit.share, 1.0)

    @property
    def earliest(self) -> Array:
        """The least value of T that the cycles allow."""
        first = self.opening
        if first is None:
            return self.hit.shortest
        return jnp.minimum(first.hit.shortest, first.miss.shortest + self.hit.shortest)

    def from_start(
        self, log_mean: Array, mean: Callable[[Measure], Array] = lambda law: law.mean
    ) -> Array:
        """Return log E[T] from the start, given its value from the regeneration state."""
        first = self.opening
        if first is None:
            return log_mean
        unit = lax.stop_gradient(log_mean)
        length = (first.p * mean(first.hit) + (1 - first.p) * mean(first.miss)) * jnp.exp(-unit)
        return unit + jnp.log(length + (1 - first.p) * jnp.exp(log_mean - unit))


class Sample(Node):
    """The tallies of a run's crude and weighted cycles, which are independent of each other."""

    crude: Tally
    weighted: Tally
    exact_weights: ArrayLike = False
    """Whether the sampler is known to have zero variance, so that no weight can be unseen."""
    short_weight: Array | float = 1.0
    """What an unseen hit, shorter than all the others, would weigh against an average hit."""
    opening: "Sample | None" = None
    """The sample of first cycles, if the start is not the regeneration state."""
    unexplored: Total = 0.0
    """A relative error of the chance of a hit, for what lies outside the sampler's region."""
    ends: tuple[Tally, ...] | None = None
    """If the target may be missed: for each of the `stages`, a tally of further weighted cycles.

    In those, a cycle that ends the run in any way counts as a hit.
    """
    at_zero: Total | None = None
    """P(T = 0), if that is not 0. The cycles are of the other starts."""
    given_reached: ArrayLike = True
    """Whether the law to read is that of the runs that reach the target."""
    included_lead: Total | None = None
    """The mean first holding time, if the tallies have only expected lengths, which include it."""

    @property
    def stages(self) -> tuple["Sample", ...]:
        """This sample, and then its opening if it has one."""
        return (self, self.opening) if self.opening else (self,)

    @property
    def crude_tallies(self) -> tuple[Tally, ...]:
        return tuple(stage.crude for stage in self.stages)

    @property
    def weighted_tallies(self) -> tuple[Tally, ...]:
        """The weighted tally of each stage, and then the `ends`."""
        of_stages = tuple(stage.weighted for stage in self.stages)
        return of_stages + tuple(self.ends or ())

    @property
    def tallies(self) -> tuple[Tally, ...]:
        return self.crude_tallies + self.weighted_tallies

    def with_tallies(self, crude: tuple[Tally, ...], weighted: tuple[Tally, ...]) -> "Sample":
        """Return a copy with these in place of its `crude_tallies` and `weighted_tallies`."""
        opening = None
        if self.opening is not None:
            opening = self.opening.with_tallies(crude[1:], weighted[1:2])
        ends = weighted[len(crude) :] or None
        return replaced(self, crude=crude[0], weighted=weighted[0], opening=opening, ends=ends)

    def fit(self) -> Fit:
        """Return the laws of the lengths, as smooth functions of the tallies' sums."""
        assert self.crude.miss is not None
        fit = Fit(
            miss=measure(self.crude, self.crude.miss),
            crude_hit=measure(self.crude, self.crude.hit),
            hit=measure(self.weighted, self.weighted.hit),
            opening=self.opening.fit() if self.opening else None,
        )
        if not self.ends:
            return fit
        return _given_reached(fit, [measure(ends, ends.hit) for ends in self.ends])

    def status(self, fit: Fit) -> Array:
        """Return `OK`, or the key of a message in `FAILURES`."""
        log_mean = jnp.log(fit.miss.mean * fit.miss.share + fit.p * fit.hit.mean) - fit.log_p
        capped = sum(each.capped for each in self.tallies) > 0
        in_range = (fit.log_p > -LOG_RANGE) & (log_mean < LOG_RANGE)
        found = (fit.hit.total > 0) & (self.ends[0].hits > 0 if self.ends else True)
        faults = [capped, ~found, ~in_range]
        return jnp.select(faults, [CAPPED, NO_HIT, OUT_OF_RANGE], OK)


def _given_reached(fit: Fit, ends: list[Measure]) -> Fit:
    """Return the fit of those runs that reach the target, given the laws of `Sample.ends`.

    A run ends in a geometric number of cycles, however it ends. So given that it ends in a hit,
    it is as if every cycle that ends a run were one.
    """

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
    """Return a sample that keeps every cycle as a point.

    Without `conditional`, it uses the sampled lengths alone, even where their means are known.
    """
    if not conditional and crude.holding == "both":
        crude = replaced(crude, holding="sampled")
        weighted = replaced(weighted, holding="sampled")
    return Sample(tally(crude), tally(weighted, misses=False))


class Overall(NamedTuple):
    """A hazard that allows for the runs that hit at time 0, and for those that never hit."""

    hazard: Array
    slope: Array
    """Its derivative by the hazard of the other runs."""
    timed_share: Array
    """The share that take any time, of the runs that hit."""


def over_all_runs(sample: Sample, fit: Fit, hazard: Array) -> Overall:
    """Return the hazard to report, given that of the runs which take some time and then hit."""
    if sample.at_zero is None and fit.log_reach is None:
        return Overall(hazard, jnp.ones(()), jnp.ones(()))
    atom = 0.0 if sample.at_zero is None else sample.at_zero
    reach = jnp.exp(0.0 if fit.log_reach is None else fit.log_reach)
    log_timed = -jnp.log1p(atom / ((1 - atom) * reach))
    if fit.log_reach is None:
        return Overall(hazard - log_timed, jnp.ones(()), jnp.exp(log_timed))
    cdf = jnp.minimum(-reach * jnp.expm1(-hazard), 1 - 1e-15)
    unconditional = -jnp.log1p(-atom) - jnp.log1p(-cdf)
    slope = reach * jnp.exp(-hazard) / (1 - cdf)
    return Overall(
        hazard=jnp.where(sample.given_reached, hazard - log_timed, unconditional),
        slope=jnp.where(sample.given_reached, 1, slope),
        timed_share=jnp.exp(log_timed),
    )


def unseen(sample: Sample, fit: Fit, crude_hit_shift: Array | float) -> Array:
    """Return a relative variance for the mean, to allow for kinds of cycle that the sample lacks.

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
        """Return the relative change of the mean cycle that one more long cycle would bring."""
        longest = tally.longest
        if tally.sampled:  # a crude hit far longer than every miss says nothing about misses
            longest = jnp.minimum(longest, 2 * jnp.max(jnp.where(law.mass != 0, law.points, 0.0)))
        after_lead = law.rest_mean
        if sample.included_lead is not None:
            after_lead -= sample.included_lead
        return jnp.maximum(longest - law.rest_mean, after_lead) / tally.count / cycle

    heavier = jnp.maximum(ratio(1 - fit.hit.total, fit.hit.total), 1.0) / weighted.count
    others: Array | float = 0.0
    if sample.opening and fit.opening:  # an opening twice as long, or twice as heavy
        length = jnp.maximum(sample.opening.crude.longest, fit.opening.miss.mean) * fit.p / cycle
        others = (jnp.minimum(length, 1.0) / sample.opening.crude.count) ** 2
        one_hit = fit.opening.p / sample.opening.weighted.count
        others += jnp.where(sample.exact_weights, 0.0, one_hit) ** 2
    for ends in sample.ends or ():
        one_end = 1 / jnp.maximum(ends.hit.mass.sum(), 1)
        others += jnp.where(sample.exact_weights, 0.0, one_end) ** 2
    return (
        others
        + 2 * longer(crude, fit.miss) ** 2 * jnp.minimum((1 - fit.p) * crude.count, 1.0)
        + (fit.p * longer(weighted, fit.hit)) ** 2
        + (crude_hit_shift / cycle / crude.count) ** 2 * jnp.minimum(fit.p * crude.count, 1.0)
        + jnp.where(sample.exact_weights, 0.0, heavier**2)
        + sample.unexplored**2
        + 1e-17  # rounding, in the tables and in the inversion
    )


def unseen_short_hit(sample: Sample, fit: Fit, t: Array | float) -> Array:
    """Return how far one more hit, shorter than any seen, would move the hazard at t."""
    chance = jnp.minimum(fit.hit.rest_mean / t, 1) * jnp.minimum(t / fit.hit.lead_mean, 1)
    shift = fit.p * chance * sample.short_weight / jnp.maximum(sample.weighted.hits, 1)
    if fit.opening and sample.opening:
        # That hit must follow an opening as short, or else be the opening's own.
        arrived = jnp.sum(fit.opening.miss.mass, where=fit.opening.miss.points <= t)
        shift *= jnp.clip(arrived, 0, 1) + 1 / sample.opening.crude.count
        weight = sample.opening.short_weight / jnp.maximum(sample.opening.weighted.hits, 1)
        shift += fit.opening.p * chance * weight
    return shift


def unseen_in_the_tail(sample: Sample, fit: Fit, t: Array | float, hazard: Array | float) -> Array:
    """Return how far the hazard would move for a cycle of each kind, half again as long as any.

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
