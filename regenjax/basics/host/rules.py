"""JAX's primitives in NumPy. A rule takes an equation, and gives the function of its operands."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
from jax import lax
from scipy import special

from regenjax.basics.jax_internals import JaxprEqn, dtype_of, shape_of

Operation = Callable[..., Any]
"""A function from NumPy arrays to one array; or for some primitives, to a list of them."""
Rule = Callable[[JaxprEqn], Operation]
RULES: dict[str, Rule] = {}
"""By the name of the primitive, which must also be in `jax_internals.KNOWN`."""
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
    return dtype_of(eqn.outvars[0])


def _complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    result = np.empty(np.broadcast(real, imaginary).shape, np.result_type(real, np.complex64))
    result.real = real
    result.imag = imaginary
    return result


def _shifted_right(kind: str, x: np.ndarray, by: np.ndarray) -> np.ndarray:
    """Shift the bits as those of unsigned (`"u"`) or of signed (`"i"`) numbers."""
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

    def away_from_zero(x: np.ndarray) -> np.ndarray:
        is_tie = abs(x - np.trunc(x)) == 0.5
        return np.where(is_tie, np.trunc(x) + np.sign(x), np.rint(x))

    return away_from_zero


@rule("select_n")
def _select(eqn: JaxprEqn) -> Operation:
    if len(eqn.invars) == 3:
        return lambda which, no, yes: np.where(which, yes, no)
    return lambda which, *cases: np.choose(which, cases, mode="clip")


@rule("convert_element_type")
def _convert(eqn: JaxprEqn) -> Operation:
    """A float that is out of a whole type's range gives its nearest end, and NaN gives 0."""
    source = dtype_of(eqn.invars[0])
    wanted = result_type(eqn)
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
    name = eqn.primitive.name.removeprefix("cum")
    fold = np.logaddexp if name == "logsumexp" else FOLDS[name]
    axis = eqn.params["axis"]
    forward = functools.partial(fold.accumulate, axis=axis, dtype=result_type(eqn))
    if eqn.params["reverse"]:
        return lambda x: np.flip(forward(np.flip(x, axis)), axis)
    return forward


@rule("argmax", "argmin")
def _place_of_extreme(eqn: JaxprEqn) -> Operation:
    find = np.argmax if eqn.primitive.name == "argmax" else np.argmin
    (axis,) = eqn.params["axes"]
    return lambda x: find(x, axis).astype(result_type(eqn))


def _as_matrices(
    shape: tuple[int, ...], dtype: np.dtype, *groups: Sequence[int]
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that merges three groups of axes into a stack, its rows and its columns."""
    order = [axis for group in groups for axis in group]
    merged = [math.prod(shape[axis] for axis in group) for group in groups]

    def arrange(x: np.ndarray) -> np.ndarray:
        array = np.ascontiguousarray(x, dtype).reshape(shape)
        return array.transpose(order).reshape(merged)

    return arrange


@rule("dot_general")
def _product(eqn: JaxprEqn) -> Operation:
    """Any such product is a stack of matrix products."""
    (left_summed, right_summed), (left_stacked, right_stacked) = eqn.params["dimension_numbers"]
    left_shape, right_shape = map(shape_of, eqn.invars)
    rows = [a for a in range(len(left_shape)) if a not in (*left_summed, *left_stacked)]
    columns = [a for a in range(len(right_shape)) if a not in (*right_summed, *right_stacked)]
    left = _as_matrices(left_shape, result_type(eqn), left_stacked, rows, left_summed)
    right = _as_matrices(right_shape, result_type(eqn), right_stacked, right_summed, columns)
    shape = shape_of(eqn.outvars[0])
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
