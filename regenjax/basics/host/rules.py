"""JAX's primitives in NumPy. A rule takes an equation, and gives the function of its operands."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from jax import lax
from scipy import special

from regenjax.basics.jax_internals import JaxprEqn

Operation = Callable[..., Any]
"""From NumPy arrays to one; or for some primitives, to a list of them."""
Rule = Callable[[JaxprEqn], Operation]
RULES: dict[str, Rule] = {}
GIVE_LISTS = ("sort", "split", "unstack")
"""The rules whose functions give a list of arrays, and not one."""


class NoRule(Exception):
    """The code has an operation or a type that is left to XLA."""


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Register a rule for the primitives of these names."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def result_type(eqn: JaxprEqn) -> np.dtype:
    return eqn.outvars[0].aval.dtype  # type: ignore[attr-defined]


def shape_of(variable: object) -> tuple[int, ...]:
    return variable.aval.shape  # type: ignore[attr-defined]


def _complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    result = np.empty(np.broadcast(real, imaginary).shape, np.result_type(real, np.complex64))
    result.real = real
    result.imag = imaginary
    return result


def _shifted_right(kind: str, x: np.ndarray, by: np.ndarray) -> np.ndarray:
    """As unsigned (`"u"`) or as signed (`"i"`) numbers."""
    view = f"{kind}{x.dtype.itemsize}"
    return (x.view(view) >> by.view(view)).view(x.dtype)


def _count_ones(x: np.ndarray) -> np.ndarray:
    return np.bitwise_count(x.view(f"u{x.dtype.itemsize}")).astype(x.dtype)


ENTRYWISE: dict[str, Operation] = {
    "abs": np.abs,
    "add": operator.add,
    "add_any": operator.add,
    "and": operator.and_,
    "ceil": np.ceil,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "complex": _complex,
    "conj": np.conj,
    "copy": np.asarray,
    "cos": np.cos,
    "digamma": special.digamma,
    "eq": operator.eq,
    "erf": special.erf,
    "erf_inv": special.erfinv,
    "erfc": special.erfc,
    "exp": np.exp,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "floor": np.floor,
    "ge": operator.ge,
    "gt": operator.gt,
    "igamma": special.gammainc,
    "igammac": special.gammaincc,
    "imag": np.imag,
    "is_finite": np.isfinite,
    "le": operator.le,
    "lgamma": special.gammaln,
    "log": np.log,
    "log1p": np.log1p,
    "logistic": special.expit,
    "lt": operator.lt,
    "max": np.maximum,
    "min": np.minimum,
    "mul": operator.mul,
    "ne": operator.ne,
    "neg": operator.neg,
    "not": np.invert,
    "or": operator.or_,
    "population_count": _count_ones,
    "pow": lambda x, power: np.power(x, power.astype(x.dtype)),
    "real": np.real,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "shift_left": operator.lshift,
    "shift_right_arithmetic": functools.partial(_shifted_right, "i"),
    "shift_right_logical": functools.partial(_shifted_right, "u"),
    "sign": np.sign,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "square": np.square,
    "sub": operator.sub,
    "tanh": np.tanh,
    "xor": operator.xor,
}


@rule(*ENTRYWISE)
def _entrywise(eqn: JaxprEqn) -> Operation:
    if eqn.params.get("out_dtype") is not None:
        raise NoRule(eqn.primitive.name)
    return ENTRYWISE[eqn.primitive.name]


@rule("div")
def _divide(eqn: JaxprEqn) -> Operation:
    """Whole numbers round towards 0, and division by 0 sets every bit."""
    if result_type(eqn).kind in "fc":
        return operator.truediv
    all_ones = ~np.zeros((), result_type(eqn))
    return lambda x, y: np.where(y == 0, all_ones, (x - np.fmod(x, y)) // y)


@rule("rem")
def _remainder(eqn: JaxprEqn) -> Operation:
    if result_type(eqn).kind == "f":
        return np.fmod
    return lambda x, y: np.where(y == 0, x, np.fmod(x, y))


@rule("integer_pow")
def _whole_power(eqn: JaxprEqn) -> Operation:
    power = eqn.params["y"]
    if power < 0:
        return lambda x: 1 / x**-power
    return lambda x: x**power


@rule("round")
def _round(eqn: JaxprEqn) -> Operation:
    if eqn.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint
    return lambda x: np.where(abs(x - np.trunc(x)) == 0.5, np.trunc(x) + np.sign(x), np.rint(x))


@rule("select_n")
def _select(eqn: JaxprEqn) -> Operation:
    if len(eqn.invars) == 3:
        return lambda which, no, yes: np.where(which, yes, no)
    return lambda which, *cases: np.choose(which, cases, mode="clip")


@rule("convert_element_type")
def _convert(eqn: JaxprEqn) -> Operation:
    source, wanted = eqn.invars[0].aval.dtype, result_type(eqn)  # type: ignore[attr-defined]
    if source.kind == "c" and wanted.kind != "c":
        return lambda x: x.real.astype(wanted)
    if source.kind != "f" or wanted.kind not in "iu":
        return lambda x: x.astype(wanted, copy=False)
    least = np.iinfo(wanted).min
    most = np.iinfo(wanted).max

    def saturated(x: np.ndarray) -> np.ndarray:
        above_least = np.maximum(np.where(np.isnan(x), 0, x), least)
        return np.where(x >= float(most), most, above_least.astype(wanted))

    return saturated


@rule("bitcast_convert_type")
def _bitcast(eqn: JaxprEqn) -> Operation:
    if shape_of(eqn.invars[0]) != shape_of(eqn.outvars[0]):
        raise NoRule("a bitcast to another width")
    wanted = result_type(eqn)
    return lambda x: x.view(wanted)


@rule("broadcast_in_dim")
def _broadcast(eqn: JaxprEqn) -> Operation:
    shape = shape_of(eqn.outvars[0])
    sizes = dict(zip(eqn.params["broadcast_dimensions"], shape_of(eqn.invars[0]), strict=True))
    padded = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    if padded == shape:
        return lambda x: x.reshape(shape)
    return lambda x: np.broadcast_to(x.reshape(padded), shape)


@rule("reshape", "squeeze")
def _reshape(eqn: JaxprEqn) -> Operation:
    shape = shape_of(eqn.outvars[0])
    if eqn.primitive.name == "reshape" and eqn.params["dimensions"] is not None:
        return lambda x: x.transpose(eqn.params["dimensions"]).reshape(shape)
    return lambda x: x.reshape(shape)


@rule("iota")
def _iota(eqn: JaxprEqn) -> Operation:
    shape = shape_of(eqn.outvars[0])
    counts = np.indices(shape, result_type(eqn), sparse=True)[eqn.params["dimension"]]
    return lambda: np.broadcast_to(counts, shape)


@rule("empty", "empty2")
def _empty(eqn: JaxprEqn) -> Operation:
    return lambda: np.zeros(shape_of(eqn.outvars[0]), result_type(eqn))


@rule("split")
def _split(eqn: JaxprEqn) -> Operation:
    cuts = np.cumsum(eqn.params["sizes"])[:-1]
    return lambda x: np.split(x, cuts, eqn.params["axis"])


@rule("sort")
def _sort(eqn: JaxprEqn) -> Operation:
    axis = eqn.params["dimension"]
    keys = eqn.params["num_keys"]

    def sort(*operands: np.ndarray) -> list[np.ndarray]:
        order = np.lexsort(operands[:keys][::-1], axis)
        return [np.take_along_axis(x, order, axis) for x in operands]

    return sort


RULES["transpose"] = lambda eqn: operator.methodcaller("transpose", eqn.params["permutation"])
RULES["rev"] = lambda eqn: functools.partial(np.flip, axis=eqn.params["dimensions"])
RULES["tile"] = lambda eqn: functools.partial(np.tile, reps=eqn.params["reps"])
RULES["concatenate"] = lambda eqn: lambda *parts: np.concatenate(parts, eqn.params["dimension"])
RULES["stack"] = lambda eqn: lambda *parts: np.stack(parts, eqn.params["axis"])
RULES["unstack"] = lambda eqn: lambda x: list(np.moveaxis(x, eqn.params["axis"], 0))

FOLDS: dict[str, np.ufunc] = {
    "sum": np.add,
    "prod": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
}


@rule(*(f"reduce_{name}" for name in FOLDS))
def _reduce(eqn: JaxprEqn) -> Operation:
    if 0 in shape_of(eqn.invars[0]):
        raise NoRule("a reduction of nothing")
    fold = FOLDS[eqn.primitive.name.removeprefix("reduce_")]
    return functools.partial(fold.reduce, axis=tuple(eqn.params["axes"]), dtype=result_type(eqn))


@rule("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp")
def _accumulate(eqn: JaxprEqn) -> Operation:
    fold = FOLDS.get(eqn.primitive.name.removeprefix("cum"), np.logaddexp)
    axis = eqn.params["axis"]
    forward = functools.partial(fold.accumulate, axis=axis, dtype=result_type(eqn))
    return (
        (lambda x: np.flip(forward(np.flip(x, axis)), axis)) if eqn.params["reverse"] else forward
    )


@rule("argmax", "argmin")
def _place_of_extreme(eqn: JaxprEqn) -> Operation:
    find = getattr(np, eqn.primitive.name)
    (axis,) = eqn.params["axes"]
    return lambda x: find(x, axis).astype(result_type(eqn))


@rule("dot_general")
def _product(eqn: JaxprEqn) -> Operation:
    """As a stack of matrix products."""
    summed, stacked = eqn.params["dimension_numbers"]
    shape = shape_of(eqn.outvars[0])
    dtype = result_type(eqn)

    def as_matrices(side: int) -> Callable[[np.ndarray], np.ndarray]:
        sizes = shape_of(eqn.invars[side])
        free = [axis for axis in range(len(sizes)) if axis not in (*summed[side], *stacked[side])]
        groups = [stacked[side], *([summed[side], free] if side else [free, summed[side]])]
        order = [axis for group in groups for axis in group]
        merged = [math.prod(sizes[axis] for axis in group) for group in groups]
        return lambda x: (
            np.ascontiguousarray(x, dtype).reshape(sizes).transpose(order).reshape(merged)
        )

    left, right = as_matrices(0), as_matrices(1)
    return lambda x, y: (left(x) @ right(y)).reshape(shape)


@rule("triangular_solve")
def _triangular_solve(eqn: JaxprEqn) -> Operation:
    params = eqn.params
    if len(shape_of(eqn.invars[0])) > 2 or not params["left_side"] or result_type(eqn).kind != "f":
        raise NoRule("a stacked, right-sided or complex solve")
    return functools.partial(
        scipy.linalg.solve_triangular,
        trans=int(params["transpose_a"]),
        lower=params["lower"],
        unit_diagonal=params["unit_diagonal"],
        check_finite=False,
    )
