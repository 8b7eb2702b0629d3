"""How far a condition is from holding, read from the code that tests it.

`a > b` is `b - a` away. Conditions that must all hold add their distances, and of alternatives the
nearest counts most. Each comparison is measured against its distance at the start, since two may be
in different units. A flag of unknown origin is 1 away, or none.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from regenjax.basics.jax_internals import (
    Atom,
    JaxprEqn,
    Literal,
    bind,
    called_code,
    dtype_of,
    follow,
    is_understood,
)

R = TypeVar("R")

MOST_COUNTED = 64
"""The most conditions in a count, such as `sum(failed) >= 2`, that is measured by its conditions.

The work grows with the square of their number. This is a round number, and not a measured one.
"""
MOVING = (
    "broadcast_in_dim",
    "concatenate",
    "copy",
    "reshape",
    "rev",
    "slice",
    "squeeze",
    "stack",
    "transpose",
)
"""The primitives that only copy entries from place to place."""
LARGER_FIRST = {"gt": True, "ge": True, "lt": False, "le": False}
"""For each comparison, whether it holds when its first operand is the larger."""


@dataclasses.dataclass(eq=False)
class _Term:
    """An array that the code computes: its value now, and its value from the start."""

    now: ArrayLike
    start: ArrayLike
    op: str = "unknown"
    """The name of the primitive that made it, if there is one and its equation is understood."""
    eqn: JaxprEqn | None = None
    inputs: tuple["_Term", ...] = ()
    literal: float | None = None
    """Its value, if the code spells that out."""

    @property
    def is_flag(self) -> bool:
        return jnp.result_type(self.now).kind == "b"

    @property
    def is_whole(self) -> bool:
        return jnp.result_type(self.now).kind in "biu"

    @property
    def ndim(self) -> int:
        return jnp.ndim(self.now)


class _Pair(NamedTuple):
    """An array now and at the start. Most are distances, which are 0 where a condition holds."""

    now: ArrayLike
    start: ArrayLike

    def relative(self) -> "_Pair":
        """Return these distances in units of the distance at the start."""
        unit = jnp.where(jnp.greater(self.start, 0), self.start, 1.0)
        return _Pair(jnp.divide(self.now, unit), jnp.divide(self.start, unit))


def _constant(value: ArrayLike, atom: Atom) -> _Term:
    if not isinstance(atom, Literal):
        return _Term(value, value)
    array = jnp.asarray(value, dtype_of(atom))
    return _Term(array, array, literal=None if array.ndim else float(atom.val))


def _apply(eqn: JaxprEqn, inputs: list[_Term]) -> list[_Term]:
    """Return the terms for an equation's results. A call is replaced by the code that it runs."""
    op = eqn.primitive.name if is_understood(eqn) else "unknown"
    if op == "jit":
        return follow(called_code(eqn), inputs, _constant, _apply)
    now = bind(eqn, *(x.now for x in inputs))
    start = now if eqn.effects else bind(eqn, *(x.start for x in inputs))
    return [_Term(a, b, op, eqn, tuple(inputs)) for a, b in zip(now, start, strict=True)]


def _each(function: Callable[..., ArrayLike], *pairs: _Pair) -> _Pair:
    """Apply a function to the arrays of now, and then to those of the start."""
    return _Pair(function(*(x.now for x in pairs)), function(*(x.start for x in pairs)))


def _as_floats(number: _Term) -> _Pair:
    return _Pair(jnp.asarray(number.now, float), jnp.asarray(number.start, float))


def _closeness(distance: Array) -> Array:
    """Return what alternatives add up. The eighth power lets the nearest rule, and others break ties."""
    return jnp.clip(distance, 1e-30, 1e30) ** -8


def _from_closeness(total: ArrayLike) -> Array:
    """Return the distance with this closeness. A distance of 0 was clipped to a closeness of 1e240."""
    return jnp.where(jnp.less(total, 1e239), jax.lax.rsqrt(jnp.sqrt(jnp.sqrt(total))), 0.0)


def _combined(parts: Sequence[_Pair], any_of: bool) -> _Pair:
    """Return the distance until any of several conditions holds, or until all do."""
    relative = [part.relative() for part in parts]
    if any_of:
        return _each(lambda *x: _from_closeness(sum(map(_closeness, x))), *relative)
    return _each(lambda *x: sum(x), *relative)


def _along(part: _Pair, axes: Sequence[int], any_of: bool) -> _Pair:
    """As `_combined`, for the conditions along some axes of an array."""
    if any_of:
        return _each(lambda x: _from_closeness(jnp.sum(_closeness(x), axes)), part.relative())
    return _each(lambda x: jnp.sum(x, axes), part.relative())


def _nearest_sum(distances: Array, count: Array) -> Array:
    """Return the sum of the `count` least distances."""
    earlier = np.tri(len(distances), k=-1, dtype=bool)
    others = distances[None]
    own = distances[:, None]
    rank = jnp.sum((others < own) | ((others == own) & earlier), axis=1)
    return jnp.sum(jnp.where(rank < count, distances, 0.0))


def _unconverted(term: _Term) -> _Term:
    """Return what a number was before a change of type, or before `where(flag, 1, 0)`."""
    if term.op == "convert_element_type":
        return _unconverted(term.inputs[0])
    if term.op == "select_n" and [_unconverted(x).literal for x in term.inputs[1:]] == [0, 1]:
        return term.inputs[0]
    return term


def _chained(term: _Term) -> Iterator[_Term]:
    """Yield the operands of a chain of one operation, such as a, b and c of `a | b | c`."""
    waiting = list(term.inputs)
    seen = set()
    while waiting:
        part = waiting.pop()
        if part.op != term.op:
            yield part
        elif part not in seen:
            seen.add(part)
            waiting += part.inputs


