"""Jump models made from a user's own, which turn other questions into that of a certain hit.

Such a model is called a view. The samplers and kernels run it as they would any other.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from regenjax.basics.types import Numbers
from regenjax.models.jump import JumpModel, as_state, defines
from regenjax.models.search.hashes import hashes_of

SINK = np.int32(-2_147_483_629)
"""The first coordinate of a state that a view adds to the target. It is unlikely in a real state."""
FAINT = -42
"""The logarithm of a chance so small that it disturbs no digit of a 64-bit float: 6e-19."""


class View(JumpModel):
    """The same as `base`, but for what a subclass changes. A sampler can read the fields of `base`."""

    base: JumpModel

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "base":
            raise AttributeError(name)
        return getattr(self.base, name)

    @property
    def time(self) -> str:  # type: ignore[override]
        return self.base.time

    def initial_state(self) -> ArrayLike:
        return self.base.initial_state()

    def regeneration_state(self) -> ArrayLike:
        return self.base.regeneration_state()

    def transitions(self, state: Array) -> tuple[ArrayLike, ArrayLike]:
        return self.base.transitions(state)

    def is_target(self, state: Array) -> ArrayLike:
        return self.base.is_target(state)

    def log_guess(self, state: Array) -> ArrayLike:
        return self.base.log_guess(state)

    def is_failure(self, state: Array) -> ArrayLike:
        return self.base.is_failure(state)

    def swapped(self) -> JumpModel:
        return self.base.swapped()

    def _defines(self, method: str) -> bool:
        return method not in ("all_states", "is_avoided") and defines(self.base, method)


class Rebased(View):
    """`base`, starting in `start`, with cycles that end at `regeneration`."""

    start: ArrayLike
    regeneration: ArrayLike

    def initial_state(self) -> ArrayLike:
        return self.start

    def regeneration_state(self) -> ArrayLike:
        return self.regeneration


def _sunk(state: Array) -> Array:
    """Return the state with `SINK` as its first coordinate."""
    return jnp.where(np.arange(state.size).reshape(state.shape) == 0, SINK, state)


def _is_sunk(state: Array) -> Array:
    return state.ravel()[0] == SINK


class Reaching(Rebased):
    """`base`, in which a run that is lost goes to the regeneration state, and so counts as a miss.

    A run is lost in a state that is avoided, that no move leaves, or that is among the `doomed`.
    """

    doomed: Numbers | None
    """The sorted hashes of those states, if the model is listed."""

    def _after_loss(self, state: Array) -> Array:
        """Return the state that a lost run goes to."""
        return as_state(self.regeneration)

    def transitions(self, state: Array) -> tuple[Array, Array]:
        following, rates = self.base.transitions(state)
        following = as_state(following)
        rates = jnp.asarray(rates, float)
        if self.doomed is None:
            stays = jax.vmap(jnp.array_equal, (0, None))(following, state)
            lost = jnp.all(stays | (rates == 0)) | self.base.is_avoided(state)
        else:
            hashed = hashes_of(state[None])[0]
            doomed = jnp.asarray(self.doomed)
            lost = doomed.at[jnp.searchsorted(doomed, hashed)].get(mode="clip") == hashed
        first = jnp.where(lost, self._after_loss(state), following[0])
        only_the_first = np.eye(1, len(rates))[0]
        rates = jnp.where(lost, only_the_first, rates)
        return jnp.concatenate([first[None], following[1:]]), rates


class Ending(Reaching):
    """`base`, in which a run that is lost goes to the target, and so counts as a hit."""

    def _after_loss(self, state: Array) -> Array:
        return _sunk(state)

    def is_target(self, state: Array) -> Array:
        return _is_sunk(state) | self.base.is_target(state)

    def _defines(self, method: str) -> bool:
        return False


class Marked(Rebased):
    """`base`, going on past its target. What counts as a hit is a very rare mark.

    Marks fall at the rate `exp(log_rate)` while it is in the target; or, with `entries`, on that
    share of the entries. So the chance that a cycle has one is that times its mean time in the
    target, or its mean entries; and whatever finds a rare hit finds what matters to those.
    """

    log_rate: ArrayLike
    """It is a whole number, so that it is not taken for a parameter to differentiate by."""
    entries: ArrayLike
    """Whether the marks fall on entries, and not on time."""

    def transitions(self, state: Array) -> tuple[Array, Array]:
        following, rates = self.base.transitions(state)
        following = as_state(following)
        rates = jnp.asarray(rates, float)
        inside = jnp.asarray(self.base.is_target(state))
        entering = jnp.sum(rates, where=jax.vmap(self.base.is_target)(following) & ~inside)
        mark_rate = jnp.where(self.entries, entering, inside) * jnp.exp(self.log_rate)
        return jnp.concatenate([following, _sunk(state)[None]]), jnp.append(rates, mark_rate)

    def is_target(self, state: Array) -> Array:
        return _is_sunk(state)

    def _defines(self, method: str) -> bool:
        return False


def base_of(model: JumpModel) -> JumpModel:
    """Return the user's own model, from beneath any views."""
    return base_of(model.base) if isinstance(model, View) else model


def is_marked(model: JumpModel) -> bool:
    """Say whether the model is `Marked`, or is a view of one that is."""
    return isinstance(model, Marked) or (isinstance(model, View) and is_marked(model.base))
