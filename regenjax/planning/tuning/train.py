"""The loop that optimises a sampler, by any objective and any optax optimiser."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from regenjax.basics.programs import jit
from regenjax.basics.pytree import split_floats
from regenjax.basics.types import PyTree
from regenjax.kernels.gradients import relative_weights, reweighted, sample_relative_variance
from regenjax.kernels.tables.layout import Layout
from regenjax.models.general import RegenerativeModel
from regenjax.models.jump import JumpModel
from regenjax.planning.tuning import bellman
from regenjax.samplers.base import Sampler
from regenjax.samplers.classic import bounded, unbounded

OBJECTIVES = ("variance", "cross_entropy", "bellman")
ANNEALING = 0.4
"""The share of the steps over which annealing brings the rates to their true values. A judgement."""


class Schedule(NamedTuple):
    """The settings that the loop is compiled for."""

    objective: str
    """One of `OBJECTIVES`."""
    optimiser: optax.GradientTransformation
    steps: int
    """The optimiser's steps in all."""
    cycles: int
    """The cycles that each step draws, unless the objective is the Bellman residual."""
    anneal: bool
    """Whether the target starts out common and is made rare slowly; see `bellman.residual_loss`."""
    max_steps: int
    """The cap on a cycle's steps."""


class Progress(NamedTuple):
    """The state of the loop."""

    values: list[Array]
    """The sampler's parameters, free of their bounds."""
    optimiser_state: optax.OptState
    chains: bellman.Chains | None
    """The chains of the Bellman residual, if that is the objective."""
    seeds: Array | None
    """The states from which those chains start again, if any are known."""


def _cycle_loss(
    sampler: Sampler,
    model: JumpModel | RegenerativeModel,
    layout: Layout | None,
    key: Array,
    schedule: Schedule,
) -> Array:
    """Return the variance or cross-entropy loss on fresh cycles, or NaN if one was capped."""
    paths = reweighted(model, sampler, key, schedule.cycles, schedule.max_steps, layout=layout)
    if schedule.objective == "variance":
        loss = jnp.log(sample_relative_variance(paths) + 1e-12)
    else:  # the divergence from the zero-variance sampler. Scores have mean 0, hence the 1.
        weights = lax.stop_gradient(relative_weights(paths))
        loss = jnp.mean(jax.scipy.special.xlogy(weights, weights) + (1 - weights) * paths.log_ratio)
    return loss * jnp.where(jnp.any(paths.cycles.capped), jnp.nan, 1.0)


def begin(model: PyTree, sampler: Sampler, schedule: Schedule, seeds: PyTree) -> Progress:
    """Return the state of the loop before its first step."""
    floats, _ = split_floats(unbounded(sampler))
    values = [jnp.asarray(x, float) for x in floats]
    chains = None
    if schedule.objective == "bellman":
        chains = bellman.start_chains(model)
    return Progress(values, schedule.optimiser.init(values), chains, seeds)


def sampler_at(sampler: Sampler, values: list[Array]) -> PyTree:
    """Return the sampler with the parameters that these unbounded values stand for."""
    _, rebuild = split_floats(sampler)
    return bounded(rebuild(values))


@jit("schedule")
def train(
    model: PyTree,
    layout: Layout | None,
    sampler: Sampler,
    progress: Progress,
    key: Array,
    steps: Array,
    schedule: Schedule,
) -> tuple[Progress, Array]:
    """Take the steps with these numbers, and return the new state and each step's loss.

    A step whose loss or update is not finite is skipped.
    """
    optimiser = optax.with_extra_args_support(schedule.optimiser)

    def step(progress: Progress, number: Array) -> tuple[Progress, Array]:
        def loss(values: list[Array]) -> tuple[Array, bellman.Chains | None]:
            current = sampler_at(sampler, values)
            step_key = jax.random.fold_in(key, number)
            if progress.chains is None:
                return _cycle_loss(current, model, layout, step_key, schedule), None
            rarity: Array | float = 1.0
            if schedule.anneal:
                rarity = jnp.minimum(number / (ANNEALING * schedule.steps), 1.0)
            return bellman.residual_loss(
                current, model, progress.chains, step_key, rarity, progress.seeds
            )

        def loss_alone(values: list[Array]) -> Array:
            value, _ = loss(values)
            return value

        values = progress.values
        (value, chains), gradient = jax.value_and_grad(loss, has_aux=True)(values)
        updates, new_state = optimiser.update(
            gradient,
            progress.optimiser_state,
            values,
            value=value,
            grad=gradient,
            value_fn=loss_alone,
        )
        is_finite = jnp.isfinite(value + sum(jnp.sum(update) for update in updates))
        new_values = optax.apply_updates(values, updates)

        def if_finite(new: PyTree, old: PyTree) -> PyTree:
            return jax.tree.map(lambda x, y: jnp.where(is_finite, x, y), new, old)

        values = if_finite(new_values, values)
        state = if_finite(new_state, progress.optimiser_state)
        return Progress(values, state, chains, progress.seeds), value

    return lax.scan(step, progress, steps)
