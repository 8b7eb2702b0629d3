"""Where a jump model's cycles start and end."""

from typing import Any

import numpy as np

from regenjax.basics.programs import jit
from regenjax.models.chain import Chain, state_number
from regenjax.models.jump import JumpModel, as_state, start_of
from regenjax.models.rates import state_name


@jit()
def _landmarks(model: JumpModel) -> Any:
    start = start_of(model)
    regeneration = as_state(model.regeneration_state())
    return start, regeneration, model.is_target(start), model.is_target(regeneration)


def landmarks(model: JumpModel) -> tuple[np.ndarray, np.ndarray]:
    """The initial and the regeneration state, neither of which may be in the target."""
    start, regeneration, *inside = _landmarks.once(model)
    for role, state, hit in zip(
        ("start", "regeneration state"), (start, regeneration), inside, strict=True
    ):
        if hit:
            raise ValueError(
                f"The {role}, {state_name(model, state)}, is inside the target. "
                f"Choose another {role} or target."
            )
    return start, regeneration


def read_state(model: JumpModel, state: Any, start: np.ndarray) -> Any:
    """The user's regeneration state, which for a `Chain` may be a name."""
    if isinstance(model, Chain):
        state = state_number(model, "regeneration", state)
    if np.shape(state) != start.shape or np.asarray(state).dtype.kind not in "iu":
        raise ValueError(f"regeneration must be a state, such as {start.tolist()}, not {state!r}.")
    return state
