"""From a model and a sampler to cycles, by whichever kernel suits."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from regenjax.analysis.survey import ONLY_PLAIN, Survey
from regenjax.basics import valid
from regenjax.basics.jax_internals import eval_context
from regenjax.basics.programs import jit
from regenjax.basics.pytree import is_concrete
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
from regenjax.models.general import RegenerativeModel
from regenjax.models.jump import JumpModel, defines, next_states
from regenjax.models.simulator import Simulator
from regenjax.samplers.base import Sampler, checked_sampler, listed_log_proposal
from regenjax.samplers.classic import Crude
from regenjax.samplers.splitting import Splitting

CORE_CYCLES = 2**14
"""Fewer cycles do not repay the search for a core. With more it has up to one state for every four."""
CORE_STATES = 2**15
CORE_MOVES = 2**21
"""The most that a core has of each."""
RESAMPLING_WORK = 700
"""What splitting adds to each step of a copy, in the units of `step_work`."""
MAX_STEPS = 100_000
"""The default step cap. A table adds its number of states, since it takes certain runs at once."""

Program = PathTable | PartialTable | Listed | Stepper | Task
"""What a kernel runs."""


def stepper_for(model: JumpModel | RegenerativeModel, sampler: Sampler) -> Stepper:
    """The stepper for a model of either level."""
    if isinstance(model, RegenerativeModel):
        return GeneralStepper(model, sampler)
    return JumpStepper(model, sampler)


def checked_run(model: Any, sampler: Any, key: Any, cycles: Any) -> tuple[Survey, Sampler, int]:
    """The arguments that the pure functions share, checked."""
    valid.require_x64()
    survey = Survey.of(model)
    survey.require_one_start()
    if defines(model, "is_avoided"):
        raise ValueError(ONLY_PLAIN.format("a model with avoided states"))
    survey.require_cycles()
    sampler = checked_sampler(survey, sampler)
    valid.random_key(key)
    return survey, sampler, valid.batch_size(cycles)


def compile_model(survey: Survey, sampler: Sampler, holding: str, cycles: float = 0) -> Program:
    """The fastest program for so many cycles of a model and a sampler whose parameters have values."""
    if isinstance(sampler, Splitting):
        return cycle_task(survey.model, sampler)
    model = survey.model
    listing = survey.listing
    core = 0
    if listing is None and isinstance(model, JumpModel) and cycles >= CORE_CYCLES:
        most = min(cycles / 4, CORE_STATES, CORE_MOVES / len(next_states(model)))
        core = 1 << int(most).bit_length() - 1 if most >= 64 else 0

    def build() -> Program:
        if listing is None:
            stepper: Any = jax.device_put(stepper_for(model, sampler).made_ready())
            return jax.device_put((core and build_partial_table(stepper, core, holding)) or stepper)
        crude = type(sampler) is Crude
        log_proposal = None if crude else listed_log_proposal(model, sampler, listing)
        return jax.device_put(build_table(listing, log_proposal, holding))

    with eval_context():
        return survey.recall(f"program {holding} {core}", build, sampler)


def cap_for(steps: float) -> int:
    """A step cap for cycles that may have so many steps to come, on average."""
    return int(min(max(200 * min(steps, 1e4), 50 * steps, MAX_STEPS), 1e9))


def step_cap(max_steps: int | None, program: Program) -> int:
    """The user's step cap, checked, or the default."""
    if max_steps is None:
        return MAX_STEPS + (len(program.link) if isinstance(program, PathTable) else 0)
    return min(valid.whole("max_steps", max_steps), 10**9)


def work_of(program: Program, steps: float) -> float:
    """Of so many steps. It goes by sizes and not by the clock, so that a seed fixes the result."""
    if isinstance(program, Task):
        each = step_work(stepper_for(program.walker.model, Crude()))
        return steps * (each + RESAMPLING_WORK / int(program.burst))
    stepper = program.stepper if isinstance(program, PartialTable) else program
    return steps * (step_work(stepper) + 100 if isinstance(stepper, Stepper) else 100)


def _own_terms(
    drawn: Stepper, stepper: Stepper, state: Any, first: Array, key: Array
) -> tuple[Array, ...]:
    expected, sampled, _, log_weight = stepper.step(state, first, key).gained
    if isinstance(drawn, JumpStepper):  # other rates would draw other moves, and other periods
        log_weight = drawn.log_weight_under(
            stepper, state, first, key, drawn.model.time == "discrete"
        )
    expected = sampled if expected is None else expected
    return expected, sampled, jnp.zeros(()) if log_weight is None else log_weight


@jax.custom_jvp
def _held_fixed(model: Any) -> Any:
    return model


@_held_fixed.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise ValueError(
        "Likelihood ratios for a model's own parameters need a jump model. Differentiate a general "
        "model with respect to its sampler only, or use rj.sensitivity."
    )


def differentiable(model: Any, sampler: Sampler) -> Stepper:
    """The stepper, which refuses a derivative that it cannot get right."""
    return stepper_for(model if isinstance(model, JumpModel) else _held_fixed(model), sampler)


@jit("cycles", "holding", "halt")
def run(
    program: Program,
    key: Array | Stream,
    wanted: Any,
    max_steps: Any,
    *,
    cycles: int,
    holding: str,
    halt: bool,
) -> tuple[Cycles, Any]:
    """The cycles, and a state in which one was cut short, where that is known.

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
    ledger, culprit, slopes = run_with_slopes(Terms(_own_terms, 3, own=True), walk, program)
    outcome = program.outcome(ledger, stream, max_steps)
    names = ("expected", "sampled", "log_weight")
    sums = {name: getattr(outcome, name) + x for name, x in zip(names, slopes, strict=True)}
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
        if tables and isinstance(program, JumpStepper) and (layout := layout_of(survey, cycles)):
            program = Listed(program, layout)
    cap = step_cap(max_steps, program)
    return run(program, key, cycles, cap, cycles=cycles, holding=holding, halt=False)[0]
