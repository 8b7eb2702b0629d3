"""From a model and a sampler to cycles, by whichever kernel suits."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from regenjax.analysis.survey import Survey
from regenjax.basics import valid
from regenjax.basics.jax_internals import eval_context
from regenjax.basics.programs import jit
from regenjax.basics.pytree import is_concrete
from regenjax.basics.types import PyTree
from regenjax.estimators.cycles import HOLDINGS, Cycles
from regenjax.kernels.outcome import record
from regenjax.kernels.splitting.as_cycles import cycle_task, run_as_cycles
from regenjax.kernels.splitting.copies import Task
from regenjax.kernels.steps.dispatch import Walk
from regenjax.kernels.steps.general_stepper import GeneralStepper
from regenjax.kernels.steps.jump_stepper import JumpStepper
from regenjax.kernels.steps.replay import Terms
from regenjax.kernels.steps.scores import run_with_slopes
from regenjax.kernels.steps.step_kernel import step_work
from regenjax.kernels.steps.stepper import Stepper
from regenjax.kernels.stream import Stream, open_stream
from regenjax.kernels.tables.layout import layout_of
from regenjax.kernels.tables.move_table import Listed, run_listed
from regenjax.kernels.tables.partial_kernel import run_partial
from regenjax.kernels.tables.partial_table import PartialTable, build_partial_table
from regenjax.kernels.tables.path_kernel import run_table
from regenjax.kernels.tables.path_table import PathTable, build_table
from regenjax.models.base import Model
from regenjax.models.chain import has_random_start
from regenjax.models.general import RegenerativeModel
from regenjax.models.jump import JumpModel, defines, next_states
from regenjax.models.simulator import Simulator
from regenjax.samplers.base import Sampler, checked_sampler, listed_log_proposal
from regenjax.samplers.classic import Crude
from regenjax.samplers.splitting import Splitting

PARTIAL_CYCLES = 2**14
"""Fewer cycles than this do not repay the search for the states of a partial table."""
CYCLES_PER_STATE = 4
"""A partial table has at most one state for so many cycles, since each state costs about as much."""
FEWEST_STATES = 64
"""A partial table of fewer states would hold too few of the steps to be of use."""
MOST_STATES = 2**15
MOST_MOVES = 2**21
"""The most that a partial table has of each, which keeps it to some tens of megabytes."""
STEP_OVERHEAD = 100
"""What any step costs, even on a table, in the units of `step_work`. It is a round figure."""
RESAMPLING_WORK = 700
"""What splitting adds to each step of a copy, in the same units."""
MAX_STEPS = 100_000
"""The default step cap. A table adds its number of states, since it takes certain runs at once."""
HIGHEST_CAP = 10**9
"""No cap is higher, since the kernels count steps in 30 bits."""
ONE_START = (
    "A record of cycles has one start, and each cycle ends in the target or where it began. So it "
    "cannot describe {}. Use rj.estimate, rj.study, rj.sensitivity or rj.solve."
)

Program = PathTable | PartialTable | Listed | Stepper | Task
"""What a kernel runs."""


def stepper_for(model: JumpModel | RegenerativeModel, sampler: Sampler) -> Stepper:
    """Return the stepper for a model of either level."""
    if isinstance(model, RegenerativeModel):
        return GeneralStepper(model, sampler)
    return JumpStepper(model, sampler)


class CheckedRun(NamedTuple):
    """The arguments that the pure functions share."""

    survey: Survey
    sampler: Sampler
    cycles: int


def checked_run(model: Model, sampler: Sampler, key: Array, cycles: int) -> CheckedRun:
    """Refuse arguments that make no sense, and models that a record of cycles cannot describe."""
    valid.require_x64()
    survey = Survey.of(model)
    if has_random_start(model):
        raise ValueError(ONE_START.format("a chain whose start is random"))
    if defines(model, "is_avoided"):
        raise ValueError(ONE_START.format("a model with avoided states"))
    survey.require_cycles()
    sampler = checked_sampler(survey, sampler)
    valid.random_key(key)
    return CheckedRun(survey, sampler, valid.batch_size(cycles))


def _partial_table_size(survey: Survey, cycles: float) -> int:
    """Return how many states of an unlisted model to put in a table: a power of 2, or none."""
    if survey.listing is not None or not isinstance(survey.model, JumpModel):
        return 0
    if cycles < PARTIAL_CYCLES:
        return 0
    most = min(cycles / CYCLES_PER_STATE, MOST_STATES, MOST_MOVES / len(next_states(survey.model)))
    return 2 ** int(math.log2(most)) if most >= FEWEST_STATES else 0


def compile_model(survey: Survey, sampler: Sampler, holding: str, cycles: float = 0) -> Program:
    """Return the fastest program for so many cycles. The model and the sampler must not be traced."""
    if isinstance(sampler, Splitting):
        return cycle_task(survey.model, sampler)
    listing = survey.listing
    size = _partial_table_size(survey, cycles)

    def build() -> Program:
        if listing is not None:
            is_crude = type(sampler) is Crude
            log_proposal = None if is_crude else listed_log_proposal(survey.model, sampler, listing)
            return jax.device_put(build_table(listing, log_proposal, holding))
        stepper = jax.device_put(stepper_for(survey.model, sampler).made_ready())
        table = build_partial_table(stepper, size, holding) if size else None
        return stepper if table is None else jax.device_put(table)

    with eval_context():
        return survey.recall(f"program {holding} {size}", build, sampler)


def cap_for(steps: float) -> int:
    """Return a step cap for cycles that may have so many steps to come, on average.

    What is left of a cycle is about geometric, so 50 times its mean is passed once in 1e21.
    """
    return int(min(max(200 * min(steps, 1e4), 50 * steps, MAX_STEPS), HIGHEST_CAP))


def step_cap(max_steps: int | None, program: Program) -> int:
    """Return the user's step cap, checked, or the default."""
    if max_steps is None:
        return MAX_STEPS + (len(program.link) if isinstance(program, PathTable) else 0)
    return min(valid.whole("max_steps", max_steps), HIGHEST_CAP)


