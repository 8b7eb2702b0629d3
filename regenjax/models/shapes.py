"""Checks that a jump model's methods return the right shapes and types. They run no code."""

from typing import Any

import jax
import jax.numpy as jnp

from regenjax import _checks
from regenjax.models.jump import JumpModel, as_state

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def check_shapes(model: Any) -> None:
    """Raise a `ValueError` that says what is wrong with a model's methods, if anything."""
    if not isinstance(model, JumpModel):
        raise ValueError(
            f"Expected a model, such as rj.models.MM1(...) or rj.load(path), not {model!r}."
        )
    name = type(model).__name__
    _checks.choice("kind of time", model.time, ("continuous", "discrete"))
    for path, leaf in jax.tree.leaves_with_path(model):
        if isinstance(leaf, str) or callable(leaf):
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} is not a number. Declare it with rj.static()."
            )
    try:
        start, states, rates, hit = _outputs.eval_shape(model)
    except UNTRACEABLE as error:
        raise ValueError(
            f"{name} cannot be traced by JAX. Use jax.numpy in its methods, jnp.where in place of "
            f"`if`, and rj.static() for fields that set shapes. {str(error).splitlines()[0]}"
        ) from error
    for method, value in (("initial_state", start), ("transitions", states)):
        if not jnp.issubdtype(value.dtype, jnp.integer):
            raise ValueError(f"{name}.{method} must give integer states, not {value.dtype}.")
    if rates.ndim != 1 or states.shape != (*rates.shape, *start.shape):
        raise ValueError(
            f"{name}.transitions must give one next state, of shape {start.shape}, for each rate. "
            f"It gave states of shape {states.shape} and rates of shape {rates.shape}."
        )
    if hit.shape != () or hit.dtype != bool:
        raise ValueError(
            f"{name}.is_target must give one bool, not {hit.dtype} of shape {hit.shape}."
        )


@jax.jit
def _outputs(model: JumpModel) -> tuple[jax.Array, ...]:
    start = jnp.asarray(model.initial_state())
    moves = model.transitions(as_state(start))
    if not isinstance(moves, tuple | list) or len(moves) != 2:
        raise ValueError(f"{type(model).__name__}.transitions must return (next_states, rates).")
    return start, *map(jnp.asarray, moves), jnp.asarray(model.is_target(as_state(start)))
