"""The parts of JAX that may change from one release to the next. No other module imports them.

The library reads traced code (jaxprs), and has rules of its own for many primitives. Such a rule is
right only while the primitive means what it did when the rule was written. So every reader of
jaxprs first asks `is_understood`, which admits only the primitives and parameters listed here:

| Reader | What it does with any other equation |
|---|---|
| `kernels.lanewise` | Runs it under `vmap` |
| `basics.host` | Leaves the whole function to XLA |
| `models.changes` | Assumes that it may change any coordinate |
| `analysis.outline` | Gives up, if a traced number reaches it |
| `kernels.splitting.margin` | Knows whether its result holds, but not how nearly |

A new JAX therefore costs speed, and never a wrong number. `tests/basics/test_jax_internals.py` tests
each assumption, and names any equation that the installed JAX has changed.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax import lax
from jax.core import ShapedArray as ShapedArray, Tracer as Tracer
from jax.custom_batching import custom_vmap as custom_vmap, sequential_vmap as sequential_vmap
from jax.custom_derivatives import (
    SymbolicZero as SymbolicZero,
    zero_from_primal as zero_from_primal,
)
from jax.extend.core import (
    ClosedJaxpr as ClosedJaxpr,
    Jaxpr as Jaxpr,
    JaxprEqn as JaxprEqn,
    Literal as Literal,
    Primitive as Primitive,
    Var as Var,
    jaxpr_as_fun as jaxpr_as_fun,
    jaxprs_in_params as jaxprs_in_params,
)
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

V = TypeVar("V")
Atom: TypeAlias = Var | Literal
"""An operand or a result of an equation."""


# Following a jaxpr


def shape_of(atom: Atom) -> tuple[int, ...]:
    return atom.aval.shape  # type: ignore[attr-defined]


def dtype_of(atom: Atom) -> np.dtype:
    """Return the type of its entries. That of a random key is JAX's own, and not NumPy's."""
    return atom.aval.dtype  # type: ignore[attr-defined]


def bind(eqn: JaxprEqn, *operands: ArrayLike) -> list[jax.Array]:
    """Return the results of an equation for these operands, as JAX itself computes them."""
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return results if eqn.primitive.multiple_results else [results]


def follow(
    code: ClosedJaxpr,
    arguments: Sequence[V],
    constant: Callable[[ArrayLike, Atom], V],
    apply: Callable[[JaxprEqn, list[V]], Sequence[V]],
) -> list[V]:
    """Return the results of traced code, for values of a kind that the caller chooses.

    `constant(array, atom)` makes such a value of an array that the code holds, and
    `apply(eqn, operands)` gives the results of one equation.
    """
    jaxpr = code.jaxpr
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, array in zip(jaxpr.constvars, code.consts, strict=True):
        known[variable] = constant(array, variable)

    def value_of(atom: Atom) -> V:
        return constant(atom.val, atom) if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        results = apply(eqn, [value_of(atom) for atom in eqn.invars])
        known.update(zip(eqn.outvars, results, strict=True))
    return [value_of(atom) for atom in jaxpr.outvars]


def inner_equations(eqn: JaxprEqn) -> Iterator[JaxprEqn]:
    """Yield the equations of the code that an equation holds, such as a loop's body."""
    for jaxpr in jaxprs_in_params(eqn.params):
        yield from jaxpr.eqns


CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
"""For each primitive that only calls other code, the parameter that holds that code."""


def called_code(eqn: JaxprEqn) -> ClosedJaxpr:
    """Return the code that one of the `CALLS` runs."""
    return eqn.params[CALLS[eqn.primitive.name]]


class ScanLayout(NamedTuple):
    """How many of a scan's operands are of each kind. It runs over the rows of the others."""

    constants: int
    """These come first."""
    carried: int
    """These come next, and are also the first results. The other results are stacks of rows."""


def scan_layout(eqn: JaxprEqn) -> ScanLayout | None:
    """Return the layout of a scan, or None if its shapes fit no layout.

    It is read from the shapes, because the parameters that state it differ between releases.
    """
    body = eqn.params["jaxpr"].jaxpr
    whole = _count_whole(eqn.invars, body.invars, eqn.params["length"])
    carried = _count_whole(eqn.outvars, body.outvars, eqn.params["length"])
    if whole is None or carried is None or carried > whole:
        return None
    return ScanLayout(whole - carried, carried)


def _count_whole(outer: Sequence[Atom], inner: Sequence[Atom], length: int) -> int | None:
    """Count the leading arrays that a scan's body sees whole, if it sees one row of all others."""
    if len(outer) != len(inner) or not all(hasattr(x.aval, "shape") for x in (*outer, *inner)):
        return None
    pairs = [(shape_of(a), shape_of(b)) for a, b in zip(outer, inner, strict=True)]
    count = sum(outside == inside for outside, inside in pairs)
    if all(outside == (length, *inside) for outside, inside in pairs[count:]):
        return count
    return None


