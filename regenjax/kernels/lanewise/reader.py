"""Following the rules: which arrays to take apart, which to build, and which to sum in a loop."""

import collections
import functools
from collections.abc import Callable, Hashable, MutableMapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.equations import bind
from regenjax.kernels.lanes import neutral, stored
from regenjax.kernels.lanewise import rules
from regenjax.kernels.lanewise.graph import Node
from regenjax.kernels.lanewise.indices import (
    Indices,
    are_static,
    everything,
    is_traced,
    take,
    where,
    widen,
)

CHOICES = 16
"""A traced index picks among up to this many entries by comparisons, and not by a gather."""
UNROLL = 4
REREAD = 16
"""An array that is read at more traced places than this is built.

Traced indices that are equal cannot be told to be, so in a chain of shifted sums the places would
otherwise double at every link.
"""


def _is_matrix(node: Node) -> bool:
    """Whether it is too large to build, if that can be avoided."""
    return node.size > 64 and sum(n > rules.SHORT for n in node.shape) > 1


def _is_choice_of_tables(node: Node) -> bool:
    """Whether it is, as a whole, one of several long arrays that all lanes share."""
    if node.op != "select_n" or node.size <= rules.SMALL:
        return False
    return not node.inputs[0].shape and all(x.op == "fixed" for x in node.inputs[1:])


def _has_rule(node: Node) -> bool:
    return node.op in rules.RULES and node.size > 0


def _is_real(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (np.bool_, np.integer, np.floating))


