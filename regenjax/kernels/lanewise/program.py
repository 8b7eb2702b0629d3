"""A function of one chain, made ready to run in lanes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.kernels.lanewise.graph import Graph, Node
from regenjax.kernels.lanewise.reader import Reader
from regenjax.kernels.lanewise.rules import SMALL
from regenjax.kernels.lanewise.stores import in_order, worth_storing
from regenjax.kernels.stream import key_from, open_stream


class Lanewise:
    """`function(key, *arguments)`, for arguments like the `examples` with the lanes as a last axis.

    Make it before the loop that calls it: what does not depend on the arguments is computed here.
    With `smooth` it can be differentiated by what `function` closes over. With `alter`, its random
    words of 64 bits become `alter(words, their numbers, the last argument)`.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *examples: Any,
        smooth: bool = False,
        alter: Callable[..., Array] | None = None,
    ) -> None:
        key = jax.eval_shape(key_from, np.uint64(0))
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(key, *examples)
        self._graph = Graph(smooth)
        self._structure = jax.tree.structure(shapes)
        self._inputs = [Node("input", x.shape, x.dtype) for x in closed.in_avals[1:]]
        if alter is not None:
            leaves, structure = jax.tree.flatten(examples[-1])
            last = self._inputs[-len(leaves) :]

            def altered(words: Array, numbers: Array, *values: Array) -> Array:
                return alter(words, numbers, jax.tree.unflatten(structure, values))

            self._graph.alter = lambda *nodes: self._graph.call(altered, *nodes, *last)[0]
        self._results = self._graph.inline(closed, [self._graph.key, *self._inputs])

    @property
    def draws(self) -> int:
        """How many random numbers one call takes in each lane."""
        return self._graph.draws

    def draws_like(self, other: "Lanewise") -> bool:
        return self._graph.numbering == other._graph.numbering

    @property
    def work(self) -> int:
        """About how many numbers one call computes in each lane."""
        return sum(node.size for node in in_order(self._results))

    def __call__(self, position: Array, stride: Array, *arguments: Any) -> Any:
        """A lane's random numbers are those of SplitMix64 at `position + k * stride`."""
        graph = self._graph
        lanes = len(position)
        built = dict(zip(self._inputs, jax.tree.leaves(arguments), strict=True))
        built |= {graph.position: position, graph.stride: stride}
        reader = Reader(lanes, built, worth_storing(self._results))
        for node in graph.effects:
            reader.whole(node)
        results = [reader.whole(node) for node in self._results]
        return jax.tree.unflatten(self._structure, results)


def map_lanes(
    function: Callable[..., Any], key: Array, *arguments: Any, smooth: bool = False
) -> Any:
    """As `vmap(function)`, with keys that are split from `key`: one lane for each row."""
    count = len(jax.tree.leaves(arguments)[0])
    program = Lanewise(function, *jax.tree.map(lambda x: x[0], arguments), smooth=smooth)
    stream = open_stream(key, count)
    rows = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), arguments)
    results = program(stream.position(jnp.arange(count), 0), jnp.full(count, stream.stride), *rows)
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), results)


def apart(tree: Any) -> list[Any]:
    """The leaves, with each small one as a list of its entries, which lanes carry one by one."""
    return [
        list(jnp.ravel(leaf)) if 0 < leaf.size <= SMALL and leaf.ndim else leaf
        for leaf in jax.tree.leaves(tree)
    ]


def joined(pieces: list[Any], like: Any) -> Any:
    """The inverse of `apart`."""
    leaves, structure = jax.tree.flatten(like)
    whole = [
        jnp.stack(piece).reshape(leaf.shape) if isinstance(piece, list) else piece
        for piece, leaf in zip(pieces, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, whole)
