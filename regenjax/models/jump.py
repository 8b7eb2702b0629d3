"""The protocol for Markov jump models."""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from regenjax.basics.programs import jit
from regenjax.models.base import Model
from regenjax.models.changes import Changes, changes_of

WIDE = 8
"""The number of coordinates from which it pays to know which of them each move changes.

It is a round number.
"""


class JumpModel(Model, abc.ABC):
    """A Markov chain, described for one state at a time. The library does the batching.

    Declare parameters as annotated fields, and write the three abstract methods with
    `jax.numpy`. A state is an integer, or an integer array of fixed shape.

    >>> import jax.numpy as jnp, regenjax as rj
    >>> class Buffer(rj.JumpModel):
    ...     load: float
    ...     def initial_state(self):
    ...         return 0
    ...     def transitions(self, n):
    ...         return jnp.array([n + 1, n - 1]), jnp.array([self.load, n > 0])
    ...     def is_target(self, n):
    ...         return n >= 10
    >>> round(rj.solve(Buffer(load=0.5)).mean())
    4072
    """

    time: ClassVar[str] = "continuous"
    """`"continuous"` if `transitions` gives rates, `"discrete"` if it gives probabilities."""

    @abc.abstractmethod
    def initial_state(self) -> ArrayLike:
        """Return the state at time 0."""

    @abc.abstractmethod
    def transitions(self, state: Array) -> tuple[ArrayLike, ArrayLike]:
        """Return the next states, stacked along a first axis, and the rate of the move to each.

        Every state lists the same number of moves. Give rate 0 to one that does not apply.
        """

    @abc.abstractmethod
    def is_target(self, state: Array) -> ArrayLike:
        """Return whether reaching `state` is the rare event."""

    def regeneration_state(self) -> ArrayLike:
        """Return the state whose visits end cycles. By default it is the initial state."""
        return self.initial_state()

    def is_avoided(self, state: Array) -> ArrayLike:
        """Optional: return whether `state` ends the run with no hit.

        One in the target counts as a hit.
        """
        return False

    def log_guess(self, state: Array) -> ArrayLike:
        """Optional: return a guess of log P(target before regeneration), for `ZeroVarianceApprox`."""
        raise self._lacks("log_guess(state)", "ZeroVarianceApprox")

    def is_failure(self, state: Array) -> ArrayLike:
        """Optional: return a bool for each move from `state`, true if it leads towards the target."""
        raise self._lacks("is_failure(state)", "Failure biasing")

    def swapped(self) -> "JumpModel":
        """Optional: return the same model with its rates exchanged so that it drifts to the target."""
        raise self._lacks("swapped()", "RateSwap")

    def all_states(self, limit: int) -> ArrayLike | None:
        """Optional: return the states outside the target, if naming them is quicker than a search.

        Return None if there are more than `limit`.
        """
        raise self._lacks("all_states(limit)", "Listing")

    def _defines(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(JumpModel, method)

    def _name(self, state: np.ndarray) -> str:
        return str(state.tolist())

    def _fault(self, state: np.ndarray) -> str | None:
        """Return what is wrong in a state whose rates make no sense, if the model can tell."""
        return None

    def _lacks(self, method: str, user: str) -> ValueError:
        return ValueError(
            f"{user} needs the model's {method}, which {type(self).__name__} does not define. "
            "Define it, or leave the sampler to the library with sampler=None."
        )


def defines(model: object, method: str) -> bool:
    """Return whether `model` is a jump model that has this one of the protocol's optional methods."""
    return isinstance(model, JumpModel) and model._defines(method)


def name_in(model: JumpModel, state: ArrayLike) -> str:
    """Return a state's name as the user knows it."""
    return model._name(np.asarray(state))


def fault_in(model: JumpModel, state: ArrayLike) -> str | None:
    """Return the model's own account of why its rates in a state make no sense, if it has one."""
    return model._fault(np.asarray(state))


class Moves(NamedTuple):
    """The moves out of one state. Each field has one entry a move."""

    states: Array
    """Where the move leads."""
    rates: Array
    """Its rate or probability; 0 if it does not apply."""
    hits: Array
    """Whether it enters the target."""
    returns: Array
    """Whether it enters the regeneration state."""


def as_state(state: ArrayLike) -> Array:
    """Return a state as int32, the one dtype that the kernels carry."""
    return jnp.asarray(state).astype(jnp.int32)


def start_of(model: JumpModel) -> Array:
    """Return the model's initial state, as int32."""
    return as_state(model.initial_state())


@jit()
def _from_the_start(model: JumpModel) -> Array:
    return as_state(model.transitions(start_of(model))[0])


def next_states(model: JumpModel) -> jax.ShapeDtypeStruct:
    """Return the shape and dtype of the next states in `transitions`, which have a row for each move."""
    states = _from_the_start.eval_shape(model)
    return jax.ShapeDtypeStruct(states.shape, states.dtype)


def known_changes(model: JumpModel, state: Array) -> Changes | None:
    """Return which coordinates each move changes, or None if the state is narrow or that is unknown."""
    if state.size < WIDE:
        return None
    return changes_of(lambda x: as_state(model.transitions(x)[0]), state)


def moves_from(model: JumpModel, state: Array) -> tuple[Moves, Array]:
    """Return the moves that leave `state`, and the total rate of its self-loops.

    A self-loop only lengthens the holding time, so it is no move. The exception is a step of a
    discrete-time chain from the regeneration state to itself, which is a whole cycle.
    """
    state = jnp.asarray(state)
    states, rates = model.transitions(state)
    states = as_state(states)
    rates = jnp.asarray(rates, float)
    regeneration = as_state(model.regeneration_state())
    returns = jax.vmap(jnp.array_equal, (0, None))(states, regeneration)
    changes = known_changes(model, state)
    if changes and changes.certain.any(axis=1).all():
        stays = jnp.zeros(len(rates), bool)
    else:
        stays = jax.vmap(jnp.array_equal, (0, None))(states, state)
    if model.time == "discrete":
        stays &= ~returns
    hits = jax.vmap(lambda y: jnp.asarray(model.is_target(y), bool))(states)
    moves = Moves(states, jnp.where(stays, 0.0, rates), hits, returns)
    return moves, jnp.sum(rates * stays)
