"""Saying why a cycle did not end."""

import jax
import numpy as np
from jax import Array

from regenjax.basics.types import PyTree
from regenjax.kernels.long_run import onward_stepper
from regenjax.kernels.simulate import stepper_for
from regenjax.kernels.steps.general_stepper import GeneralStepper
from regenjax.kernels.steps.stepper import Stepper
from regenjax.models.base import name_of
from regenjax.models.general import RegenerativeModel
from regenjax.models.jump import JumpModel, Moves, as_state, moves_from
from regenjax.models.rates import check_rates, state_name
from regenjax.runner.general_faults import broken_rule, explain_general_cap
from regenjax.runner.strata import Stratum
from regenjax.samplers.base import log_proposal
from regenjax.samplers.classic import Crude

NO_RETURN = (
    " No cycle at all came back. If the process never starts afresh, as when its parts age, it has "
    "no cycles to simulate: call rj.estimate with no sampler, and it uses splitting."
)


def explain_cap(stratum: Stratum, state: PyTree, max_steps: int, returns: bool) -> str:
    """Return the cause and the remedy, given the state in which the kernel gave up, or None.

    `returns` is false if no crude cycle came back.
    """
    if not stratum.goes_on:
        stepper = stepper_for(stratum.survey.model, stratum.sampler)
        return _explain_cap(stepper, state, max_steps, "" if returns else NO_RETURN)
    stepper = onward_stepper(stratum.survey, stratum.sampler, stratum.holding).inner
    cause = _explain_cap(stepper, None if state is None else state.state, max_steps, "")
    if state is None or not state.has_hit:
        return cause
    return (
        "A cycle entered the target and did not come back. If the process never returns from "
        f"there, it has no long run but to be always down. {cause}"
    )


def _checked_moves(model: JumpModel, state: Array) -> Moves:
    """Return the moves from a state. Rates that make no sense are an error."""
    moves, staying = moves_from(model, state)
    states = np.asarray(state)[None]
    check_rates(model, states, np.asarray(moves.rates)[None], np.asarray(staying)[None])
    return moves


def _explain_cap(stepper: Stepper, state: PyTree, max_steps: int, never: str) -> str:
    if isinstance(stepper, GeneralStepper):
        return explain_general_cap(stepper, state, max_steps, never)
    where = ""
    if state is not None:
        name = state_name(stepper.model, np.asarray(state))
        moves = _checked_moves(stepper.model, state)
        if not np.any(np.asarray(moves.rates) > 0):
            return (
                f"No move leaves state {name}, so the target is not certain to be reached. Name "
                "such states with is_avoided, or avoid=; or give them a way back."
            )
        proposal = log_proposal(stepper.model, stepper.sampler, state, moves)
        if np.isnan(jax.device_get(proposal)).any():
            return (
                f"{type(stepper.sampler).__name__} gives NaN or infinite odds in state {name}. Check "
                "its parameters, or the guess that it uses."
            )
        where = f" It had come to state {name}."
    return (
        f"A cycle had not ended after {max_steps:,} steps, and leaving it out would bias the "
        f"estimate.{where}{never} Check that the process always comes back to its start or reaches the "
        "target, also under the sampler. If the start is seldom revisited, name a busier state "
        "with regeneration=. If cycles really are that long, raise max_steps."
    )


def explain_unsound(model: JumpModel | RegenerativeModel, state: PyTree) -> str:
    """Say what is wrong with a model's step from this state, as splitting found it."""
    if isinstance(model, JumpModel):
        _checked_moves(model, as_state(state))
    else:
        fault = broken_rule(GeneralStepper(model, Crude()), state)
        if fault:
            return fault
    return (
        f"A step of {name_of(model)} from state {jax.tree.map(np.ndarray.tolist, state)} gave NaN, "
        "a negative or infinite time, or an importance of NaN. Splitting draws random numbers as "
        "far out as a chance of 1e-15: check that the step stays finite there."
    )
