"""Sums along the paths of a `Walk`, and their derivatives, by running it again.

`lax.while_loop` has no reverse mode, and paths have no bound on their length to record them in.
But a walk is fixed by its random numbers. So the forward pass replays it and carries tangents,
and the reverse pass replays it and adds up each step's pullback. Neither stores a path, and the
reverse pass costs the same however many parameters there are.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from regenjax.basics.pytree import moving_tangents, split_leaves
from regenjax.basics.types import PyTree
from regenjax.kernels.lanes import DROP
from regenjax.kernels.lanewise.program import Lanewise
from regenjax.kernels.linear import linear_map
from regenjax.kernels.outcome import OPEN
from regenjax.kernels.steps import dispatch
from regenjax.kernels.steps.dispatch import ChainState, Lanes, Walk
from regenjax.kernels.steps.stepper import Stepper

T = TypeVar("T")
ByTerm: TypeAlias = tuple[Array, ...]
"""An array for each of the terms that are added up."""
Step: TypeAlias = Callable[[Stepper], tuple[ByTerm, Lanes]]
"""Takes a step in every lane. Given the stepper to differentiate, it returns the terms and the lanes."""


class Terms(NamedTuple):
    """What to add up along each path."""

    of_step: Callable[[Stepper, Stepper, PyTree, Array, Array], ByTerm]
    """Returns one step's terms, from the stepper that draws, the one to differentiate, and the
    `state`, `first` and `key` of `Stepper.step`."""
    size: int
    """The number of terms."""
    own: bool
    """Whether the two steppers have the same values, so that one evaluation serves both."""


def _program(terms: Terms, walk: Walk, other: Stepper, smooth: bool = True) -> Lanewise:
    """Compile a step of the walk, and its terms. The step comes first, so it draws what it drew before."""
    drawn = other.held_fixed() if terms.own else walk.stepper

    def one(key: Array, chain: ChainState) -> tuple[ChainState, ByTerm]:
        first = chain.status == OPEN
        chain = dispatch.pick(first, lax.stop_gradient(dispatch.opening(drawn)), chain)
        stride = drawn.step(chain.state, first, key)
        moved = lax.stop_gradient(dispatch.after(chain, stride, walk.max_steps))
        return moved, terms.of_step(drawn, other, chain.state, first, key)

    fresh = lax.stop_gradient(dispatch.opening(drawn))
    return dispatch.lane_program(fresh, one, smooth=smooth)


def _fold(
    terms: Terms,
    walk: Walk,
    other: Stepper,
    add: Callable[[T, Array, Step], tuple[Lanes, T]],
    total: T,
) -> T:
    """Replay the walk, and return the total that `add` builds up.

    `add(total, cycles, step)` calls `step` once, and returns the lanes and the new total.
    """
    dispatcher = dispatch.StepDispatcher(walk, _program(terms, walk, other))

    def advance(lanes: Lanes, total: T) -> tuple[Lanes, T]:
        def step(stepper: Stepper) -> tuple[ByTerm, Lanes]:
            moved, values = dispatcher.step(_program(terms, walk, stepper), lanes)
            return values, moved

        return add(total, lanes.job, step)

    _, total = dispatcher.loop(advance, total)
    return total


def _zeros(terms: Terms, walk: Walk) -> ByTerm:
    return (jnp.zeros(walk.cycles),) * terms.size


def _scatter(total: ByTerm, cycles: Array, values: ByTerm) -> ByTerm:
    """Return the totals, with each lane's values added to its cycle's."""
    return jax.tree.map(lambda sums, x: sums.at[cycles].add(x, **DROP), total, values)


def path_sums(terms: Terms, walk: Walk, other: Stepper) -> ByTerm:
    """Return each cycle's sums of `terms`, with no derivatives."""
    walk, other = lax.stop_gradient((walk, other))
    program = _program(terms, walk, other, smooth=False)
    dispatcher = dispatch.StepDispatcher(walk, program)

    def advance(lanes: Lanes, total: ByTerm) -> tuple[Lanes, ByTerm]:
        lanes, values = dispatcher.step(program, lanes)
        return lanes, _scatter(total, lanes.job, values)

    _, sums = dispatcher.loop(advance, _zeros(terms, walk))
    return sums


def path_slopes(terms: Terms, walk: Walk, other: Stepper) -> ByTerm:
    """Return zeros that have the derivatives of `path_sums` by `other`.

    They cost nothing until they are differentiated.
    """
    return _slopes(terms, lax.stop_gradient(walk), jax.tree.map(jnp.asarray, other))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _slopes(terms: Terms, walk: Walk, other: Stepper) -> ByTerm:
    return _zeros(terms, walk)


def _slopes_jvp(
    terms: Terms, primals: tuple[Walk, Stepper], tangents: tuple[Walk, Stepper]
) -> tuple[ByTerm, ByTerm]:
    _, of_stepper = tangents
    moving = moving_tangents(of_stepper)
    zeros = _slopes(terms, *primals)
    forward = functools.partial(_forward, terms, tuple(moving))
    backward = functools.partial(_backward, terms, tuple(moving))
    return zeros, linear_map(forward, backward, primals, list(moving.values()), like=zeros)


_slopes.defjvp(_slopes_jvp, symbolic_zeros=True)


def _forward(
    terms: Terms, places: tuple[int, ...], fixed: tuple[Walk, Stepper], direction: list[Array]
) -> ByTerm:
    """Return the derivative of each cycle's sums, as the leaves at `places` move in this direction."""
    walk, other = fixed
    values, rebuild = split_leaves(other, places)

    def add(total: ByTerm, cycles: Array, step: Step) -> tuple[Lanes, ByTerm]:
        _, slopes, moved = jax.jvp(
            lambda x: step(rebuild(x)), (values,), (direction,), has_aux=True
        )
        return moved, _scatter(total, cycles, slopes)

    return _fold(terms, walk, other, add, _zeros(terms, walk))


def _backward(
    terms: Terms, places: tuple[int, ...], fixed: tuple[Walk, Stepper], cotangents: ByTerm
) -> list[Array]:
    """Return the gradient, by the leaves at `places`, of the cycles' sums weighted by `cotangents`."""
    walk, other = fixed
    values, rebuild = split_leaves(other, places)

    def add(total: list[Array], cycles: Array, step: Step) -> tuple[Lanes, list[Array]]:
        _, pull_back, moved = jax.vjp(lambda x: step(rebuild(x)), values, has_aux=True)
        by_lane = jax.tree.map(lambda x: x.at[cycles].get(mode="fill", fill_value=0), cotangents)
        (gradient,) = pull_back(by_lane)
        return moved, list(map(jnp.add, total, gradient))

    return _fold(terms, walk, other, add, list(map(jnp.zeros_like, values)))
