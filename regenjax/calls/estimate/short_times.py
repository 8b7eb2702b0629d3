"""Times so short that few cycles, or none, are as short: the renewal estimator on quicker cycles.

The result's own hits are sped up. Where a region is known, further *quick hits* are drawn along the
routes that rule such times. A result with neither may run ensembles in their place: see `missions`.
"""

from collections.abc import Callable

import numpy as np

from regenjax.basics.pytree import replaced
from regenjax.calls.estimate.record import QuickHits, RunRecord
from regenjax.estimators.answers import Answers
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.interval import Estimate
from regenjax.estimators.sample import Sample
from regenjax.estimators.speed_up import sped_up
from regenjax.estimators.tally import Tally
from regenjax.estimators.weights import hit_weights
from regenjax.kernels.stream import QUICK
from regenjax.planning.plan import Plan
from regenjax.runner.cycle_source import CycleSource
from regenjax.runner.summing import joined, tally_of_hits
from regenjax.samplers.quick_hits import quick_samplers

ENOUGH = 10
"""With so many hits by the fewest steps, a run is taken to have seen the shortest paths.

It is a judgement.
"""
QUICK_SHARE = 0.2
"""Each sampler for quick hits runs at least this share of the result's cycles. A judgement."""
QUICK_CYCLES = (500, 20_000)
"""The fewest and the most of those: enough for an error of a few per cent, in under a second."""
SHORT_SHARE = 0.1
"""A time is short if the hits that fit in it carry less than this share of the weight. A judgement."""
QUICK_ERROR = 0.015
"""The relative error that each sampler aims at for its own time. Half way to the next it is about double."""
QUICK_STEPS = 200_000
"""It stops short of that after so many steps, which take a fraction of a second."""
SLOWER = 3.0
"""A time is served by the sampler whose hits take about so many times as long. A slow path that
happens to be quick is then drawn often enough, and does not come with a very large weight. A judgement."""
MOST_SHORT_SHARE = 0.9
"""Noise may put the quick hits' share of p above 1. The long hits keep a tenth, so as to have a weight."""
FAR = 2.0**20
"""Hits that are too long to matter are moved to this multiple of the time, so as not to blur it."""
MOST_ROUNDS = 60
"""The most times that a short quantile is read again, nearer to its last value. A round number."""


def short_time(record: RunRecord) -> float:
    """Return the time below which a time is short. It is 0 if the holding times cannot be sped up."""
    weighted = record.weighted
    opening = record.sample.opening
    if weighted.standard_rest is None or not weighted.hit.any():
        return 0.0
    rest = weighted.rest[weighted.hit]
    weights, _ = hit_weights(weighted)
    weights = weights[weighted.hit]
    found = float(np.quantile(rest, SHORT_SHARE, weights=weights, method="inverted_cdf"))
    if opening is None:
        return found
    hits = opening.weighted.hit
    is_past = np.cumsum(hits.mass) >= SHORT_SHARE * hits.mass.sum()
    return max(found, float(hits.points[np.argmax(is_past)]))


def _error_at(cycles: Cycles, t: float) -> float:
    """Return the relative error of the chance of a hit by t, with one more cycle like the heaviest."""
    cycles = sped_up(cycles, t)
    weights, _ = hit_weights(replaced(cycles, hit=cycles.hit & (cycles.rest < t)))
    if not weights.any():
        return np.inf
    return float(np.hypot(weights.std() * len(weights) ** 0.5, weights.max()) / weights.sum())


def _enough_for(source: CycleSource, t: float, least: int) -> Cycles:
    """Draw quick hits for times near t. A trial fixes their number, so that stopping biases nothing."""
    trial = source.take(least)
    needed = least * (_error_at(trial, t) / QUICK_ERROR) ** 2
    _, most = QUICK_CYCLES
    affordable = min(QUICK_STEPS / trial.steps.mean(), most)
    return source.take(int(max(min(needed, affordable), least)))


def quick_hits(record: RunRecord, plan: Plan | None) -> list[QuickHits]:
    """Return cycles along the routes that rule short times, where a region shows those."""
    found = None if plan is None else plan.choice.exploration
    if record.quick or plan is None or found is None or not found.settled:
        return record.quick
    longest = short_time(record)
    if not longest or not plan.is_current():
        return record.quick
    cycles = sum(tally.count for tally in record.sample.tallies)
    count = int(np.clip(cycles * QUICK_SHARE, *QUICK_CYCLES))
    rungs = []
    for number, (times, sampler) in enumerate(quick_samplers(found, longest)):
        by_stage = []
        for place, stage in enumerate(plan.stages):
            stratum = plan.stratum(stage, sampler, keeps_misses=False)
            source = CycleSource(stratum, (record.seed, QUICK, number, place))
            by_stage.append(_enough_for(source, times[place] / SLOWER, count))
        rungs.append((times, by_stage))
    return rungs


