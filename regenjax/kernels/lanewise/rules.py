"""How to read entries of each operation's result from entries of its inputs.

A rule is a generator. It yields a list of (node, indices) to read and is sent their values, so a
long chain of operations needs no deep recursion. Indices of None ask for a whole array.
A rule returns None for indices that it cannot serve.
"""

import functools
import itertools
import math
from collections.abc import Callable, Generator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from regenjax.basics.equations import bind
from regenjax.kernels.lanewise.graph import Node
from regenjax.kernels.lanewise.indices import (
    Index,
    Indices,
    Span,
    aligned,
    are_static,
    is_traced,
    numbers,
    shifted,
    where,
    widen,
)
from regenjax.kernels.lanewise.quick_math import QUICKER

Reading = Generator[list[tuple[Node, Any]], Any, Any]
Rule = Callable[[Node, Indices], Reading]


SMALL = 10
"""An array of up to this many entries is taken apart, so that each can stay in a register."""
SHORT = 4
"""An axis this short is written out, whatever the array's size."""

_ELEMENTWISE = """
    abs add add_any and apply atan2 cbrt ceil clamp clz convert_element_type copy cos digamma div eq
    erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt
    max min mul ne neg nextafter not or population_count pow rem round rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sqrt square stop_gradient sub tan tanh xor
"""
FOLDS: dict[str, Callable[[Any, Any], Any]] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def _elementwise(node: Node, at: Indices) -> Reading:
    requests = [
        (x, tuple(i if n > 1 else 0 for i, n in zip(at, x.shape, strict=False)))
        for x in node.inputs
    ]
    values = aligned(*(yield requests))
    if node.op == "apply":
        return node.value(*values)
    quicker = QUICKER.get((node.op, *(str(x.dtype) for x in node.inputs)))
    if quicker and node.dtype == np.float64 and jax.default_backend() == "cpu":
        return quicker(*values)
    return bind(node.eqn, *values)[0]


def _bitcast(node: Node, at: Indices) -> Reading:
    return (yield from _elementwise(node, at)) if node.shape == node.inputs[0].shape else None


def inserted(at: Indices, axes: Any, indices: Any) -> Indices:
    """`at`, with `indices` put in so that they stand at `axes`."""
    placed = dict(zip(axes, indices, strict=True))
    rest = iter(at)
    return tuple(placed[i] if i in placed else next(rest) for i in range(len(at) + len(placed)))


def _moved(node: Node, at: Indices) -> Indices | None:
    """Where the entries lie in the input of an operation that only rearranges it."""
    op = node.op
    params = node.params
    shape = node.inputs[0].shape
    if op == "broadcast_in_dim":
        axes = params["broadcast_dimensions"]
        return tuple(at[axis] if n > 1 else 0 for axis, n in zip(axes, shape, strict=True))
    if op == "transpose":
        return inserted((), params["permutation"], at)
    if op == "slice" and (are_static(at) or max(params["strides"] or [1]) == 1):
        steps = map(int, params["strides"] or [1] * len(at))
        starts = map(int, params["start_indices"])
        strided = (i * k if k > 1 else i for i, k in zip(at, steps, strict=True))
        return tuple(map(shifted, strided, starts))
    if op == "rev" and are_static(at):
        return tuple(shape[a] - 1 - i if a in params["dimensions"] else i for a, i in enumerate(at))
    if op == "squeeze" or (op == "reshape" and params["dimensions"] is None):
        if [n for n in shape if n > 1] == [n for n in node.shape if n > 1]:
            long = (i for i, n in zip(at, node.shape, strict=True) if n > 1)
            return tuple(next(long) if n > 1 else 0 for n in shape)
        if are_static(at):
            return tuple(map(int, np.unravel_index(np.ravel_multi_index(at, node.shape), shape)))
    return None


def _rearranged(node: Node, at: Indices) -> Reading:
    source = _moved(node, at)
    return None if source is None else (yield [(node.inputs[0], source)])[0]


def _part(node: Node, at: Indices) -> Reading:
    """One result of `split` or `unstack`."""
    whole = node.inputs[0]
    if whole.op not in ("split", "unstack"):
        return None
    axis = whole.params["axis"]
    if whole.op == "unstack":
        at = inserted(at, [axis], [node.value])
    else:
        at = _replaced(at, axis, shifted(at[axis], int(sum(whole.params["sizes"][: node.value]))))
    return (yield [(whole.inputs[0], at)])[0]


