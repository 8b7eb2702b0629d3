"""`rj.tune`: finding a good change of measure."""

import functools
import time
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from regenjax import _checks
from regenjax._pytree import split_floats
from regenjax.engine.simulate import small_listing
from regenjax.engine.stream import TUNING, key_for
from regenjax.exact.solution import solution_of
from regenjax.models.jump import JumpModel, defines, next_states
from regenjax.models.listing import regenerating_at
from regenjax.models.rebased import base_of
from regenjax.models.shapes import check_shapes
from regenjax.samplers.base import check_sampler
from regenjax.samplers.edits import notice_edits, own_code
from regenjax.samplers.guided import Guided, Tabular
from regenjax.samplers.learned import Learned
from regenjax.samplers.twist import Twist
from regenjax.tuning import bellman, train
from regenjax.tuning.record import Tuning
from regenjax.tuning.scout import lost_route, scouted
from regenjax.tuning.trial import CHECK_STEPS, trial

ROUNDS = 10
LOST = 1.0
"""A network that ends above this relative variance starts again, from the scouts' ramps."""


class Attempt(NamedTuple):
    """One run of the optimiser."""

    sampler: Any
    variance: float
    history: np.ndarray
    objective: str
    fault: str | None
    """A warning of a route that it misses."""


@functools.cache
def _default_optimiser(steps: int, rate: float) -> optax.GradientTransformation:
    schedule = optax.warmup_cosine_decay_schedule(
        rate / 10, rate, steps // 20, steps + 1, rate / 300
    )
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule, b2=0.99))


def _learning_rate(sampler: Any) -> float:
    """Far from home a small change of slope moves v a long way, which can flatten a ramp."""
    if not isinstance(sampler, Learned):
        return 0.1
    return 0.01 if sampler.ramp is None else 0.002