def work_of(program: Program, steps: float) -> float:
    """Return the work of so many steps. It goes by sizes, not the clock, so a seed fixes the result."""
    if isinstance(program, Task):
        each = step_work(stepper_for(program.walker.model, Crude()))
        return steps * (each + RESAMPLING_WORK / int(program.burst))
    if isinstance(program, PartialTable):
        program = program.stepper
    each = step_work(program) if isinstance(program, Stepper) else 0
    return steps * (each + STEP_OVERHEAD)


DIFFERENTIATED = ("expected", "sampled", "log_weight")


def _own_terms(
    drawn: Stepper, stepper: Stepper, state: PyTree, first: Array, key: Array
) -> tuple[Array, ...]:
    """Return what a step adds to each of `DIFFERENTIATED`."""
    expected, sampled, _, log_weight = stepper.step(state, first, key).gained
    if isinstance(drawn, JumpStepper) and isinstance(stepper, JumpStepper):
        # Other rates would draw other moves, and in discrete time other numbers of periods.
        timed = drawn.model.time == "discrete"
        log_weight = drawn.log_weight_under(stepper, state, first, key, timed)
    expected = sampled if expected is None else expected
    return expected, sampled, jnp.zeros(()) if log_weight is None else log_weight


@jax.custom_jvp
def _held_fixed(model: RegenerativeModel) -> RegenerativeModel:
    return model


@_held_fixed.defjvp
def _(primals: PyTree, tangents: PyTree) -> PyTree:
    raise ValueError(
        "Likelihood ratios for a model's own parameters need a jump model. Differentiate a general "
        "model with respect to its sampler only, or use rj.sensitivity."
    )


def differentiable(model: JumpModel | RegenerativeModel, sampler: Sampler) -> Stepper:
    """Return the stepper, which refuses a derivative that it cannot get right."""
    return stepper_for(model if isinstance(model, JumpModel) else _held_fixed(model), sampler)


