"""`rj.check_model`: telling users what is wrong with a model of their own."""

from typing import Any

import jax

from regenjax.analysis.survey import Survey
from regenjax.basics import valid
from regenjax.basics.budget import UNBOUNDED
from regenjax.basics.caller import warn
from regenjax.checks.every import warnings_about
from regenjax.checks.ratio import ratio_fault
from regenjax.checks.regeneration import Claim
from regenjax.checks.sampler import Setup, blind_spot
from regenjax.kernels.steps.general_stepper import GeneralStepper
from regenjax.kernels.stream import MAIN, PILOT, key_for
from regenjax.models.general import RegenerativeModel
from regenjax.models.simulator import Simulator
from regenjax.planning.plan import plan_any_outcome
from regenjax.planning.problem import Problem
from regenjax.samplers import Sampler, Splitting, Twist

TRIAL_CYCLES = 2000


def check_model(
    model: Any, sampler: Sampler | None = None, *, seed: int = 0, max_steps: int | None = None
) -> None:
    """Try a model out, and raise a `ValueError` that says what is wrong with it, if anything.

    At both levels it checks shapes and types, and runs trial cycles, crude and weighted, which
    must end and have sound rates, times and weights. For a jump model that can be listed, the
    sampler must leave open every way to the target. For a general model, `log_weight` must fit
    what `draw` does. That is a statistical test, which a right model fails less than once in
    10,000 seeds. A claim that the process starts afresh is tested too. A simulator is run under
    splitting, which tries its step far out in the tails of its random numbers.

    Args:
        model: a `JumpModel`, a `RegenerativeModel` or a `Simulator`.
        sampler: the change of measure to check it under. By default the model's own twist, or
            the library's choice.
        seed: for the trials.
        max_steps: the longest cycle to allow.
    """
    seed = valid.whole("seed", seed, least=0)
    with jax.enable_x64(True):
        problem = Problem(Survey.of(model), may_move=True, max_steps=max_steps)
        if doubts := warnings_about(Claim(problem.survey.model)):
            raise ValueError(doubts[0])
        if isinstance(model, Simulator) or isinstance(sampler, Splitting):
            problem.watched(Splitting(), UNBOUNDED)  # a step that goes wrong raises
            return
        if sampler is None and isinstance(model, RegenerativeModel):
            twist = model.default_twist()
            sampler = None if twist is None else Twist(twist)
        plan = plan_any_outcome(problem, sampler, True)
        model = plan.choice.survey.model
        chosen = plan.choice.sampler
        exact = plan.choice.exact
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