# Which equations the library's rules were written for


class Parameters(NamedTuple):
    """The parameters that are known for a primitive."""

    needed: frozenset[str]
    """Those that the rules read, or that must be there for the rules to be right."""
    harmless: frozenset[str]
    """Those that may be there too. They change no value, or only what the results' types show."""


def _known(primitives: str, needed: str = "", harmless: str = "") -> dict[str, Parameters]:
    placement = {"sharding", "out_sharding"}
    parameters = Parameters(frozenset(needed.split()), frozenset({*harmless.split(), *placement}))
    return dict.fromkeys(primitives.split(), parameters)


KNOWN: dict[str, Parameters] = {
    **_known(
        """abs add add_any and atan2 cbrt ceil clamp clz complex copy cos digamma div eq erf erf_inv
        erfc exp exp2 expm1 floor ge gt igamma igammac imag is_finite le lgamma log log1p logistic
        lt max min mul ne neg nextafter not optimization_barrier or population_count pow real rem
        rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sqrt square
        stop_gradient sub tan tanh xor"""
    ),
    **_known("conj", harmless="input_dtype"),
    **_known("integer_pow", "y"),
    **_known("round", "rounding_method"),
    **_known("convert_element_type", "new_dtype", "weak_type"),
    **_known("bitcast_convert_type", "new_dtype"),
    # Making and rearranging arrays
    **_known("iota", "dimension", "dtype shape"),
    **_known("empty empty2", harmless="dtype shape memory_space"),
    **_known("broadcast_in_dim", "broadcast_dimensions", "shape"),
    **_known("reshape", "dimensions", "new_sizes"),
    **_known("rev squeeze", "dimensions"),
    **_known("transpose", "permutation"),
    **_known("tile", "reps"),
    **_known("pad", "padding_config"),
    **_known("concatenate", "dimension"),
    **_known("stack unstack", "axis"),
    **_known("split", "axis sizes"),
    **_known("sort", "dimension num_keys", "is_stable"),
    # Indexing
    **_known("slice", "start_indices limit_indices strides"),
    **_known("dynamic_slice", "slice_sizes"),
    **_known("dynamic_update_slice"),
    **_known(
        "gather",
        "dimension_numbers slice_sizes mode fill_value",
        "indices_are_sorted unique_indices",
    ),
    **_known(
        "scatter scatter-add scatter-max scatter-min",
        "dimension_numbers mode update_jaxpr",
        "indices_are_sorted unique_indices update_consts",
    ),
    # Sums and products
    **_known("reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum", "axes"),
    **_known("argmax argmin", "axes", "index_dtype"),
    **_known("cumlogsumexp cummax cummin cumprod cumsum", "axis reverse"),
    **_known("dot_general", "dimension_numbers precision preferred_element_type"),
    **_known("triangular_solve", "left_side lower transpose_a unit_diagonal", "conjugate_a"),
    # Random numbers. The kind of key shows in its type.
    **_known("random_seed random_wrap", harmless="impl"),
    **_known("random_fold_in random_unwrap"),
    **_known("random_split", "shape"),
    **_known("random_bits", "shape bit_width"),
    # Control flow and calls
    **_known("cond", "branches"),
    **_known("while", "cond_jaxpr cond_nconsts body_jaxpr body_nconsts"),
    **_known("scan", "jaxpr length reverse", "unroll num_carry num_consts ft_in ft_out"),
    **_known(
        "jit",
        "jaxpr name",
        """compiler_options_kvs ctx_mesh donated_invars in_layouts in_shardings inline keep_unused
        out_layouts out_shardings""",
    ),
    **_known("closed_call", "call_jaxpr"),
    **_known("custom_jvp_call", "call_jaxpr", "jvp_jaxpr_fun num_consts symbolic_zeros"),
    **_known(
        "custom_vjp_call", "call_jaxpr", "bwd fwd_jaxpr_thunk num_consts out_trees symbolic_zeros"
    ),
    **_known("custom_vmap_call", "call", "in_tree out_tree rule"),
}
"""By the name of each primitive for which some part of the library has a rule."""

SWITCHED_OFF = {"accuracy": None, "out_dtype": None, "num_streams": 1}
"""Options that no rule allows for, each with the value at which it does nothing."""

_GATHER_FIELDS = (
    "offset_dims",
    "collapsed_slice_dims",
    "start_index_map",
    "operand_batching_dims",
    "start_indices_batching_dims",
)
_SCATTER_FIELDS = (
    "update_window_dims",
    "inserted_window_dims",
    "scatter_dims_to_operand_dims",
    "operand_batching_dims",
    "scatter_indices_batching_dims",
)


