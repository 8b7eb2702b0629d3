"""The loop that optimises a sampler, by any objective and any optax optimiser."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from regenjax.basics.programs import jit
from regenjax.basics.pytree import split_floats
from regenjax.kernels.gradients import relative_weights, reweighted, sample_relative_variance
from regenjax.kernels.tables.layout import Layout
from regenjax.planning.tuning import bellman
from regenjax.samplers.classic import bounded, unbounded

OBJECTIVES = ("variance", "cross_entropy", "bellman")


class Schedule(NamedTuple):
    """What fixes the compiled loop."""

    objective: str
    optimiser: optax.GradientTransformation
    steps: int
    cycles: int
    anneal: bool
    max_steps: int


class Progress(NamedTuple):
    """The state of the loop."""

    values: list[Array]
    """The sampler's parameters, free of their bounds."""
    memory: Any
    chains: Any
    seeds: Any


def _cycle_loss(
    sampler: Any, model: Any, layout: Layout | None, key: Array, schedule: Schedule
) -> Array:
    paths = reweighted(model, sampler, key, schedule.cycles, schedule.max_steps, layout=layout)
    if schedule.objective == "variance":
        loss = jnp.log(sample_relative_variance(paths) + 1e-12)
    else:  # the divergence from the zero-variance sampler. Scores have mean 0, hence the 1.
        weights = lax.stop_gradient(relative_weights(paths))
        loss = jnp.mean(jax.scipy.special.xlogy(weights, weights) + (1 - weights) * paths.log_ratio)
    return loss * jnp.where(jnp.any(paths.cycles.capped), jnp.nan, 1.0)


def begin(model: Any, sampler: Any, schedule: Schedule, seeds: Any) -> Progress:
    """The state before the first step."""
    values = [jnp.asarray(x, float) for x in split_floats(unbounded(sampler))[0]]
    chains = bellman.start_chains(model) if schedule.objective == "bellman" else None
    return Progress(values, schedule.optimiser.init(values), chains, seeds)


def sampler_at(sampler: Any, values: list[Array]) -> Any:
    """The sampler with other parameters."""
    return bounded(split_floats(sampler)[1](values))


@jit("schedule")
def train(
    model: Any,
    layout: Layout | None,
    sampler: Any,
    progress: Progress,
    key: Array,
    steps: Array,
    schedule: Schedule,
) -> tuple[Progress, Array]:
    """Take the numbered steps, and give each one's loss. A step that is not finite is skipped."""
    optimiser = optax.with_extra_args_support(schedule.optimiser)

    def step(progress: Progress, number: Array) -> tuple[Progress, Array]:
        def loss(values: list[Array]) -> tuple[Array, Any]:
            current = sampler_at(sampler, values)
            here = jax.random.fold_in(key, number)
            if schedule.objective != "bellman":
                return _cycle_loss(current, model, layout, here, schedule), None
            rarity = jnp.minimum(number / (0.4 * schedule.steps), 1.0) if schedule.anneal else 1.0
            return bellman.residual_loss(
                current, model, progress.chains, here, rarity, progress.seeds
            )

        values, memory, _, seeds = progress
        (value, chains), slope = jax.value_and_grad(loss, has_aux=True)(values)
        extras = {"value": value, "grad": slope, "value_fn": lambda values: loss(values)[0]}
        updates, following = optimiser.update(slope, memory, values, **extras)
        sound = jnp.isfinite(value + sum(jnp.sum(update) for update in updates))
        moved = (optax.apply_updates(values, updates), following)
        values, memory = jax.tree.map(
            lambda new, old: jnp.where(sound, new, old), moved, (values, memory)
        )
        return Progress(values, memory, chains, seeds), value

    return lax.scan(step, progress, steps)
