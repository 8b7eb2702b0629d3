"""How to read entries of each operation's result from entries of its inputs.

A rule is a generator. It yields a list of `Request`s and is sent their values, so a long chain of
operations needs no deep recursion. A rule returns None for indices that it cannot serve.
"""

import functools
import itertools
import math
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.device import on_accelerator
from regenjax.basics.jax_internals import bind
from regenjax.kernels.lanewise.graph import Node
from regenjax.kernels.lanewise.indices import (
    Index,
    Indices,
    Span,
    Value,
    aligned,
    are_static,
    inserted,
    is_traced,
    numbers,
    replaced,
    run_of,
    shifted,
    where,
    widen,
)
from regenjax.kernels.lanewise.quick_math import QUICKER


class Request(NamedTuple):
    """Entries that a rule needs."""

    node: Node
    at: Indices | None
    """None asks for the whole array, built."""


T = TypeVar("T")
Reading: TypeAlias = Generator[list[Request], list[Value], T]
"""A generator that asks for entries as it goes, and returns a `T`."""
Rule: TypeAlias = Callable[[Node, Indices], Reading[Value | None]]

SMALL = 10
"""An array of up to this many entries is taken apart, so that each can stay in a register.

This and the three bounds below are judgements. `bench/steps.py` shows what a change does.
"""
SHORT = 4
"""An axis of up to this many entries is written out, whatever the array's size."""
MOST_RUNNING = 16
"""A running sum of up to this many entries is written out as a chain of additions."""
MOST_PIECES = 32
"""A traced index picks among up to this many joined arrays by comparisons. More are built."""

_ELEMENTWISE = """
    abs add add_any and apply atan2 cbrt ceil clamp clz convert_element_type copy cos digamma div eq
    erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt
    max min mul ne neg nextafter not or population_count pow rem round rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sqrt square stop_gradient sub tan tanh xor
"""
FOLDS: dict[str, Callable[[Value, Value], Array]] = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
"""For each reduction, the function that joins two of its terms."""


def read(node: Node, at: Indices | None) -> Reading[Value]:
    """Ask for entries of one node, and return them."""
    (value,) = yield [Request(node, at)]
    return value


def _elementwise(node: Node, at: Indices) -> Reading[Value]:
    def broadcast_from(source: Node) -> Request:
        pairs = zip(at, source.shape, strict=False)  # a scalar has no axes
        return Request(source, tuple(index if size > 1 else 0 for index, size in pairs))

    values = yield [broadcast_from(source) for source in node.inputs]
    values = aligned(*values)
    if node.function is not None:
        return node.function(*values)
    quicker = QUICKER.get((node.op, *(str(x.dtype) for x in node.inputs)))
    if quicker and node.dtype == np.float64 and not on_accelerator():
        return quicker(*values)
    return bind(node.equation, *values)[0]


def _bitcast(node: Node, at: Indices) -> Reading[Value | None]:
    if node.shape != node.inputs[0].shape:
        return None
    return (yield from _elementwise(node, at))


def _source_of_slice(node: Node, at: Indices) -> Indices | None:
    starts = [int(start) for start in node.params["start_indices"]]
    steps = [int(step) for step in node.params["strides"] or [1] * len(at)]
    if are_static(at):
        return tuple(start + i * step for start, i, step in zip(starts, at, steps, strict=True))
    if max(steps) == 1:
        return tuple(map(shifted, at, starts))
    return None


def _source_of_reshape(node: Node, at: Indices) -> Indices | None:
    shape = node.inputs[0].shape
    only_ones_differ = [n for n in shape if n > 1] == [n for n in node.shape if n > 1]
    if only_ones_differ:
        along_long_axes = (index for index, n in zip(at, node.shape, strict=True) if n > 1)
        return tuple(next(along_long_axes) if n > 1 else 0 for n in shape)
    if are_static(at):
        flat = np.ravel_multi_index(at, node.shape)
        return tuple(map(int, np.unravel_index(flat, shape)))
    return None


def _source_of(node: Node, at: Indices) -> Indices | None:
    """Return where the entries lie in the input of an operation that only rearranges it."""
    op = node.op
    params = node.params
    shape = node.inputs[0].shape
    if op == "broadcast_in_dim":
        axes = params["broadcast_dimensions"]
        return tuple(at[axis] if n > 1 else 0 for axis, n in zip(axes, shape, strict=True))
    if op == "transpose":
        return inserted((), params["permutation"], at)
    if op == "slice":
        return _source_of_slice(node, at)
    if op == "rev" and are_static(at):
        flipped = params["dimensions"]
        return tuple(shape[axis] - 1 - i if axis in flipped else i for axis, i in enumerate(at))
    if op == "squeeze" or (op == "reshape" and params["dimensions"] is None):
        return _source_of_reshape(node, at)
    return None


def _rearranged(node: Node, at: Indices) -> Reading[Value | None]:
    source = _source_of(node, at)
    if source is None:
        return None
    return (yield from read(node.inputs[0], source))


