"""Checks that a model's methods return the right shapes and types.

They trace the methods, and compute nothing.
"""

import contextlib
import numbers
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.basics import valid
from regenjax.basics.programs import jit
from regenjax.basics.types import PyTree
from regenjax.models.base import Model, importance_of, name_of
from regenjax.models.general import RegenerativeModel, Step
from regenjax.models.jump import JumpModel, as_state

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


@contextlib.contextmanager
def tracing(model: Model) -> Iterator[None]:
    """Return a context that turns JAX's complaint about an untraceable method into a `ValueError` with
    advice.
    """
    try:
        yield
    except UNTRACEABLE as error:
        raise ValueError(
            f"{name_of(model)} cannot be traced by JAX. Use jax.numpy in its methods, "
            "jnp.where in place of `if`, and rj.static() for fields that set shapes. "
            f"{str(error).splitlines()[0]}"
        ) from error


def check_fields(model: object) -> Model:
    """Return the user's model, or raise a `ValueError` if it is none, or no pytree of numbers."""
    if not isinstance(model, Model) or not hasattr(model, "initial_state"):
        raise ValueError(
            f"Expected a model, such as rj.models.MM1(...) or rj.load(path), not {valid.briefly(model)}. "
            "For a matrix or a data frame, use rj.models.Chain.from_rates or from_probabilities."
        )
    valid.choice("kind of time", model.time, ("continuous", "discrete"))
    for path, leaf in jax.tree.leaves_with_path(model):
        if isinstance(leaf, str) or callable(leaf):
            raise ValueError(
                f"{name_of(model)}{jax.tree_util.keystr(path)} is not a number. Declare it "
                "with rj.static()."
            )
    return model


def check_methods(model: Model) -> None:
    """Raise a `ValueError` that says what is wrong with a model's methods, if anything."""
    name = name_of(model)
    if isinstance(model, RegenerativeModel):
        return  # its methods need a sampler, so the kernel checks them as it traces them
    with tracing(model):
        outputs = _outputs.eval_shape(model)
    start = outputs.start
    states = outputs.states
    rates = outputs.rates
    for method, value in (("initial_state", start), ("transitions", states)):
        if not jnp.issubdtype(value.dtype, jnp.integer):
            raise ValueError(f"{name}.{method} must give integer states, not {value.dtype}.")
    if rates.ndim != 1 or states.shape != (*rates.shape, *start.shape):
        raise ValueError(
            f"{name}.transitions must give one next state, of shape {start.shape}, for each rate. "
            f"It gave states of shape {states.shape} and rates of shape {rates.shape}."
        )
    for method, test in (("is_target", outputs.is_target), ("is_avoided", outputs.is_avoided)):
        if test.shape != () or test.dtype != bool:
            raise ValueError(
                f"{name}.{method} must give one bool, not {test.dtype} of shape {test.shape}."
            )


class _Outputs(NamedTuple):
    """What a jump model's methods return in its initial state."""

    start: Array
    states: Array
    rates: Array
    is_target: Array
    is_avoided: Array


@jit()
def _outputs(model: JumpModel) -> _Outputs:
    start = jnp.asarray(model.initial_state())
    moves = model.transitions(as_state(start))
    if not isinstance(moves, tuple | list) or len(moves) != 2:
        raise ValueError(f"{name_of(model)}.transitions must return (next_states, rates).")
    states, rates = moves
    return _Outputs(
        start=start,
        states=jnp.asarray(states),
        rates=jnp.asarray(rates),
        is_target=jnp.asarray(model.is_target(as_state(start))),
        is_avoided=jnp.asarray(model.is_avoided(as_state(start))),
    )


def require_jump_model(model: object) -> None:
    """Refuse a general model where only a Markov chain will do."""
    if isinstance(model, Model) and not isinstance(model, JumpModel):
        raise ValueError(
            f"{model._not_markov()}, and only a Markov chain whose states can be listed has an "
            "exact solution. Use rj.estimate, or `regenjax estimate`."
        )