def _heaviest_below(cycles: Cycles, t: float) -> float:
    """Return the largest weight of a hit shorter than t, over an average hit's; or 1 if there is none."""
    weight, _ = hit_weights(cycles)
    return float(weight[cycles.rest < t].max(initial=0) / weight[cycles.hit].mean()) or 1.0


def _up_to(cycles: Cycles, t: float, reach: float) -> Cycles:
    """Return the cycles sped up, to be good for times near t, and none beyond `reach` times it."""
    cycles = sped_up(cycles, t)
    rest = np.where(cycles.rest < reach * t, cycles.rest, FAR * t)
    return replaced(cycles, rest=rest, expected_rest=np.zeros(len(rest)))


def _completed(quick: Cycles, t: float, every: Tally) -> Cycles:
    """Return the quick cycles, and as many again that stand for the long hits.

    Quick cycles say nothing of long hits, so those get what is left of p by the run's own tally,
    `every`. All weights are doubled, since the cycles are.
    """
    short = quick.hit & (quick.rest < FAR * t)
    count = len(quick.hit)
    log_p = np.log(every.hit.mass.sum() / every.count) + every.log_scale
    short_share = min(np.exp(quick.log_weight[short] - log_p).sum() / count, MOST_SHORT_SHARE)
    short_hits = replaced(quick, hit=short, log_weight=quick.log_weight + np.log(2))
    long_hits = replaced(
        quick,
        rest=np.full(count, FAR * t),
        hit=np.full(count, True),
        log_weight=np.full(count, log_p + np.log1p(-short_share) + np.log(2)),
    )
    return joined([short_hits, long_hits])


class ShortTimes:
    """The renewal estimator, with the weighted cycles' holding times sped up where that helps."""

    def __init__(
        self, plain: Answers, record: RunRecord, quick: Callable[[], list[QuickHits]]
    ) -> None:
        self.plain = plain
        self.weighted = record.weighted
        self.quick = quick
        # As t falls, the paths with the fewest steps come to matter most. Were enough drawn?
        steps = self.weighted.steps[self.weighted.hit]
        fewest = steps.min(initial=2**30) if record.fewest_steps is None else record.fewest_steps
        self.saw_shortest = np.count_nonzero(steps == fewest) >= ENOUGH
        self.threshold = short_time(record)
        self._unexplored = record.uncalibrated_error

    def _is_short(self, t: float) -> bool:
        """Say whether to speed the cycles up for this time. A run with an opening needs quick hits."""
        if not 1e-200 < t < self.threshold:
            return False
        return not self.plain.sample.opening or bool(self.quick())

    def _stage(self, sample: Sample, stage: int, t: float, reach: float) -> Sample:
        """Return one stage's sample, with its hits replaced by some that suit times near t."""
        if not sample.weighted.hits:
            return sample
        rungs = self.quick()
        if rungs:
            gaps = [abs(np.log(times[stage] / (SLOWER * t))) for times, _ in rungs]
            _, quick = rungs[int(np.argmin(gaps))]
            cycles = _completed(_up_to(quick[stage], t, reach), t, sample.weighted)
        else:
            cycles = _up_to(self.weighted, t, reach)
        heaviest = np.float64(_heaviest_below(cycles, t) if rungs or self.saw_shortest else 1.0)
        return replaced(
            sample, weighted=tally_of_hits(cycles, top=2 * FAR * t), short_weight=heaviest
        )

    def _sped_up(self, t: float, reach: float) -> Answers:
        """Return the answers that are good for times near t, and up to `reach` times it."""
        sample = self._stage(self.plain.sample, 0, t, reach)
        opening = sample.opening and self._stage(sample.opening, 1, t, reach)
        sample = replaced(sample, exact_weights=np.False_, unexplored=self._unexplored)
        return Answers(replaced(sample, opening=opening))

    def estimate(self, at: float, z: float, quantity: str) -> Estimate:
        """Return a quantity at one time or probability, with an interval of `z` standard errors."""
        if quantity in ("cdf", "sf") and self._is_short(at):
            return self._sped_up(float(at), 1.0).estimate(at, z, quantity, "renewal")
        found = self.plain.estimate(at, z, quantity, "renewal")
        t = float(found.value)
        if quantity == "quantile" and self._is_short(t):
            # Each round can reach well below its own horizon, and a little above.
            for _ in range(MOST_ROUNDS):
                found = self._sped_up(t, 1.5).estimate(at, z, quantity, "renewal")
                if 0.8 * t < found.value < 1.25 * t or not found.value > 0:
                    break
                t = min(float(found.value), 1.5 * t)
        return found
