"""Which entries of an array to read, and reading them from one that has been built.

A built array has the lanes as one more axis, its last; or, if all lanes share it, has no such axis.
What is read has one axis for each `Span` that it depends on, and then the lanes. Results broadcast
against each other from the right, as in NumPy.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from regenjax.kernels.lanes import gather


class Span(NamedTuple):
    """A run of entries, laid along one axis of the result."""

    axis: int
    """From the right, so -2 is next to the lanes."""
    start: int
    size: int


Index = Any
"""An `int`, a `Span`, or traced integers that are in range and broadcast like a result."""
Indices = tuple[Index, ...]


def everything(shape: Sequence[int]) -> Indices:
    """The indices of a whole array."""
    return tuple(Span(i - len(shape) - 1, 0, n) if n > 1 else 0 for i, n in enumerate(shape))


def is_traced(index: Index) -> bool:
    return not isinstance(index, int | Span)


def are_static(indices: Indices) -> bool:
    return all(isinstance(index, int) for index in indices)


def shifted(index: Index, by: int) -> Index:
    if isinstance(index, Span):
        return index._replace(start=index.start + by)
    return index + by if by else index


def numbers(index: Index) -> Any:
    """The index as integers."""
    if not isinstance(index, Span):
        return np.int32(index) if isinstance(index, int) else index
    run = np.arange(index.start, index.start + index.size, dtype=np.int32)
    return run.reshape(-1, *[1] * (-index.axis - 1))


def widen(value: Any, shape: tuple[int, ...]) -> Any:
    """`broadcast_to`, which traces several times faster."""
    if np.shape(value) == shape:
        return value
    return lax.broadcast_in_dim(value, shape, range(len(shape) - np.ndim(value), len(shape)))


def aligned(*values: Any) -> list[Any]:
    """The values, all with one shape."""
    shape = np.broadcast_shapes(*map(np.shape, values))
    return [widen(value, shape) for value in values]


def where(which: Any, first: Any, second: Any) -> Any:
    return lax.select(*aligned(which, first, second))


def take(array: Any, indices: Indices) -> Any:
    """Read a built array."""
    if any(is_traced(index) and np.ndim(index) for index in indices):
        return _gather(array, indices)
    if isinstance(array, np.ndarray) and are_static(indices):
        return array[indices]
    lanes = np.shape(array)[len(indices) :]
    starts: list[Any] = [index.start if isinstance(index, Span) else index for index in indices]
    sizes = (*(index.size if isinstance(index, Span) else 1 for index in indices), *lanes)
    starts += [0] * len(lanes)
    if not are_static(tuple(starts)):
        starts = [x.astype(np.uint32) if is_traced(x) else np.uint32(x) for x in starts]
        array = lax.dynamic_slice(array, starts, sizes)
    elif sizes != np.shape(array):
        array = lax.slice(array, starts, np.add(starts, sizes).tolist())
    spans = sorted((x.axis, at) for at, x in enumerate(indices) if isinstance(x, Span))
    if not spans:
        return lax.reshape(array, lanes)
    order = [at for _, at in spans]
    if order != sorted(order):
        array = lax.transpose(array, order + [at for at in range(len(sizes)) if at not in order])
    shape = [1] * (-spans[0][0] - 1) + [lanes[0] if lanes else 1]
    for axis, at in spans:
        shape[axis] = sizes[at]
    return lax.reshape(array, shape)


def _gather(array: Any, indices: Indices) -> Any:
    """One flat index for each entry: XLA's gathers of several axes transpose their operands."""
    shape = np.shape(array)
    every = (*map(numbers, indices), *(np.arange(n, dtype=np.int32) for n in shape[len(indices) :]))
    kind = np.int32 if np.prod(shape) < 2**31 else np.int64
    flat: Any = kind(0)
    for index, size in zip(every, shape, strict=True):
        flat = lax.add(*aligned(flat * kind(size), index.astype(kind)))
    return gather(jnp.ravel(array), flat)
