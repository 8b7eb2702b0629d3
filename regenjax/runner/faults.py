"""Saying why a cycle did not end."""

from typing import Any

import jax
import numpy as np

from regenjax.kernels.steps.general_stepper import GeneralStepper
from regenjax.kernels.steps.stepper import Stepper
from regenjax.models.base import name_of
from regenjax.models.general import RegenerativeModel
from regenjax.models.jump import JumpModel, as_state, moves_from
from regenjax.models.rates import check_rates, state_name
from regenjax.runner.general_faults import broken_rule, explain_general_cap
from regenjax.samplers.base import log_proposal
from regenjax.samplers.classic import Crude

NO_RETURN = (
    " No cycle at all came back. If the process never starts afresh, as when its parts age, it has "
    "no cycles to simulate: call rj.estimate with no sampler, and it uses splitting."
)


def explain_cap(stepper: Stepper, state: Any, max_steps: int, returns: bool) -> str:
    """The cause and the remedy, given the state in which the kernel gave up, if it says.

    `returns` is false if no crude cycle came back.
    """
    never = "" if returns else NO_RETURN
    if isinstance(stepper, GeneralStepper):
        return explain_general_cap(stepper, state, max_steps, never)
    model = stepper.model
    sampler = stepper.sampler
    where = ""
    if state is not None:
        name = state_name(model, np.asarray(state))
        moves, staying = moves_from(model, state)
        check_rates(model, *(np.asarray(x)[None] for x in (state, moves.rates, staying)))
        if not np.any(np.asarray(moves.rates) > 0):
            return (
                f"No move leaves state {name}, so the target is not certain to be reached. Name "
                "such states with is_avoided, or avoid=; or give them a way back."
            )
        if np.isnan(jax.device_get(log_proposal(model, sampler, state, moves))).any():
            return (
                f"{type(sampler).__name__} gives NaN or infinite odds in state {name}. Check its "
                "parameters, or the guess that it uses."
            )
        where = f" It had come to state {name}."
    return (
        f"A cycle had not ended after {max_steps:,} steps, and leaving it out would bias the "
        f"estimate.{where}{never} Check that the process always comes back to its start or reaches the "
        "target, also under the sampler. If the start is seldom revisited, name a busier state "
        "with regeneration=. If cycles really are that long, raise max_steps."
    )


def explain_unsound(model: JumpModel | RegenerativeModel, state: object) -> str:
    """What is wrong with a model's step from this state, as splitting found it."""
    if isinstance(model, JumpModel):
        moves, staying = moves_from(model, as_state(state))  # type: ignore[arg-type]
        check_rates(model, *(np.asarray(x)[None] for x in (state, moves.rates, staying)))
    elif fault := broken_rule(GeneralStepper(model, Crude()), state):
        return fault
    return (
        f"A step of {name_of(model)} from state {jax.tree.map(np.ndarray.tolist, state)} gave NaN, "
        "a negative or infinite time, or an importance of NaN. Splitting draws random numbers as "
        "far out as a chance of 1e-15: check that the step stays finite there."
    )
