"""The methods that make up a model's fingerprint."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from regenjax.basics import valid
from regenjax.basics.fingerprint import fingerprinted
from regenjax.basics.pytree import Node
from regenjax.models.general import RegenerativeModel
from regenjax.models.jump import JumpModel, start_of
from regenjax.models.shapes import checked_importance, checked_start
from regenjax.models.simulator import drawn_start

_JUMP = (
    lambda model: (model.transitions(start_of(model)), model.is_target(start_of(model))),
    lambda model: (model.regeneration_state(), model.time == "discrete"),
    lambda model: model.is_avoided(start_of(model)),
    lambda model: model.log_guess(start_of(model)),
    lambda model: model.is_failure(start_of(model)),
    lambda model: model.swapped().transitions(start_of(model)),
    lambda model: checked_importance(model, start_of(model)),
)


class _Twist(Node):
    """Stands in for the sampler."""

    parameters: Any


def _general_step(leaf: Callable[[Any], Any], model: RegenerativeModel) -> Any:
    state = checked_start(model)
    twist = _Twist(jax.tree.map(leaf, model.untwisted()))
    inputs = model.draw(state, jax.random.key(0, impl="threefry2x32"), twist)
    return model.mean_lead(), model.step(state, inputs, twist), model.time == "discrete"


def _time_in_target(model: RegenerativeModel) -> Any:
    inside = model.is_target(state := checked_start(model))
    inputs = model.draw(state, jax.random.key(0, impl="threefry2x32"), _Twist(model.untwisted()))
    return inside, model.time_in_target(state, inputs)


# A twist is traced, and the parameters under `Crude` are not. Code may tell the two apart.
_GENERAL = (
    functools.partial(_general_step, lambda x: jnp.asarray(x, float) + 0),
    functools.partial(_general_step, lambda x: valid.real("parameters", x)),
    _time_in_target,
    lambda model: checked_importance(model, checked_start(model)),
    lambda model: drawn_start(model, jax.random.key(0, impl="threefry2x32")),
)


def with_fingerprint(model: Any) -> Any:
    """The model, marked with what its methods do now."""
    return fingerprinted(model, _JUMP if isinstance(model, JumpModel) else _GENERAL)