def is_understood(eqn: JaxprEqn) -> bool:
    """Return whether the primitive, its parameters and their values are all known to the rules."""
    known = KNOWN.get(eqn.primitive.name)
    if known is None or not known.needed <= eqn.params.keys():
        return False
    for name in eqn.params.keys() - known.needed - known.harmless:
        if name not in SWITCHED_OFF or eqn.params[name] != SWITCHED_OFF[name]:
            return False
    return _has_known_values(eqn)


def _has_known_values(eqn: JaxprEqn) -> bool:
    """Check the parameters that are records or enumerations, to which a release may add."""
    name = eqn.primitive.name
    params = eqn.params
    if name == "gather":
        return _is_known_indexing(eqn, _GATHER_FIELDS)
    if name == "scatter" and not _only_overwrites(params["update_jaxpr"]):
        return False
    if name.startswith("scatter"):
        return _is_known_indexing(eqn, _SCATTER_FIELDS)
    if name == "round":
        return getattr(params["rounding_method"], "name", "") in _ROUNDINGS
    if name == "dot_general":
        return _is_plain_precision(params["precision"])
    if name == "scan":
        return scan_layout(eqn) is not None
    return True


_ROUNDINGS = ("AWAY_FROM_ZERO", "TO_NEAREST_EVEN")
_MODES = ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS")


def _is_known_indexing(eqn: JaxprEqn, fields: tuple[str, ...]) -> bool:
    same_fields = getattr(eqn.params["dimension_numbers"], "_fields", ()) == fields
    return same_fields and getattr(eqn.params["mode"], "name", "") in _MODES


def _only_overwrites(update: Jaxpr | None) -> bool:
    """Return whether a scatter is `x.at[i].set(y)`, and not `x.at[i].apply(f)`."""
    return update is None or (not update.eqns and update.outvars[0] is update.invars[1])


def _is_plain_precision(precision: object) -> bool:
    """Return False for an algorithm, which may round a product's operands to a shorter type."""
    if isinstance(precision, tuple):
        return all(isinstance(each, lax.Precision) for each in precision)
    return precision is None


# Tracing and differentiation


def eval_context() -> contextlib.AbstractContextManager[object]:
    """Return a context in which operations run at once, even while a caller is being traced."""
    return jax.core.eval_context()  # type: ignore[attr-defined]


def is_linear_input(operand: object) -> bool:
    """In a rule for a transpose, return whether this is an operand whose cotangent is wanted."""
    return ad.is_undefined_primal(operand)


def array_type(operand: Any) -> ShapedArray:
    """Return the shape and dtype of an array, or of a linear input, which has no value."""
    described = operand.aval if is_linear_input(operand) else operand
    return ShapedArray(described.shape, described.dtype)


def as_array(tangent: object) -> jax.Array:
    """Return a tangent or a cotangent as an array, even if it is a symbolic zero."""
    return ad.instantiate_zeros(tangent)


def define_primitive(
    name: str,
    *,
    apply: Callable[..., object],
    result_types: Callable[..., object],
    batch: Callable[..., object],
    jvp: Callable[..., object],
    transpose: Callable[..., object],
) -> Primitive:
    """Return a new primitive with a list of results, which the JAX function `apply` computes."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(apply)
    primitive.def_abstract_eval(result_types)
    mlir.register_lowering(primitive, mlir.lower_fun(apply, multiple_results=True))
    batching.primitive_batchers[primitive] = batch
    ad.primitive_jvps[primitive] = jvp
    ad.primitive_transposes[primitive] = transpose
    return primitive


# The runtime. The library can do without each of these, so each is imported when it is needed.


def new_cpu_devices(count: int) -> list[jax.Device] | None:
    """Return the devices of a second CPU client, or None if this jaxlib will not make one."""
    try:
        from jaxlib import xla_client

        client: Any = xla_client.make_cpu_client(num_devices=count)
        return list(client.local_devices())
    except (ImportError, AttributeError, TypeError):
        return None


def embedding_constants() -> contextlib.AbstractContextManager[object]:
    """Return a context in which the arrays that code closes over become part of its program.

    Before JAX 0.12 they always do.
    """
    try:
        from jax._src.config import embedded_constants_max_bytes  # type: ignore[attr-defined]
    except ImportError:
        return contextlib.nullcontext()
    return embedded_constants_max_bytes(2**62)


def compilation_cache_setter() -> Callable[[object], None] | None:
    """Return a function that gives JAX a store for compiled programs, or None if there is no way.

    A store has the methods `get(key)` and `put(key, value)`. JAX has no public way to take one, so
    the function sets the variable that holds it. Under a release that ignores it, nothing is kept.
    """
    try:
        from jax._src import compilation_cache

        reset = compilation_cache.reset_cache
    except (ImportError, AttributeError):
        return None

    def set_store(store: Any) -> None:
        reset()
        compilation_cache._cache = store

    return set_store
