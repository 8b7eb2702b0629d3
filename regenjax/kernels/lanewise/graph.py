"""One chain's code as a graph of arrays.

Calls are inlined, and what is computed twice is merged. Whatever is the same in every lane and
step is computed as the graph is built, which is before the loop. Keys never reach the graph: a
split only names its parts, and each draw becomes a numbered one of the step's random numbers.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from regenjax.basics.equations import bind
from regenjax.basics.jax_internals import Literal, jaxpr_as_fun, jaxprs_in_params
from regenjax.kernels.stream import U64, Stream, key_from

UNROLLED = 4000
"""A `scan` is written out if that takes no more operations than this."""


@dataclasses.dataclass(eq=False)
class Node:
    """One array of one chain."""

    op: str
    """The name of a primitive; or `"fixed"`, `"input"`, `"apply"` or `"result"`."""
    shape: tuple[int, ...]
    dtype: Any
    inputs: tuple["Node", ...] = ()
    eqn: Any = None
    value: Any = None
    """A fixed array, the function to apply to each entry, or the place among the results."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def params(self) -> dict[str, Any]:
        return self.eqn.params


@dataclasses.dataclass(frozen=True)
class Keys:
    """An array of keys, each known by the number of its name."""

    names: np.ndarray


class Graph:
    """Builds nodes from jaxprs. With `smooth`, it keeps the rules for derivatives that they hold."""

    def __init__(self, smooth: bool) -> None:
        self.smooth = smooth
        self.position = Node("input", (), U64)
        self.stride = Node("input", (), U64)
        self.key = Keys(np.array(0))
        self.draws = 0
        """How many random numbers a step takes."""
        self.effects: list[Node] = []
        self.alter: Callable[[Node, Node], Node] = lambda words, numbers: words
        """What the code gets in place of random words, given them and their numbers."""
        self._made: dict[Hashable, Any] = {}
        self._names: dict[Hashable, int] = {}
        self._held: set[int] = set()
        """The keys that something holds as JAX's own."""
        self._spent: set[int] = set()
        """The keys that were split or drawn from by name."""

    @property
    def numbering(self) -> Any:
        """Equal for two graphs whose keys get the same random numbers."""
        return self.draws, self._names, self._held

    def _once(self, name: Hashable, make: Callable[[], Any]) -> Any:
        if name not in self._made:
            self._made[name] = make()
        return self._made[name]

    def fixed(self, value: Any, aval: Any) -> Node:
        """The node of an array that all lanes share."""
        if not isinstance(value, jax.Array):
            value = np.asarray(value, aval.dtype)
        plain = isinstance(value, np.ndarray)
        name = (value.dtype, value.shape, value.tobytes()) if plain else id(value)
        return self._once(name, lambda: Node("fixed", aval.shape, aval.dtype, value=value))

    def inline(self, closed: Any, arguments: Sequence[Any]) -> list[Any]:
        """The nodes of a whole function's results.

        A key gives other bits by its name than as JAX's own. If one turns out to be used both
        ways, the graph is built again with that key as JAX's own throughout.
        """
        while True:
            results = list(map(self.real, self._inline(closed, arguments)))
            if self._held.isdisjoint(self._spent):
                return results
            self.draws = 0
            self.effects = []
            self._made = {}
            self._spent = set()

    def _inline(self, closed: Any, arguments: Sequence[Any]) -> list[Any]:
        """The results of a closed jaxpr. Each is a `Node`, or `Keys`."""
        jaxpr = closed.jaxpr
        if any(eqn.primitive.name in ("new_ref", "empty_ref") for eqn in jaxpr.eqns):
            # A mutable array cannot be a node, so its code stays in one call, which is not inlined.
            whole = jax.checkpoint(jaxpr_as_fun(closed), prevent_cse=False)
            return self.call(whole, *map(self.real, arguments))
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        for name, value in zip(jaxpr.constvars, closed.consts, strict=True):
            known[name] = self.fixed(value, name.aval)

        def find(atom: Any) -> Any:
            return self.fixed(atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]

        for eqn in jaxpr.eqns:
            known.update(zip(eqn.outvars, self._add(eqn, list(map(find, eqn.invars))), strict=True))
        return list(map(find, jaxpr.outvars))

    def call(self, function: Callable[..., Any], *arguments: Node) -> list[Any]:
        """The results of a function of nodes."""
        shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arguments)
        return self._inline(jax.make_jaxpr(function)(*shapes), arguments)

    def _add(self, eqn: Any, inputs: list[Any]) -> list[Any]:
        op = eqn.primitive.name
        keyed = any(isinstance(x, Keys) for x in inputs)
        if op == "jit":
            return self._inline(eqn.params["jaxpr"], inputs)
        # Keys and plain constants are treated alike whether or not it is smooth, to draw the same.
        smooth = keyed or (self.smooth and not all(map(_is_plain, inputs)))
        if op == "custom_jvp_call" and not smooth:
            return self._inline(eqn.params["call_jaxpr"], inputs)
        if op == "stop_gradient" and not smooth:
            return inputs
        if keyed and (results := self._with_keys(eqn, inputs)) is not None:
            return results
        inputs = list(map(self.real, inputs))
        if eqn.effects:
            self.effects.append(whole := Node(op, (), None, tuple(inputs), eqn))
            return self._results(whole)
        if all(x.op == "fixed" for x in inputs):
            return self._once(_name(eqn, inputs), lambda: self._folded(eqn, inputs))
        if op == "scan" and (results := self._unrolled(eqn, inputs)) is not None:
            return results
        if op == "cond" and not (inputs[0].op == "fixed" and _must_branch(eqn)):
            return self._selected(eqn, *inputs)
        return self._once(_name(eqn, inputs), lambda: self._varying(eqn, inputs))

    def _selected(self, eqn: Any, which: Node, *operands: Node) -> list[Node]:
        """A `cond`, by running every branch. One that is not taken passes back no derivative."""

        def guarded(x: Node, number: int) -> Node:
            if not self.smooth or _is_plain(x) or not jnp.issubdtype(x.dtype, np.inexact):
                return x
            return self.call(
                lambda i, x: lax.select(i == number, x, lax.stop_gradient(x)), which, x
            )[0]

        branches = [
            self._inline(branch, [guarded(x, number) for x in operands])
            for number, branch in enumerate(eqn.params["branches"])
        ]
        return [self.call(lax.select_n, which, *each)[0] for each in zip(*branches, strict=True)]

    def _folded(self, eqn: Any, inputs: list[Node]) -> list[Node]:
        values = bind(eqn, *(x.value for x in inputs))
        return [self.fixed(x, var.aval) for x, var in zip(values, eqn.outvars, strict=True)]

    def _varying(self, eqn: Any, inputs: list[Node]) -> list[Node]:
        if eqn.primitive.multiple_results:
            return self._results(Node(eqn.primitive.name, (), None, tuple(inputs), eqn))
        aval = eqn.outvars[0].aval
        return [Node(eqn.primitive.name, aval.shape, aval.dtype, tuple(inputs), eqn)]

    def _results(self, whole: Node) -> list[Node]:
        avals = [var.aval for var in whole.eqn.outvars]
        return [Node("result", x.shape, x.dtype, (whole,), value=at) for at, x in enumerate(avals)]

    def _unrolled(self, eqn: Any, inputs: list[Node]) -> list[Node] | None:
        """A short `scan`. Ranks tell which arguments it runs over, as its parameters vary with JAX."""
        body = eqn.params["jaxpr"]
        length = eqn.params["length"]
        inner = body.jaxpr
        regular = (len(inner.invars), len(inner.outvars)) == (len(inputs), len(eqn.outvars))
        if not regular or not 0 < _written_out(eqn) <= UNROLLED:
            return None
        whole = sum(len(x.shape) == v.aval.ndim for x, v in zip(inputs, inner.invars, strict=True))
        pairs = zip(eqn.outvars, inner.outvars, strict=True)
        kept = sum(a.aval.ndim == b.aval.ndim for a, b in pairs)
        carry = inputs[whole - kept : whole]
        rows = {}
        for at in range(length)[:: -1 if eqn.params["reverse"] else 1]:
            entries = self.call(lambda *xs, at=at: [x[at] for x in xs], *inputs[whole:])
            results = self._inline(body, [*inputs[: whole - kept], *carry, *entries])
            carry = results[:kept]
            rows[at] = results[kept:]
        columns = zip(*(rows[at] for at in range(length)), strict=True)
        return [*carry, *(self.call(lambda *x: jnp.stack(x), *c)[0] for c in columns)]

    def _with_keys(self, eqn: Any, inputs: list[Any]) -> list[Any] | None:
        """What can be done to keys by their names alone."""
        op = eqn.primitive.name
        params = eqn.params
        (keys, *others) = inputs
        if not isinstance(keys, Keys) or not eqn.outvars:
            return None
        names = keys.names
        shape = eqn.outvars[0].aval.shape
        if op == "random_fold_in" and not (_is_plain(others[0]) and others[0].shape == ()):
            return None
        if op in ("random_bits", "random_split", "random_fold_in"):
            if not self._held.isdisjoint(names.flat):
                return None
            self._spent.update(names.flat)
        if op == "random_bits":
            return [self._bits(names, params["bit_width"], shape)]
        if op == "random_split":
            parts = range(math.prod(params["shape"]))
            return [self._children(names, [("split", part) for part in parts], shape)]
        if op == "random_fold_in":
            return [self._children(names, [("fold", int(others[0].value))], shape)]
        if op == "slice":
            steps = params["strides"] or [1] * names.ndim
            cuts = map(slice, params["start_indices"], params["limit_indices"], steps)
            return [Keys(names[tuple(cuts)])]
        if op == "unstack":
            return [Keys(np.asarray(part)) for part in np.moveaxis(names, params["axis"], 0)]
        return [Keys(names.reshape(shape))] if op == "squeeze" else None

    def _children(self, names: np.ndarray, parts: list[Hashable], shape: tuple[int, ...]) -> Keys:
        pairs = ((int(name), part) for name in names.flat for part in parts)
        children = [self._names.setdefault(pair, len(self._names) + 1) for pair in pairs]
        return Keys(np.reshape(children, shape))

    def _bits(self, names: np.ndarray, width: int, shape: tuple[int, ...]) -> Node:
        """Each key has random numbers of its own, and gives the same ones when it is used again."""
        count = math.prod(shape[names.ndim :])
        kind = np.dtype(f"uint{width}")
        if 0 in shape:
            return self.fixed(nothing := np.zeros(shape, kind), nothing)

        def fresh() -> int:
            self.draws += 1
            return self.draws - 1

        def cut(words: Any) -> Any:
            parts = [(words >> U64(shift)).astype(kind) for shift in range(0, 64, width)]
            return jnp.concatenate(parts, axis=1)[:, :count].reshape(shape)

        each = range(-(-count * width // 64))
        draws = np.array([[self._once((int(x), k), fresh) for k in each] for x in names.flat], U64)
        inputs = (self.position, self.stride, self.fixed(draws, draws))
        words = self._once(inputs, lambda: Node("apply", draws.shape, U64, inputs, value=_draw))
        return self.call(cut, self.alter(words, inputs[2]))[0]

    def real(self, value: Node | Keys) -> Node:
        """Keys as JAX's own, for what has to hold them: a loop of unknown length, say."""
        if isinstance(value, Node):
            return value
        self._held.update(value.names.flat)
        seeds = self._children(value.names, ["seed"], value.names.shape).names
        return self.call(key_from, self._bits(seeds, 64, seeds.shape))[0]


@jax.jit
def _draw(position: Any, stride: Any, ahead: Any) -> Any:
    return Stream(position, stride, stride).bits(position + ahead * stride)


def _is_plain(node: Node) -> bool:
    """Whether it is a constant that is known while tracing."""
    return isinstance(node.value, np.ndarray)


def _within(eqn: Any) -> Iterator[Any]:
    """The equations of the jaxprs that an equation holds."""
    return (inner for jaxpr in jaxprs_in_params(eqn.params) for inner in jaxpr.eqns)


def _must_branch(eqn: Any) -> bool:
    """Whether code that is not chosen might never end, call the host, or suit another device."""
    return (
        eqn.primitive.name in ("while", "pure_callback")
        or bool(eqn.params.get("branches_platforms"))
        or any(map(_must_branch, _within(eqn)))
    )


def _written_out(eqn: Any) -> int:
    """About how many operations the scans in an equation take, if all are written out."""
    nested = sum(map(_written_out, inner := list(_within(eqn))))
    if eqn.primitive.name != "scan":
        return nested
    return eqn.params["length"] * max(len(inner) + nested, 50)


def _name(eqn: Any, inputs: list[Node]) -> Hashable:
    """Equal for two equations that compute the same."""
    name = (eqn.primitive, *inputs, *eqn.params.items())
    try:
        hash(name)
    except TypeError:
        return object()
    return name
