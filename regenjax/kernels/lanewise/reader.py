"""Following the rules: which arrays to take apart, which to build, and which to sum in a loop."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Hashable, MutableMapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.jax_internals import bind
from regenjax.kernels.lanes import neutral, stored
from regenjax.kernels.lanewise import rules
from regenjax.kernels.lanewise.graph import Node
from regenjax.kernels.lanewise.indices import (
    Indices,
    Value,
    are_static,
    everything,
    inserted,
    is_traced,
    numbers,
    replaced,
    take,
    where,
    widen,
)
from regenjax.kernels.lanewise.rules import Extreme, Reading, Request

CHOICES = 16
"""In a small array, a traced index picks among up to this many entries by comparisons.

This and the bounds below are judgements. `bench/steps.py` shows what a change does.
"""
LARGEST_BUILT = 64
"""An array with two long axes and more entries than this is not built, if that can be avoided."""
UNROLL = 4
"""How many slices of such a matrix are summed in one turn of a loop."""
REREAD = 16
"""Such a matrix is built after all, once it is read at more traced places than this.

Traced indices that are equal cannot be told to be, so in a chain of shifted sums the places would
otherwise double at every link.
"""


def _is_matrix(node: Node) -> bool:
    """Return whether it is too large to build, if that can be avoided."""
    long_axes = sum(size > rules.SHORT for size in node.shape)
    return node.size > LARGEST_BUILT and long_axes > 1


def _is_choice_of_tables(node: Node) -> bool:
    """Return whether it is, as a whole, one of several long arrays that all lanes share."""
    if node.op != "select_n" or node.size <= rules.SMALL:
        return False
    which, *cases = node.inputs
    return not which.shape and all(x.op == "fixed" for x in cases)


def _has_rule(node: Node) -> bool:
    return node.op in rules.RULES and node.size > 0


def _is_real(dtype: np.dtype) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (np.bool_, np.integer, np.floating))


def _axis_to_choose_along(node: Node, at: Indices) -> int | None:
    """Return a short axis whose index differs between lanes, if there is one."""
    if node.op in rules.REARRANGING:
        return None
    longest = CHOICES if node.size <= rules.SMALL else rules.SHORT
    for axis, index in enumerate(at):
        if is_traced(index) and np.ndim(index) and node.shape[axis] <= longest:
            return axis
    return None


def _each_along(node: Node, at: Indices, axis: int) -> list[Request]:
    """Return a request for each place along one axis."""
    return [Request(node, replaced(at, axis, k)) for k in range(node.shape[axis])]


class _Remembered(NamedTuple):
    value: Value
    at: Indices
    """Traced indices are known by their `id`. Holding them keeps Python from using it again."""


@dataclasses.dataclass
class _Frame:
    """A reading under way, with what it last asked for and the values found for that so far."""

    reading: Reading[Value]
    requests: list[Request] | None = None
    values: list[Value] = dataclasses.field(default_factory=list)

    def resume(self) -> None:
        """Run to its next requests. At its end this raises `StopIteration`, with its result."""
        if self.requests is None:
            self.requests = next(self.reading)
        else:
            self.requests = self.reading.send(self.values)
        self.values = []


class Reader:
    """Reads nodes, and remembers what it has read.

    `built` has the whole array of each input. The nodes `to_store` are kept in memory once read.
    """

    def __init__(self, lanes: int, built: MutableMapping[Node, Value], to_store: set[Node]) -> None:
        self._lanes = lanes
        self._built = built
        self._to_store = to_store
        self._results: MutableMapping[Node, list[Array]] = {}
        """For the nodes that stand for an equation with several results."""
        self._entries: MutableMapping[Hashable, _Remembered] = {}
        self._places: dict[Node, set[Hashable]] = collections.defaultdict(set)
        """The traced places at which each matrix has been read."""

    def whole(self, node: Node) -> Value:
        """Return every entry, with the lanes last."""
        return self._follow(self._whole(node))

    def read(self, node: Node, at: Indices) -> Value:
        """Return the entries at these indices."""
        return self._follow(self._read(node, at))

    def run(self, effect: Node) -> None:
        """Run an equation for its effect, once in each lane."""
        if effect not in self._results:
            operands = [x.value if x.op == "fixed" else self.whole(x) for x in effect.inputs]
            self._results[effect] = self._by_vmap(effect, operands)

    def _inside_a_loop(self) -> "Reader":
        """Return a reader that sees what this one has read, and keeps its own readings to itself."""
        inner = Reader(self._lanes, collections.ChainMap({}, self._built), set())
        inner._results = collections.ChainMap({}, self._results)
        inner._entries = collections.ChainMap({}, self._entries)
        return inner

    def _follow(self, reading: Reading[Value]) -> Value:
        """Run a reading and all that it asks for, on a stack of our own, and return its result."""
        stack = [_Frame(reading)]
        while True:
            frame = stack[-1]
            if frame.requests and len(frame.values) < len(frame.requests):
                node, at = frame.requests[len(frame.values)]
                stack.append(_Frame(self._whole(node) if at is None else self._read(node, at)))
                continue
            try:
                frame.resume()
            except StopIteration as finished:
                stack.pop()
                if not stack:
                    return finished.value
                stack[-1].values.append(finished.value)

    def _kept(self, node: Node, value: Value) -> Value:
        """Return the value, stored in memory if its node is worth that and it varies by lane."""
        varies = np.shape(value)[-1:] == (self._lanes,)
        if node in self._to_store and varies and _is_real(node.dtype) and isinstance(value, Array):
            return stored(value)
        return value

    def _read(self, node: Node, at: Indices) -> Reading[Value]:
        key: tuple = (node, *(("traced", id(index)) if is_traced(index) else index for index in at))
        if key not in self._entries:
            value = yield from self._find(node, at)
            self._entries[key] = _Remembered(value, at)
        return self._entries[key].value

    def _find(self, node: Node, at: Indices) -> Reading[Value]:
        """Work out entries that have not been read before."""
        if node.op == "fixed":
            return take(node.value, at)
        axis = _axis_to_choose_along(node, at)
        if axis is not None:
            return (yield from self._choose(node, at, axis))
        if node not in self._built and _has_rule(node) and not self._is_read_whole(node, at):
            value = yield from rules.RULES[node.op](node, at)
            if value is not None:
                return value if any(map(is_traced, at)) else self._kept(node, value)
        array = yield from self._whole(node)
        return take(array, at)

    def _is_read_whole(self, node: Node, at: Indices) -> bool:
        """Return whether to build it and take these entries, and not to work them out by its rule."""
        traced = [index for index in at if is_traced(index)]
        if node.op in rules.REARRANGING or _is_choice_of_tables(node):
            return False
        if node.op == "cumsum" and not traced:
            return False
        if _is_matrix(node):
            self._places[node].add(tuple(map(id, traced)))
            return bool(traced) and len(self._places[node]) > REREAD
        if traced or (node in self._to_store and node.size > rules.SMALL):
            return True
        has_short_axis = any(1 < size <= rules.SHORT for size in node.shape)
        return not are_static(at) and not has_short_axis

    def _choose(self, node: Node, at: Indices, axis: int) -> Reading[Value]:
        """Read every place along an axis, and pick each lane's by comparisons."""
        result, *others = yield _each_along(node, at, axis)
        for number, value in enumerate(others, 1):
            result = where(numbers(at[axis]) == number, value, result)
        return result

    def _whole(self, node: Node) -> Reading[Value]:
        shape = (*node.shape, self._lanes)
        if node.op == "fixed":
            return lax.broadcast_in_dim(node.value, shape, range(len(node.shape)))
        if node not in self._built:
            value = None
            if _has_rule(node):
                value = yield from rules.RULES[node.op](node, everything(node.shape))
            if value is None:
                array = yield from self._build(node)
            else:
                array = widen(value, shape)
            self._built[node] = self._kept(node, array)
        return self._built[node]

    def _build(self, node: Node) -> Reading[Value]:
        """Compute a whole array for which no rule serves. The last resort is `vmap`."""
        source = node.inputs[0]
        if node.op == "result":
            if source not in self._results:
                operands = yield from self._operands(source)
                self._results[source] = self._by_vmap(source, operands)
            return self._results[source][node.place]
        is_reduction = node.op in rules.FOLDS or node.op in ("argmax", "argmin")
        along_one_axis = is_reduction and len(node.params["axes"]) == 1 and source.size > 0
        if along_one_axis and _is_matrix(source):
            return (yield from self._loop(node))
        if (
            node.op == "cumsum"
            and node.size
            and node.shape[node.params["axis"]] <= rules.MOST_RUNNING
        ):
            return (yield from self._row_by_row(node, node.params["axis"]))
        operands = yield from self._operands(node)
        if along_one_axis and node.op in rules.FOLDS:
            (axis,) = node.params["axes"]
            return _fold_rows(rules.FOLDS[node.op], operands[0], axis)
        if node.op == "dot_general" and _has_shared_factor(node):
            return _shared_product(node, *operands)
        if node.op == "reshape" and node.params["dimensions"] is None:
            return lax.reshape(operands[0], (*node.shape, self._lanes))
        return self._by_vmap(node, operands)[0]

    def _operands(self, node: Node) -> Reading[list[Value]]:
        """Build a node's inputs, and return them. Those that all lanes share have no axis of lanes."""
        yield [Request(x, None) for x in node.inputs if x.op != "fixed"]
        return [x.value if x.op == "fixed" else self._built[x] for x in node.inputs]

    def _by_vmap(self, node: Node, operands: list[Value]) -> list[Array]:
        axes = tuple(None if x.op == "fixed" else -1 for x in node.inputs)
        for_one_lane = functools.partial(bind, node.equation)
        return jax.vmap(for_one_lane, axes, -1, axis_size=self._lanes)(*operands)

    def _row_by_row(self, node: Node, axis: int) -> Reading[Value]:
        """Build an array whose rule serves only one place along an axis at a time."""
        rows = yield _each_along(node, everything(node.shape), axis)
        row_shape = (*replaced(node.shape, axis, 1), self._lanes)
        return lax.concatenate([widen(row, row_shape) for row in rows], axis)

    def _loop(self, node: Node) -> Reading[Value]:
        """Reduce a matrix along an axis, a slice at a time, so that it is never built."""
        (source,) = node.inputs
        (axis,) = node.params["axes"]
        at = everything(node.shape)
        shape = (*node.shape, self._lanes)
        first = np.int32(0)
        end = np.int32(source.shape[axis])

        # Reading a term out here builds all that the terms share, once.
        yield from rules.read(source, inserted(at, [axis], [jnp.zeros((), np.int32)]))

        def term(k: Array) -> Value:
            return widen(self._inside_a_loop().read(source, inserted(at, [axis], [k])), shape)

        def add(k: Array, total: Array) -> Array:
            return rules.FOLDS[node.op](total, term(k))

        def compare(k: Array, so_far: Extreme) -> Extreme:
            return rules.keep_extreme(node, so_far, k, term(k))

        start = jnp.full(shape, neutral(node.op, source.dtype))
        if node.op in rules.FOLDS:
            return lax.fori_loop(first, end, add, start, unroll=UNROLL)
        none_yet = Extreme(start, jnp.zeros(shape, node.dtype))
        return lax.fori_loop(first, end, compare, none_yet, unroll=UNROLL).place


