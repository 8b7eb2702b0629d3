"""Cycles that go on past the target, by whichever kernel suits."""

import jax
from jax import Array

from regenjax.analysis.survey import TABLE_STATES, Survey
from regenjax.basics.programs import jit
from regenjax.basics.types import PyTree
from regenjax.estimators.long_run import LongRunCycles
from regenjax.kernels.lanes import pooled
from regenjax.kernels.outcome import Ledger, long_run_record
from regenjax.kernels.steps.dispatch import Walk
from regenjax.kernels.steps.onward_stepper import OnwardStepper
from regenjax.kernels.steps.step_kernel import run_steps
from regenjax.kernels.stream import Stream, open_stream
from regenjax.kernels.tables.onward_table import build_onward_table
from regenjax.kernels.tables.path_kernel import run_streams
from regenjax.kernels.tables.path_table import PathTable
from regenjax.models.general import going_on
from regenjax.models.jump import JumpModel
from regenjax.samplers.base import Sampler, listed_log_proposal
from regenjax.samplers.classic import Crude


def onward_stepper(survey: Survey, sampler: Sampler, holding: str) -> OnwardStepper:
    """Return the stepper for a model of either level."""
    model = survey.model if isinstance(survey.model, JumpModel) else going_on(survey.model)
    return OnwardStepper(model, sampler, conditional=holding != "sampled")


def compile_onward(survey: Survey, sampler: Sampler, holding: str) -> PathTable | OnwardStepper:
    """Return the fastest program for such cycles. A table has only the means of holding times."""
    listing = survey.listing

    def table() -> PathTable | None:
        assert listing is not None
        found = survey.past_target(TABLE_STATES)
        if found.done < len(found.states):
            return None
        is_crude = type(sampler) is Crude
        log_proposal = None if is_crude else listed_log_proposal(survey.model, sampler, listing)
        return jax.device_put(build_onward_table(listing, found, log_proposal))

    has_table = listing is not None and holding != "sampled"
    program = survey.recall("onward table", table, sampler) if has_table else None
    return program or onward_stepper(survey, sampler, holding)


def _on_table(table: PathTable, stream: Stream, cycles: int, max_steps: Array) -> Ledger:
    def kernel(fixed: tuple[PathTable, Array], streams: Stream) -> Ledger:
        table, max_steps = fixed
        ledger = run_streams(table, streams, max_steps, cycles, halt=True)
        return jax.tree.map(lambda field: field.reshape(-1, cycles), ledger)

    return pooled(kernel, (table, max_steps), stream.as_batch(), cycles)


@jit("cycles")
def run_onward(
    program: PathTable | OnwardStepper,
    key: Array | Stream,
    wanted: Array,
    max_steps: Array,
    *,
    cycles: int,
) -> tuple[LongRunCycles, PyTree]:
    """Run as `simulate.run` does, and halt at a capped cycle."""
    stream = key if isinstance(key, Stream) else open_stream(key, cycles)
    if isinstance(program, PathTable):
        return long_run_record(_on_table(program, stream, cycles, max_steps), max_steps, None), None
    ledger, culprit = run_steps(Walk(program, stream.as_batch(), cycles, wanted, max_steps, True))
    return long_run_record(ledger, max_steps, program.lead()), culprit
