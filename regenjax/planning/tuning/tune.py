"""Optimising a sampler, and judging whether that made it better."""

import functools
import time
from typing import Any, NamedTuple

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
from regenjax.planning.tuning.ramps import fit_ramps, held_back
from regenjax.planning.tuning.record import Tuning
from regenjax.planning.tuning.trial import CHECK_CYCLES, CHECK_STEPS, Trial, trial
from regenjax.samplers.base import checked_sampler, listed_log_proposal
from regenjax.samplers.guided import Guided, Tabular, zero_variance_sampler
from regenjax.samplers.learned import Learned, untrained
from regenjax.samplers.twist import Twist

ROUNDS = 10
TRIAL_STEPS = 5e5
NARROW = (16, 16)
"""The hidden units of a network on ramps, whose cycles may be long."""
LOST = 1.0
"""A network that ends above this relative variance starts again, from ramps fitted to a region."""


class Attempt(NamedTuple):
    """One run of the optimiser."""

    sampler: Any
    variance: float
    history: np.ndarray
    objective: str
    lost_share: float


class Options(NamedTuple):
    """Those of `tune`."""

    objective: Any = None
    optimiser: Any = None
    steps: Any = None
    cycles: int = 1024
    max_steps: int = CHECK_STEPS
    from_region: bool = False
    """Whether to begin with the ramps."""


@functools.cache
def _default_optimiser(steps: int, rate: float) -> optax.GradientTransformation:
    warming = steps // 20
    schedule = optax.warmup_cosine_decay_schedule(rate / 10, rate, warming, steps + 1, rate / 300)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.99))


def _learning_rate(sampler: Any, seeded: bool) -> float:
    """Far out, a small change of slope moves v a long way. Only seeds keep a ramp from flattening."""
    if not isinstance(sampler, Learned):
        return 0.1
    return 0.015 if seeded else 0.01 if sampler.ramp is None else 0.002