@jit("cycles", "holding", "halt")
def run(
    program: Program,
    key: Array | Stream,
    wanted: Array,
    max_steps: Array,
    *,
    cycles: int,
    holding: str,
    halt: bool,
) -> tuple[Cycles, PyTree]:
    """Return the cycles, and a state in which one was cut short, where that is known.

    Only the first `wanted` need be run. With `halt`, a capped cycle ends the run early, and those
    not yet run count as capped. A stream in place of its key makes a smaller program.
    """
    stream = key if isinstance(key, Stream) else open_stream(key, cycles)
    if isinstance(program, Task):
        return run_as_cycles(program, stream, cycles, wanted, max_steps, holding), None
    if isinstance(program, PathTable):
        return run_table(program, stream, cycles, max_steps, holding, halt), None
    if isinstance(program, Listed):
        outcome = run_listed(program, stream, cycles, max_steps, halt)
        return record(outcome, holding, program.stepper.model.time == "discrete"), None
    if isinstance(program, PartialTable):
        walk = Walk(program.stepper, stream.as_batch(), cycles, wanted, max_steps, halt)
        outcome, culprit = run_partial(program, walk, stream)
        return record(outcome, holding, program.table.discrete), culprit
    walk = Walk(lax.stop_gradient(program), stream.as_batch(), cycles, wanted, max_steps, halt)
    terms = Terms(_own_terms, len(DIFFERENTIATED), own=True)
    ledger, culprit, slopes = run_with_slopes(terms, walk, program)
    outcome = program.outcome(ledger, stream, max_steps)
    sums = {
        name: getattr(outcome, name) + slope
        for name, slope in zip(DIFFERENTIATED, slopes, strict=True)
    }
    return record(outcome._replace(**sums), holding, program.model.time == "discrete"), culprit


def simulate(
    model: JumpModel | RegenerativeModel | Simulator,
    sampler: Sampler,
    key: Array,
    cycles: int,
    *,
    holding: str = "sampled",
    max_steps: int | None = None,
    tables: bool = True,
) -> Cycles:
    """Simulate independent cycles. A pure function, for `jit` and `vmap`; it needs 64-bit floats.

    By a jump model's rates, `log_weight` has the derivative of the path's log probability, under
    `Crude` too. So any weighted mean has the right gradient, and so does every estimator. By a
    general model's parameters there is none, and asking is an error. By the sampler's, derivatives
    are those along the paths drawn: for that of a variance, use `rj.reweight`.

    Args:
        model: the process.
        sampler: the change of measure; `rj.samplers.Crude()` for none. Under `Splitting()` each
            cycle is a whole ensemble, with the weight of all its hits and the length of one.
        key: a JAX random key.
        cycles: how many. It must be static under `jit`.
        holding: `"sampled"` holding times; their `"expected"` values given the path, which is
            faster and enough for the mean; or `"both"`, which lets the estimators condition.
        max_steps: a cycle that needs more steps is cut short, and marked in `capped`.
        tables: whether a jump model, or the states that a large one visits most, may be compiled
            to tables, which is several times faster. The fastest need the values of the model and
            the sampler, so close over them if you can. If either is traced, a listed model runs on
            tables of single moves, and any other step by step, as all do under `False`. Each way
            has the same law, but other random numbers.

    Returns:
        The cycles, with `.length`, `.hit`, `.log_weight`, `.capped` and `.steps`.
    """
    survey, sampler, cycles = checked_run(model, sampler, key, cycles)
    valid.choice("holding", holding, HOLDINGS)
    program: Program
    if isinstance(sampler, Splitting) or (tables and is_concrete((model, sampler))):
        program = compile_model(survey, sampler, holding, cycles)
    else:
        program = differentiable(survey.model, sampler)
        if tables and isinstance(program, JumpStepper):
            layout = layout_of(survey, cycles)
            program = program if layout is None else Listed(program, layout)
    cap = step_cap(max_steps, program)
    found, _ = run(program, key, cycles, cap, cycles=cycles, holding=holding, halt=False)
    return found
