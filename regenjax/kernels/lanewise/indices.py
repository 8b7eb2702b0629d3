"""Which entries of an array to read, and reading them from one that has been built.

A built array has the lanes as one more axis, its last; or, if all lanes share it, has no such axis.
What is read has one axis for each `Span` that it depends on, and then the lanes. Results broadcast
against each other from the right, as in NumPy.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias, TypeGuard, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.kernels.lanes import gather

T = TypeVar("T")


class Span(NamedTuple):
    """A run of entries, laid along one axis of the result."""

    axis: int
    """It counts from the right, so -2 is next to the lanes."""
    start: int
    size: int


Value: TypeAlias = Array | np.ndarray
"""Entries that have been read. They are NumPy's array or scalar if they come straight from a constant."""
Index: TypeAlias = int | Span | Value
"""One place along an axis, a run of places, or traced places that are in range."""
Indices: TypeAlias = tuple[Index, ...]
"""An index for each axis of one chain's array."""


def run_of(axis: int, start: int, size: int) -> Span | int:
    """Return the index of a run of entries. A run of one is a plain number."""
    return Span(axis, start, size) if size > 1 else start


def everything(shape: Sequence[int]) -> Indices:
    """Return the indices of a whole array."""
    return tuple(run_of(axis - len(shape) - 1, 0, size) for axis, size in enumerate(shape))


def is_traced(index: Index) -> TypeGuard[Value]:
    return not isinstance(index, int | Span)


def are_static(indices: Sequence[Index]) -> TypeGuard[tuple[int, ...]]:
    """Return whether the indices name one entry, which is known now."""
    return all(isinstance(index, int) for index in indices)


def shifted(index: Index, by: int) -> Index:
    if isinstance(index, Span):
        return index._replace(start=index.start + by)
    return index + by if by else index


def replaced(items: tuple[T, ...], axis: int, item: T) -> tuple[T, ...]:
    """Return indices or a shape, with another item for one axis."""
    return (*items[:axis], item, *items[axis + 1 :])


def inserted(at: Indices, axes: Iterable[int], indices: Iterable[Index]) -> Indices:
    """Return `at`, with `indices` put in so that they stand at `axes`."""
    placed = dict(zip(axes, indices, strict=True))
    rest = iter(at)
    return tuple(placed[i] if i in placed else next(rest) for i in range(len(at) + len(placed)))


def numbers(index: Index) -> Value:
    """Return the index as integers, which broadcast like a result."""
    if isinstance(index, int):
        return np.asarray(index, np.int32)
    if not isinstance(index, Span):
        return index
    run = np.arange(index.start, index.start + index.size, dtype=np.int32)
    later_axes = -index.axis - 1
    return run.reshape((index.size,) + (1,) * later_axes)


def widen(value: Value, shape: tuple[int, ...]) -> Value:
    """Return `broadcast_to(value, shape)`, in a way that traces several times faster."""
    if np.shape(value) == shape:
        return value
    return lax.broadcast_in_dim(value, shape, range(len(shape) - np.ndim(value), len(shape)))


def aligned(*values: Value) -> list[Value]:
    """Return the values, broadcast to one shape."""
    shape = np.broadcast_shapes(*map(np.shape, values))
    return [widen(value, shape) for value in values]


def where(which: Value, first: Value, second: Value) -> Array:
    return lax.select(*aligned(which, first, second))


def take(array: Value, indices: Indices) -> Value:
    """Return entries of a built array."""
    if any(is_traced(index) and np.ndim(index) for index in indices):
        return _gather(array, indices)
    if isinstance(array, np.ndarray) and are_static(indices):
        return array[indices]
    return _laid_out(_block(array, indices), indices)


def _block(array: Value, indices: Indices) -> Value:
    """Return the block that the indices cover, with all its axes. It is the same in every lane."""
    lanes = np.shape(array)[len(indices) :]
    starts = [index.start if isinstance(index, Span) else index for index in indices]
    starts += [0 for _ in lanes]
    sizes = (*(index.size if isinstance(index, Span) else 1 for index in indices), *lanes)
    if not are_static(starts):
        return lax.dynamic_slice(array, [numbers(x).astype(np.uint32) for x in starts], sizes)
    if sizes == np.shape(array):
        return array
    return lax.slice(array, starts, np.add(starts, sizes).tolist())


def _laid_out(block: Value, indices: Indices) -> Array:
    """Return a block with each span along the axis that it names, and without its other axes."""
    lanes = np.shape(block)[len(indices) :]
    spans = {source: index for source, index in enumerate(indices) if isinstance(index, Span)}
    if not spans:
        return lax.reshape(block, lanes)
    order = sorted(spans, key=lambda source: spans[source].axis)
    if order != sorted(order):
        others = [axis for axis in range(np.ndim(block)) if axis not in spans]
        block = lax.transpose(block, order + others)
    rank = max(-span.axis for span in spans.values())
    shape = [1] * rank
    if lanes:
        shape[-1] = lanes[0]
    for span in spans.values():
        shape[span.axis] = span.size
    return lax.reshape(block, shape)


def _gather(array: Value, indices: Indices) -> Array:
    """Use one flat index for each entry, since XLA's gathers of several axes transpose their operands."""
    shape = np.shape(array)
    every = [numbers(index) for index in indices]
    every += [np.arange(lanes, dtype=np.int32) for lanes in shape[len(indices) :]]
    kind = np.int32 if np.prod(shape) < 2**31 else np.int64
    flat: Value = np.zeros((), kind)
    for index, size in zip(every, shape, strict=True):
        flat = lax.add(*aligned(flat * kind(size), index.astype(kind)))
    return gather(jnp.ravel(array), jnp.asarray(flat))
