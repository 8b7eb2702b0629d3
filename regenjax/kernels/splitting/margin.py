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

from regenjax.basics.equations import bind
from regenjax.basics.jax_internals import ClosedJaxpr, JaxprEqn, Literal, Var

R = TypeVar("R")

MOST_COUNTED = 64
"""A count of up to so many conditions is taken apart. That costs their number squared."""
REARRANGING = ("broadcast_in_dim", "reshape", "squeeze", "slice", "rev", "transpose", "copy")
JOINING = ("concatenate", "stack")
LARGER_FIRST = {"gt": True, "ge": True, "lt": False, "le": False}


@dataclasses.dataclass(eq=False)
class _Term:
    """An array that the code computes: its value now, and its value from the start."""

    now: Array
    start: Array
    eqn: JaxprEqn | None = None
    inputs: tuple["_Term", ...] = ()
    literal: float | None = None
    """Its value, if the code spells that out."""

    @property
    def op(self) -> str:
        return self.eqn.primitive.name if self.eqn else "input"

    @property
    def is_flag(self) -> bool:
        return jnp.result_type(self.now).kind == "b"


class _Distance(NamedTuple):
    """Both are 0 where the condition holds."""

    now: Array
    start: Array

    def relative(self) -> "_Distance":
        unit = jnp.where(self.start > 0, self.start, 1.0)
        return _Distance(self.now / unit, self.start / unit)