def _residual_steps(model: JumpModel, anneal: bool, seeded: bool) -> int:
    """About the same work whatever the number of moves; more where a guess must be found first."""
    states = next_states(model)
    if states.size > bellman.VAST and not anneal:
        return 100 * max(250_000 // states.size, 3)
    if seeded:
        return 1000 * int(np.clip(144 // len(states), 2, 8))
    return 1000 * int(np.clip((96 if anneal else 60) // len(states), 2, 20))


def _schedule(model: Any, sampler: Any, options: Options, seeded: bool) -> train.Schedule:
    objective, optimiser, steps, cycles, max_steps, _ = options
    tabular = isinstance(sampler, Tabular)
    objective = objective or ("bellman" if tabular or isinstance(sampler, Learned) else "variance")
    by_residual = valid.choice("objective", objective, train.OBJECTIVES) == "bellman"
    if by_residual and not isinstance(sampler, Guided):
        raise ValueError(
            f"{type(sampler).__name__} has no guess of the hitting probability, so no Bellman "
            'residual. Use objective="variance", or a Learned, Tabular or FromGuess sampler.'
        )
    blank = isinstance(sampler, Learned) and sampler.ways is not None and not np.any(sampler.ways)
    anneal = by_residual and (blank or (tabular and not np.any(sampler.log_values)))
    if steps is None:
        steps = _residual_steps(model, bool(anneal), seeded) if by_residual else 200
    steps = valid.whole("steps", steps)
    if optimiser is None:
        optimiser = _default_optimiser(steps, _learning_rate(sampler, seeded))
    elif not isinstance(optimiser, optax.GradientTransformation):
        raise ValueError(
            f"optimiser must come from optax, such as optax.adam(0.01), not {optimiser!r}."
        )
    cycles = valid.whole("cycles", cycles, least=2)
    return train.Schedule(objective, optimiser, steps, cycles, bool(anneal), max_steps)


def _starting_sampler(survey: Survey) -> Any:
    if isinstance(model := survey.model, JumpModel):
        return Learned(*untrained(survey))
    twist = model.default_twist()
    return Twist(model.untwisted() if twist is None else twist)


def tuned(
    survey: Survey,
    sampler: Any,
    seed: int,
    options: Options,
    budget: Budget,
    found: Exploration | None = None,
) -> Tuning:
    """`tune`, for a model that has been surveyed; and explored, if `found` is given."""
    started = time.perf_counter()
    model = survey.model
    start = _starting_sampler(survey) if sampler is None else checked_sampler(survey, sampler)
    if not split_floats(start)[0]:
        raise ValueError(
            f"{type(start).__name__} has no parameters to tune. Leave the sampler out, or "
            "write its parameters as floats."
        )
    # A network that loses a route shows no sign of it, but falls short of what a region proves.
    if isinstance(start, Learned) and (start.ways is not None or has_own_code(model)):
        found = found or explore(survey, False, budget)
    least = 0.0 if found is None else found.least[0 if np.array_equal(*survey.landmarks) else -1]
    count = int(np.clip(TRIAL_STEPS / (found.steps[0] if found else 1), 256, CHECK_CYCLES))

    def check(sampler: Any) -> Trial:
        return trial(model, sampler, key_for(seed, TUNING, 1), options.max_steps, count)

    def judged(sampler: Any, history: np.ndarray, objective: str) -> Attempt:
        tried = check(sampler)
        return Attempt(sampler, tried.variance, history, objective, tried.shortfall(least))

    def attempt(first: Any, seeds: Any = None) -> Attempt:
        schedule = _schedule(model, first, options, seeds is not None)
        key = key_for(seed, TUNING, 0)
        trained, history = _optimise(survey, first, schedule, key, seeds, budget)
        if seeds is not None and found is not None and found.steps[0] > LONG_CYCLE:
            trained = held_back(model, trained, check)
        return judged(trained, history, schedule.objective)

    def from_ramps() -> list[Attempt]:
        if found is None or not isinstance(start, Learned) or (fit := fit_ramps(found)) is None:
            return []
        return [
            attempt(replaced(Learned(*untrained(survey, NARROW)), ways=None, ramp=fit[0]), fit[1])
        ]

    before = np.inf
    improved = True
    if not (attempts := from_ramps() if options.from_region else []):
        attempts, before = [attempt(start)], check(start).variance
        if not options.from_region and (attempts[0].lost_share or attempts[0].variance > LOST):
            attempts += from_ramps()
    best = min(attempts, key=lambda x: (x.variance == np.inf, x.lost_share > 0, x.variance))
    # A start that misses a route looks better than it is.
    if not _is_better(survey, start, best.sampler, before, best.variance):
        kept = judged(start, best.history, best.objective)
        if best.lost_share or not kept.lost_share or best.variance == np.inf:
            best = kept
            improved = False
    if fell_back := best.variance == np.inf and sampler is None and survey.listing is not None:
        best = best._replace(sampler=zero_variance_sampler(survey.solution), variance=0.0)
    unguided = isinstance(start, Learned | Tabular) and not defines(survey.model, "log_guess")
    warnings = warnings_about(
        Tuned(unguided, improved, fell_back, best.lost_share),
        *[Hurried("tuning")] * budget.is_spent(),
    )
    chosen = sampler if best.sampler is start and sampler is not None else unmarked(best.sampler)
    seconds = time.perf_counter() - started
    return Tuning(chosen, best.variance, before, best.objective, best.history, seconds, warnings)


def _optimise(
    survey: Survey, start: Any, schedule: train.Schedule, key: jax.Array, seeds: Any, budget: Budget
) -> tuple[Any, np.ndarray]:
    """Train in rounds, so that Ctrl-C is heard, and a start with no signal is soon given up."""
    model = survey.model
    layout = None if schedule.objective == "bellman" else layout_of(survey, schedule.cycles)
    progress = train.begin(model, start, schedule, seeds)
    losses = []
    size = next(n for n in range(-(-schedule.steps // ROUNDS), 0, -1) if schedule.steps % n == 0)
    with budget.bar(schedule.steps, "steps", "Tuning") as bar:
        for numbers in np.arange(schedule.steps).reshape(-1, size):
            progress, loss = train.train(model, layout, start, progress, key, numbers, schedule)
            losses.append(np.asarray(loss))
            bar.update(size)
            if budget.is_spent() or not np.isfinite(np.concatenate(losses)[-20:]).any():
                break
    tuned = jax.device_get(train.sampler_at(start, progress.values))
    tuned = jax.tree.map(lambda x: float(x) if np.ndim(x) == 0 and x.dtype == float else x, tuned)
    return tuned, np.concatenate(losses)


def _is_better(survey: Survey, start: Any, tuned: Any, before: float, after: float) -> bool:
    """By the exact variances where the states can be listed, since samples can miss a heavy tail."""
    if np.isfinite(after) and (listing := survey.listing):
        proposals = (listed_log_proposal(survey.model, x, listing) for x in (start, tuned))
        exact_before, exact_after = map(survey.solution.relative_variance, proposals)
        if np.isfinite(min(exact_before, exact_after)):
            return exact_after < exact_before
    return after < before