def _residual_steps(model: JumpModel, anneal: bool) -> int:
    """About the same work whatever the number of moves; more where a guess must be found first."""
    states = next_states(model)
    if states.size > bellman.VAST and not anneal:
        return 100 * max(250_000 // states.size, 3)
    return 1000 * int(np.clip((96 if anneal else 60) // len(states), 2, 20))


def _schedule(
    model: Any,
    sampler: Any,
    objective: Any,
    optimiser: Any,
    steps: Any,
    cycles: int,
    max_steps: int,
) -> train.Schedule:
    tabular = isinstance(sampler, Tabular)
    objective = objective or ("bellman" if tabular or isinstance(sampler, Learned) else "variance")
    by_residual = _checks.choice("objective", objective, train.OBJECTIVES) == "bellman"
    if by_residual and not isinstance(sampler, Guided):
        raise ValueError(
            f"{type(sampler).__name__} has no guess of the hitting probability, so no Bellman "
            'residual. Use objective="variance", or a Learned, Tabular or FromGuess sampler.'
        )
    blank = isinstance(sampler, Learned) and sampler.ways is not None and not np.any(sampler.ways)
    anneal = by_residual and (blank or (tabular and not np.any(sampler.log_values)))
    if steps is None:
        steps = _residual_steps(model, bool(anneal)) if by_residual else 200
    steps = _checks.whole("steps", steps)
    if optimiser is None:
        optimiser = _default_optimiser(steps, _learning_rate(sampler))
    elif not isinstance(optimiser, optax.GradientTransformation):
        raise ValueError(
            f"optimiser must come from optax, such as optax.adam(0.01), not {optimiser!r}."
        )
    return train.Schedule(
        objective,
        optimiser,
        steps,
        _checks.whole("cycles", cycles, least=2),
        bool(anneal),
        max_steps,
    )


def _starting_sampler(model: Any) -> Any:
    if isinstance(model, JumpModel):
        return Learned.over(model)
    twist = model.default_twist()
    return Twist(model.untwisted() if twist is None else twist)


def tune(
    model: Any,
    sampler: Any = None,
    seed: int = 0,
    *,
    objective: str | None = None,
    optimiser: optax.GradientTransformation | None = None,
    steps: int | None = None,
    cycles: int = 1024,
    max_steps: int = CHECK_STEPS,
    regeneration: Any = None,
) -> Tuning:
    """Optimise a sampler's parameters. Pass the result's `.sampler` to `rj.estimate`.

    Tuning has random numbers of its own, so no estimate reuses its cycles, whatever the seeds.

    Args:
        model: the process.
        sampler: where to start. By default `Learned.over(model)` for a jump model, which needs
            no guess, and a general model's own default.
        seed: the same seed gives the same result.
        objective: `"variance"`; `"cross_entropy"`, which is steadier from a poor start; or
            `"bellman"`, for samplers built on a guess. The default is the last for `Learned` and
            `Tabular`, and otherwise the first.
        optimiser: any optax optimiser. By default Adam, with a cosine schedule.
        steps: by default 300 to 20,000 for the residual, and 200 for the others.
        cycles: for each step of the first two objectives.
        max_steps: a sampler with longer cycles counts as a failure.
        regeneration: for a jump model, the state whose visits end cycles; by default the start.
            Give `rj.estimate` the same.
    """
    started, seed = time.perf_counter(), _checks.whole("seed", seed, least=0)
    with jax.enable_x64(True):
        check_shapes(model)
        notice_edits(model, sampler)
        model = regenerating_at(model, regeneration)
        start = _starting_sampler(model) if sampler is None else sampler
        check_sampler(start)
        if not split_floats(start)[0]:
            raise ValueError(
                f"{type(start).__name__} has no parameters to tune. Leave the sampler out, or "
                "write its parameters as floats."
            )
        max_steps = _checks.whole("max_steps", max_steps)

        check = functools.partial(trial, model, key=key_for(seed, TUNING, 1), max_steps=max_steps)
        # The built-in guesses have a term for every route.
        scouting = isinstance(start, Learned) and (start.ways is not None or own_code(model))

        def judged(sampler: Any, history: np.ndarray, objective: str) -> Attempt:
            found = check(sampler)
            fault = lost_route(model, sampler, found.log_p) if scouting else None
            return Attempt(sampler, found.variance, history, objective, fault)

        def attempt(first: Any) -> Attempt:
            schedule = _schedule(model, first, objective, optimiser, steps, cycles, max_steps)
            return judged(
                *_optimise(model, first, schedule, key_for(seed, TUNING, 0)), schedule.objective
            )

        best, before = attempt(start), check(start).variance
        lost = scouting and (best.fault or best.variance > LOST)
        if lost and (ramps := scouted(model)) is not None:
            second = attempt(ramps)
            best = min(
                best, second, key=lambda x: (x.variance == np.inf, bool(x.fault), x.variance)
            )
        notes = []
        # A start that misses a route looks better than it is.
        if not _is_better(model, start, best.sampler, before, best.variance):
            kept = judged(start, best.history, best.objective)
            if best.fault or not kept.fault or best.variance == np.inf:
                best, notes = kept, [_nothing_better(model, start)]
        tuned, after = best.sampler, best.variance
        notes += [best.fault] if best.fault else []
        if after == np.inf and sampler is None and small_listing(model) is not None:
            tuned, after = solution_of(model).zero_variance_sampler(), 0.0
            notes = [
                "The network did not learn its way to the target. The states can be listed, so "
                "this is the exact zero-variance sampler instead, which rj.estimate uses by "
                "default. For a larger version of the model, write a rough log_guess."
            ]
    return Tuning(
        tuned, after, before, best.objective, best.history, time.perf_counter() - started, notes
    )


def _nothing_better(model: Any, start: Any) -> str:
    unguided = isinstance(start, Learned | Tabular) and not defines(base_of(model), "log_guess")
    remedy = "a rough log_guess in the model" if unguided else "a sampler that hits more often"
    return (
        "Tuning found nothing better, so the sampler is unchanged. Unless it was good already, "
        f"try {remedy}, more steps or another objective."
    )


def _optimise(
    model: Any, start: Any, schedule: train.Schedule, key: jax.Array
) -> tuple[Any, np.ndarray]:
    """Train in rounds, so that Ctrl-C is heard, and a start with no signal is soon given up."""
    progress, losses = train.begin(model, start, schedule), []
    size = next(n for n in range(-(-schedule.steps // ROUNDS), 0, -1) if schedule.steps % n == 0)
    for numbers in np.arange(schedule.steps).reshape(-1, size):
        progress, loss = train.train(model, start, progress, key, numbers, schedule)
        losses.append(np.asarray(loss))
        if not np.isfinite(np.concatenate(losses)[-20:]).any():
            break
    tuned = jax.device_get(train.sampler_at(start, progress.values))
    return jax.tree.map(
        lambda x: float(x) if np.ndim(x) == 0 and x.dtype == float else x, tuned
    ), np.concatenate(losses)


def _is_better(model: Any, start: Any, tuned: Any, before: float, after: float) -> bool:
    """By the exact variances where the states can be listed, since samples can miss a heavy tail."""
    if isinstance(model, JumpModel) and np.isfinite(after) and small_listing(model) is not None:
        exact_before, exact_after = map(solution_of(model).relative_variance, (start, tuned))
        if np.isfinite(min(exact_before, exact_after)):
            return exact_after < exact_before
    return after < before
