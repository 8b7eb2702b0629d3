"""A function of one chain, made ready to run in lanes."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics.types import PyTree
from regenjax.kernels.lanewise.graph import Graph, Node
from regenjax.kernels.lanewise.indices import Value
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
        function: Callable[..., PyTree],
        *examples: PyTree,
        smooth: bool = False,
        alter: Callable[..., Array] | None = None,
    ) -> None:
        key = jax.eval_shape(key_from, np.uint64(0))
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(key, *examples)
        self._graph = Graph(smooth)
        self._structure = jax.tree.structure(shapes)
        self._inputs = [Node("input", x.shape, x.dtype) for x in closed.in_avals[1:]]
        if alter is not None:
            self._alter_words(alter, examples[-1])
        self._results = self._graph.inline(closed, [self._graph.key, *self._inputs])

    def _alter_words(self, alter: Callable[..., Array], last_argument: PyTree) -> None:
        leaves, structure = jax.tree.flatten(last_argument)
        nodes = self._inputs[-len(leaves) :]

        def altered(words: Array, numbers: Array, *values: Array) -> Array:
            return alter(words, numbers, jax.tree.unflatten(structure, values))

        self._graph.alter = lambda words, numbers: self._graph.call(altered, words, numbers, *nodes)

    @property
    def draws(self) -> int:
        """How many random numbers one call takes in each lane."""
        return self._graph.draws

    def draws_like(self, other: "Lanewise") -> bool:
        """Return whether the two programs give the same random numbers to the same keys."""
        return self._graph.numbering == other._graph.numbering

    @property
    def work(self) -> int:
        """About how many numbers one call computes in each lane."""
        return sum(node.size for node in in_order(self._results))

    def __call__(self, position: Array, stride: Array, *arguments: PyTree) -> PyTree:
        """Return the function's results, with the lanes as the last axis of each.

        A lane's random numbers are those of SplitMix64 at `position + k * stride`.
        """
        graph = self._graph
        lanes = len(position)
        built: dict[Node, Value] = dict(zip(self._inputs, jax.tree.leaves(arguments), strict=True))
        built[graph.position] = position
        built[graph.stride] = stride
        reader = Reader(lanes, built, worth_storing(self._results))
        for node in graph.effects:
            reader.run(node)
        results = [reader.whole(node) for node in self._results]
        return jax.tree.unflatten(self._structure, results)


def map_lanes(
    function: Callable[..., PyTree], key: Array, *arguments: PyTree, smooth: bool = False
) -> PyTree:
    """Return `function(a key, *row)` for each row of the arguments, as `vmap` would.

    Each row has random numbers of its own, which come from `key`.
    """
    count = len(jax.tree.leaves(arguments)[0])
    program = Lanewise(function, *jax.tree.map(lambda x: x[0], arguments), smooth=smooth)
    stream = open_stream(key, count)
    rows = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), arguments)
    positions = stream.position(jnp.arange(count), 0)
    results = program(positions, jnp.full(count, stream.stride), *rows)
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), results)


def apart(tree: PyTree) -> list[PyTree]:
    """Return the leaves, with each small one as a list of its entries, which lanes carry one by one."""
    return [
        list(jnp.ravel(leaf)) if 0 < leaf.size <= SMALL and leaf.ndim else leaf
        for leaf in jax.tree.leaves(tree)
    ]


def joined(pieces: list[PyTree], like: PyTree) -> PyTree:
    """Undo `apart`, and return a tree with the structure and shapes of `like`."""
    leaves, structure = jax.tree.flatten(like)
    whole = [
        jnp.stack(piece).reshape(leaf.shape) if isinstance(piece, list) else piece
        for piece, leaf in zip(pieces, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, whole)
