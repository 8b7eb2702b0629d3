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

FAR = 5
"""How many standard errors from a reference value an estimate must be, for a warning.

A normal error is so large less than once in a million times.
"""
WITNESS_ERRORS = 4
"""How many standard errors higher a second method must be, for a warning. It is a judgement."""
FEWEST_CRUDE_HITS = 2.5
"""The effective number of crude hits that can contradict a sampler. One or two may be luck."""
LARGEST_SHARE = 0.1
"""The most of the total weight that one cycle may carry with no warning. It is a round number."""
LIGHT_TAIL = 2.5
"""The tail index from which the very largest weights are taken to have a variance.

It is above 2 by a margin, since an index from a few dozen weights is rough.
"""


class Weights(NamedTuple):
    """The weighted cycles that a run kept, and where they came from."""

    weighted: Cycles
    variance_known: bool = False
    """Whether the variance is known to be finite, so that the tail index adds nothing."""
    chosen: bool = False
    """Whether the library chose the sampler."""
    sampler: Sampler | None = None


class Opinion(NamedTuple):
    """What one method makes of the chance that a cycle hits."""

    method: str
    chance: float
    error: float
    """The relative standard error of `chance`."""

    def errors_above(self, other: "Opinion") -> float:
        """Return by how many standard errors this one is the larger. A gap of 1% is let pass."""
        gap = np.log(self.chance / other.chance) - 0.01
        return float(gap / (np.hypot(self.error, other.error) + 1e-12))


class SecondOpinion(NamedTuple):
    """A run's chance of a hit, beside that of another method."""

    hit_probability: Estimate
    witness: Opinion | None
    """What the pilot of an independent method found, if there was one."""


class Run(NamedTuple):
    """The main estimate of a finished run, and what it can be held against."""

    estimate: Estimate
    """The mean, if there is an `exact`. Otherwise whatever the run's relative error is that of."""
    exact: Solution | None
    """The exact solution, if the model has one."""
    wanted_error: float | None
    """The relative error that the user asked for, if any."""
    outgrown: bool
    """Whether a cycle ran past the end of the grid."""


class Balance(NamedTuple):
    """A long-run estimate, beside what a solve gives."""

    name: str
    """The quantity, as the warning is to name it."""
    estimate: Estimate
    solved: float
    error: float
    """The relative error of `solved`. It is 0 unless only a region of the states was solved."""


class Region(NamedTuple):
    """A run's estimates, beside the solution of the states that were explored, if any were."""

    mean: Estimate | None
    hit_probability: Estimate
    found: Exploration | None


class Crosscheck(NamedTuple):
    """The chance of a hit by the weighted cycles, and the cycles that were run for their misses."""

    hit_probability: Estimate
    crude: Cycles


def few_hits(weights: Weights) -> Iterator[str]:
    """Warn if too few weighted cycles hit for a normal interval."""
    weighted = weights.weighted
    hits = np.count_nonzero(weighted.log_weight[weighted.hit] > -np.inf)
    if hits < FEW_HITS:
        what = "ensembles" if isinstance(weights.sampler, Splitting) else "weighted cycles"
        yield (
            f"Only {hits} {what} hit the target, too few for a reliable interval. "
            f"Run more cycles, or {_better_sampler(weights)}."
        )


def _better_sampler(weights: Weights) -> str:
    """Return the words for a remedy that is open to this kind of run."""
    if isinstance(weights.sampler, Splitting):
        return "give the model an importance, which says how near a state is to the target"
    if weights.chosen:
        return "pass sampler=rj.samplers.Splitting()"
    return "leave the choice of sampler to the library, or tune one with rj.tune"


def signs_of_unevenness(weighted: Cycles, variance_known: bool = False) -> list[str]:
    """Return a phrase for each sign that the weights are uneven. Too few hits can show none."""
    found = diagnostics(weighted)
    if found.hits < FEW_HITS:
        return []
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
    return signs


def uneven_weights(weights: Weights) -> Iterator[str]:
    """Warn if a few weights carry so much that the intervals may be too narrow."""
    # An ensemble's weight is a product of many factors. So it is about lognormal, and has a variance.
    known = weights.variance_known or isinstance(weights.sampler, Splitting)
    signs = signs_of_unevenness(weights.weighted, known)
    if signs:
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
    """Warn if the run stopped before it reached the relative error that was asked for."""
    if run.wanted_error is None:
        return
    error = run.estimate.relative_error
    if error > run.wanted_error:
        yield (
            f"The budget ran out at a relative error of {error:.2g}, above the one asked for. "
            "Allow more cycles or seconds."
        )