def _replaced(at: Indices, axis: int, *index: Index) -> Indices:
    return (*at[:axis], *index, *at[axis + 1 :])


def _joined(node: Node, at: Indices) -> Reading:
    """`concatenate` and `stack`."""
    stacked = node.op == "stack"
    axis = node.params["axis" if stacked else "dimension"]
    sizes = [1 if stacked else x.shape[axis] for x in node.inputs]
    starts = itertools.accumulate(sizes, initial=0)
    pieces = [piece for piece in zip(node.inputs, starts, sizes, strict=False) if piece[2]]

    def request(piece: Node, index: Index) -> tuple[Node, Indices]:
        return piece, _replaced(at, axis, *[index][stacked:])

    if isinstance(index := at[axis], int):
        piece, start, _ = next(x for x in pieces if index < x[1] + x[2])
        return (yield [request(piece, index - start)])[0]
    if isinstance(index, Span) and not any(np.ndim(i) >= -index.axis for i in at if is_traced(i)):
        cuts = [
            (piece, max(index.start - start, 0), min(index.start + index.size - start, size))
            for piece, start, size in pieces
        ]
        cuts = [(piece, low, high - low) for piece, low, high in cuts if high > low]
        values = yield [
            request(x, Span(index.axis, low, n) if n > 1 else low) for x, low, n in cuts
        ]
        rank = max(-index.axis, *map(np.ndim, values))
        shapes = [(1,) * (rank - np.ndim(x)) + np.shape(x) for x in values]
        common = tuple(np.max(shapes, axis=0).tolist())
        along = rank + index.axis
        wide = [
            widen(x, _replaced(common, along, cut[2])) for x, cut in zip(values, cuts, strict=True)
        ]
        return lax.concatenate(wide, along)
    if len(pieces) > 32:
        return None
    index = numbers(index)
    values = yield [
        request(piece, jnp.clip(index - start, 0, size - 1) if size > 1 else 0)
        for piece, start, size in pieces
    ]
    result = values[0]
    for value, (_, start, _) in zip(values[1:], pieces[1:], strict=True):
        result = where(index >= start, value, result)
    return result


def _is_written_out(source: Node, axes: Any) -> bool:
    """Whether a sum over these axes is made term by term."""
    count = math.prod(source.shape[axis] for axis in axes)
    return count > 0 and (count <= SHORT or source.size <= SMALL)


def _terms(source: Node, at: Indices, axes: Any) -> list[tuple[Node, Indices]]:
    places = itertools.product(*(range(source.shape[axis]) for axis in axes))
    return [(source, inserted(at, axes, place)) for place in places]


def _reduced(node: Node, at: Indices) -> Reading:
    if not _is_written_out(source := node.inputs[0], axes := node.params["axes"]):
        return None
    values = yield _terms(source, at, axes)
    return functools.reduce(lambda a, b: FOLDS[node.op](*aligned(a, b)), values)


def keep_extreme(node: Node, so_far: tuple[Any, Any], place: Any, value: Any) -> tuple[Any, Any]:
    """The best value and its place, for `argmax` or `argmin`. The first NaN wins."""
    best, value = aligned(so_far[0], value)
    better = ~(lax.le if node.op == "argmax" else lax.ge)(value, best) & lax.eq(best, best)
    return where(better, value, best), where(better, place.astype(node.dtype), so_far[1])


def _extreme_place(node: Node, at: Indices) -> Reading:
    if not _is_written_out(source := node.inputs[0], axes := node.params["axes"]):
        return None
    first, *others = yield _terms(source, at, axes)
    so_far = first, node.dtype.type(0)
    for place, value in enumerate(others, 1):
        so_far = keep_extreme(node, so_far, np.int32(place), value)
    return so_far[1]


def _running_sum(node: Node, at: Indices) -> Reading:
    axis = node.params["axis"]
    back = 1 if node.params["reverse"] else -1
    if not isinstance(at[axis], int) or node.shape[axis] > 16:
        return None
    inside = 0 <= at[axis] + back < node.shape[axis]
    before = [(node, _replaced(at, axis, at[axis] + back))] * (inside)
    return functools.reduce(lax.add, aligned(*(yield [(node.inputs[0], at), *before])))


