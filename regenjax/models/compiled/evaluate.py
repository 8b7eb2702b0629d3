"""Working out terms, in NumPy or traced.

Terms are a flat list of `(operation, *arguments)`, whose arguments are places earlier in the list.
Arithmetic is in 64-bit floats, which hold whole numbers exactly up to 9e15 and never wrap round.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from regenjax.basics.types import Numbers
from regenjax.models.compiled import rounding

Term = tuple[Any, ...]
"""An operation's name, and then its arguments."""
Value: TypeAlias = Any
"""What a term works out to: a bool or a number, in Python, NumPy or JAX, for one state or for many."""
LEAVES = ("constant", "variable", "flag", "parameter")
"""The operations whose one argument is no term, but a value, or a place in the state or the parameters.
"""


def _modulo(xp: ModuleType, a: ArrayLike, b: ArrayLike) -> ArrayLike:
    """Return the remainder as Storm does, which unlike PRISM takes a negative divisor."""
    remainder = xp.fmod(a, b)
    return xp.where(remainder < 0, remainder + b, remainder)


ARITHMETIC: dict[str, Callable[..., Value]] = {
    "+": lambda _, a, b: a + b,
    "-": lambda _, a, b: a - b,
    "*": lambda _, a, b: a * b,
    "/": lambda _, a, b: a / b,
    "pow": lambda xp, a, b: xp.power(a, b),
    "log": lambda xp, a, b: xp.log(a) / xp.log(b),
    "mod": _modulo,
    "min": lambda xp, a, b: xp.minimum(a, b),
    "max": lambda xp, a, b: xp.maximum(a, b),
    "floor": lambda xp, a: xp.floor(a),
    "ceil": lambda xp, a: xp.ceil(a),
    "trunc": lambda xp, a: xp.trunc(a),
    "abs": lambda xp, a: xp.abs(a),
    "sign": lambda xp, a: xp.sign(a),
}
COMPARISONS = {"<": operator.lt, "<=": operator.le, "=": operator.eq}
LOGIC: dict[str, Callable[..., Value]] = {
    "&": lambda xp, a, b: xp.logical_and(a, b),
    "|": lambda xp, a, b: xp.logical_or(a, b),
    "!": lambda xp, a: xp.logical_not(a),
    "if": lambda xp, test, a, b: xp.where(test, a, b),
    "provided": lambda xp, test, a: xp.where(test, a, np.nan),
}
SINGULAR = ("/", "pow", "log")
"""The operations whose value or slope can be infinite at finite arguments."""
ROUNDED = ("+", "-", "*", *SINGULAR)
"""The operations that may round their result."""
WHOLE = ("floor", "ceil", "trunc", "sign")
"""The operations that always give whole numbers.

All others but `/` and `log` do, if they are given those.
"""
STEPPING = (*WHOLE, *COMPARISONS, "mod")
"""The operations whose result the last digit of an argument can change by a whole step."""


def needed(terms: Sequence[Term], roots: Iterable[int]) -> list[int]:
    """Return the places of the `roots` and of all the terms that they are made of, in order."""
    found = set()
    waiting = list(roots)
    while waiting:
        place = waiting.pop()
        if place in found:
            continue
        found.add(place)
        name, *arguments = terms[place]
        if name not in LEAVES:
            waiting += arguments
    return sorted(found)


def _is_small_power(term: Term, terms: Sequence[Term]) -> bool:
    exponent = terms[term[2]]
    return exponent[0] == "constant" and exponent[1] in range(17)