class Reader:
    """Reads nodes, and remembers what it has read."""

    def __init__(self, lanes: int, built: MutableMapping[Node, Any], to_store: set[Node]) -> None:
        self.lanes = lanes
        self.built = built
        self.to_store = to_store
        self.known: MutableMapping[Hashable, tuple[Any, Indices]] = {}
        self.places: dict[Node, set[Hashable]] = collections.defaultdict(set)

    def inside_a_loop(self) -> "Reader":
        """One that sees what this has read, and keeps its own readings to itself."""
        inner = Reader(self.lanes, collections.ChainMap({}, self.built), set())
        inner.known = collections.ChainMap({}, self.known)
        return inner

    def _kept(self, node: Node, value: Any) -> Any:
        varies = np.shape(value)[-1:] == (self.lanes,)
        return stored(value) if node in self.to_store and varies and _is_real(node.dtype) else value

    def whole(self, node: Node) -> Any:
        """Every entry, with the lanes last."""
        return self._follow(self._whole(node))

    def read(self, node: Node, at: Indices) -> Any:
        return self._follow(self._read(node, at))

    def _follow(self, reading: rules.Reading) -> Any:
        """Run a reading and all that it asks for, on a stack of our own."""
        stack: list[tuple[rules.Reading, list[Any], Any]] = [(reading, [], None)]
        while True:
            reading, requests, values = stack[-1]
            if requests and len(values) < len(requests):
                stack.append((self._read(*requests[len(values)]), [], None))
                continue
            try:
                stack[-1] = (reading, reading.send(values), [])
            except StopIteration as finished:
                stack.pop()
                if not stack:
                    return finished.value
                stack[-1][2].append(finished.value)

    def _read(self, node: Node, at: Indices | None) -> rules.Reading:
        if at is None:
            return (yield from self._whole(node))
        name = (node, *((id(index),) if is_traced(index) else index for index in at))
        if name not in self.known:  # the indices are kept too, so that no id is used again
            self.known[name] = (yield from self._find(node, at)), at
        return self.known[name][0]

    def _find(self, node: Node, at: Indices) -> rules.Reading:
        traced = [axis for axis, index in enumerate(at) if is_traced(index)]
        if node.op != "fixed" and node.op not in rules.REARRANGING:
            for axis in traced:
                if np.ndim(at[axis]) and node.shape[axis] <= (
                    CHOICES if node.size <= rules.SMALL else rules.SHORT
                ):
                    return (yield from self._choose(node, at, axis))
        if node.op == "fixed":
            return take(node.value, at)
        if node not in self.built and _has_rule(node) and not self._is_read_whole(node, at):
            value = yield from rules.RULES[node.op](node, at)
            if value is not None:
                return value if traced else self._kept(node, value)
        return take((yield from self._whole(node)), at)

    def _is_read_whole(self, node: Node, at: Indices) -> bool:
        """Whether to build it and take these entries, and not to work them out from its inputs."""
        if node.op in (*rules.REARRANGING, "cumsum") and not any(map(is_traced, at)):
            return False
        if node.op in rules.REARRANGING or _is_choice_of_tables(node):
            return False
        if _is_matrix(node):
            self.places[node].add(tuple(id(index) for index in at if is_traced(index)))
            return any(map(is_traced, at)) and len(self.places[node]) > REREAD
        if any(map(is_traced, at)) or (node in self.to_store and node.size > rules.SMALL):
            return True
        return not (are_static(at) or any(1 < n <= rules.SHORT for n in node.shape))

    def _choose(self, node: Node, at: Indices, axis: int) -> rules.Reading:
        result, *others = yield [
            (node, (*at[:axis], k, *at[axis + 1 :])) for k in range(node.shape[axis])
        ]
        for number, value in enumerate(others, 1):
            result = where(at[axis] == number, value, result)
        return result

    def _whole(self, node: Node) -> rules.Reading:
        shape = (*node.shape, self.lanes)
        if node.op == "fixed":
            return lax.broadcast_in_dim(node.value, shape, range(len(node.shape)))
        if node not in self.built:
            value = None
            if _has_rule(node):
                value = yield from rules.RULES[node.op](node, everything(node.shape))
            value = (yield from self._build(node)) if value is None else widen(value, shape)
            self.built[node] = value if node.dtype is None else self._kept(node, value)
        return self.built[node]

    def _build(self, node: Node) -> rules.Reading:
        """A whole array for which no rule serves."""
        if node.op == "result":
            return (yield [(node.inputs[0], None)])[0][node.value]
        if node.dtype is None:
            return self._by_vmap(node, (yield from self._operands(node)))
        source = node.inputs[0]
        if (
            node.op in (*rules.FOLDS, "argmax", "argmin")
            and len(node.params["axes"]) == 1
            and source.size
        ):
            if _is_matrix(source):
                return (yield from self._loop(node))
            if node.op in rules.FOLDS:
                (values,) = yield from self._operands(node)
                return _fold_rows(rules.FOLDS[node.op], values, *node.params["axes"])
        if node.op == "cumsum" and node.shape[axis := node.params["axis"]] <= CHOICES and node.size:
            at = everything(node.shape)
            rows = yield [(node, (*at[:axis], k, *at[axis + 1 :])) for k in range(node.shape[axis])]
            row = (*node.shape[:axis], 1, *node.shape[axis + 1 :], self.lanes)
            return lax.concatenate([widen(x, row) for x in rows], axis)
        operands = yield from self._operands(node)
        shared = [x.op == "fixed" for x in node.inputs]
        if node.op == "dot_general" and any(shared) and not node.params["dimension_numbers"][1][0]:
            return _shared_product(node, operands, shared[0])
        if node.op == "reshape" and node.params["dimensions"] is None:
            return lax.reshape(operands[0], (*node.shape, self.lanes))
        return self._by_vmap(node, operands)[0]

    def _operands(self, node: Node) -> rules.Reading:
        yield [(x, None) for x in node.inputs if x.op != "fixed"]
        return [x.value if x.op == "fixed" else self.built[x] for x in node.inputs]

    def _by_vmap(self, node: Node, operands: list[Any]) -> list[Any]:
        axes = [None if x.op == "fixed" else -1 for x in node.inputs]
        one = functools.partial(bind, node.eqn)
        return jax.vmap(one, tuple(axes), -1, axis_size=self.lanes)(*operands)

    def _loop(self, node: Node) -> rules.Reading:
        """Fold a matrix along an axis, a slice at a time."""
        source = node.inputs[0]
        axes = node.params["axes"]
        at = everything(node.shape)
        shape = (*node.shape, self.lanes)
        count = source.shape[axes[0]]

        # Reading a term out here builds all that the terms share, once.
        yield [(source, rules.inserted(at, axes, [jnp.zeros((), np.int32)]))]

        def add(k: Array, so_far: Any) -> Any:
            value = widen(self.inside_a_loop().read(source, rules.inserted(at, axes, [k])), shape)
            if node.op in rules.FOLDS:
                return rules.FOLDS[node.op](so_far, value)
            return rules.keep_extreme(node, so_far, k, value)

        start: Any = jnp.full(shape, neutral(node.op, source.dtype))
        if node.op not in rules.FOLDS:
            start = start, jnp.zeros(shape, node.dtype)
        result = lax.fori_loop(np.int32(0), np.int32(count), add, start, unroll=UNROLL)
        return result if node.op in rules.FOLDS else result[1]


def _fold_rows(join: Callable[[Any, Any], Any], values: Array, axis: int) -> Array:
    """By slices, eight at a time, which is several times quicker than XLA's own reductions."""
    rest = []
    while (count := values.shape[axis]) > 1:
        size = max(count // 8, 1)
        parts = [
            lax.slice_in_dim(values, k, min(k + size, count), axis=axis)
            for k in range(0, count, size)
        ]
        if parts[-1].shape[axis] < size:
            rest.append(_fold_rows(join, parts.pop(), axis))
        values = functools.reduce(join, parts)
    return functools.reduce(join, rest, lax.squeeze(values, [axis]))


def _shared_product(node: Node, operands: list[Any], shared_first: bool) -> Array:
    """A product with a matrix that all lanes share, as one large product."""
    (summed, _) = node.params["dimension_numbers"]
    order = 1 if shared_first else -1
    options = {name: node.params[name] for name in ("precision", "preferred_element_type")}
    common, varying = operands[::order]
    product = lax.dot_general(common, varying, (summed[::order], ((), ())), **options)
    if shared_first:
        return product
    count = np.ndim(operands[1]) - len(summed[1])
    return jnp.moveaxis(product, range(count), range(-1 - count, -1))