def far_from_exact(run: Run) -> Iterator[str]:
    """Warn if the estimated mean is far from the exact one, or is NaN."""
    if run.exact is None:
        return
    near = abs(run.estimate.value - run.exact.mean) < FAR * run.estimate.stderr
    if not near:
        yield (
            f"The estimated mean is over {FAR} standard errors from the exact one, {run.exact.mean:.8g}. "
            "Some kind of cycle that is rare, but long or heavy, was missed. Use rj.solve, or run "
            "more cycles."
        )


def _is_far(estimate: Estimate, solved: float, error: float) -> bool:
    """Whether an estimate is far from a value of this relative error. One not exact gets 2% more."""
    reach = FAR * np.hypot(estimate.relative_error, error)
    if error > 0:
        reach += 0.02
    near = abs(np.log(estimate.value / solved)) < reach
    return not near


def far_from_solved(balance: Balance) -> Iterator[str]:
    """Warn if a long-run estimate is far from what a solve gives."""
    name, estimate, solved, error = balance
    if _is_far(estimate, solved, error):
        states = "the states that matter most" if error else "the model exactly"
        yield (
            f"Solving {states} gives {solved:.6g} for the {name}, far outside the interval. Some kind "
            "of cycle that is rare, but long or heavy, was missed. If you passed a sampler, leave it out."
        )


def far_from_explored(region: Region) -> Iterator[str]:
    """Warn if a run disagrees with the solution of the explored states.

    A solve sees slow states and rare routes, however seldom a sampler does.
    """
    mean, chance, found = region
    if found is None:
        return
    states = f"the {found.listing.size:,} states that were explored"
    if mean is not None and found.settled and _is_far(mean, found.mean, found.error + 1e-9):
        yield (
            f"Solving {states} gives a mean of {found.mean:.4g}, far outside the interval. Some kind "
            "of cycle that is rare, but long or heavy, was missed. If you passed a sampler, leave it out."
        )
    elif chance.value + FAR * chance.stderr < 0.997 * found.least[0]:
        yield (
            f"Within {states}, a cycle hits with probability {found.least[0]:.3g}, which is above "
            "the whole interval. The sampler misses a route, so the mean is too long. If you passed "
            "it, leave it out."
        )


def far_from_crude(check: Crosscheck) -> Iterator[str]:
    """Warn if the crude cycles, which miss no route, hit far more often than the weighted ones say."""
    chance, crude = check
    weights = np.exp(crude.log_weight[crude.hit])
    squares = weights @ weights
    if not squares > 0:
        return
    seen = weights.sum() / len(crude.hit)
    hits = weights.sum() ** 2 / squares
    expected = hits * (chance.value + FAR * chance.stderr) / seen
    if hits > FEWEST_CRUDE_HITS and gammainc(hits, expected) < 1e-7:  # a Poisson tail
        yield (
            f"Crude cycles hit with probability {seen:.2g}, far above the weighted cycles' "
            f"{float(chance.value):.2g}. The sampler misses a route, so the answer is wrong. The target is "
            "not rare: pass sampler=rj.samplers.Crude()."
        )


def methods_disagree(check: SecondOpinion) -> Iterator[str]:
    """Warn if another method finds more hits. One that misses a route comes out too low, never high."""
    chance, witness = check
    own = Opinion("this run", float(chance.value), float(chance.relative_error))
    if witness is not None and witness.errors_above(own) > WITNESS_ERRORS:
        remedy = "Run more cycles; or give the model an importance that follows every route."
        if witness.method == "splitting":
            remedy = "Run it again with sampler=rj.samplers.Splitting()."
        yield (
            f"A cycle hits with chance {own.chance:.3g} ± {own.error:.1%} by this run, and "
            f"{witness.chance:.3g} ± {witness.error:.1%} by {witness.method}. This run seems to miss "
            f"a route, which would make its mean too long. {remedy}"
        )


def heavy_lengths(run: Run) -> Iterator[str]:
    """Warn if some cycles were too long for the grid that the first ones set."""
    if run.outgrown:
        yield (
            "Some cycles were thousands of times longer than any of the first few thousand, so "
            "their lengths have a very heavy tail. Neither the intervals nor the cdf can be trusted."
        )
