"""Cycles that go on past the target, by whichever kernel suits."""

from jax import Array

from regenjax.analysis.survey import Survey
from regenjax.basics.programs import jit
from regenjax.basics.types import PyTree
from regenjax.estimators.long_run import LongRunCycles
from regenjax.kernels.outcome import long_run_record
from regenjax.kernels.steps.dispatch import Walk
from regenjax.kernels.steps.onward_stepper import OnwardStepper
from regenjax.kernels.steps.step_kernel import run_steps
from regenjax.kernels.stream import Stream, open_stream
from regenjax.models.general import going_on
from regenjax.models.jump import JumpModel
from regenjax.samplers.base import Sampler


def onward_stepper(survey: Survey, sampler: Sampler, holding: str) -> OnwardStepper:
    """Return the stepper for a model of either level."""
    model = survey.model if isinstance(survey.model, JumpModel) else going_on(survey.model)
    return OnwardStepper(model, sampler, conditional=holding != "sampled")


def compile_onward(survey: Survey, sampler: Sampler, holding: str) -> OnwardStepper:
    """Return the fastest program for such cycles."""
    return onward_stepper(survey, sampler, holding)


@jit("cycles")
def run_onward(
    program: OnwardStepper, key: Array | Stream, wanted: Array, max_steps: Array, *, cycles: int
) -> tuple[LongRunCycles, PyTree]:
    """Run as `simulate.run` does, and halt at a capped cycle."""
    stream = key if isinstance(key, Stream) else open_stream(key, cycles)
    ledger, culprit = run_steps(Walk(program, stream.as_batch(), cycles, wanted, max_steps, True))
    return long_run_record(ledger, max_steps, program.lead()), culprit
