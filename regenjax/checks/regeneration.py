"""A test that a process starts afresh where its model says so.

If it does, a run's first two cycles are independent, and have one law. So the second is as often
the longer as the shorter, and their lengths are uncorrelated.

A simulator's state is always the true one. A general model may leave a reset to the library: the
parts of its state that it reads in deciding to regenerate are taken to be reset, and the rest to
carry over.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from regenjax.basics.fingerprint import has_own_code
from regenjax.basics.jax_internals import Var
from regenjax.basics.programs import jit
from regenjax.basics.types import Numbers, PyTree
from regenjax.kernels.steps.general_stepper import GeneralStepper
from regenjax.kernels.stream import PROBE, key_for
from regenjax.models.base import Model, name_of
from regenjax.models.general import RegenerativeModel
from regenjax.models.simulator import Simulated
from regenjax.samplers import Crude

RUNS = 4096
"""How many runs are compared. It is a round number, at which a share has an error under 1%."""
MOST_STEPS = 2000
"""The most steps that a run gets for its two cycles. It is a round number, to bound the time."""
STRAGGLERS = 0.01
"""The test stops once only this share of the runs is unfinished. It is a judgement."""
SIGMAS = 5.5
"""How many standard errors from a true regeneration either test must be, for a warning.

A true regeneration is further out less than once in ten million times.
"""
FINISHED = 2
"""The value of `_Run.cycle` after two whole cycles."""
HAS_HIT = 3
"""Its value after a hit, which leaves the run out of the test."""


class Claim(NamedTuple):
    """A model, with its claim that the process starts afresh where it says so."""

    model: Model


class _Run(NamedTuple):
    """One run through its first two cycles."""

    state: PyTree
    cycle: Array
    """The number of the cycle under way, from 0; or `FINISHED`, or `HAS_HIT`."""
    lengths: Array
    """The lengths of the two cycles so far."""


class _Carry(NamedTuple):
    steps: Array
    runs: _Run


def _carried_over(stepper: GeneralStepper) -> tuple[bool, ...]:
    """Return, for each leaf of the next state, whether it carries over a regeneration.

    It does unless the step's duration, or its test for regeneration, depends on it.
    """

    def step(state: object) -> tuple[object, ...]:
        taken = stepper.replay(state, stepper.draw(state, jax.random.key(0, impl="threefry2x32")))
        return taken.duration, taken.regenerated, taken.state

    jaxpr = jax.make_jaxpr(step)(jax.eval_shape(stepper.start)).jaxpr
    duration, regenerated, *leaves = jaxpr.outvars
    read = {x for x in (duration, regenerated) if isinstance(x, Var)}
    for eqn in reversed(jaxpr.eqns):
        if not read.isdisjoint(eqn.outvars):
            read |= {x for x in eqn.invars if isinstance(x, Var)}
    for eqn in jaxpr.eqns:  # the kernel changes a leaf's type after the step
        is_conversion = eqn.primitive.name == "convert_element_type"
        if is_conversion and isinstance(eqn.invars[0], Var) and eqn.invars[0] in read:
            read.add(eqn.outvars[0])
    is_simulator = isinstance(stepper.model, Simulated)
    return tuple(is_simulator or (isinstance(x, Var) and x not in read) for x in leaves)


@jit("carried")
def _two_cycles(stepper: GeneralStepper, key: Array, carried: tuple[bool, ...]) -> _Run:
    """Return `RUNS` runs after two cycles, in which only the leaves not `carried` were reset."""
    start, structure = jax.tree.flatten(stepper.start())

    def advance(run: _Run, key: Array) -> _Run:
        step = stepper.replay(run.state, stepper.draw(run.state, key))
        leaves = zip(carried, start, jax.tree.leaves(step.state), strict=True)
        state = [x if kept else jnp.where(step.regenerated, first, x) for kept, first, x in leaves]
        lengths = run.lengths + jnp.where(np.arange(2) == run.cycle, step.duration, 0.0)
        cycle = jnp.where(step.hit, HAS_HIT, run.cycle + step.regenerated)
        cycle = jnp.where(run.cycle < FINISHED, cycle, run.cycle)
        return _Run(jax.tree.unflatten(structure, state), cycle, lengths)

    def one_step(carry: _Carry) -> _Carry:
        keys = jax.random.split(jax.random.fold_in(key, carry.steps), RUNS)
        return _Carry(carry.steps + 1, jax.vmap(advance)(carry.runs, keys))

    def going(carry: _Carry) -> Array:
        return (carry.steps < MOST_STEPS) & (jnp.mean(carry.runs.cycle < FINISHED) > STRAGGLERS)

    first = _Run(stepper.start(), jnp.zeros((), int), jnp.zeros(2))
    runs = jax.tree.map(lambda x: jnp.broadcast_to(x, (RUNS, *x.shape)), first)
    return lax.while_loop(going, one_step, _Carry(jnp.zeros((), int), runs)).runs


def _sign_of_memory(first: Numbers, second: Numbers) -> str | None:
    """Return, in words, how these first and second cycles show that they are not i.i.d.; or None."""
    differ = ~np.isclose(first, second, rtol=1e-9, atol=0)
    if not differ.any():
        return None
    sign_test = np.sum(np.sign(second - first)[differ]) / np.sqrt(np.sum(differ))
    if abs(sign_test) > SIGMAS:
        return f"a run's first cycle lasts {first.mean():.3g} on average, and its second {second.mean():.3g}"

    # Leaving out the slowest runs ties long cycles to short ones, so only a likeness counts.
    long_first = _is_long(first)
    long_second = _is_long(second)
    covariance = np.mean(long_first * long_second) - long_first.mean() * long_second.mean()
    stderr = np.std(long_first) * np.std(long_second) / np.sqrt(len(first))
    if stderr > 0 and covariance > SIGMAS * stderr:
        return "a long cycle is more often followed by another"
    return None


def _is_long(lengths: Numbers) -> Numbers:
    """Return 1 for each length that is above the median, and 0 for the others."""
    return (lengths > np.median(lengths) * (1 + 1e-9)).astype(float)


def false_regeneration(claim: Claim) -> Iterator[str]:
    """Warn if a model that the user wrote remembers its past across a regeneration."""
    model = claim.model
    if not isinstance(model, RegenerativeModel) or not has_own_code(model):
        return
    stepper = GeneralStepper(model, Crude())
    carried = _carried_over(stepper)
    if not any(carried):
        return
    runs = _two_cycles.once(stepper, key_for(0, PROBE, 11), carried)
    first, second = runs.lengths[runs.cycle == FINISHED].T
    sign = _sign_of_memory(first, second)
    if sign is None:
        return
    if isinstance(model, Simulated):
        remedy = "No cycles were used. Correct is_regeneration, or leave it out."
    else:
        remedy = (
            "The library resets the state there, so it answers for another process than the one "
            "that goes on. If a reset is meant, return the initial state from step. If not, report "
            "regenerated=False, or write the model as a rj.Simulator."
        )
    yield (
        f"{name_of(model)} does not start afresh where it says so. Going on from the state that "
        f"its step gives, {sign}. {remedy}"
    )