def _product(node: Node, at: Indices) -> Reading:
    """`dot_general`."""
    summed, shared = node.params["dimension_numbers"]
    if not all(map(_is_written_out, node.inputs, summed)) or node.dtype == bool:
        return None
    requests = []
    free = at[len(shared[0]) :]
    for source, inner, outer in zip(node.inputs, summed, shared, strict=True):
        count = len(source.shape) - len(inner) - len(outer)
        for place in itertools.product(*(range(source.shape[axis]) for axis in inner)):
            indices = inserted(free[:count], (*outer, *inner), (*at[: len(outer)], *place))
            requests.append((source, indices))
        free = free[count:]
    values = aligned(*(x.astype(node.dtype) for x in (yield requests)))
    half = len(values) // 2
    return functools.reduce(lax.add, map(lax.mul, values[:half], values[half:]))


def _capped(limit: int, index: Any) -> Any:
    """The limit in the type of `index`, or the greatest number of that type."""
    return index.dtype.type(min(limit, np.iinfo(index.dtype).max))


def _from(start: Any, index: Index, size: int, length: int) -> Index:
    """An index into a window of `size` at `start`, which is clamped as XLA clamps it."""
    if size == length:
        return index
    if isinstance(start, np.generic):
        return shifted(index, min(max(int(start), 0), length - size))
    start = lax.clamp(start.dtype.type(0), start, _capped(length - size, start)).astype(np.int32)
    return start if size == 1 else lax.add(*aligned(start, numbers(index)))


def _window(node: Node, at: Indices) -> Reading:
    """`dynamic_slice`."""
    source, *starts = node.inputs
    starts = yield [(x, ()) for x in starts]
    return (yield [(source, tuple(map(_from, starts, at, node.shape, source.shape)))])[0]


def _gathered(node: Node, at: Indices) -> Reading:
    (source, table) = node.inputs
    axes = node.params["dimension_numbers"]
    fills = node.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    if fills and jnp.issubdtype(node.dtype, jax.dtypes.extended):
        return None
    sizes = tuple(map(int, node.params["slice_sizes"]))
    batch = [i for a, i in enumerate(at) if a not in axes.offset_dims]
    single = (*axes.collapsed_slice_dims, *axes.operand_batching_dims)
    within = list(inserted(tuple(at[a] for a in axes.offset_dims), single, [0] * len(single)))
    for axis, paired in zip(
        axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True
    ):
        within[axis] = batch[paired]
    starts = yield [(table, (*batch, k)) for k in range(len(axes.start_index_map))]
    for axis, start in zip(axes.start_index_map, starts, strict=True):
        within[axis] = _from(start, within[axis], sizes[axis], source.shape[axis])
    (value,) = yield [(source, tuple(within))]
    if fills:
        for axis, start in zip(axes.start_index_map, starts, strict=True):
            inside = (start >= 0) & (start <= _capped(source.shape[axis] - sizes[axis], start))
            value = where(inside, value, np.asarray(node.params["fill_value"], node.dtype))
    return value


def _updated(node: Node, at: Indices) -> Reading:
    """`x.at[i].set(y)` and `add`, for one entry."""
    source, place, update = node.inputs
    if update.shape or node.params["mode"] == lax.GatherScatterMode.CLIP:
        return None
    if node.op == "scatter" and node.params["update_jaxpr"] is not None:  # `x.at[i].apply(f)`
        return None
    axes = node.params["dimension_numbers"].scatter_dims_to_operand_dims
    if len(axes) != len(at):
        return None
    old, new, *where_to = yield [
        (source, at),
        (update, ()),
        *((place, (k,)) for k in range(len(at))),
    ]
    new = new if node.op == "scatter" else lax.add(*aligned(old, new))
    for axis, index in zip(axes, where_to, strict=True):
        kind = index.dtype if index.dtype.itemsize >= 4 else np.int32
        new = where(lax.eq(*aligned(numbers(at[axis]).astype(kind), index.astype(kind))), new, old)
    return new


REARRANGING = frozenset({"broadcast_in_dim", "reshape", "rev", "slice", "squeeze", "transpose"})
RULES: dict[str, Rule] = {
    **dict.fromkeys(_ELEMENTWISE.split(), _elementwise),
    **dict.fromkeys(REARRANGING, _rearranged),
    **dict.fromkeys(FOLDS, _reduced),
    **dict.fromkeys(("argmax", "argmin"), _extreme_place),
    **dict.fromkeys(("concatenate", "stack"), _joined),
    **dict.fromkeys(("scatter", "scatter-add"), _updated),
    "bitcast_convert_type": _bitcast,
    "cumsum": _running_sum,
    "dot_general": _product,
    "dynamic_slice": _window,
    "gather": _gathered,
    "result": _part,
}
