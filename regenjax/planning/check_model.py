"""`rj.check_model`: telling users what is wrong with a model of their own."""

from typing import Any

import jax

from regenjax.basics import valid
from regenjax.basics.caller import warn
from regenjax.checks.ratio import ratio_fault
from regenjax.checks.sampler import Setup, blind_spot
from regenjax.engine.general_stepper import GeneralStepper
from regenjax.engine.stream import MAIN, PILOT, key_for
from regenjax.models.general import RegenerativeModel
from regenjax.planning.plan import plan_any_outcome
from regenjax.samplers import Sampler, Twist
from regenjax.survey.survey import Survey

TRIAL_CYCLES = 2000


def check_model(
    model: Any, sampler: Sampler | None = None, *, seed: int = 0, max_steps: int | None = None
) -> None:
    """Try a model out, and raise a `ValueError` that says what is wrong with it, if anything.

    At both levels it checks shapes and types, and runs trial cycles, crude and weighted, which
    must end and have sound rates, times and weights. For a jump model that can be listed, the
    sampler must leave open every way to the target. For a general model, `log_weight` must fit
    what `draw` does. That is a statistical test, which a right model fails less than once in
    10,000 seeds.

    Args:
        model: a `JumpModel` or a `RegenerativeModel`.
        sampler: the change of measure to check it under. By default, that of `rj.estimate`.
        seed: for the trials.
        max_steps: the longest cycle to allow.
    """
    seed = valid.whole("seed", seed, least=0)
    with jax.enable_x64(True):
        plan = plan_any_outcome(Survey.of(model), sampler, True, max_steps)
        model, chosen, exact = plan.choice.survey.model, plan.choice.sampler, plan.choice.exact
        if exact is not None and (blind := next(blind_spot(Setup(model, chosen, exact)), None)):
            raise ValueError(blind)
        for source in plan.sources(seed, PILOT):
            for _ in source.batches(TRIAL_CYCLES):
                pass  # a cycle that goes wrong raises
        if not isinstance(model, RegenerativeModel):
            return
        if isinstance(chosen, Twist):
            if fault := ratio_fault(GeneralStepper(model, chosen), key_for(seed, MAIN)):
                raise ValueError(fault)
        elif sampler is None and model.untwisted() is not None:
            warn(
                f"{type(model).__name__} needs no twist here, so its log_weight was not tested. "
                "To test it, pass sampler=rj.samplers.Twist(...)."
            )
