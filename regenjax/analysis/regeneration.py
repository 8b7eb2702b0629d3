"""Where a jump model's cycles start and end."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from regenjax.basics.programs import jit
from regenjax.basics.types import Numbers
from regenjax.models.chain import Chain, state_number
from regenjax.models.jump import JumpModel, as_state, start_of
from regenjax.models.rates import state_name


class Landmarks(NamedTuple):
    """The two states that a jump model's runs are measured from."""

    start: np.ndarray
    regeneration: np.ndarray


@jit()
def _landmarks(model: JumpModel) -> tuple[Array, Array, ArrayLike, ArrayLike]:
    start = start_of(model)
    regeneration = as_state(model.regeneration_state())
    return start, regeneration, model.is_target(start), model.is_target(regeneration)


def landmarks(model: JumpModel) -> Landmarks:
    """Return the initial and the regeneration state. Either one in the target raises a `ValueError`."""

    def inside_target(role: str, state: Numbers) -> ValueError:
        return ValueError(
            f"The {role}, {state_name(model, state)}, is inside the target. "
            f"Choose another {role} or target."
        )

    start, regeneration, start_hits, regeneration_hits = _landmarks.once(model)
    if start_hits:
        raise inside_target("start", start)
    if regeneration_hits:
        raise inside_target("regeneration state", regeneration)
    return Landmarks(np.asarray(start), np.asarray(regeneration))


def read_state(model: JumpModel, state: object, start: np.ndarray) -> ArrayLike:
    """Check the user's regeneration state, and return it. A `Chain` takes a name too."""
    if isinstance(model, Chain):
        state = state_number(model, "regeneration", state)
    array = np.asarray(state)
    if array.shape != start.shape or array.dtype.kind not in "iu":
        raise ValueError(f"regeneration must be a state, such as {start.tolist()}, not {state!r}.")
    return array.tolist()  # so that a number too large for a state raises, and does not wrap round