def checked_start(model: RegenerativeModel) -> PyTree:
    """Return a general model's initial state, in arrays of the widest type of their kind."""
    with tracing(model):
        state = model.initial_state()
    return jax.tree.map(lambda x: _array(model, "initial_state", x), state)


def checked_lead(model: RegenerativeModel) -> Array | None:
    """Return a general model's `mean_lead` as one float, or None if it has none."""
    with tracing(model):
        lead = model.mean_lead()
    if lead is not None and (jnp.ndim(lead) or model.time == "discrete"):
        raise ValueError(
            f"{name_of(model)}.mean_lead must give one number, or None in discrete time."
        )
    return None if lead is None else jnp.asarray(lead, float)


def checked_step(model: RegenerativeModel, state: PyTree, step: object) -> Step:
    """Check what a general model's `step` gave from `state`, and return it in the kernel's types."""
    name = f"{name_of(model)}.step"
    if not isinstance(step, Step):
        raise ValueError(
            f"{name} must return rj.Step(state, duration, log_weight, hit, regenerated). It returned "
            f"a {type(step).__name__}."
        )
    before: object = jax.tree.structure(state)
    after: object = jax.tree.structure(step.state)
    if before != after:
        raise ValueError(
            f"{name} changed the state's structure from {before} to "
            f"{after}. Keep that of initial_state."
        )

    def like(path: jax.tree_util.KeyPath, old: Array, given: object) -> Array:
        new = _array(model, "step", given)
        if new.shape != old.shape or jnp.promote_types(old.dtype, new.dtype) != old.dtype:
            raise ValueError(
                f"{name} changed state{jax.tree_util.keystr(path)} from {old.dtype} of shape "
                f"{old.shape} to {new.dtype} of shape {new.shape}. Give initial_state the shapes "
                "and types that the state will have: 0.0, not 0, for a real number."
            )
        return new.astype(old.dtype)

    def one(field: str, kind: type) -> Array:
        value = _array(model, "step", getattr(step, field))
        if value.shape != () or (value.dtype == bool) != (kind is bool):
            raise ValueError(
                f"{name} must give one {kind.__name__} as {field}, not {value.dtype} of shape "
                f"{value.shape}. The order is rj.Step(state, duration, log_weight, hit, regenerated)."
            )
        return value.astype(kind)

    return Step(
        state=jax.tree.map_with_path(like, state, step.state),
        duration=one("duration", float),
        log_weight=one("log_weight", float),
        hit=one("hit", bool),
        regenerated=one("regenerated", bool),
    )


def checked_importance(model: Model, state: PyTree) -> Array | None:
    """Return a model's `importance` of a state as one float, or None if it has no such method."""
    importance = importance_of(model)
    if importance is None:
        return None
    with tracing(model):
        value = _array(model, "importance", importance(state))
    if value.shape != ():
        raise ValueError(
            f"{name_of(model)}.importance must give one number, not shape {value.shape}."
        )
    return value.astype(float)


def checked_time_in_target(
    model: RegenerativeModel, state: PyTree, inputs: PyTree, duration: Array
) -> tuple[Array, Array]:
    """Return whether a step begins in the target, and how much of its `duration` is spent there."""
    with tracing(model):
        inside = jnp.asarray(model.is_target(state))
        time = model.time_in_target(state, inputs)
    one_bool = inside.shape == () and inside.dtype == bool
    if not one_bool or (time is not None and jnp.ndim(time)):
        raise ValueError(
            f"{name_of(model)}.is_target must give one bool, and time_in_target one number."
        )
    if time is None:
        return inside, jnp.where(inside, duration, 0.0)
    return inside, jnp.asarray(time, float)


def _array(model: Model, method: str, value: object) -> Array:
    """Return what a method gave as an array of the widest type of its kind, or raise a `ValueError`."""
    if isinstance(value, numbers.Real | np.generic | np.ndarray | Array):
        for kind, widest in ((np.bool_, bool), (np.signedinteger, int), (np.floating, float)):
            if jnp.issubdtype(jnp.result_type(value), kind):
                return jnp.asarray(value, widest)
    raise ValueError(
        f"{name_of(model)}.{method} must give floats, signed integers or bools, or arrays "
        f"of them, not {value!r}."
    )
