"""The parts of JAX that may change from one release to the next. No other module imports them."""

import contextlib

import jax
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


def eval_context() -> contextlib.AbstractContextManager[object]:
    """Inside it operations run at once, even while a caller is being traced."""
    context: contextlib.AbstractContextManager[object] = jax.core.eval_context()  # type: ignore[attr-defined]
    return context
