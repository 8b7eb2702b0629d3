"""A jump model, seen from another start or with another regeneration state."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from regenjax.models.jump import JumpModel


class Rebased(JumpModel):
    """`base`, starting in `start`, with cycles that end in `home`."""

    base: JumpModel
    start: Any
    home: Any

    @property
    def time(self) -> str:  # type: ignore[override]
        return self.base.time

    def initial_state(self) -> ArrayLike:
        return self.start

    def regeneration_state(self) -> ArrayLike:
        return self.home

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


def base_of(model: JumpModel) -> JumpModel:
    """The user's own model."""
    return model.base if isinstance(model, Rebased) else model


def rebase(model: JumpModel, start: np.ndarray, home: np.ndarray) -> Rebased:
    """The model with this start and this regeneration state."""
    return Rebased(
        base=base_of(model), start=np.asarray(start, np.int32), home=np.asarray(home, np.int32)
    )
