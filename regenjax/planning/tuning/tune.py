"""Optimising a sampler, and judging whether that made it better."""

import functools
import math
import time
from typing import NamedTuple

import jax
import numpy as np
import optax

from regenjax.analysis.exploration.explore import LONG_CYCLE, Exploration, explore
from regenjax.analysis.survey import Survey
from regenjax.basics import valid
from regenjax.basics.budget import Budget
from regenjax.basics.fingerprint import has_own_code, unmarked
from regenjax.basics.pytree import replaced, split_floats
from regenjax.checks.every import warnings_about
from regenjax.checks.sampler import Hurried, Tuned
from regenjax.kernels.stream import TUNING, key_for
from regenjax.kernels.tables.layout import layout_of
from regenjax.models.jump import JumpModel, defines, next_states
from regenjax.planning.tuning import bellman, train
from regenjax.planning.tuning.ramps import fit_planes, held_back
from regenjax.planning.tuning.record import Tuning
from regenjax.planning.tuning.trial import CHECK_CYCLES, CHECK_STEPS, Trial, trial
from regenjax.samplers.base import Sampler, checked_sampler, listed_log_proposal
from regenjax.samplers.guided import Guided, Tabular, zero_variance_sampler
from regenjax.samplers.learned import Learned, untrained
from regenjax.samplers.twist import Twist

ROUNDS = 10
"""Training returns to the host at least so many times, to look at the clock. A round number."""
HOPELESS = 20
"""Training is given up once so many steps in a row have no finite loss. It is a round number."""
TRIAL_STEPS = 5e5
"""About the most steps in all of a trial's cycles, where their length is known. A round number."""
FEWEST_CYCLES = 256
"""A trial has so many cycles however long they are. It is a round number."""
NARROW = (16, 16)
"""The units in each hidden layer of a network on fitted planes, whose cycles may be long. A judgement."""
LOST = 1.0
"""A network that ends above this relative variance per cycle starts again, from fitted planes.

It is a judgement.
"""


class Attempt(NamedTuple):
    """What one run of the optimiser came to."""

    sampler: Sampler
    variance: float
    """Its relative variance per cycle, in a trial."""
    history: np.ndarray
    """The loss at each step."""
    objective: str
    lost_share: float
    """The trial's `shortfall` from the chance of a hit that an explored region proves."""


class Options(NamedTuple):
    """The options of `rj.tune`. None leaves the choice to the library."""

    objective: str | None = None
    optimiser: optax.GradientTransformation | None = None
    steps: int | None = None
    cycles: int = 1024
    max_steps: int = CHECK_STEPS
    from_region: bool = False
    """Whether to begin with planes that are fitted to an explored region; see `ramps`."""


@functools.cache
def _default_optimiser(steps: int, rate: float) -> optax.GradientTransformation:
    """Return Adam with clipping and a cosine schedule. It is cached, since a new one compiles anew."""
    warming = steps // 20
    schedule = optax.warmup_cosine_decay_schedule(rate / 10, rate, warming, steps + 1, rate / 300)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.99))


def _learning_rate(sampler: Sampler, seeded: bool) -> float:
    """Return the highest learning rate of the schedule.

    A network needs a low one, since far out a small change of slope moves v a long way. One on fitted
    planes needs the lowest, unless chains start from seed states: only those keep it from flattening.
    """
    if not isinstance(sampler, Learned):
        return 0.1
    if seeded:
        return 0.015
    return 0.01 if sampler.ramp is None else 0.002


