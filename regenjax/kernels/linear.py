"""A linear function whose transpose is given, and not derived.

`jax.custom_derivatives.linear_call` is that, but has no rule for `vmap`, which `jacfwd` and
`jacrev` need.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir

from regenjax.basics.host.interpreter import INLINED
from regenjax.basics.host.rules import shape_of
from regenjax.basics.jax_internals import ClosedJaxpr, JaxprEqn, Primitive, ShapedArray

Flat = Callable[[Sequence[Any], Sequence[Any]], list[Any]]
Shapes = tuple[Any, ...]

_linear = Primitive("regenjax_linear")
_linear.multiple_results = True


def linear_map(
    forward: Callable[..., Any], backward: Callable[..., Any], fixed: Any, x: Any, like: Any
) -> Any:
    """`forward(fixed, x)`, which is linear in x, and has the structure of `like`.

    `backward(fixed, y)` is its transpose. Neither may close over traced values.
    """
    (constants, fixed_tree) = jax.tree.flatten(fixed)
    (inputs, x_tree) = jax.tree.flatten(x)
    y_tree = jax.tree.structure(like)

    def flat(function: Callable[..., Any], tree: Any) -> Flat:
        return lambda c, v: jax.tree.leaves(
            function(jax.tree.unflatten(fixed_tree, c), jax.tree.unflatten(tree, v))
        )

    maps = {"forward": flat(forward, x_tree), "backward": flat(backward, y_tree)}
    results = _linear.bind(
        *constants, *inputs, count=len(constants), shapes=_shapes(jax.tree.leaves(like)), **maps
    )
    return jax.tree.unflatten(y_tree, results)


def _shapes(values: Sequence[Any]) -> Shapes:
    """The results' shapes are carried along, since tracing the maps for them takes seconds."""
    return tuple(ShapedArray(value.shape, value.dtype) for value in values)


def _apply(*arguments: Any, count: int, forward: Flat, **_: Any) -> list[Any]:
    return forward(list(arguments[:count]), list(arguments[count:]))


def _traced(eqn: JaxprEqn) -> ClosedJaxpr:
    """The map's own code, for NumPy to follow."""
    shapes = [jax.ShapeDtypeStruct(shape_of(x), x.aval.dtype) for x in eqn.invars]  # type: ignore[attr-defined]
    return jax.make_jaxpr(lambda *arguments: _apply(*arguments, **eqn.params))(*shapes)


def _transpose(
    seeds: Any, *arguments: Any, count: int, shapes: Shapes, forward: Flat, backward: Flat
) -> list[Any]:
    inputs = [x.aval if ad.is_undefined_primal(x) else x for x in arguments[count:]]
    pulled = _linear.bind(
        *arguments[:count],
        *map(ad.instantiate_zeros, seeds),
        count=count,
        shapes=_shapes(inputs),
        forward=backward,
        backward=forward,
    )
    wanted = map(ad.is_undefined_primal, arguments[count:])
    pairs = zip(pulled, wanted, strict=True)
    return [None] * count + [x if needed else None for x, needed in pairs]


def _batch(
    arguments: Any, axes: Any, *, count: int, shapes: Shapes, **maps: Flat
) -> tuple[Any, list[int]]:
    size = next(x.shape[axis] for x, axis in zip(arguments, axes, strict=True) if axis is not None)
    inputs = [
        jnp.broadcast_to(x, (size, *jnp.shape(x))) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(arguments[count:], axes[count:], strict=True)
    ]
    batched = {name: jax.vmap(function, (list(axes[:count]), 0)) for name, function in maps.items()}
    shapes = tuple(ShapedArray((size, *x.shape), x.dtype) for x in shapes)
    results = _linear.bind(*arguments[:count], *inputs, count=count, shapes=shapes, **batched)
    return results, [0] * len(results)


def _jvp(primals: Any, tangents: Any, **parameters: Any) -> Any:
    """For second derivatives, as `jacfwd` of `grad`."""
    tangents = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(lambda *arguments: _apply(*arguments, **parameters), tuple(primals), tangents)


_linear.def_impl(_apply)
_linear.def_abstract_eval(lambda *_, shapes, **__: list(shapes))
mlir.register_lowering(_linear, mlir.lower_fun(_apply, multiple_results=True))
INLINED[_linear.name] = _traced
ad.primitive_transposes[_linear] = _transpose
ad.primitive_jvps[_linear] = _jvp
batching.primitive_batchers[_linear] = _batch