def _counted(number: _Term) -> list[_Term] | None:
    """Return the conditions that a number counts, or None if it is no such count."""
    number = _unconverted(number)
    if number.ndim or number.op not in ("add", "reduce_sum"):
        return None
    summands = _chained(number) if number.op == "add" else number.inputs
    parts = [part for part in map(_unconverted, summands) if part.literal != 0]
    size = sum(np.size(part.now) for part in parts)
    readable = all(part.is_flag and part.eqn for part in parts)
    return parts if readable and 0 < size <= MOST_COUNTED else None


class _Reader:
    """Finds distances, and remembers them, since a condition may be used many times."""

    def __init__(self) -> None:
        self.distance = functools.cache(self._distance)

    def _distance(self, flag: _Term, wanted: bool) -> _Pair:
        """Return the distance until the flag has the `wanted` value."""
        found = self._by_rule(flag, wanted)
        holds = _Pair(flag.now == wanted, flag.start == wanted)
        if found is None:
            return _each(lambda x: jnp.where(x, 0.0, 1.0), holds)

        def sound(holds: Array, distance: Array) -> Array:
            return jnp.where(holds, 0.0, jnp.where(distance < jnp.inf, distance, 1.0))

        return _each(sound, holds, found)

    def _by_rule(self, flag: _Term, wanted: bool) -> _Pair | None:
        """Return the distance by the rule for the flag's primitive, or None if there is no rule."""
        op = flag.op
        inputs = flag.inputs
        eqn = flag.eqn
        if eqn is None:
            return None
        if op in LARGER_FIRST:
            first, second = inputs
            strict = (op in ("gt", "lt")) == wanted  # the opposite of `a >= b` is `a < b`
            if LARGER_FIRST[op] == wanted:
                return self._gap(first, second, strict)
            return self._gap(second, first, strict)
        if op == ("eq" if wanted else "ne"):
            return _each(lambda a, b: jnp.abs(a - b), *map(_as_floats, inputs))
        if op == "select_n" and inputs[0].is_flag:
            which, *cases = inputs
            distances = [self.distance(case, wanted) for case in cases]
            return _each(jax.lax.select_n, _Pair(which.now, which.start), *distances)
        if not all(x.is_flag for x in inputs):
            return None
        if op == "not":
            return self.distance(inputs[0], not wanted)
        if op == "convert_element_type":
            return self.distance(inputs[0], wanted)
        any_of = (op in ("or", "reduce_or")) == wanted  # by De Morgan's laws
        if op in ("and", "or"):
            parts = [self.distance(x, wanted) for x in _chained(flag) if x.literal is None]
            return _combined(parts, any_of) if parts else None
        if op in ("reduce_and", "reduce_or"):
            return _along(self.distance(inputs[0], wanted), eqn.params["axes"], any_of)
        if op in MOVING:
            return _each(lambda *x: bind(eqn, *x)[0], *(self.distance(x, wanted) for x in inputs))
        return None

    def _gap(self, larger: _Term, smaller: _Term, strict: bool) -> _Pair:
        """Return the distance until one number is above the other; or, unless `strict`, as large."""
        found = self._taken_apart(_unconverted(larger), smaller, rising=True, strict=strict)
        if found is None:
            found = self._taken_apart(_unconverted(smaller), larger, rising=False, strict=strict)
        if found is not None:
            return found
        whole = _unconverted(larger).is_whole and _unconverted(smaller).is_whole
        extra = 1.0 if strict and whole else 0.0

        def shortfall(high: Array, low: Array) -> Array:
            return jnp.maximum(low - high + extra, 0.0)

        return _each(shortfall, _as_floats(larger), _as_floats(smaller))

    def _taken_apart(self, number: _Term, other: _Term, rising: bool, strict: bool) -> _Pair | None:
        """Return the distance until a number rises above the other, or falls below it, by its parts.

        That is None unless it is the greatest or the least of several, or a count of conditions.
        """

        def gap(part: _Term) -> _Pair:
            return self._gap(part, other, strict) if rising else self._gap(other, part, strict)

        any_of = number.op.endswith("max") == rising
        if number.op in ("max", "min"):
            parts = [gap(x) for x in _chained(number) if _unconverted(x).literal is None]
            return _combined(parts, any_of) if parts else None
        if number.ndim or other.ndim:
            return None
        if number.op in ("reduce_max", "reduce_min"):
            (entries,) = number.inputs
            return _along(gap(entries), range(entries.ndim), any_of)
        conditions = _counted(number)
        if conditions is None:
            return None
        parts = [self.distance(x, rising).relative() for x in conditions]
        every = _each(lambda *x: jnp.concatenate(list(map(jnp.ravel, x))), *parts)

        def needed(bound: Array) -> Array:
            """How many conditions must hold for the count to rise, or fail for it to fall."""
            to_reach = bound if rising else np.size(every.now) - bound
            return to_reach + strict

        return _each(_nearest_sum, every, _each(needed, _as_floats(other)))


def with_distance(
    function: Callable[..., tuple[Array, R]], arguments: tuple, at_start: tuple
) -> tuple[Array, R, Array]:
    """Return a function's two results, of which the first is a flag, and how far that is from true.

    `at_start` are arguments of the same shapes, as they are when the process starts.
    """
    code, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    pairs = zip(jax.tree.leaves(arguments), jax.tree.leaves(at_start), strict=True)
    results = follow(code, [_Term(now, start) for now, start in pairs], _constant, _apply)
    flag, rest = jax.tree.unflatten(jax.tree.structure(shapes), [x.now for x in results])
    distance = _Reader().distance(results[0], True)
    return flag, rest, jnp.asarray(distance.now)
