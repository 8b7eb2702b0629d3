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
from regenjax.kernels.steps.general_stepper import GeneralStepper
from regenjax.kernels.stream import PROBE, key_for
from regenjax.models.base import Model, name_of
from regenjax.models.general import RegenerativeModel
from regenjax.models.simulator import Simulated
from regenjax.samplers import Crude

RUNS = 4096
MOST_STEPS = 2000
SIGMAS = 5.5
"""A true regeneration is further out in either test less than once in ten million times."""


class Claim(NamedTuple):
    model: Model


class _Run(NamedTuple):
    state: object
    cycle: Array
    """The number of the one under way; 3 after a hit."""
    lengths: Array
    """Of the first two."""


def _carried_over(stepper: GeneralStepper) -> tuple[bool, ...]:
    """For each leaf of the next state, whether the step ignores it in its duration and its regeneration."""

    def step(state: object) -> tuple[object, ...]:
        taken = stepper.replay(state, stepper.draw(state, jax.random.key(0, impl="threefry2x32")))
        return taken.duration, taken.regenerated, taken.state

    jaxpr = jax.make_jaxpr(step)(jax.eval_shape(stepper.start)).jaxpr
    read = {x for x in jaxpr.outvars[:2] if isinstance(x, Var)}
    for eqn in reversed(jaxpr.eqns):
        if not read.isdisjoint(eqn.outvars):
            read |= {x for x in eqn.invars if isinstance(x, Var)}
    for eqn in jaxpr.eqns:  # the kernel changes a leaf's type after the step
        is_conversion = eqn.primitive.name == "convert_element_type"
        if is_conversion and isinstance(eqn.invars[0], Var) and eqn.invars[0] in read:
            read.add(eqn.outvars[0])
    is_simulator = isinstance(stepper.model, Simulated)
    return tuple(is_simulator or (isinstance(x, Var) and x not in read) for x in jaxpr.outvars[2:])


@jit("carried")
def _two_cycles(stepper: GeneralStepper, key: Array, carried: tuple[bool, ...]) -> _Run:
    start, structure = jax.tree.flatten(stepper.start())

    def advance(run: _Run, key: Array) -> _Run:
        step = stepper.replay(run.state, stepper.draw(run.state, key))
        leaves = zip(carried, start, jax.tree.leaves(step.state), strict=True)
        state = [x if kept else jnp.where(step.regenerated, first, x) for kept, first, x in leaves]
        lengths = run.lengths + jnp.where(np.arange(2) == run.cycle, step.duration, 0.0)
        cycle = jnp.where(step.hit, 3, run.cycle + step.regenerated)
        return _Run(
            jax.tree.unflatten(structure, state),
            jnp.where(run.cycle < 2, cycle, run.cycle),
            lengths,
        )

    def one_step(carry: tuple[Array, _Run]) -> tuple[Array, _Run]:
        keys = jax.random.split(jax.random.fold_in(key, carry[0]), RUNS)
        return carry[0] + 1, jax.vmap(advance)(carry[1], keys)

    def going(carry: tuple[Array, _Run]) -> Array:
        return (carry[0] < MOST_STEPS) & (jnp.mean(carry[1].cycle < 2) > 0.01)

    first = _Run(stepper.start(), jnp.zeros((), int), jnp.zeros(2))
    runs = jax.tree.map(lambda x: jnp.broadcast_to(x, (RUNS, *x.shape)), first)
    return lax.while_loop(going, one_step, (jnp.zeros((), int), runs))[1]


def false_regeneration(claim: Claim) -> Iterator[str]:
    model = claim.model
    if not isinstance(model, RegenerativeModel) or not has_own_code(model):
        return
    stepper = GeneralStepper(model, Crude())
    if not any(carried := _carried_over(stepper)):
        return
    runs = _two_cycles.once(stepper, key_for(0, PROBE, 11), carried)
    first, second = runs.lengths[runs.cycle == 2].T
    differ = ~np.isclose(first, second, rtol=1e-9, atol=0)
    if not differ.any():
        return
    longer = np.sum(np.sign(second - first)[differ]) / np.sqrt(np.sum(differ))
    # Leaving out the slowest runs ties long cycles to short ones, so only a likeness counts.
    long_first, long_second = (1.0 * (x > np.median(x) * (1 + 1e-9)) for x in (first, second))
    spread = np.std(long_first) * np.std(long_second) / np.sqrt(len(first))
    alike = np.mean(long_first * long_second) - long_first.mean() * long_second.mean()
    if abs(longer) > SIGMAS:
        sign = f"a run's first cycle lasts {first.mean():.3g} on average, and its second {second.mean():.3g}"
    elif alike > SIGMAS * spread > 0:
        sign = "a long cycle is more often followed by another"
    else:
        return
    remedy = "No cycles were used. Correct is_regeneration, or leave it out."
    if not isinstance(model, Simulated):
        remedy = (
            "The library resets the state there, so it answers for another process than the one "
            "that goes on. If a reset is meant, return the initial state from step. If not, report "
            "regenerated=False, or write the model as a rj.Simulator."
        )
    yield (
        f"{name_of(model)} does not start afresh where it says so. Going on from the state that "
        f"its step gives, {sign}. {remedy}"
    )
