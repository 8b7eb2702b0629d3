"""Refusing a jump model's rates if they make no sense, with the state named as the user knows it."""

from typing import Any

import numpy as np

from regenjax.models.chain import ROW_SUM_TOLERANCE
from regenjax.models.jump import JumpModel, fault_in, name_in
from regenjax.models.views import base_of


def state_name(model: JumpModel, state: Any) -> str:
    """A state as the user knows it."""
    return name_in(base_of(model), state)


def check_rates(model: JumpModel, states: np.ndarray, rates: np.ndarray, staying: Any) -> None:
    """Refuse rates that make no sense, naming the first state that has any."""
    total = rates.sum(axis=1) + staying
    invalid = (rates < 0).any(axis=1) | ~np.isfinite(total)
    invalid |= (model.time == "discrete") & (staying < -ROW_SUM_TOLERANCE)
    faults = [(invalid, "Rates must be finite and not negative")]
    if model.time == "discrete":
        gap = abs(total - 1)
        faults.append((gap > ROW_SUM_TOLERANCE, "Probabilities must sum to 1"))
    for wrong, rule in faults:
        if wrong.any():
            at = int(wrong.argmax())
            model = base_of(model)
            if own := fault_in(model, states[at]):
                raise ValueError(own)
            loops = f", and its self-loops {staying[at]:g}" if staying[at] else ""
            raise ValueError(
                f"{rule}, but in state {state_name(model, states[at])} the moves of "
                f"{type(model).__name__} have {rates[at].tolist()}{loops}. Correct its transitions."
            )