def _terms(closed: ClosedJaxpr, arguments: Sequence[_Term]) -> list[_Term]:
    """The results of a function, with its calls written out."""
    known = dict(zip(closed.jaxpr.invars, arguments, strict=True))
    for name, value in zip(closed.jaxpr.constvars, closed.consts, strict=True):
        known[name] = _Term(value, value)

    def find(atom: Var | Literal) -> _Term:
        if isinstance(atom, Literal):
            value = jnp.asarray(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
            return _Term(value, value, literal=None if value.ndim else float(atom.val))
        return known[atom]

    for eqn in closed.jaxpr.eqns:
        inputs = tuple(map(find, eqn.invars))
        if eqn.primitive.name == "jit":
            results = _terms(eqn.params["jaxpr"], inputs)
        else:
            now = bind(eqn, *(x.now for x in inputs))
            start = now if eqn.effects else bind(eqn, *(x.start for x in inputs))
            results = [_Term(*pair, eqn, inputs) for pair in zip(now, start, strict=True)]
        known.update(zip(eqn.outvars, results, strict=True))
    return list(map(find, closed.jaxpr.outvars))


def _each(function: Callable[..., Array], *distances: _Distance) -> _Distance:
    return _Distance(*(function(*same) for same in zip(*distances, strict=True)))


def _closeness(distance: Array) -> Array:
    """What alternatives add up. The eighth power lets the nearest rule, and the others break ties."""
    return jnp.clip(distance, 1e-30, 1e30) ** -8


def _from_closeness(total: Array) -> Array:
    return jnp.where(total < 1e239, jax.lax.rsqrt(jnp.sqrt(jnp.sqrt(total))), 0.0)


def _any(parts: Sequence[_Distance]) -> _Distance:
    relative = [part.relative() for part in parts]
    return _each(lambda *x: _from_closeness(sum(map(_closeness, x))), *relative)  # type: ignore[arg-type]


def _all(parts: Sequence[_Distance]) -> _Distance:
    return _each(lambda *x: sum(x), *(part.relative() for part in parts))  # type: ignore[arg-type,return-value]


def _along(part: _Distance, axes: Sequence[int], any_of: bool) -> _Distance:
    if any_of:
        return _each(lambda x: _from_closeness(jnp.sum(_closeness(x), axes)), part.relative())
    return _each(lambda x: jnp.sum(x, axes), part.relative())


def _nearest_sum(distances: Array, count: Array) -> Array:
    """The sum of the `count` least."""
    earlier = np.tri(len(distances), k=-1, dtype=bool)
    others = distances[None]
    own = distances[:, None]
    rank = jnp.sum((others < own) | ((others == own) & earlier), axis=1)
    return jnp.sum(jnp.where(rank < count, distances, 0.0))


def _unconverted(term: _Term) -> _Term:
    """What a number was before a change of type, or before `where(flag, 1, 0)`."""
    if term.op == "convert_element_type":
        return _unconverted(term.inputs[0])
    if term.op == "select_n" and [_unconverted(x).literal for x in term.inputs[1:]] == [0, 1]:
        return term.inputs[0]
    return term


def _alike(term: _Term) -> Iterator[_Term]:
    """The operands of a chain of one operation, such as a, b and c of `a | b | c`."""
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
    """The conditions of which a number says how many hold, if it is such a count."""
    number = _unconverted(number)
    if jnp.ndim(number.now) or number.op not in ("add", "reduce_sum"):
        return None
    parts = [_unconverted(x) for x in (_alike(number) if number.op == "add" else number.inputs)]
    parts = [part for part in parts if part.literal != 0]
    size = sum(np.size(part.now) for part in parts)
    readable = all(part.is_flag and part.eqn for part in parts)
    return parts if readable and 0 < size <= MOST_COUNTED else None


class _Reader:
    """Finds distances, and remembers them, since a condition may be used many times."""

    def __init__(self) -> None:
        self.distance = functools.cache(self._distance)

    def _distance(self, flag: _Term, wanted: bool) -> _Distance:
        """Until the flag has the `wanted` value."""
        found = self._by_rule(flag, wanted) if flag.eqn else None
        holds = _Distance(flag.now == wanted, flag.start == wanted)
        if found is None:
            return _each(lambda x: jnp.where(x, 0.0, 1.0), holds)

        def sound(holds: Array, distance: Array) -> Array:
            return jnp.where(holds, 0.0, jnp.where(distance < jnp.inf, distance, 1.0))

        return _each(sound, holds, found)

    def _by_rule(self, flag: _Term, wanted: bool) -> _Distance | None:
        op = flag.op
        inputs = flag.inputs
        eqn = flag.eqn
        assert eqn is not None
        if op in LARGER_FIRST:
            larger, smaller = inputs if LARGER_FIRST[op] == wanted else inputs[::-1]
            return self._gap(larger, smaller, strict=(op in ("gt", "lt")) == wanted)
        if op in ("eq", "ne") and (op == "eq") == wanted:
            return _each(lambda a, b: jnp.abs(a - b), *map(_as_floats, inputs))
        if op == "select_n" and inputs[0].is_flag:
            which = _Distance(inputs[0].now, inputs[0].start)
            return _each(jax.lax.select_n, which, *(self.distance(x, wanted) for x in inputs[1:]))
        if not all(x.is_flag for x in inputs):
            return None
        if op in ("not", "convert_element_type"):
            return self.distance(inputs[0], wanted != (op == "not"))
        if op in ("and", "or"):
            parts = [self.distance(x, wanted) for x in _alike(flag) if x.literal is None]
            return (_any if (op == "or") == wanted else _all)(parts) if parts else None
        if op in ("reduce_and", "reduce_or"):
            any_of = (op == "reduce_or") == wanted
            return _along(self.distance(inputs[0], wanted), eqn.params["axes"], any_of)
        if op in (*REARRANGING, *JOINING):
            return _each(lambda *x: bind(eqn, *x)[0], *(self.distance(x, wanted) for x in inputs))
        return None

    def _gap(self, larger: _Term, smaller: _Term, strict: bool) -> _Distance:
        """Until one number is above the other; or, unless `strict`, as large."""
        for rising, number, other in ((True, larger, smaller), (False, smaller, larger)):
            number = _unconverted(number)
            if (found := self._taken_apart(number, other, rising, strict)) is not None:
                return found
        whole = all(jnp.result_type(_unconverted(x).now).kind in "biu" for x in (larger, smaller))
        extra = float(strict and whole)
        return _each(
            lambda a, b: jnp.maximum(b - a + extra, 0.0), *map(_as_floats, (larger, smaller))
        )

    def _taken_apart(
        self, number: _Term, other: _Term, rising: bool, strict: bool
    ) -> _Distance | None:
        """For a number that is the greatest or the least of several, or a count of conditions."""

        def gap(part: _Term) -> _Distance:
            return self._gap(part, other, strict) if rising else self._gap(other, part, strict)

        any_of = number.op.endswith("max") == rising
        if number.op in ("reduce_max", "reduce_min") and not jnp.ndim(number.now):
            if jnp.ndim(other.now):
                return None
            (entries,) = number.inputs
            return _along(gap(entries), range(jnp.ndim(entries.now)), any_of)
        if number.op in ("max", "min"):
            parts = [gap(x) for x in _alike(number) if _unconverted(x).literal is None]
            return (_any if any_of else _all)(parts) if parts else None
        if jnp.ndim(other.now) or (conditions := _counted(number)) is None:
            return None
        parts = [self.distance(x, rising).relative() for x in conditions]
        every = _each(lambda *x: jnp.concatenate(list(map(jnp.ravel, x))), *parts)
        size = len(every.now)
        needed = _each(lambda x: (x if rising else size - x) + strict, _as_floats(other))
        return _each(_nearest_sum, every, needed)


def _as_floats(number: _Term) -> _Distance:
    return _Distance(jnp.asarray(number.now, float), jnp.asarray(number.start, float))


def with_distance(
    function: Callable[..., tuple[Array, R]], arguments: tuple, at_start: tuple
) -> tuple[Array, R, Array]:
    """A function's two results, of which the first is a flag; and how far that is from true.

    `at_start` are arguments of the same shapes, as they are when the process starts.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    pairs = zip(jax.tree.leaves(arguments), jax.tree.leaves(at_start), strict=True)
    results = _terms(closed, [_Term(*pair) for pair in pairs])
    flag, rest = jax.tree.unflatten(jax.tree.structure(shapes), [x.now for x in results])
    return flag, rest, _Reader().distance(results[0], True).now
