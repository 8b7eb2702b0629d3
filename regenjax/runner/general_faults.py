"""Saying why a cycle of a general model did not end."""

import jax
import numpy as np
from jax import Array

from regenjax.basics.programs import jit
from regenjax.basics.types import PyTree
from regenjax.kernels.steps.general_stepper import GeneralStepper
from regenjax.models.base import name_of
from regenjax.models.general import Step

TRIES = 65_536
"""The kernel keeps the state in which it gave up, but not the inputs, so they are drawn anew."""


@jit()
def _try_steps(stepper: GeneralStepper, state: PyTree) -> tuple[Step, dict[str, Array]]:
    def one(key: Array) -> tuple[Step, dict[str, Array]]:
        step = stepper.replay(state, stepper.draw(state, key))
        return step, stepper.rules(step)

    return jax.vmap(one)(jax.random.split(jax.random.key(0, impl="threefry2x32"), TRIES))


def _plain(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: np.asarray(x).tolist(), tree)


def broken_rule(stepper: GeneralStepper, state: PyTree) -> str | None:
    """What a step from this state does wrong, if many tries show it."""
    name = name_of(stepper.model)
    lead = stepper.lead()
    if lead is not None and not 0 < lead < np.inf:
        return f"{name}.mean_lead must be finite and positive, not {lead}. For no lead, give None."
    steps, rules = _try_steps.once(stepper, state)
    for rule, kept in rules.items():
        if not kept.all():
            step = _plain(jax.tree.map(lambda x: x[kept.argmin()], steps))  # noqa: B023
            return (
                f"A step's {rule}, but from state {_plain(state)} under {stepper.sampler!r}, "
                f"{name} gave {step}. Check its draw and step, and that the sampler's parameters "
                "are in range."
            )
    return None


def explain_general_cap(stepper: GeneralStepper, state: PyTree, max_steps: int, never: str) -> str:
    """The cause and the remedy, given the state in which the kernel gave up."""
    name = name_of(stepper.model)
    return broken_rule(stepper, state) or (
        f"A cycle had not ended after {max_steps:,} steps, and leaving it out would bias the "
        f"estimate. It had come to state {_plain(state)}.{never} Check that {name}.step "
        "always comes to report hit or regenerated, also under the sampler, and never gives NaN or "
        "a negative time. If cycles really are that long, raise max_steps."
    )
