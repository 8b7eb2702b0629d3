"""The rules that pick or place entries, with XLA's treatment of indices that are out of range."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import lax

from regenjax.basics.host.rules import NoRule, Operation, rule
from regenjax.basics.jax_internals import JaxprEqn, shape_of

COMBINING = {"scatter-add": np.add, "scatter-min": np.minimum, "scatter-max": np.maximum}
"""How each scatter that does not overwrite combines an old entry with a new one."""


@rule("slice")
def _slice(eqn: JaxprEqn) -> Operation:
    starts = eqn.params["start_indices"]
    ends = eqn.params["limit_indices"]
    cuts = tuple(map(slice, starts, ends, eqn.params["strides"] or [1] * len(starts)))
    return lambda x: x[cuts]


def _block(x: np.ndarray, starts: Sequence[np.ndarray], sizes: Sequence[int]) -> tuple[slice, ...]:
    """Return the slices of a block of x. One that would stick out is moved back in."""
    firsts = [
        min(max(int(start), 0), length - size)
        for start, size, length in zip(starts, sizes, x.shape, strict=True)
    ]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


@rule("dynamic_slice")
def _dynamic_slice(eqn: JaxprEqn) -> Operation:
    return lambda x, *starts: x[_block(x, starts, eqn.params["slice_sizes"])]


@rule("dynamic_update_slice")
def _dynamic_update(eqn: JaxprEqn) -> Operation:
    def update(x: np.ndarray, values: np.ndarray, *starts: np.ndarray) -> np.ndarray:
        result = np.array(x)
        result[_block(x, starts, values.shape)] = values
        return result

    return update


@rule("pad")
def _pad(eqn: JaxprEqn) -> Operation:
    """A negative width crops."""
    padding = eqn.params["padding_config"]
    shape = []
    inside = []
    kept = []
    for (before, after, between), length in zip(padding, shape_of(eqn.outvars[0]), strict=True):
        whole = length + max(-before, 0) + max(-after, 0)
        shape.append(whole)
        inside.append(slice(max(before, 0), whole - max(after, 0), between + 1))
        kept.append(slice(max(-before, 0), whole - max(-after, 0)))

    def pad(x: np.ndarray, filler: np.ndarray) -> np.ndarray:
        result = np.full(shape, filler)
        result[tuple(inside)] = x
        return result[tuple(kept)]

    return pad


class Places(NamedTuple):
    """Where a gather reads, or a scatter writes."""

    flat: np.ndarray
    """Places in the ravelled operand, by index and then by the axes of the window."""
    inside: np.ndarray
    """For each, whether its window was in range before it was moved back in."""


class Windows(NamedTuple):
    """What a gather and a scatter have in common: one block of the operand for each index."""

    shape: tuple[int, ...]
    """The operand's shape."""
    sizes: tuple[int, ...]
    """The size of a block along each axis of the operand."""
    kept: list[int]
    """The axes that a block keeps. It has size 1 along the others."""
    indexed: tuple[int, ...]
    """The axis that each number of an index refers to."""
    paired: dict[int, int]
    """Axes of the operand that go with an axis of the indices, as `vmap` makes them."""

    def places(self, indices: np.ndarray) -> Places:
        """Return the places of the blocks at these indices, each of which is a row of numbers."""
        batch = indices.shape[:-1]
        strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        flat = np.zeros(batch, np.intp)
        inside = np.ones(batch, bool)
        for number, axis in enumerate(self.indexed):
            asked = indices[..., number].astype(np.intp)
            start = np.minimum(np.maximum(asked, 0), self.shape[axis] - self.sizes[axis])
            inside &= start == asked
            flat += start * strides[axis]
        for axis, partner in self.paired.items():
            flat += np.indices(batch, sparse=True)[partner] * strides[axis]
        for axis in self.kept:
            flat = flat[..., None] + np.arange(self.sizes[axis]) * strides[axis]
            inside = inside[..., None]
        return Places(flat, inside)


def _operand_shape(eqn: JaxprEqn) -> tuple[int, ...]:
    if 0 in shape_of(eqn.invars[0]):
        raise NoRule("an index into nothing")
    return shape_of(eqn.invars[0])


@rule("gather")
def _gather(eqn: JaxprEqn) -> Operation:
    axes = eqn.params["dimension_numbers"]
    shape = _operand_shape(eqn)
    dropped = (*axes.collapsed_slice_dims, *axes.operand_batching_dims)
    kept = [axis for axis in range(len(shape)) if axis not in dropped]
    paired = dict(zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True))
    windows = Windows(shape, eqn.params["slice_sizes"], kept, axes.start_index_map, paired)
    fills = eqn.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP

    def gather(x: np.ndarray, indices: np.ndarray) -> np.ndarray:
        places = windows.places(indices)
        values = x.ravel().take(places.flat)
        if fills:
            values = np.where(places.inside, values, np.asarray(eqn.params["fill_value"], x.dtype))
        return np.moveaxis(values, range(-len(kept), 0), axes.offset_dims) if kept else values

    return gather


@rule("scatter", "scatter-add", "scatter-min", "scatter-max")
def _scatter(eqn: JaxprEqn) -> Operation:
    axes = eqn.params["dimension_numbers"]
    shape = _operand_shape(eqn)
    combine = COMBINING.get(eqn.primitive.name)
    dropped = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    kept = [axis for axis in range(len(shape)) if axis not in dropped]
    widths = dict(zip(kept, np.take(shape_of(eqn.invars[2]), axes.update_window_dims), strict=True))
    sizes = tuple(int(widths.get(axis, 1)) for axis in range(len(shape)))
    paired = dict(zip(axes.operand_batching_dims, axes.scatter_indices_batching_dims, strict=True))
    windows = Windows(shape, sizes, kept, axes.scatter_dims_to_operand_dims, paired)
    clips = eqn.params["mode"] == lax.GatherScatterMode.CLIP

    def scatter(x: np.ndarray, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        flat, inside = windows.places(indices)
        values = np.moveaxis(values, axes.update_window_dims, range(-len(kept), 0))
        result = np.append(x, np.zeros(1, x.dtype))  # the last entry takes what is dropped
        if not clips:
            flat = np.where(inside, flat, x.size)
        if combine is not None:
            combine.at(result, flat.ravel(), values.ravel())
        else:
            result[flat] = values
        return result[:-1].reshape(shape)

    return scatter
