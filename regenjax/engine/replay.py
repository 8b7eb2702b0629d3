"""Sums along the paths of a `Walk`, and their derivatives, by running it again.

`lax.while_loop` has no reverse mode, and paths have no bound on their length to record them in.
But a walk is fixed by its random numbers. So the forward pass replays it and carries tangents,
and the reverse pass replays it and adds up each step's pullback. Neither stores a path, and the
reverse pass costs the same however many parameters there are.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from regenjax._pytree import split_floats
from regenjax.engine.lanes import DROP
from regenjax.engine.linear import linear_map
from regenjax.engine.step_kernel import Lanes, Stepper, Walk

Terms = Callable[[Stepper, Stepper, Any, Array, tuple[Array, Array]], Any]
"""(the stepper that draws, one to differentiate, state, first, bits) -> a pytree of scalars."""


def _fold(walk: Walk, add: Callable[[Any, Lanes], Any], total: Any) -> Any:
    def advance(carry: tuple[Lanes, Any]) -> tuple[Lanes, Any]:
        lanes, total = carry
        return walk.move_on(lanes, walk.stride(lanes))[0], add(total, lanes)

    return lax.while_loop(lambda carry: walk.busy(carry[0]), advance, (walk.begin(), total))[1]


@functools.partial(jax.jit, static_argnums=0)  # so that the passes share one trace
def _terms(terms: Terms, walk: Walk, lanes: Lanes, other: Stepper) -> Any:
    one = functools.partial(terms, walk.stepper, other)
    return jax.vmap(one)(lanes.state, lanes.steps == 0, walk.bits(lanes))


def _zeros(terms: Terms, walk: Walk, other: Stepper) -> Any:
    shapes = jax.eval_shape(lambda: _terms(terms, walk, walk.begin(), other))
    return jax.tree.map(lambda _: jnp.zeros(walk.cycles), shapes)


def _scatter(total: Any, lanes: Lanes, values: Any) -> Any:
    return jax.tree.map(lambda sums, x: sums.at[lanes.cycle].add(x, **DROP), total, values)


def path_sums(terms: Terms, walk: Walk, other: Stepper) -> Any:
    """Each cycle's sums of `terms`, differentiable with respect to `other`."""
    walk, fixed = lax.stop_gradient((walk, other))
    sums = _fold(
        walk,
        lambda total, lanes: _scatter(total, lanes, _terms(terms, walk, lanes, fixed)),
        _zeros(terms, walk, fixed),
    )
    return jax.tree.map(jnp.add, sums, path_slopes(terms, walk, other))


def path_slopes(terms: Terms, walk: Walk, other: Stepper) -> Any:
    """Zeros that have the derivatives of `path_sums`. They cost nothing unless differentiated."""
    return _slopes(terms, lax.stop_gradient(walk), jax.tree.map(jnp.asarray, other))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _slopes(terms: Terms, walk: Walk, other: Stepper) -> Any:
    return _zeros(terms, walk, other)


@_slopes.defjvp
def _slopes_jvp(terms: Terms, primals: tuple[Walk, Stepper], tangents: tuple[Walk, Stepper]) -> Any:
    direction = [x for x in jax.tree.leaves(tangents[1]) if x.dtype != jax.dtypes.float0]
    zeros = _slopes(terms, *primals)
    maps = functools.partial(_forward, terms), functools.partial(_backward, terms)
    return zeros, linear_map(*maps, primals, direction, like=zeros)


def _forward(terms: Terms, fixed: tuple[Walk, Stepper], direction: list[Array]) -> Any:
    walk, (floats, rebuild) = fixed[0], split_floats(fixed[1])

    def add(total: Any, lanes: Lanes) -> Any:
        _, slopes = jax.jvp(
            lambda x: _terms(terms, walk, lanes, rebuild(x)), (floats,), (direction,)
        )
        return _scatter(total, lanes, slopes)

    return _fold(walk, add, _zeros(terms, *fixed))


def _backward(terms: Terms, fixed: tuple[Walk, Stepper], seeds: Any) -> list[Array]:
    walk, (floats, rebuild) = fixed[0], split_floats(fixed[1])

    def add(total: list[Array], lanes: Lanes) -> list[Array]:
        _, pull_back = jax.vjp(lambda x: _terms(terms, walk, lanes, rebuild(x)), floats)
        mine = jax.tree.map(lambda x: x.at[lanes.cycle].get(mode="fill", fill_value=0), seeds)
        return list(map(jnp.add, total, pull_back(mine)[0]))

    return _fold(walk, add, list(map(jnp.zeros_like, floats)))