def _to_round_exactly(terms: Sequence[Term], roots: Sequence[int], places: list[int]) -> set[int]:
    """Return the terms that may round, and on which a step depends.

    `places` are those that the roots need.
    """
    fractional: set[int] = set()
    for place in places:
        term = terms[place]
        name, *arguments = term
        if name in LEAVES:
            is_fraction = name == "parameter" or (name == "constant" and arguments[0] % 1 != 0)
        elif name in (*WHOLE, *COMPARISONS):
            is_fraction = False
        else:
            is_fraction = name in SINGULAR and not (name == "pow" and _is_small_power(term, terms))
            is_fraction |= not fractional.isdisjoint(arguments)
        if is_fraction:
            fractional.add(place)

    decisive: set[int] = set()
    used = set(roots)
    for place in reversed(places):
        name, *arguments = terms[place]
        if name in LEAVES or place not in used:
            continue
        # The test of a `provided` only looks for faults, and every rate has one.
        arguments = arguments[1:] if name == "provided" else arguments
        used.update(arguments)
        if name in STEPPING or place in decisive:
            decisive.update(arguments)
    return {place for place in decisive & fractional if terms[place][0] in ROUNDED}


@functools.cache
def _with_finite_slopes(name: str, exactly: bool) -> Callable[..., Value]:
    """Return an operation of two arguments whose infinite slopes count as 0.

    A rate may be infinite where its guard is false, and zero times its slope would then be NaN.
    """
    plain = functools.partial(ARITHMETIC[name], jnp)
    value = functools.partial(rounding.traced, name) if exactly else plain
    function = jax.custom_jvp(lambda a, b: value(a, b))

    @function.defjvp
    def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Value, Value]:
        slopes = (jnp.where(jnp.isfinite(x), x, 0.0) for x in jax.grad(plain, (0, 1))(*primals))
        return value(*primals), sum(map(operator.mul, slopes, tangents))

    return function


def apply(xp: ModuleType, name: str, *arguments: Value) -> Value:
    """Return the result of one operation. `xp` is `numpy` or `jax.numpy`."""
    if name in COMPARISONS:
        return COMPARISONS[name](*arguments)
    if name in LOGIC:
        return LOGIC[name](xp, *arguments)
    if xp is np and name in ("pow", "log"):
        return rounding.in_numpy(name, *arguments)
    if name == "pow" and type(arguments[1]) in (int, float) and arguments[1] in range(-16, 17):
        return xp.asarray(arguments[0], float) ** int(arguments[1])  # by multiplying
    floats = (float(x) if xp is jnp and type(x) is int else xp.asarray(x, float) for x in arguments)
    return ARITHMETIC[name](xp, *floats)


def _leaf(term: Term, state: Numbers | Sequence[Value], parameters: Sequence[Value]) -> Value:
    name, argument = term
    if name == "variable":
        return state[argument]
    if name == "flag":
        return state[argument] != 0
    if name == "parameter":
        return parameters[argument]
    return argument


def evaluate(
    xp: ModuleType,
    terms: Sequence[Term],
    roots: Sequence[int],
    state: Numbers | Sequence[Value],
    parameters: Sequence[Value],
) -> list[Value]:
    """Return the values of the `roots`. In NumPy, each coordinate of `state` may be an array."""
    values: dict[int, Value] = {}
    varies: set[int] = set()  # with the parameters
    singular: set[int] = set()
    places = needed(terms, roots)
    exact = _to_round_exactly(terms, roots, places) if xp is jnp else set()
    with np.errstate(all="ignore"):
        for place in places:
            name, *arguments = terms[place]
            if name == "parameter":
                varies.add(place)
            if name in LEAVES:
                values[place] = _leaf(terms[place], state, parameters)
                continue
            inputs = [values[x] for x in arguments]
            if name in SINGULAR or singular.intersection(arguments):
                singular.add(place)
            if varies.intersection(arguments):
                varies.add(place)
            if xp is jnp and place in varies and place in singular and name in (*SINGULAR, "*"):
                function = _with_finite_slopes(name, place in exact)
                values[place] = function(*(jnp.asarray(x, float) for x in inputs))
            elif place in exact:
                values[place] = rounding.traced(name, *inputs)
            else:
                values[place] = apply(xp, name, *inputs)
    return [values[root] for root in roots]