def _part(node: Node, at: Indices) -> Reading[Value | None]:
    """Read one result of `split` or `unstack`."""
    (parent,) = node.inputs
    if parent.op not in ("split", "unstack"):
        return None
    axis = parent.params["axis"]
    if parent.op == "unstack":
        source = inserted(at, [axis], [node.place])
    else:
        start = int(sum(parent.params["sizes"][: node.place]))
        source = replaced(at, axis, shifted(at[axis], start))
    return (yield from read(parent.inputs[0], source))


class _Piece(NamedTuple):
    """One of the arrays that are joined, and the run that it fills along the axis of joining."""

    node: Node
    start: int
    size: int


def _pieces(node: Node, axis: int) -> list[_Piece]:
    """Return the pieces of a `concatenate` or a `stack` that are not empty."""
    pieces = []
    start = 0
    for source in node.inputs:
        size = 1 if node.op == "stack" else source.shape[axis]
        if size:
            pieces.append(_Piece(source, start, size))
        start += size
    return pieces


def _joined(node: Node, at: Indices) -> Reading[Value | None]:
    """Read a `concatenate` or a `stack`."""
    axis = node.params["axis"] if node.op == "stack" else node.params["dimension"]
    pieces = _pieces(node, axis)
    index = at[axis]

    def request(piece: _Piece, within: Index) -> Request:
        if node.op == "stack":
            return Request(piece.node, at[:axis] + at[axis + 1 :])
        return Request(piece.node, replaced(at, axis, within))

    if isinstance(index, int):
        piece = next(x for x in pieces if index < x.start + x.size)
        return (yield from read(*request(piece, index - piece.start)))
    if isinstance(index, Span) and not any(np.ndim(i) >= -index.axis for i in at if is_traced(i)):
        # No other index varies along the span, so each piece gives its own part of it.
        requests = []
        sizes = []
        for piece in pieces:
            low = max(index.start - piece.start, 0)
            high = min(index.start + index.size - piece.start, piece.size)
            if high > low:
                requests.append(request(piece, run_of(index.axis, low, high - low)))
                sizes.append(high - low)
        parts = yield requests
        return _concatenated(parts, sizes, index.axis)
    if len(pieces) > MOST_PIECES:
        return None
    places = numbers(index)

    def nearest_in(piece: _Piece) -> Index:
        return jnp.clip(places - piece.start, 0, piece.size - 1) if piece.size > 1 else 0

    result, *others = yield [request(piece, nearest_in(piece)) for piece in pieces]
    for value, piece in zip(others, pieces[1:], strict=True):
        result = where(places >= piece.start, value, result)
    return result


def _concatenated(parts: list[Value], sizes: list[int], axis: int) -> Array:
    """Join values along an axis that counts from the right, after broadcasting each to its size."""
    rank = max(-axis, *map(np.ndim, parts))
    shapes = [(1,) * (rank - np.ndim(x)) + np.shape(x) for x in parts]
    common = tuple(np.max(shapes, axis=0).tolist())
    along = rank + axis
    wide = [widen(x, replaced(common, along, size)) for x, size in zip(parts, sizes, strict=True)]
    return lax.concatenate(wide, along)


def _is_written_out(source: Node, axes: Sequence[int]) -> bool:
    """Return whether a sum over these axes is made term by term."""
    count = math.prod(source.shape[axis] for axis in axes)
    return count > 0 and (count <= SHORT or source.size <= SMALL)


def _terms(source: Node, at: Indices, axes: Sequence[int]) -> list[Request]:
    """Return a request for each term of a sum over these axes."""
    places = itertools.product(*(range(source.shape[axis]) for axis in axes))
    return [Request(source, inserted(at, axes, place)) for place in places]


def _reduced(node: Node, at: Indices) -> Reading[Value | None]:
    (source,) = node.inputs
    axes = node.params["axes"]
    if not _is_written_out(source, axes):
        return None
    total, *others = yield _terms(source, at, axes)
    for term in others:
        total = FOLDS[node.op](*aligned(total, term))
    return total


class Extreme(NamedTuple):
    """The greatest or the least term so far, and its place."""

    value: Value
    place: Value


def keep_extreme(node: Node, so_far: Extreme, place: Value, value: Value) -> Extreme:
    """Return the extreme of an `argmax` or `argmin` after one more term. The first NaN wins."""
    best, value = aligned(so_far.value, value)
    is_no_better = lax.le if node.op == "argmax" else lax.ge
    better = ~is_no_better(value, best) & lax.eq(best, best)
    return Extreme(
        where(better, value, best), where(better, place.astype(node.dtype), so_far.place)
    )


def _extreme_place(node: Node, at: Indices) -> Reading[Value | None]:
    (source,) = node.inputs
    axes = node.params["axes"]
    if not _is_written_out(source, axes):
        return None
    first, *others = yield _terms(source, at, axes)
    so_far = Extreme(first, node.dtype.type(0))
    for place, value in enumerate(others, 1):
        so_far = keep_extreme(node, so_far, numbers(place), value)
    return so_far.place


