"""Sums along the paths of a `Walk`, and their derivatives, by running it again.

`lax.while_loop` has no reverse mode, and paths have no bound on their length to record them in.
But a walk is fixed by its random numbers. So the forward pass replays it and carries tangents,
and the reverse pass replays it and adds up each step's pullback. Neither stores a path, and the
reverse pass costs the same however many parameters there are.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from regenjax.basics.pytree import moving_tangents, replaced, split_leaves
from regenjax.kernels.lanes import DROP
from regenjax.kernels.lanewise.program import Lanewise
from regenjax.kernels.linear import linear_map
from regenjax.kernels.outcome import OPEN
from regenjax.kernels.steps import dispatch
from regenjax.kernels.steps.stepper import Stepper


class Terms(NamedTuple):
    """What to add up along each path."""

    of_step: Callable[[Stepper, Stepper, Any, Array, Array], tuple[Array, ...]]
    """(the stepper that draws, one to differentiate, state, first, key) -> scalars."""
    size: int
    """How many scalars."""
    own: bool
    """Whether the two steppers have the same values, so that one evaluation serves both."""


def _program(terms: Terms, walk: dispatch.Walk, other: Stepper, smooth: bool = True) -> Lanewise:
    """A step of the walk, and its terms. The step comes first, so it draws what it drew before."""
    walk = replaced(walk, stepper=other.held_fixed()) if terms.own else walk

    def one(key: Array, chain: dispatch.ChainState) -> tuple[dispatch.ChainState, Any]:
        first = chain.mark == OPEN
        chain = dispatch.pick(first, lax.stop_gradient(dispatch.opening(walk.stepper)), chain)
        moved = dispatch.after(chain, walk.stepper.step(chain.state, first, key), walk.max_steps)
        return lax.stop_gradient(moved), terms.of_step(walk.stepper, other, chain.state, first, key)

    fresh = lax.stop_gradient(dispatch.opening(walk.stepper))
    return dispatch.lane_program(fresh, one, smooth=smooth)


def _fold(
    terms: Terms, walk: dispatch.Walk, other: Stepper, add: Callable[..., Any], total: Any
) -> Any:
    """`add(total, cycles, step)` gives the lanes and total. `step(other)` gives terms and lanes."""
    dispatcher = dispatch.StepDispatcher(walk, _program(terms, walk, other))

    def advance(lanes: dispatch.Lanes, total: Any) -> tuple[dispatch.Lanes, Any]:
        return add(
            total, lanes.job, lambda x: dispatcher.step(_program(terms, walk, x), lanes)[::-1]
        )

    return dispatcher.loop(advance, total)[1]


def _zeros(terms: Terms, walk: dispatch.Walk) -> tuple[Array, ...]:
    return (jnp.zeros(walk.cycles),) * terms.size


def _scatter(total: Any, cycles: Array, values: Any) -> Any:
    return jax.tree.map(lambda sums, x: sums.at[cycles].add(x, **DROP), total, values)


def path_sums(terms: Terms, walk: dispatch.Walk, other: Stepper) -> tuple[Array, ...]:
    """Each cycle's sums of `terms`, with no derivatives."""
    walk, other = lax.stop_gradient((walk, other))
    program = _program(terms, walk, other, smooth=False)
    dispatcher = dispatch.StepDispatcher(walk, program)

    def advance(lanes: dispatch.Lanes, total: Any) -> tuple[dispatch.Lanes, Any]:
        lanes, values = dispatcher.step(program, lanes)
        return lanes, _scatter(total, lanes.job, values)

    return dispatcher.loop(advance, _zeros(terms, walk))[1]


def path_slopes(terms: Terms, walk: dispatch.Walk, other: Stepper) -> tuple[Array, ...]:
    """Zeros that have the derivatives of `path_sums` by `other`. Until then they cost nothing."""
    return _slopes(terms, lax.stop_gradient(walk), jax.tree.map(jnp.asarray, other))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _slopes(terms: Terms, walk: dispatch.Walk, other: Stepper) -> tuple[Array, ...]:
    return _zeros(terms, walk)


def _slopes_jvp(
    terms: Terms, primals: tuple[dispatch.Walk, Stepper], tangents: tuple[dispatch.Walk, Stepper]
) -> Any:
    moving = moving_tangents(tangents[1])
    zeros = _slopes(terms, *primals)
    forward, backward = (functools.partial(f, terms, tuple(moving)) for f in (_forward, _backward))
    return zeros, linear_map(forward, backward, primals, list(moving.values()), like=zeros)


_slopes.defjvp(_slopes_jvp, symbolic_zeros=True)


def _forward(
    terms: Terms,
    places: tuple[int, ...],
    fixed: tuple[dispatch.Walk, Stepper],
    direction: list[Array],
) -> Any:
    values, rebuild = split_leaves(fixed[1], places)

    def add(total: Any, cycles: Array, step: Callable[[Stepper], Any]) -> Any:
        _, slopes, moved = jax.jvp(
            lambda x: step(rebuild(x)), (values,), (direction,), has_aux=True
        )
        return moved, _scatter(total, cycles, slopes)

    return _fold(terms, *fixed, add, _zeros(terms, fixed[0]))


def _backward(
    terms: Terms, places: tuple[int, ...], fixed: tuple[dispatch.Walk, Stepper], seeds: Any
) -> list[Array]:
    values, rebuild = split_leaves(fixed[1], places)

    def add(total: list[Array], cycles: Array, step: Callable[[Stepper], Any]) -> Any:
        _, pull_back, moved = jax.vjp(lambda x: step(rebuild(x)), values, has_aux=True)
        mine = jax.tree.map(lambda x: x.at[cycles].get(mode="fill", fill_value=0), seeds)
        return moved, list(map(jnp.add, total, pull_back(mine)[0]))

    return _fold(terms, *fixed, add, list(map(jnp.zeros_like, values)))
