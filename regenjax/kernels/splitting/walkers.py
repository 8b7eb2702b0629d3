"""One step of one copy, for each kind of model."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from regenjax.basics.pytree import Node, static
from regenjax.distributions.draws import open_uniform
from regenjax.kernels.splitting.margin import with_distance
from regenjax.kernels.splitting.tails import Push, pushed_move
from regenjax.kernels.steps.general_stepper import GeneralStepper
from regenjax.kernels.steps.jump_stepper import JumpStepper
from regenjax.models.general import RegenerativeModel, Step
from regenjax.models.jump import JumpModel, as_state, moves_from, start_of
from regenjax.models.shapes import checked_importance, checked_time_in_target
from regenjax.models.simulator import Simulated, State, drawn_start
from regenjax.samplers.classic import Crude


class Moved(NamedTuple):
    """What a step did."""

    state: State
    duration: Array
    in_time: Array
    """The chance that the step ends within the time left, if it was made to; and otherwise 1."""
    ratio: Array
    """The likelihood ratio of a pushed move."""
    nearness: Array
    """How near the new state is to the target. Higher is nearer."""
    hit: Array
    regenerated: Array
    lost: Array
    """Whether the target can no longer be reached."""
    sound: Array
    """Whether the model's numbers were possible ones."""
    inside: Array
    """Whether it began in the target. Only a long run needs this, and the next."""
    down_time: Array
    """The part of the duration that was spent in the target."""


class Walker(Node, abc.ABC):
    """A model as splitting runs it: one step at a time, with no change of measure."""

    model: JumpModel | RegenerativeModel
    goes_on: bool = static(default=False)
    """Whether it runs on past the target."""

    @abc.abstractmethod
    def start(self, key: Array) -> State:
        """Return the state at time 0."""

    @abc.abstractmethod
    def step(self, state: State, first: Array, left: Array, key: Array, push: Push) -> Moved:
        """Take a step, with this much time `left` to the horizon. `first` marks the first of a cycle."""

    def _nearness(self, state: State, distance: Array) -> Array:
        """Return the model's own `importance` of the state, or else minus its distance to the target."""
        own = checked_importance(self.model, state)
        return -distance if own is None else own


def _wait_within(rate: Array, left: Array, share: Array) -> tuple[Array, Array]:
    """Return an exponential time given that it is at most `left`, and the chance that it would be."""
    chance = -jnp.expm1(-rate * left)
    return jnp.minimum(-jnp.log1p(-share * chance) / rate, left), chance


class JumpWalker(Walker):
    """The walker of a jump model. It pushes its own moves, and forces each to beat the horizon."""

    model: JumpModel

    def start(self, key: Array) -> Array:
        return start_of(self.model)

    def step(self, state: State, first: Array, left: Array, key: Array, push: Push) -> Moved:
        model = self.model
        state = as_state(state)  # type: ignore[arg-type]
        moves, staying = moves_from(model, state)
        which, when = open_uniform(key, (2,))
        move, ratio = pushed_move(moves.rates, which, push)
        total = jnp.sum(moves.rates)
        if model.time == "discrete":
            rate = jnp.log1p(total / jnp.maximum(staying, 1e-300))
            wait, in_time = _wait_within(rate, jnp.floor(left), when)
            wait = jnp.maximum(jnp.ceil(wait), 1.0)
        else:
            wait, in_time = _wait_within(total, left, when)

        def test(state: Array) -> tuple[Array, None]:
            return jnp.asarray(model.is_target(state), bool), None

        following = moves.states[move]
        hit, _, distance = with_distance(test, (following,), (start_of(model),))
        stuck = (total == 0) & (jnp.min(moves.rates) == 0)
        inside, _ = test(state)
        return Moved(
            state=following,
            duration=wait,
            in_time=in_time,
            ratio=jnp.where(stuck, 1.0, ratio),
            nearness=self._nearness(following, distance),
            hit=hit,
            regenerated=jnp.array_equal(following, as_state(model.regeneration_state())),
            lost=stuck | model.is_avoided(state),
            sound=stuck | JumpStepper(model, Crude()).is_sound(moves, staying),
            inside=inside,
            down_time=jnp.where(inside, wait, 0.0),
        )


def _without_rounding(duration: Array, state: State) -> Array:
    """Return the duration, or 0 if it is negative only by rounding.

    A pushed draw can be so small that a difference of two clocks rounds to below 0.
    """
    clocks = (jnp.abs(x) for x in jax.tree.leaves(state) if x.dtype.kind == "f" and x.size)
    size = sum(jnp.max(jnp.where(x < jnp.inf, x, 0.0)) for x in clocks)
    return jnp.where(duration > -1e-12 * size, jnp.maximum(duration, 0.0), duration)


class GeneralWalker(Walker):
    """The walker of a general model, whose random numbers are pushed before the model sees them."""

    model: RegenerativeModel

    def start(self, key: Array) -> State:
        return drawn_start(self.model, key)

    def step(self, state: State, first: Array, left: Array, key: Array, push: Push) -> Moved:
        stepper = GeneralStepper(self.model, Crude())
        start = stepper.start()
        lead = stepper.lead()
        wait = jnp.zeros(())
        in_time = jnp.ones(())
        if lead is not None:
            key, lead_key = jax.random.split(key)
            wait, in_time = _wait_within(1 / lead, left, open_uniform(lead_key, ()))
            wait = jnp.where(first, wait, 0.0)
            in_time = jnp.where(first, in_time, 1.0)

        def take(state: State, inputs: object) -> tuple[Array, Step]:
            step = stepper.replay(state, inputs)
            return jnp.asarray(step.hit), step

        inputs = stepper.draw(state, key)
        first_inputs = stepper.draw(start, jax.random.key(0, impl="threefry2x32"))
        hit, step, distance = with_distance(take, (state, inputs), (start, first_inputs))
        stuck = jnp.isposinf(step.duration) & isinstance(self.model, Simulated)
        taken = jnp.where(stuck, 1.0, _without_rounding(jnp.asarray(step.duration), state))
        stride = stepper.stride_of(step._replace(duration=taken))
        following = stride.state
        duration = stride.gained.sampled
        if not isinstance(self.model, Simulated):  # whose state is always the true one
            following = jax.tree.map(
                lambda reset, kept: jnp.where(stride.regenerated, reset, kept), start, following
            )
        inside = jnp.zeros((), bool)
        down_time = jnp.zeros(())
        if self.goes_on:
            inside, down_time = checked_time_in_target(self.model, state, inputs, duration)
        return Moved(
            state=following,
            duration=wait + duration,
            in_time=in_time,
            ratio=jnp.ones(()),
            nearness=self._nearness(following, distance),
            hit=hit,
            regenerated=stride.regenerated,
            lost=stuck,
            sound=stride.sound & stride.clean & (down_time >= 0),
            inside=inside,
            down_time=down_time,
        )


def walker_for(model: JumpModel | RegenerativeModel, goes_on: bool = False) -> Walker:
    """Return the walker for a model. With `goes_on` it runs on past the target, for a long run."""
    if isinstance(model, JumpModel):
        return JumpWalker(model, goes_on)
    return GeneralWalker(model, goes_on)