def _running_sum(node: Node, at: Indices) -> Reading[Value | None]:
    axis = node.params["axis"]
    index = at[axis]
    if not isinstance(index, int) or node.shape[axis] > MOST_RUNNING:
        return None
    term = yield from read(node.inputs[0], at)
    previous = index + 1 if node.params["reverse"] else index - 1
    if not 0 <= previous < node.shape[axis]:
        return term
    so_far = yield from read(node, replaced(at, axis, previous))
    return lax.add(*aligned(term, so_far))


def _product(node: Node, at: Indices) -> Reading[Value | None]:
    """Read a `dot_general`. Its axes are the batch's, then the left's free ones, then the right's."""
    summed_axes, batch_axes = node.params["dimension_numbers"]
    if not all(map(_is_written_out, node.inputs, summed_axes)) or node.dtype == bool:
        return None
    in_batch = at[: len(batch_axes[0])]
    free = at[len(in_batch) :]
    requests = []
    for source, summed, batch in zip(node.inputs, summed_axes, batch_axes, strict=True):
        count = len(source.shape) - len(summed) - len(batch)
        for place in itertools.product(*(range(source.shape[axis]) for axis in summed)):
            indices = inserted(free[:count], (*batch, *summed), (*in_batch, *place))
            requests.append(Request(source, indices))
        free = free[count:]
    factors = yield requests
    factors = aligned(*(x.astype(node.dtype) for x in factors))
    half = len(factors) // 2
    return functools.reduce(lax.add, map(lax.mul, factors[:half], factors[half:]))


def _capped(limit: int, index: Value) -> Value:
    """Return the limit in the type of `index`, or the greatest number of that type."""
    return index.dtype.type(min(limit, np.iinfo(index.dtype).max))


def _in_window(start: Value, index: Index, size: int, length: int) -> Index:
    """Return the place in an axis of this `length` of an index into a window of this `size`.

    The window begins at `start`, or is moved back in if it would stick out, as XLA does.
    """
    if size == length:
        return index
    if isinstance(start, np.generic):
        return shifted(index, min(max(int(start), 0), length - size))
    first = lax.clamp(start.dtype.type(0), start, _capped(length - size, start)).astype(np.int32)
    if size == 1:
        return first
    return lax.add(*aligned(first, numbers(index)))


def _dynamic_slice(node: Node, at: Indices) -> Reading[Value]:
    source, *corner = node.inputs
    starts = yield [Request(x, ()) for x in corner]
    return (yield from read(source, tuple(map(_in_window, starts, at, node.shape, source.shape))))


def _gathered(node: Node, at: Indices) -> Reading[Value | None]:
    source, table = node.inputs
    axes = node.params["dimension_numbers"]
    fills = node.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    if fills and jnp.issubdtype(node.dtype, jax.dtypes.extended):
        return None
    sizes = tuple(map(int, node.params["slice_sizes"]))

    # Some of the result's axes pick a row of the table of indices, and the rest lie in the window.
    row = [index for axis, index in enumerate(at) if axis not in axes.offset_dims]
    offsets = tuple(at[axis] for axis in axes.offset_dims)
    dropped = (*axes.collapsed_slice_dims, *axes.operand_batching_dims)
    place = list(inserted(offsets, dropped, [0 for _ in dropped]))
    paired = zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True)
    for axis, partner in paired:
        place[axis] = row[partner]

    starts = yield [Request(table, (*row, k)) for k in range(len(axes.start_index_map))]
    for axis, start in zip(axes.start_index_map, starts, strict=True):
        place[axis] = _in_window(start, place[axis], sizes[axis], source.shape[axis])
    value = yield from read(source, tuple(place))
    if fills:
        for axis, start in zip(axes.start_index_map, starts, strict=True):
            inside = (start >= 0) & (start <= _capped(source.shape[axis] - sizes[axis], start))
            value = where(inside, value, np.asarray(node.params["fill_value"], node.dtype))
    return value


def _updated(node: Node, at: Indices) -> Reading[Value | None]:
    """Read `x.at[i].set(y)` or `x.at[i].add(y)`, where that changes one entry."""
    source, target, update = node.inputs
    axes = node.params["dimension_numbers"].scatter_dims_to_operand_dims
    if update.shape or len(axes) != len(at) or node.params["mode"] == lax.GatherScatterMode.CLIP:
        return None
    old = yield from read(source, at)
    new = yield from read(update, ())
    changed_at = yield [Request(target, (k,)) for k in range(len(at))]
    if node.op == "scatter-add":
        new = lax.add(*aligned(old, new))
    for axis, index in zip(axes, changed_at, strict=True):
        kind = index.dtype if index.dtype.itemsize >= 4 else np.int32
        is_changed = lax.eq(*aligned(numbers(at[axis]).astype(kind), index.astype(kind)))
        new = where(is_changed, new, old)
    return new


REARRANGING = frozenset({"broadcast_in_dim", "reshape", "rev", "slice", "squeeze", "transpose"})
"""The primitives that do no work, since they only change where an entry is found."""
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
    "dynamic_slice": _dynamic_slice,
    "gather": _gathered,
    "result": _part,
}
"""By a node's `op`. A rule for a primitive is used only if that is in `jax_internals.KNOWN`."""
