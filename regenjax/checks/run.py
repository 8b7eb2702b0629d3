"""Checks of a run's cycles as a whole."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammainc

from regenjax.analysis.exploration.explore import Exploration
from regenjax.analysis.solver.solution import Solution
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.interval import Estimate
from regenjax.estimators.weights import FEW_HITS, diagnostics
from regenjax.samplers import Sampler, Splitting

FEWEST_CRUDE_HITS = 2.5
"""One or two may be luck, however unlikely."""
LARGEST_SHARE = 0.1
LIGHT_TAIL = 2.5
"""Above 2 by a margin, since an index from a few dozen weights is rough."""


class Weights(NamedTuple):
    weighted: Cycles
    variance_known: bool = False
    """If so, their tail adds nothing."""
    chosen: bool = False
    """Whether the library chose the sampler."""
    sampler: Sampler | None = None


class Opinion(NamedTuple):
    """What one method makes of the chance that a cycle hits."""

    method: str
    chance: float
    error: float
    """Relative."""

    def errors_above(self, other: "Opinion") -> float:
        """By how many standard errors this one is the larger. A gap of 1% is let pass."""
        gap = np.log(self.chance / other.chance) - 0.01
        return float(gap / (np.hypot(self.error, other.error) + 1e-12))


class SecondOpinion(NamedTuple):
    hit_probability: Estimate
    witness: Opinion | None
    """The pilot of an independent method."""


class Run(NamedTuple):
    mean: Estimate
    exact: Solution | None
    wanted_error: float | None
    outgrown: bool
    """Whether a cycle ran past the end of the grid."""


class Balance(NamedTuple):
    """A long-run estimate, beside what a solve gives."""

    name: str
    estimate: Estimate
    solved: float
    error: float
    """The relative one of the solve, which may be of a region only."""


class Region(NamedTuple):
    mean: Estimate | None
    hit_probability: Estimate
    found: Exploration | None


class Crosscheck(NamedTuple):
    """The chance of a hit by the weighted cycles, and the cycles that were run for their misses."""

    hit_probability: Estimate
    crude: Cycles


def few_hits(weights: Weights) -> Iterator[str]:
    weighted = weights.weighted
    if (hits := np.count_nonzero(weighted.log_weight[weighted.hit] > -np.inf)) < FEW_HITS:
        what = "ensembles" if isinstance(weights.sampler, Splitting) else "weighted cycles"
        yield (
            f"Only {hits} {what} hit the target, too few for a reliable interval. "
            f"Run more cycles, or {_better_sampler(weights)}."
        )


def _better_sampler(weights: Weights) -> str:
    """A remedy that is open to this kind of model."""
    if isinstance(weights.sampler, Splitting):
        return "give the model an importance, which says how near a state is to the target"
    if weights.chosen:
        return "pass sampler=rj.samplers.Splitting()"
    return "leave the choice of sampler to the library, or tune one with rj.tune"


def signs_of_unevenness(weighted: Cycles, variance_known: bool = False) -> list[str]:
    """In words. There are none where the hits are too few to show any."""
    found = diagnostics(weighted)
    signs = []
    # Weights that are nearly all equal can have a low index, from a few that are twice the rest.
    heavy = found.tail_index < 2 and found.effective_hits < 0.8 * found.hits
    if heavy and not variance_known and not _thins_out(weighted):
        signs.append(
            f"their tail index is {found.tail_index:.2g}, and below 2 the variance is infinite"
        )
    if found.largest_share > LARGEST_SHARE:
        signs.append(f"one cycle carries {found.largest_share:.0%} of the total")
    if found.effective_hits < FEW_HITS:
        signs.append(f"the {found.hits:,} hits count as only {found.effective_hits:.0f}")
    return signs if found.hits >= FEW_HITS else []


def uneven_weights(weights: Weights) -> Iterator[str]:
    # An ensemble's weight is a product of many factors. So it is about lognormal, and has a variance.
    known = weights.variance_known or isinstance(weights.sampler, Splitting)
    if signs := signs_of_unevenness(weights.weighted, known):
        yield (
            f"The weights are very uneven: {'; '.join(signs)}. The intervals may be far too narrow. "
            f"Run more cycles. If the warning stays, {_better_sampler(weights)}."
        )


def _thins_out(weighted: Cycles) -> bool:
    """Whether the very largest weights show a far lighter tail than the rest, as lognormal ones do.

    Ties show nothing: weights that rise in steps may have another step in store.
    """
    log_weight = np.sort(weighted.log_weight[weighted.hit])[::-1]
    top = log_weight[: int(np.sqrt(len(log_weight)) / 2) + 1]
    distinct = len(top) > FEW_HITS and np.all(np.diff(top) < -1e-9)
    return bool(distinct and np.mean(top[:-1] - top[-1]) < 1 / LIGHT_TAIL)


def budget_spent(run: Run) -> Iterator[str]:
    if run.wanted_error is not None and (error := run.mean.relative_error) > run.wanted_error:
        yield (
            f"The budget ran out at a relative error of {error:.2g}, above the one asked for. "
            "Allow more cycles or seconds."
        )


def far_from_exact(run: Run) -> Iterator[str]:
    if run.exact is not None and not abs(run.mean.value - run.exact.mean) < 5 * run.mean.stderr:
        yield (
            f"The estimated mean is over 5 standard errors from the exact one, {run.exact.mean:.8g}. "
            "Some kind of cycle that is rare, but long or heavy, was missed. Use rj.solve, or run "
            "more cycles."
        )


def _is_far(estimate: Estimate, solved: float, error: float) -> bool:
    reach = 5 * np.hypot(estimate.relative_error, error) + 0.02 * (error > 0)
    return not abs(np.log(estimate.value / solved)) < reach


def far_from_solved(balance: Balance) -> Iterator[str]:
    name, estimate, solved, error = balance
    if _is_far(estimate, solved, error):
        states = "the states that matter most" if error else "the model exactly"
        yield (
            f"Solving {states} gives {solved:.6g} for the {name}, far outside the interval. Some kind "
            "of cycle that is rare, but long or heavy, was missed. If you passed a sampler, leave it out."
        )


def far_from_explored(region: Region) -> Iterator[str]:
    """A solve sees slow states and rare routes, however seldom a sampler does."""
    mean, chance, found = region
    if found is None:
        return
    states = f"the {found.listing.size:,} states that were explored"
    if mean is not None and found.settled and _is_far(mean, found.mean, found.error + 1e-9):
        yield (
            f"Solving {states} gives a mean of {found.mean:.4g}, far outside the interval. Some kind "
            "of cycle that is rare, but long or heavy, was missed. If you passed a sampler, leave it out."
        )
    elif chance.value + 5 * chance.stderr < 0.997 * found.least[0]:
        yield (
            f"Within {states}, a cycle hits with probability {found.least[0]:.3g}, which is above "
            "the whole interval. The sampler misses a route, so the mean is too long. If you passed "
            "it, leave it out."
        )


def far_from_crude(check: Crosscheck) -> Iterator[str]:
    """Crude cycles take every route as often as they should."""
    chance, crude = check
    weights = np.exp(crude.log_weight[crude.hit])
    if not (squares := weights @ weights) > 0:
        return
    seen = weights.sum() / len(crude.hit)
    hits = weights.sum() ** 2 / squares
    expected = hits * (chance.value + 5 * chance.stderr) / seen
    if hits > FEWEST_CRUDE_HITS and gammainc(hits, expected) < 1e-7:  # a Poisson tail
        yield (
            f"Crude cycles hit with probability {seen:.2g}, far above the weighted cycles' "
            f"{float(chance.value):.2g}. The sampler misses a route, so the answer is wrong. The target is "
            "not rare: pass sampler=rj.samplers.Crude()."
        )


def methods_disagree(check: SecondOpinion) -> Iterator[str]:
    """A method that misses a route comes out too low, so only a higher witness counts."""
    chance, witness = check
    own = Opinion("this run", float(chance.value), float(chance.relative_error))
    if witness is not None and witness.errors_above(own) > 4:
        remedy = "Run more cycles; or give the model an importance that follows every route."
        if witness.method == "splitting":
            remedy = "Run it again with sampler=rj.samplers.Splitting()."
        yield (
            f"A cycle hits with chance {own.chance:.3g} ± {own.error:.1%} by this run, and "
            f"{witness.chance:.3g} ± {witness.error:.1%} by {witness.method}. This run seems to miss "
            f"a route, which would make its mean too long. {remedy}"
        )


def heavy_lengths(run: Run) -> Iterator[str]:
    if run.outgrown:
        yield (
            "Some cycles were thousands of times longer than any of the first few thousand, so "
            "their lengths have a very heavy tail. Neither the intervals nor the cdf can be trusted."
        )
