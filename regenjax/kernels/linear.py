"""A linear function whose transpose is given, and not derived.

`jax.custom_derivatives.linear_call` is that, but has no rule for `vmap`, which `jacfwd` and
`jacrev` need. So this is a primitive of our own. Its first `count` operands are fixed, and it is
linear in the others. Its parameters are the two maps, and the `shapes` of its results, which are
carried along because tracing the maps for them takes seconds.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import PyTreeDef

from regenjax.basics.host.interpreter import OWN_PRIMITIVES
from regenjax.basics.jax_internals import (
    ClosedJaxpr,
    JaxprEqn,
    ShapedArray,
    array_type,
    as_array,
    define_primitive,
    dtype_of,
    is_linear_input,
    shape_of,
)
from regenjax.basics.types import PyTree

Map: TypeAlias = Callable[[PyTree, PyTree], PyTree]
FlatMap: TypeAlias = Callable[[Sequence[Array], Sequence[Array]], list[Array]]
"""A map from the fixed leaves and the linear ones to the leaves of its result."""
Shapes: TypeAlias = tuple[ShapedArray, ...]


def linear_map(forward: Map, backward: Map, fixed: PyTree, x: PyTree, like: PyTree) -> PyTree:
    """Return `forward(fixed, x)`, which is linear in x, and has the structure and shapes of `like`.

    `backward(fixed, y)` is its transpose. Neither may close over traced values.
    """
    constants, fixed_tree = jax.tree.flatten(fixed)
    inputs, x_tree = jax.tree.flatten(x)
    examples, y_tree = jax.tree.flatten(like)
    results = _linear.bind(
        *constants,
        *inputs,
        count=len(constants),
        shapes=tuple(map(array_type, examples)),
        forward=_flattened(forward, fixed_tree, x_tree),
        backward=_flattened(backward, fixed_tree, y_tree),
    )
    return jax.tree.unflatten(y_tree, results)


def _flattened(function: Map, fixed_tree: PyTreeDef, input_tree: PyTreeDef) -> FlatMap:
    def flat(constants: Sequence[Array], inputs: Sequence[Array]) -> list[Array]:
        fixed = jax.tree.unflatten(fixed_tree, constants)
        return jax.tree.leaves(function(fixed, jax.tree.unflatten(input_tree, inputs)))

    return flat


def _apply(
    *operands: Array, count: int, shapes: Shapes, forward: FlatMap, backward: FlatMap
) -> list[Array]:
    return forward(list(operands[:count]), list(operands[count:]))


def _result_types(*operands: ShapedArray, shapes: Shapes, **others: object) -> list[ShapedArray]:
    return list(shapes)


def _traced(eqn: JaxprEqn) -> ClosedJaxpr:
    """Return the forward map's own code, for NumPy to follow."""
    operands = [jax.ShapeDtypeStruct(shape_of(x), dtype_of(x)) for x in eqn.invars]
    return jax.make_jaxpr(functools.partial(_apply, **eqn.params))(*operands)


def _transpose(
    cotangents: Sequence[object],
    *operands: object,
    count: int,
    shapes: Shapes,
    forward: FlatMap,
    backward: FlatMap,
) -> list[Array | None]:
    """Return a cotangent for each operand that wants one, by the same primitive run backwards."""
    constants = operands[:count]
    inputs = operands[count:]
    pulled = _linear.bind(
        *constants,
        *map(as_array, cotangents),
        count=count,
        shapes=tuple(map(array_type, inputs)),
        forward=backward,
        backward=forward,
    )
    results: list[Array | None] = [None for _ in constants]
    for operand, cotangent in zip(inputs, pulled, strict=True):
        results.append(cotangent if is_linear_input(operand) else None)
    return results


def _batch(
    operands: Sequence[Array],
    axes: Sequence[int | None],
    *,
    count: int,
    shapes: Shapes,
    forward: FlatMap,
    backward: FlatMap,
) -> tuple[list[Array], list[int]]:
    """Return the results for a batch, and the axis of each along which its members lie."""
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)

    def batch_first(x: Array, axis: int | None) -> Array:
        if axis is None:
            return jnp.broadcast_to(x, (size, *jnp.shape(x)))
        return jnp.moveaxis(x, axis, 0)

    in_axes = (list(axes[:count]), 0)
    results = _linear.bind(
        *operands[:count],
        *map(batch_first, operands[count:], axes[count:]),
        count=count,
        shapes=tuple(ShapedArray((size, *x.shape), x.dtype) for x in shapes),
        forward=jax.vmap(forward, in_axes),
        backward=jax.vmap(backward, in_axes),
    )
    return results, [0] * len(results)


def _jvp(
    primals: Sequence[Array],
    tangents: Sequence[object],
    *,
    count: int,
    forward: FlatMap,
    **_: object,
) -> tuple[list[Array], list[Array]]:
    """Differentiate the forward map itself. Second derivatives, as `jacfwd` of `grad`, need this."""
    changes = [as_array(tangent) for tangent in tangents]
    values = list(primals)
    return jax.jvp(forward, (values[:count], values[count:]), (changes[:count], changes[count:]))


_linear = define_primitive(
    "regenjax_linear",
    apply=_apply,
    result_types=_result_types,
    batch=_batch,
    jvp=_jvp,
    transpose=_transpose,
)
OWN_PRIMITIVES[_linear] = _traced
