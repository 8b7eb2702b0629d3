"""What ensembles are to do, and what a step does to one copy."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics.pytree import Node, static
from regenjax.estimators.ensembles import Stay
from regenjax.kernels.lanewise.program import Lanewise, apart, joined
from regenjax.kernels.splitting import tails
from regenjax.kernels.splitting.score import Rows, features_of
from regenjax.kernels.splitting.walkers import JumpWalker, Walker

GOING, HIT, ENDED, LOST, UNSOUND = map(np.int32, range(5))
"""What has become of a copy. It has `ENDED` if it passed the horizon, or came to the end of its cycle."""
FAINTEST = 1e-290
"""A copy that weighs less is dropped."""


class Task(Node):
    """What the ensembles are to do."""

    walker: Walker
    horizon: Array | float
    """When a copy ends. It is infinite if they end at regeneration."""
    burst: Array | np.integer
    slopes: Array | None
    """See `score`. With None the score is the nearness."""
    least: Array | float
    """Copies that together weigh less get no bins of their own. An ensemble's own hits may raise it."""
    max_steps: Array | np.integer
    copies: int = static()
    slots: int = static()
    """Hits are kept apart by their time, in so many slots. The first ends at the horizon."""


class Copies(NamedTuple):
    """The last axis of each array is that of the lanes."""

    state: object
    clock: Array
    first: Array
    """Whether the next step is the first of a cycle."""
    nearness: Array
    fate: Array
    left: Array
    """The share of its weight that has not passed the horizon in this round."""
    ratio: Array
    stay: Stay | None
    """In this round, for each unit of weight."""

    def features(self) -> list[Rows]:
        return features_of(self.nearness, self.clock, self.state)


def first_copy(task: Task, key: Array) -> Copies:
    zero = jnp.zeros(())
    one = jnp.ones(())
    stay = Stay(*[[zero, zero]] * 3) if task.walker.goes_on else None  # type: ignore[arg-type]
    state = apart(task.walker.start(key))
    return Copies(state, zero, jnp.ones((), bool), zero, jnp.asarray(GOING), one, one, stay)


def _after_step(task: Task, key: Array, copy: Copies, push: tails.Push) -> Copies:
    walker = task.walker
    by_cycles = task.horizon == jnp.inf
    state = joined(copy.state, walker.start(jax.random.key(0, impl="threefry2x32")))  # type: ignore[arg-type]
    left = jnp.inf if walker.goes_on else task.horizon - copy.clock
    moved = walker.step(state, copy.first, jnp.asarray(left), key, push)
    clock = copy.clock + moved.duration
    late = clock > task.horizon * (1 + 1e-12)
    fate = jnp.where(moved.regenerated & by_cycles, ENDED, GOING)
    fate = fate if walker.goes_on else jnp.where(moved.hit, HIT, fate)
    fate = jnp.where(moved.lost, LOST, jnp.where(late, ENDED, fate))
    sound = moved.sound & (moved.lost | (fate != GOING) | ~jnp.isnan(moved.nearness))

    stay = copy.stay
    if stay is not None:
        edges = [task.horizon / 4, task.horizon / 2, task.horizon]
        edges = [jnp.where(by_cycles, 0.0, x) for x in edges[:2]] + edges[2:]
        share_down = moved.down_time / jnp.maximum(moved.duration, FAINTEST)
        spans = [(edges[k], edges[k + 1]) for k in range(2)]
        times = [jnp.clip(clock, *span) - jnp.clip(copy.clock, *span) for span in spans]
        entered = [moved.hit & ~moved.inside & (a <= clock) & (clock < b) for a, b in spans]
        added = Stay(times, [x * share_down for x in times], entered)  # type: ignore[arg-type]
        stay = jax.tree.map(jnp.add, stay, added)

    after = Copies(
        state=apart(jax.tree.map(lambda *x: jnp.where(sound, *x), moved.state, state)),
        clock=jnp.where(moved.lost, copy.clock, clock),
        first=moved.regenerated,
        nearness=moved.nearness,
        fate=jnp.where(sound, fate, UNSOUND),
        left=copy.left * jnp.where(moved.lost | ~sound, 1.0, moved.in_time),
        ratio=copy.ratio * jnp.where(sound, moved.ratio, 1.0),
        stay=stay,
    )
    # What a copy does once it has ended counts for nothing, so its state need not be held.
    held = jax.tree.map(lambda *x: jnp.where(copy.fate == GOING, *x), after[1:], copy[1:])
    kept = jax.tree.map(lambda *x: jnp.where(copy.fate == UNSOUND, *x), copy.state, after.state)
    return Copies(kept, *held)


class Programs:
    """One copy's start and step, compiled for lanes."""

    def __init__(self, task: Task) -> None:
        example = first_copy(task, jax.random.key(0, impl="threefry2x32"))
        push = tails.no_push(jnp.ones(()))
        own_pushes = isinstance(task.walker, JumpWalker)
        step = functools.partial(_after_step, task)
        self.step = Lanewise(step, example, push, alter=None if own_pushes else tails.altered)
        self.start = Lanewise(functools.partial(first_copy, task))
        self.pushed_draws = 1 if own_pushes else max(self.step.draws, 1)
        self.own_pushes = own_pushes
