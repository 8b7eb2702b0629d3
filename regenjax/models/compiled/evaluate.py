"""Working out terms, in NumPy or traced.

Terms are a flat list of `(operation, *arguments)`, whose arguments are places earlier in the list.
Arithmetic is in 64-bit floats, which hold whole numbers exactly up to 9e15 and never wrap round.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from regenjax.models.compiled import rounding

Term = tuple[Any, ...]
LEAVES = ("constant", "variable", "flag", "parameter")
"""Their one argument is a value, or a place in the state or among the parameters."""


def _modulo(xp: ModuleType, a: ArrayLike, b: ArrayLike) -> ArrayLike:
    """As in Storm, which unlike PRISM takes a negative divisor."""
    remainder = xp.fmod(a, b)
    return xp.where(remainder < 0, remainder + b, remainder)


ARITHMETIC: dict[str, Callable[..., Any]] = {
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
LOGIC: dict[str, Callable[..., Any]] = {
    "&": lambda xp, a, b: xp.logical_and(a, b),
    "|": lambda xp, a, b: xp.logical_or(a, b),
    "!": lambda xp, a: xp.logical_not(a),
    "if": lambda xp, test, a, b: xp.where(test, a, b),
    "provided": lambda xp, test, a: xp.where(test, a, np.nan),
}
SINGULAR = ("/", "pow", "log")
ROUNDED = ("+", "-", "*", *SINGULAR)
WHOLE = ("floor", "ceil", "trunc", "sign")
"""These give whole numbers. All but `/` and `log` do too, if they are given those."""
STEPPING = (*WHOLE, *COMPARISONS, "mod")
"""The last digit of an argument can change their result by a whole step."""


def needed(terms: Sequence[Term], roots: Iterable[int]) -> list[int]:
    """The places of the terms that these are made of, in order."""
    found = set()
    waiting = list(roots)
    while waiting:
        if (place := waiting.pop()) not in found:
            found.add(place)
            waiting += () if terms[place][0] in LEAVES else terms[place][1:]
    return sorted(found)


def _is_small_power(term: Term, terms: Sequence[Term]) -> bool:
    exponent = terms[term[2]]
    return exponent[0] == "constant" and exponent[1] in range(17)


def _to_round_exactly(terms: Sequence[Term], roots: Sequence[int], places: list[int]) -> set[int]:
    """The terms that may round, and on which a step depends. `places` are those that the roots need."""
    fractional: set[int] = set()
    for place in places:
        name, *arguments = term = terms[place]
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
def _with_finite_slopes(name: str, exactly: bool) -> Callable[..., Any]:
    """A rate may be infinite where its guard is false. Zero times its slope would then be NaN."""
    plain = functools.partial(ARITHMETIC[name], jnp)
    value = functools.partial(rounding.traced, name) if exactly else plain
    function = jax.custom_jvp(lambda a, b: value(a, b))

    @function.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        slopes = (jnp.where(jnp.isfinite(x), x, 0.0) for x in jax.grad(plain, (0, 1))(*primals))
        return value(*primals), sum(map(operator.mul, slopes, tangents))

    return function


def apply(xp: Any, name: str, *arguments: Any) -> Any:
    """One operation."""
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


def evaluate(
    xp: Any, terms: Sequence[Term], roots: Sequence[int], state: Any, parameters: Sequence[Any]
) -> list[Any]:
    """The values of the `roots`. In NumPy, each coordinate of `state` may be an array."""
    values: dict[int, Any] = {}
    varies: set[int] = set()
    singular: set[int] = set()
    places = needed(terms, roots)
    exact = _to_round_exactly(terms, roots, places) if xp is jnp else set()
    with np.errstate(all="ignore"):
        for place in places:
            name, *arguments = terms[place]
            if name in LEAVES:
                source = {"variable": state, "flag": state, "parameter": parameters}.get(name)
                value = arguments[0] if source is None else source[arguments[0]]
                values[place] = value != 0 if name == "flag" else value
                varies |= {place} if name == "parameter" else set()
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
