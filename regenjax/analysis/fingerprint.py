"""Which uses of a model make up its fingerprint, the hash of what its code does.

Each use is traced, and the traces are hashed in this order. Checkpoints store the hash, so a change
here makes those of users' models unreadable.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from regenjax.basics import valid
from regenjax.basics.fingerprint import fingerprinted
from regenjax.basics.pytree import Node
from regenjax.basics.types import PyTree
from regenjax.models.base import Model
from regenjax.models.general import RegenerativeModel
from regenjax.models.jump import JumpModel, start_of
from regenjax.models.shapes import checked_importance, checked_start
from regenjax.models.simulator import drawn_start

M = TypeVar("M", bound=Model)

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
    """Stands in for the sampler, of which a general model reads only the parameters."""

    parameters: PyTree


def _general_step(convert: Callable[[PyTree], PyTree], model: RegenerativeModel) -> PyTree:
    """Take one step from the start, with `convert` applied to each of the sampler's parameters."""
    state = checked_start(model)
    twist = _Twist(jax.tree.map(convert, model.untwisted()))
    inputs = model.draw(state, jax.random.key(0, impl="threefry2x32"), twist)
    return model.mean_lead(), model.step(state, inputs, twist), model.time == "discrete"


def _time_in_target(model: RegenerativeModel) -> PyTree:
    state = checked_start(model)
    inside = model.is_target(state)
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


def with_fingerprint(model: M) -> M:
    """Return the model, marked with a hash of what its methods do now if any is a user's."""
    return fingerprinted(model, _JUMP if isinstance(model, JumpModel) else _GENERAL)
