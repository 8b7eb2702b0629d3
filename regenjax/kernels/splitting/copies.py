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
from regenjax.kernels.splitting.walkers import JumpWalker, Moved, Walker

# What has become of a copy. Those up to ENDED took sound steps and could have gone on.
GOING = np.int32(0)
HIT = np.int32(1)
ENDED = np.int32(2)
"""It passed the horizon, or came to the end of its cycle."""
LOST = np.int32(3)
"""It can no longer reach the target."""
UNSOUND = np.int32(4)
"""The model gave it an impossible step, such as one of negative length."""
FAINTEST = 1e-290
"""A copy that weighs less is dropped, before its weight can underflow float64."""


class Task(Node):
    """What the ensembles are to do."""

    walker: Walker
    horizon: Array | float
    """When a copy ends. It is infinite if they end at regeneration."""
    burst: Array | np.integer
    """How many steps are taken between one resampling and the next."""
    slopes: Array | None
    """The score's coefficient for each feature; see `score`. With None the score is the nearness."""
    least: Array | float
    """Copies that together weigh less get no bins of their own. An ensemble's own hits may raise it."""
    max_steps: Array | np.integer
    copies: int = static()
    """How many copies an ensemble has."""
    slots: int = static()
    """Hits are kept apart by their time, in so many slots. The first ends at the horizon."""


class Copies(NamedTuple):
    """The copies of the running ensembles. The last axis of each array is that of the lanes."""

    state: object
    clock: Array
    first: Array
    """Whether the next step is the first of a cycle."""
    nearness: Array
    """How near the state is to the target. Higher is nearer."""
    fate: Array
    left: Array
    """The share of its weight that has not passed the horizon in this round."""
    ratio: Array
    """The likelihood ratio of any move that was pushed in this round; see `tails`."""
    stay: Stay | None
    """For a long run: its times and entries in this round, for each unit of weight."""

    def features(self) -> list[Rows]:
        """Return the features that the score is a linear function of, in blocks of rows."""
        return features_of(self.nearness, self.clock, self.state)


def first_copy(task: Task, key: Array) -> Copies:
    """Return one copy at time 0."""
    zero = jnp.zeros(())
    one = jnp.ones(())
    stay = None
    if task.walker.goes_on:
        stay = _stay([zero, zero], [zero, zero], [zero, zero])
    return Copies(
        state=apart(task.walker.start(key)),
        clock=zero,
        first=jnp.ones((), bool),
        nearness=zero,
        fate=jnp.asarray(GOING),
        left=one,
        ratio=one,
        stay=stay,
    )


def _stay(time: list[Array], down_time: list[Array], entries: list[Array]) -> Stay:
    """Return a copy's `Stay`. Its two columns are kept in lists, as each is an array of lanes."""
    return Stay(time, down_time, entries)  # type: ignore[arg-type]


def _stay_in_step(
    task: Task, moved: Moved, before: Array, after: Array, by_cycles: Array | bool
) -> Stay:
    """Return what a step, from one time to another, adds to each of the two spans of a `Stay`."""
    quarter = task.horizon / 4
    half = task.horizon / 2
    quarter = jnp.where(by_cycles, 0.0, quarter)
    half = jnp.where(by_cycles, 0.0, half)
    spans = [(quarter, half), (half, task.horizon)]
    share_down = moved.down_time / jnp.maximum(moved.duration, FAINTEST)
    times = [jnp.clip(after, start, end) - jnp.clip(before, start, end) for start, end in spans]
    entered = [moved.hit & ~moved.inside & (start <= after) & (after < end) for start, end in spans]
    return _stay(times, [time * share_down for time in times], entered)


def _after_step(task: Task, key: Array, copy: Copies, push: tails.Push) -> Copies:
    """Return one copy after one more step."""
    walker = task.walker
    by_cycles = task.horizon == jnp.inf
    state = joined(copy.state, walker.start(jax.random.key(0, impl="threefry2x32")))  # type: ignore[arg-type]
    left = jnp.inf if walker.goes_on else task.horizon - copy.clock
    moved = walker.step(state, copy.first, jnp.asarray(left), key, push)
    clock = copy.clock + moved.duration
    late = clock > task.horizon * (1 + 1e-12)
    fate = jnp.where(moved.regenerated & by_cycles, ENDED, GOING)
    if not walker.goes_on:
        fate = jnp.where(moved.hit, HIT, fate)
    fate = jnp.where(moved.lost, LOST, jnp.where(late, ENDED, fate))
    sound = moved.sound & (moved.lost | (fate != GOING) | ~jnp.isnan(moved.nearness))

    stay = copy.stay
    if stay is not None:
        added = _stay_in_step(task, moved, copy.clock, clock, by_cycles)
        stay = jax.tree.map(jnp.add, stay, added)

    following = jax.tree.map(lambda new, old: jnp.where(sound, new, old), moved.state, state)
    after = Copies(
        state=apart(following),
        clock=jnp.where(moved.lost, copy.clock, clock),
        first=moved.regenerated,
        nearness=moved.nearness,
        fate=jnp.where(sound, fate, UNSOUND),
        left=copy.left * jnp.where(moved.lost | ~sound, 1.0, moved.in_time),
        ratio=copy.ratio * jnp.where(sound, moved.ratio, 1.0),
        stay=stay,
    )
    # What a copy does once it has ended counts for nothing, so its state need not be held.
    held = jax.tree.map(
        lambda new, old: jnp.where(copy.fate == GOING, new, old),
        after._replace(state=None),
        copy._replace(state=None),
    )
    # The state from which a step was unsound is kept, for the error message.
    kept = jax.tree.map(
        lambda old, new: jnp.where(copy.fate == UNSOUND, old, new), copy.state, after.state
    )
    return held._replace(state=kept)


class Programs:
    """One copy's start and step, compiled for lanes.

    Attributes:
        own_pushes: whether the walker pushes its moves itself, and not through its random numbers.
        pushed_draws: how many of a step's draws can be pushed into a tail.
    """

    def __init__(self, task: Task) -> None:
        example = first_copy(task, jax.random.key(0, impl="threefry2x32"))
        push = tails.no_push(jnp.ones(()))
        own_pushes = isinstance(task.walker, JumpWalker)
        step = functools.partial(_after_step, task)
        self.step = Lanewise(step, example, push, alter=None if own_pushes else tails.altered)
        self.start = Lanewise(functools.partial(first_copy, task))
        self.pushed_draws = 1 if own_pushes else max(self.step.draws, 1)
        self.own_pushes = own_pushes