def _fold_rows(join: Callable[[Value, Value], Array], values: Value, axis: int) -> Value:
    """Reduce by joining slices, eight at a time, which is several times quicker than XLA's own way."""
    leftovers = []
    while values.shape[axis] > 1:
        count = values.shape[axis]
        size = max(count // 8, 1)
        parts = [
            lax.slice_in_dim(values, start, min(start + size, count), axis=axis)
            for start in range(0, count, size)
        ]
        if parts[-1].shape[axis] < size:
            leftovers.append(_fold_rows(join, parts.pop(), axis))
        values = functools.reduce(join, parts)
    return functools.reduce(join, leftovers, lax.squeeze(values, [axis]))


def _has_shared_factor(node: Node) -> bool:
    """Return whether a `dot_general` has no batch axes, and a factor that all lanes share."""
    _, (batch_axes, _) = node.params["dimension_numbers"]
    return not batch_axes and any(x.op == "fixed" for x in node.inputs)


def _shared_product(node: Node, left: Value, right: Value) -> Array:
    """Return a product with a matrix that all lanes share, computed as one large product."""
    (left_summed, right_summed), no_batch = node.params["dimension_numbers"]
    multiply = functools.partial(
        lax.dot_general,
        precision=node.params["precision"],
        preferred_element_type=node.params["preferred_element_type"],
    )
    if node.inputs[0].op == "fixed":
        return multiply(left, right, ((left_summed, right_summed), no_batch))
    # The shared factor goes first, so that the lanes stay last. Its free axes then move back.
    product = multiply(right, left, ((right_summed, left_summed), no_batch))
    count = np.ndim(right) - len(right_summed)
    return jnp.moveaxis(product, range(count), range(-1 - count, -1))
