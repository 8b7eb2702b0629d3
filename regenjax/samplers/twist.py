"""The change of measure for general models, which apply it themselves."""

import jax
import numpy as np
from jax import Array

from regenjax.basics import valid
from regenjax.basics.pytree import replaced, settle
from regenjax.basics.types import PyTree
from regenjax.models.base import name_of
from regenjax.models.general import RegenerativeModel, reason_for_default
from regenjax.models.jump import JumpModel, Moves
from regenjax.models.simulator import Simulated
from regenjax.samplers.base import Sampler
from regenjax.samplers.classic import Crude
from regenjax.samplers.splitting import NO_WEIGHTS, Splitting


class Twist(Sampler):
    """The change of measure of a `RegenerativeModel`, whose `draw` and `step` give it its meaning.

    Args:
        parameters: a pytree of floats, shaped like the model's `untwisted()`. They can be
            differentiated and tuned.
    """

    parameters: PyTree

    def __post_init__(self) -> None:
        checked = jax.tree.map(lambda x: valid.real("parameters", x), self.parameters)
        settle(self, parameters=checked)

    def log_odds(self, model: JumpModel, state: Array, moves: Moves) -> Array:
        raise ValueError(
            f"Twist is for general models, and {type(model).__name__} is a jump model. Leave the "
            "sampler to the library with sampler=None."
        )


def as_twist(model: RegenerativeModel, sampler: Sampler) -> Twist:
    """Return the sampler as a general model takes it, or raise if it does not suit the model.

    `Crude` becomes the twist that changes nothing.
    """
    name = name_of(model)
    untwisted = Twist(model.untwisted())
    if isinstance(sampler, Crude):
        return untwisted
    if isinstance(sampler, Splitting):
        raise ValueError(NO_WEIGHTS)
    if isinstance(model, Simulated):
        raise ValueError(
            f"{name} is a simulator, which has no likelihood ratio for {type(sampler).__name__} to "
            "use. Pass Splitting(), or leave the choice to the library with sampler=None."
        )
    if not isinstance(sampler, Twist):
        raise ValueError(
            f"{type(sampler).__name__} is for Markov jump models, and {name} is a general model. "
            "Use Crude() or Twist(parameters), or leave the choice to the library with sampler=None."
        )
    if untwisted.parameters is None:
        raise ValueError(
            f"Twist needs the model's untwisted(), which {name} does not define. Have it return "
            "the parameters at which nothing is twisted."
        )
    if _outline(sampler.parameters) != _outline(untwisted.parameters):
        raise ValueError(
            f"{name} takes a sampler shaped like {untwisted!r}, with other values, not {sampler!r}."
        )
    return sampler


def neutral_twist(model: RegenerativeModel, like: Sampler) -> Twist | None:
    """Return a twist of the class and shapes of `like` that changes nothing; None if that is no twist."""
    if not isinstance(like, Twist):
        return None
    return replaced(as_twist(model, like), parameters=as_twist(model, Crude()).parameters)


def _outline(tree: PyTree) -> object:
    """Return a pytree's structure and shapes, in a form that can be compared."""
    return jax.tree.structure(tree), [np.shape(leaf) for leaf in jax.tree.leaves(tree)]


def default_sampler(model: RegenerativeModel) -> tuple[Sampler, str]:
    """Return the sampler that a general model asks for, and the reason in words."""
    parameters = model.default_twist()
    sampler = Crude() if parameters is None else Twist(parameters)
    return sampler, reason_for_default(model, twisted=parameters is not None)