def _residual_steps(model: JumpModel, anneal: bool, seeded: bool) -> int:
    """Return how many steps to train on the Bellman residual.

    They take about the same work whatever the number of moves, and more if a guess must be found first.
    """
    successors = next_states(model)
    if successors.size > bellman.VAST and not anneal:
        return 100 * max(250_000 // successors.size, 3)
    moves = len(successors)
    if seeded:
        return 1000 * int(np.clip(144 // moves, 2, 8))
    work = 96 if anneal else 60
    return 1000 * int(np.clip(work // moves, 2, 20))


def _has_no_guess(sampler: Sampler) -> bool:
    """Say whether this is a network or a table whose guess of v is still a constant."""
    if isinstance(sampler, Learned):
        return sampler.ways is not None and not np.any(sampler.ways)
    return isinstance(sampler, Tabular) and not np.any(sampler.log_values)


def _schedule(survey: Survey, sampler: Sampler, options: Options, seeded: bool) -> train.Schedule:
    """Check the options, and return them with the defaults for this sampler filled in."""
    default_objective = "bellman" if isinstance(sampler, Learned | Tabular) else "variance"
    objective = valid.choice("objective", options.objective or default_objective, train.OBJECTIVES)
    by_residual = objective == "bellman"
    if by_residual and not isinstance(sampler, Guided):
        raise ValueError(
            f"{type(sampler).__name__} has no guess of the hitting probability, so no Bellman "
            'residual. Use objective="variance", or a Learned, Tabular or FromGuess sampler.'
        )
    anneal = by_residual and _has_no_guess(sampler)
    steps = options.steps
    if steps is None:
        steps = _residual_steps(survey.model, anneal, seeded) if by_residual else 200
    steps = valid.whole("steps", steps)
    optimiser = options.optimiser
    if optimiser is None:
        optimiser = _default_optimiser(steps, _learning_rate(sampler, seeded))
    elif not isinstance(optimiser, optax.GradientTransformation):
        raise ValueError(
            f"optimiser must come from optax, such as optax.adam(0.01), not {optimiser!r}."
        )
    cycles = valid.whole("cycles", options.cycles, least=2)
    return train.Schedule(objective, optimiser, steps, cycles, anneal, options.max_steps)


def _starting_sampler(survey: Survey) -> Sampler:
    """Return the default start: an untrained network, or a general model's own twist."""
    model = survey.model
    if isinstance(model, JumpModel):
        return Learned(*untrained(survey))
    twist = model.default_twist()
    return Twist(model.untwisted() if twist is None else twist)


class _Tuner:
    """Trains samplers for one model, and judges them all on the same fresh cycles."""

    def __init__(
        self,
        survey: Survey,
        seed: int,
        options: Options,
        budget: Budget,
        region: Exploration | None,
    ) -> None:
        self.survey = survey
        self.seed = seed
        self.options = options
        self.budget = budget
        self.region = region
        self.least = 0.0
        """A lower bound on the chance that a cycle hits."""
        self.cycle_steps = 1.0
        """The mean steps of a cycle that misses, if the region tells."""
        if region is not None:
            starts_at_regeneration = np.array_equal(*survey.landmarks)
            self.least = region.least[0 if starts_at_regeneration else -1]
            self.cycle_steps, _ = region.steps

    def check(self, sampler: Sampler) -> Trial:
        count = int(np.clip(TRIAL_STEPS / self.cycle_steps, FEWEST_CYCLES, CHECK_CYCLES))
        key = key_for(self.seed, TUNING, 1)
        return trial(self.survey.model, sampler, key, self.options.max_steps, count)

    def judged(self, sampler: Sampler, history: np.ndarray, objective: str) -> Attempt:
        tried = self.check(sampler)
        return Attempt(sampler, tried.variance, history, objective, tried.shortfall(self.least))

    def attempt(self, start: Sampler, seeds: np.ndarray | None = None) -> Attempt:
        """Train from this start. `seeds` are states along the routes, for chains to start from."""
        seeded = seeds is not None
        schedule = _schedule(self.survey, start, self.options, seeded)
        key = key_for(self.seed, TUNING, 0)
        trained, history = _optimise(self.survey, start, schedule, key, seeds, self.budget)
        if seeded and isinstance(trained, Learned) and self.cycle_steps > LONG_CYCLE:
            trained = held_back(self.survey.model, trained, self.check)
        return self.judged(trained, history, schedule.objective)

    def from_planes(self, start: Sampler) -> Attempt | None:
        """Train a new network on planes that are fitted to the region.

        Return None if the start is no network, or if no region knows a route.
        """
        if self.region is None or not isinstance(start, Learned):
            return None
        planes = fit_planes(self.region)
        if planes is None:
            return None
        network = Learned(*untrained(self.survey, NARROW))
        return self.attempt(replaced(network, ways=None, ramp=planes.coefficients), planes.states)

    def best_attempt(self, start: Sampler) -> tuple[Attempt, float]:
        """Return the best attempt, and the start's relative variance, or `inf` if it was not tried."""
        if self.options.from_region:
            fitted = self.from_planes(start)
            if fitted is not None:
                return fitted, np.inf
        first = self.attempt(start)
        before = self.check(start).variance
        is_poor = first.lost_share or first.variance > LOST
        second = self.from_planes(start) if is_poor and not self.options.from_region else None
        if second is None:
            return first, before
        best = min(
            first, second, key=lambda x: (x.variance == np.inf, x.lost_share > 0, x.variance)
        )
        return best, before


def tuned(
    survey: Survey,
    sampler: Sampler | None,
    seed: int,
    options: Options,
    budget: Budget,
    region: Exploration | None = None,
) -> Tuning:
    """Do what `rj.tune` does, for a model that has been surveyed; and explored, if `region` is given."""
    started = time.perf_counter()
    start = _starting_sampler(survey) if sampler is None else checked_sampler(survey, sampler)
    parameters, _ = split_floats(start)
    if not parameters:
        raise ValueError(
            f"{type(start).__name__} has no parameters to tune. Leave the sampler out, or "
            "write its parameters as floats."
        )
    # A network that loses a route shows no sign of it, but falls short of what a region proves.
    if isinstance(start, Learned) and (start.ways is not None or has_own_code(survey.model)):
        region = region or explore(survey, False, budget)
    tuner = _Tuner(survey, seed, options, budget, region)
    best, before = tuner.best_attempt(start)

    improved = True
    if not _is_better(survey, start, best.sampler, before, best.variance):
        # A start that misses a route looks better than it is.
        kept = tuner.judged(start, best.history, best.objective)
        if best.lost_share or not kept.lost_share or best.variance == np.inf:
            best = kept
            improved = False
    fell_back = best.variance == np.inf and sampler is None and survey.listing is not None
    if fell_back:
        best = best._replace(sampler=zero_variance_sampler(survey.solution), variance=0.0)

    unguided = isinstance(start, Learned | Tabular) and not defines(survey.model, "log_guess")
    hurried = [Hurried("tuning")] if budget.is_spent() else []
    warnings = warnings_about(Tuned(unguided, improved, fell_back, best.lost_share), *hurried)
    chosen = sampler if best.sampler is start and sampler is not None else unmarked(best.sampler)
    seconds = time.perf_counter() - started
    return Tuning(chosen, best.variance, before, best.objective, best.history, seconds, warnings)


def _round_size(steps: int) -> int:
    """Return the steps in each of about `ROUNDS` rounds or more. All are equal, so one program serves."""
    largest = math.ceil(steps / ROUNDS)
    return next(size for size in range(largest, 0, -1) if steps % size == 0)


def _optimise(
    survey: Survey,
    start: Sampler,
    schedule: train.Schedule,
    key: jax.Array,
    seeds: np.ndarray | None,
    budget: Budget,
) -> tuple[Sampler, np.ndarray]:
    """Return the trained sampler, and the loss at each step.

    It trains in rounds, so that Ctrl-C is heard, and a start with no signal is soon given up.
    """
    model = survey.model
    layout = None if schedule.objective == "bellman" else layout_of(survey, schedule.cycles)
    progress = train.begin(model, start, schedule, seeds)
    losses = []
    size = _round_size(schedule.steps)
    with budget.bar(schedule.steps, "steps", "Tuning") as bar:
        for numbers in np.arange(schedule.steps).reshape(-1, size):
            progress, loss = train.train(model, layout, start, progress, key, numbers, schedule)
            losses.append(np.asarray(loss))
            bar.update(size)
            latest = np.concatenate(losses)[-HOPELESS:]
            if budget.is_spent() or not np.isfinite(latest).any():
                break
    trained = jax.device_get(train.sampler_at(start, progress.values))
    return jax.tree.map(_float_if_scalar, trained), np.concatenate(losses)


def _float_if_scalar(leaf: np.ndarray) -> np.ndarray | float:
    return float(leaf) if np.ndim(leaf) == 0 and leaf.dtype == float else leaf


def _is_better(
    survey: Survey, start: Sampler, trained: Sampler, before: float, after: float
) -> bool:
    """Say whether the trained sampler has less variance than the start, given both trials' variances.

    Exact variances decide where the states can be listed, since a sample can miss a heavy tail.
    """
    listing = survey.listing if np.isfinite(after) else None
    if listing is None:
        return after < before

    def exact_variance(sampler: Sampler) -> float:
        proposal = listed_log_proposal(survey.model, sampler, listing)
        return survey.solution.relative_variance(proposal)

    exact_before = exact_variance(start)
    exact_after = exact_variance(trained)
    if np.isfinite(min(exact_before, exact_after)):
        return exact_after < exact_before
    return after < before
