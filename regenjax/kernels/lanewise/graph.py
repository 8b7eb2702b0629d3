"""One chain's code as a graph of arrays.

Calls are inlined, and what is computed twice is merged. Whatever is the same in every lane and
step is computed as the graph is built, which is before the loop. Keys never reach the graph: a
split only labels its parts, and each draw becomes a numbered one of the step's random numbers.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from regenjax.basics.jax_internals import (
    Atom,
    ClosedJaxpr,
    JaxprEqn,
    bind,
    called_code,
    dtype_of,
    follow,
    inner_equations,
    is_understood,
    jaxpr_as_fun,
    scan_layout,
    shape_of,
)
from regenjax.basics.types import Numbers
from regenjax.kernels.stream import U64, Stream, key_from

T = TypeVar("T")

UNROLLED = 4000
"""The most operations that a `scan` may take, with those inside it, if it is to be written out.

It bounds the time spent compiling, and is a round number.
"""
LEAST_PER_TURN = 50
"""A turn of a `scan` counts as this many operations at least, so at most 80 turns are written out."""

OPAQUE = "opaque"
"""The `op` of an equation that is not understood. No rule has this name, so it goes to `vmap`."""
WORD = np.dtype(U64)


@dataclasses.dataclass(eq=False)
class Node:
    """One array of one chain; or an equation with several results, each of which is a node too."""

    op: str
    """The name of a primitive, `OPAQUE`, or one of these:

    - `"input"`: an argument, which differs between lanes.
    - `"fixed"`: the array `constant`, which all lanes share.
    - `"apply"`: `function` of the inputs, entry by entry.
    - `"result"`: the result at `place` among those of its one input.
    """
    shape: tuple[int, ...] = ()
    dtype: np.dtype = dataclasses.field(default=np.dtype(np.void))
    inputs: tuple["Node", ...] = ()
    eqn: JaxprEqn | None = None
    constant: Numbers | None = None
    function: Callable[..., Array] | None = None
    place: int = 0

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def equation(self) -> JaxprEqn:
        """The equation of a node that stands for one."""
        assert self.eqn is not None
        return self.eqn

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def value(self) -> Numbers:
        """The array of a fixed node."""
        assert self.constant is not None
        return self.constant

    @property
    def is_known(self) -> bool:
        """Whether it is a constant that the code spells out or holds in NumPy."""
        return isinstance(self.constant, np.ndarray)


@dataclasses.dataclass(frozen=True)
class Keys:
    """An array of random keys, each known only by a label, which is a whole number."""

    labels: np.ndarray


Operand: TypeAlias = Node | Keys


class Numbering(NamedTuple):
    """What decides the random numbers that each key of a graph gets."""

    draws: int
    labels: dict[Hashable, int]
    held: set[int]


class Graph:
    """Builds nodes from jaxprs. With `smooth`, it keeps the rules for derivatives that they hold."""

    def __init__(self, smooth: bool) -> None:
        self.smooth = smooth
        self.position = Node("input", (), WORD)
        self.stride = Node("input", (), WORD)
        self.key = Keys(np.array(0))
        self.draws = 0
        """How many random numbers a step takes."""
        self.effects: list[Node] = []
        """The equations that must run whether or not their results are used."""
        self.alter: Callable[[Node, Node], Node] = lambda words, numbers: words
        """What the code gets in place of random words, given them and their numbers."""
        self._made: dict[Hashable, Any] = {}
        self._labels: dict[Hashable, int] = {}
        """The label of each key, by its parent's label and how it was derived."""
        self._held: set[int] = set()
        """The keys that something holds as JAX's own."""
        self._spent: set[int] = set()
        """The keys that were split or drawn from by label."""

    @property
    def numbering(self) -> Numbering:
        """This is equal for two graphs whose keys get the same random numbers."""
        return Numbering(self.draws, self._labels, self._held)

    def inline(self, code: ClosedJaxpr, arguments: Sequence[Operand]) -> list[Node]:
        """Return the nodes of a whole function's results.

        A key gives other bits by its label than as JAX's own. If one turns out to be used both
        ways, the graph is built again with that key as JAX's own throughout.
        """
        while True:
            results = [self.as_node(x) for x in self._inline(code, arguments)]
            if self._held.isdisjoint(self._spent):
                return results
            self.draws = 0
            self.effects = []
            self._made = {}
            self._spent = set()

    def call(self, function: Callable[..., Array], *arguments: Operand) -> Node:
        """Return the node of the one array that a JAX function gives for these arguments."""
        (result,) = self._call(function, arguments)
        return self.as_node(result)

    def as_node(self, operand: Operand) -> Node:
        """Return a node as it is, and keys as JAX's own, which a loop of unknown length needs, say."""
        if isinstance(operand, Node):
            return operand
        self._held.update(operand.labels.flat)
        seeds = self._children(operand, ["seed"], operand.labels.shape)
        return self.call(key_from, self._bits(seeds, 64, seeds.labels.shape))

    def _once(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def _fixed(self, value: ArrayLike, shape: tuple[int, ...], dtype: np.dtype) -> Node:
        """Return the node of an array that all lanes share."""
        array = value if isinstance(value, jax.Array) else np.asarray(value, dtype)
        key: Hashable = id(array)
        if isinstance(array, np.ndarray):
            key = (array.dtype, array.shape, array.tobytes())
        return self._once(key, lambda: Node("fixed", shape, dtype, constant=array))

    def _constant(self, value: ArrayLike, atom: Atom) -> Operand:
        return self._fixed(value, shape_of(atom), dtype_of(atom))

    def _call(self, function: Callable[..., object], arguments: Sequence[Operand]) -> list[Operand]:
        nodes = [self.as_node(x) for x in arguments]
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in nodes]
        return self._inline(jax.make_jaxpr(function)(*shapes), nodes)

    def _inline(self, code: ClosedJaxpr, arguments: Sequence[Operand]) -> list[Operand]:
        if any(eqn.primitive.name in ("new_ref", "empty_ref") for eqn in code.jaxpr.eqns):
            # A mutable array cannot be a node, so its code stays in one call, which is not inlined.
            return self._call(jax.checkpoint(jaxpr_as_fun(code), prevent_cse=False), arguments)
        return follow(code, arguments, self._constant, self._add)

    def _add(self, eqn: JaxprEqn, operands: list[Operand]) -> Sequence[Operand]:
        """Add an equation to the graph, and return its results."""
        op = eqn.primitive.name if is_understood(eqn) else OPAQUE
        if op == "jit":
            return self._inline(called_code(eqn), operands)
        if op == "custom_jvp_call" and not self._keeps_derivative_rules(operands):
            return self._inline(called_code(eqn), operands)
        if op == "stop_gradient" and not self._keeps_derivative_rules(operands):
            return operands
        if operands and isinstance(operands[0], Keys):
            by_label = self._with_keys(op, eqn, operands[0], operands[1:])
            if by_label is not None:
                return by_label
        inputs = tuple(self.as_node(x) for x in operands)
        if eqn.effects:
            effect = Node(op, inputs=inputs, eqn=eqn)
            self.effects.append(effect)
            return _results_of(effect)
        if all(x.op == "fixed" for x in inputs):
            return self._once(_identity(eqn, inputs), lambda: self._folded(eqn, inputs))
        if op == "scan" and 0 < _written_out(eqn) <= UNROLLED:
            return self._unrolled(eqn, inputs)
        if op == "cond" and not (inputs[0].op == "fixed" and _must_branch(eqn)):
            return self._selected(eqn, *inputs)
        return self._once(_identity(eqn, inputs), lambda: _varying(op, eqn, inputs))

    def _keeps_derivative_rules(self, operands: list[Operand]) -> bool:
        """Keys and known constants are treated alike whether or not it is smooth, to draw the same."""
        nodes = [x for x in operands if isinstance(x, Node)]
        if len(nodes) < len(operands):
            return True
        return self.smooth and not all(x.is_known for x in nodes)

    def _folded(self, eqn: JaxprEqn, inputs: Sequence[Node]) -> list[Operand]:
        """Compute an equation now, since all lanes share its inputs."""
        values = bind(eqn, *(x.value for x in inputs))
        return [self._constant(x, atom) for x, atom in zip(values, eqn.outvars, strict=True)]

    def _selected(self, eqn: JaxprEqn, which: Node, *operands: Node) -> list[Node]:
        """Add a `cond` by running every branch. One that is not taken passes back no derivative."""

        def guarded(operand: Node, number: int) -> Node:
            def only_if_taken(taken: Array, x: Array) -> Array:
                return lax.select(taken == number, x, lax.stop_gradient(x))

            if self.smooth and not operand.is_known and jnp.issubdtype(operand.dtype, np.inexact):
                return self.call(only_if_taken, which, operand)
            return operand

        branches = [
            self._inline(branch, [guarded(x, number) for x in operands])
            for number, branch in enumerate(eqn.params["branches"])
        ]
        return [self.call(lax.select_n, which, *cases) for cases in zip(*branches, strict=True)]

    def _unrolled(self, eqn: JaxprEqn, inputs: Sequence[Node]) -> list[Operand]:
        """Add a short `scan` by writing out each of its turns."""
        layout = scan_layout(eqn)
        assert layout is not None  # since the equation is understood
        rows_from = layout.constants + layout.carried
        constants = inputs[: layout.constants]
        carry: Sequence[Operand] = inputs[layout.constants : rows_from]
        turns = range(eqn.params["length"])
        outputs = {}
        for turn in reversed(turns) if eqn.params["reverse"] else turns:
            rows = self._call(lambda *xs, at=turn: [x[at] for x in xs], inputs[rows_from:])
            results = self._inline(eqn.params["jaxpr"], [*constants, *carry, *rows])
            carry = results[: layout.carried]
            outputs[turn] = results[layout.carried :]
        columns = zip(*(outputs[turn] for turn in turns), strict=True)
        stacks = [self.call(lambda *rows: jnp.stack(rows), *column) for column in columns]
        return [*carry, *stacks]

    def _with_keys(
        self, op: str, eqn: JaxprEqn, keys: Keys, others: list[Operand]
    ) -> Sequence[Operand] | None:
        """Return the results of an equation on keys, or None if their labels do not suffice."""
        if op == OPAQUE or not eqn.outvars:
            return None
        params = eqn.params
        shape = shape_of(eqn.outvars[0])
        if op == "random_bits" and self._spend(keys):
            return [self._bits(keys, params["bit_width"], shape)]
        if op == "random_split" and self._spend(keys):
            parts = [("split", part) for part in range(math.prod(params["shape"]))]
            return [self._children(keys, parts, shape)]
        if op == "random_fold_in":
            (data,) = others
            if isinstance(data, Node) and data.is_known and not data.shape and self._spend(keys):
                return [self._children(keys, [("fold", int(data.value))], shape)]
        if op == "slice":
            steps = params["strides"] or [1] * len(shape)
            cuts = map(slice, params["start_indices"], params["limit_indices"], steps)
            return [Keys(keys.labels[tuple(cuts)])]
        if op == "unstack":
            return [Keys(np.asarray(part)) for part in np.moveaxis(keys.labels, params["axis"], 0)]
        if op == "squeeze":
            return [Keys(keys.labels.reshape(shape))]
        return None

    def _spend(self, keys: Keys) -> bool:
        """Note that keys are used by label, and return True; unless one is held as JAX's own."""
        if not self._held.isdisjoint(keys.labels.flat):
            return False
        self._spent.update(keys.labels.flat)
        return True

    def _children(self, keys: Keys, parts: Sequence[Hashable], shape: tuple[int, ...]) -> Keys:
        """Return a new key for each key and part. The same pair always gets the same label."""
        children = []
        for label in keys.labels.flat:
            for part in parts:
                children.append(self._labels.setdefault((int(label), part), len(self._labels) + 1))
        return Keys(np.reshape(children, shape))

    def _next_draw(self) -> int:
        self.draws += 1
        return self.draws - 1

    def _bits(self, keys: Keys, width: int, shape: tuple[int, ...]) -> Node:
        """Return the node of random whole numbers of `width` bits, cut from words of 64.

        Each key has random words of its own, and gives the same ones when it is used again.
        """
        dtype = np.dtype(f"uint{width}")
        if 0 in shape:
            return self._fixed(np.zeros(shape, dtype), shape, dtype)
        numbers_a_key = math.prod(shape[keys.labels.ndim :])
        words_a_key = math.ceil(numbers_a_key * width / 64)

        def draws_of(label: int) -> list[int]:
            return [self._once((label, k), self._next_draw) for k in range(words_a_key)]

        def cut(words: Array) -> Array:
            parts = [(words >> U64(shift)).astype(dtype) for shift in range(0, 64, width)]
            return jnp.concatenate(parts, axis=1)[:, :numbers_a_key].reshape(shape)

        draws = np.array([draws_of(int(label)) for label in keys.labels.flat], WORD)
        numbers = self._fixed(draws, draws.shape, WORD)
        inputs = (self.position, self.stride, numbers)
        words = self._once(inputs, lambda: Node("apply", draws.shape, WORD, inputs, function=_draw))
        return self.call(cut, self.alter(words, numbers))


