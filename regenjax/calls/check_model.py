"""`rj.check_model`: telling users what is wrong with a model of their own."""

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
from regenjax.models.base import Model
from regenjax.models.general import RegenerativeModel
from regenjax.models.simulator import Simulator
from regenjax.planning.plan import make_plan
from regenjax.planning.problem import Problem
from regenjax.samplers import Sampler, Splitting, Twist

TRIAL_CYCLES = 2000
"""How many cycles of each kind are run to see whether any goes wrong. It is a round number."""


def check_model(
    model: Model, sampler: Sampler | None = None, *, seed: int = 0, max_steps: int | None = None
) -> None:
    """Try a model out, and raise a `ValueError` that says what is wrong with it, if anything.

    For any model it checks shapes and types, and runs trial cycles, crude and weighted, which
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
        max_steps: the most steps to allow in one cycle.

    Returns:
        None, if no fault was found.
    """
    seed = valid.whole("seed", seed, least=0)
    with jax.enable_x64(True):
        problem = Problem(Survey.of(model), may_move=True, max_steps=max_steps)
        doubts = warnings_about(Claim(problem.survey.model))
        if doubts:
            raise ValueError(doubts[0])
        if isinstance(model, Simulator) or isinstance(sampler, Splitting):
            problem.watched(Splitting(), UNBOUNDED)  # a step that goes wrong raises
            return
        if sampler is None and isinstance(model, RegenerativeModel):
            twist = model.default_twist()
            sampler = None if twist is None else Twist(twist)
        plan = make_plan(problem, sampler, True)
        surveyed = plan.choice.survey.model
        chosen = plan.choice.sampler
        exact = plan.choice.exact
        if exact is not None:
            blind = next(blind_spot(Setup(surveyed, chosen, exact)), None)
            if blind:
                raise ValueError(blind)
        for source in plan.runner(seed, PILOT).every:
            for _ in source.batches(TRIAL_CYCLES):
                pass  # a cycle that goes wrong raises
        if not isinstance(surveyed, RegenerativeModel):
            return
        if isinstance(chosen, Twist):
            fault = ratio_fault(GeneralStepper(surveyed, chosen), key_for(seed, MAIN))
            if fault:
                raise ValueError(fault)
        elif sampler is None and surveyed.untwisted() is not None:
            warn(
                f"{type(surveyed).__name__} needs no twist here, so its log_weight was not tested. "
                "To test it, pass sampler=rj.samplers.Twist(...)."
            )
