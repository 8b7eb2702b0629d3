"""Refusing a jump model's rates if they make no sense, with the state named as the user knows it."""

import numpy as np
from jax.typing import ArrayLike

from regenjax.models.chain import ROW_SUM_TOLERANCE
from regenjax.models.jump import JumpModel, fault_in, name_in
from regenjax.models.views import base_of


def state_name(model: JumpModel, state: ArrayLike) -> str:
    """Return a state's name in the user's own model, of which `model` may be a view."""
    return name_in(base_of(model), state)


def check_rates(
    model: JumpModel, states: np.ndarray, rates: np.ndarray, staying: np.ndarray
) -> None:
    """Raise a `ValueError` that names the first state whose rates make no sense, if any.

    `rates` has a row of moves for each of `states`, and `staying` has the total rate of its self-loops.
    """

    def refuse(wrong: np.ndarray, rule: str) -> None:
        if not wrong.any():
            return
        row = int(wrong.argmax())
        own_model = base_of(model)
        own_account = fault_in(own_model, states[row])
        if own_account:
            raise ValueError(own_account)
        loops = f", and its self-loops {staying[row]:g}" if staying[row] else ""
        raise ValueError(
            f"{rule}, but in state {state_name(own_model, states[row])} the moves of "
            f"{type(own_model).__name__} have {rates[row].tolist()}{loops}. Correct its transitions."
        )

    discrete = model.time == "discrete"
    total = rates.sum(axis=1) + staying
    invalid = (rates < 0).any(axis=1) | ~np.isfinite(total)
    if discrete:
        invalid |= staying < -ROW_SUM_TOLERANCE
    refuse(invalid, "Rates must be finite and not negative")
    if discrete:
        refuse(abs(total - 1) > ROW_SUM_TOLERANCE, "Probabilities must sum to 1")