@jax.jit
def _draw(position: Array, stride: Array, ahead: Array) -> Array:
    """Return the random word that is so many places ahead in a lane's stream."""
    return Stream(position, stride, stride).bits(position + ahead * stride)


def _varying(op: str, eqn: JaxprEqn, inputs: tuple[Node, ...]) -> list[Node]:
    """Return new nodes for the results of an equation that differs between lanes."""
    if eqn.primitive.multiple_results:
        return _results_of(Node(op, inputs=inputs, eqn=eqn))
    (result,) = eqn.outvars
    return [Node(op, shape_of(result), dtype_of(result), inputs, eqn)]


def _results_of(node: Node) -> list[Node]:
    return [
        Node("result", shape_of(result), dtype_of(result), (node,), place=place)
        for place, result in enumerate(node.equation.outvars)
    ]


def _must_branch(eqn: JaxprEqn) -> bool:
    """Return whether code that is not chosen might never end, call the host, or suit another device."""
    return (
        eqn.primitive.name in ("while", "pure_callback")
        or bool(eqn.params.get("branches_platforms"))
        or any(map(_must_branch, inner_equations(eqn)))
    )


def _written_out(eqn: JaxprEqn) -> int:
    """Return about how many operations the scans in an equation take, if all are written out."""
    inner = list(inner_equations(eqn))
    nested = sum(map(_written_out, inner))
    if eqn.primitive.name != "scan" or not is_understood(eqn):
        return nested
    return eqn.params["length"] * max(len(inner) + nested, LEAST_PER_TURN)


def _identity(eqn: JaxprEqn, inputs: Sequence[Node]) -> Hashable:
    """Return a key that is equal for two equations only if they compute the same."""
    key = (eqn.primitive, *inputs, *eqn.params.items())
    try:
        hash(key)
    except TypeError:
        return object()
    return key
