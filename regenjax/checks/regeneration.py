"""A test that a process starts afresh where its model says so.

If it does, a run's first two cycles are independent, and have one law. So the second is as often
the longer as the shorter, and their lengths are uncorrelated.

A simulator's state is always the true one. A general model may leave a reset to the library, and a
number of its state is taken to be reset if it tells when to regenerate. It does if the step reads it
in deciding that; or if its values at regenerations lie apart from all the others, as when a level
has fallen below 0. The rest of the state carries over.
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
from regenjax.models.general import RegenerativeModel, Step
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


class _Range(NamedTuple):
    """The least and the greatest that each number of the state has been, after some kind of step."""

    low: Array
    high: Array

    def widened(self, numbers: Array, which: Array) -> "_Range":
        """Return the range with the states of some more runs in it."""
        low = jnp.min(jnp.where(which[:, None], numbers, jnp.inf), axis=0)
        high = jnp.max(jnp.where(which[:, None], numbers, -jnp.inf), axis=0)
        return _Range(jnp.minimum(self.low, low), jnp.maximum(self.high, high))

    def overlaps(self, other: "_Range") -> Array:
        return (self.high > other.low) & (self.low < other.high)


class _Seen(NamedTuple):
    steps: Array
    runs: _Run
    within_cycles: _Range
    at_regenerations: _Range


def _is_numbers(leaf: Array) -> bool:
    return not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _numeric_leaves(state: PyTree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(state) if _is_numbers(leaf)]


def _numbers_of(state: PyTree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in _numeric_leaves(state)])


def _partly_reset(state: PyTree, start: PyTree, carried: Array) -> PyTree:
    """Return the start, but for the numbers that are `carried` over from the state."""
    leaves, structure = jax.tree.flatten(state)
    first = 0
    for place, fresh in enumerate(jax.tree.leaves(start)):
        if _is_numbers(fresh):
            kept = carried[first : first + fresh.size].reshape(fresh.shape)
            leaves[place] = jnp.where(kept, leaves[place], fresh)
            first += fresh.size
    return jax.tree.unflatten(structure, leaves)


def _unread(stepper: GeneralStepper) -> np.ndarray:
    """Return, for each number of the next state, whether its duration and its regeneration ignore it."""

    def step(state: object) -> tuple[object, ...]:
        taken = stepper.replay(state, stepper.draw(state, jax.random.key(0, impl="threefry2x32")))
        return taken.duration, taken.regenerated, _numeric_leaves(taken.state)

    start = jax.eval_shape(stepper.start)
    jaxpr = jax.make_jaxpr(step)(start).jaxpr
    duration, regenerated, *leaves = jaxpr.outvars
    read = {x for x in (duration, regenerated) if isinstance(x, Var)}
    for eqn in reversed(jaxpr.eqns):
        if not read.isdisjoint(eqn.outvars):
            read |= {x for x in eqn.invars if isinstance(x, Var)}
    for eqn in jaxpr.eqns:  # the kernel changes a leaf's type after the step
        is_conversion = eqn.primitive.name == "convert_element_type"
        if is_conversion and isinstance(eqn.invars[0], Var) and eqn.invars[0] in read:
            read.add(eqn.outvars[0])
    is_unread = np.array([isinstance(x, Var) and x not in read for x in leaves], bool)
    return np.repeat(is_unread, np.array([leaf.size for leaf in _numeric_leaves(start)], int))


@jit()
def _two_cycles(stepper: GeneralStepper, key: Array, carried: Array) -> _Seen:
    """Run `RUNS` runs for two cycles, in which the numbers that are not `carried` are reset."""
    start = stepper.start()

    def advance(run: _Run, key: Array) -> tuple[_Run, Step]:
        step = stepper.replay(run.state, stepper.draw(run.state, key))
        reset = _partly_reset(step.state, start, carried)
        state = jax.tree.map(lambda *both: jnp.where(step.regenerated, *both), reset, step.state)
        lengths = run.lengths + jnp.where(np.arange(2) == run.cycle, step.duration, 0.0)
        cycle = jnp.where(step.hit, HAS_HIT, run.cycle + step.regenerated)
        cycle = jnp.where(run.cycle < FINISHED, cycle, run.cycle)
        return _Run(state, cycle, lengths), step

    def one_step(seen: _Seen) -> _Seen:
        keys = jax.random.split(jax.random.fold_in(key, seen.steps), RUNS)
        runs, steps = jax.vmap(advance)(seen.runs, keys)
        numbers = jax.vmap(_numbers_of)(steps.state)
        counts = (seen.runs.cycle < FINISHED) & (runs.cycle != HAS_HIT)
        regenerated = jnp.asarray(steps.regenerated)
        within_cycles = seen.within_cycles.widened(numbers, counts & ~regenerated)
        at_regenerations = seen.at_regenerations.widened(numbers, counts & regenerated)
        return _Seen(seen.steps + 1, runs, within_cycles, at_regenerations)

    def going(seen: _Seen) -> Array:
        return (seen.steps < MOST_STEPS) & (jnp.mean(seen.runs.cycle < FINISHED) > STRAGGLERS)

    first = _Run(start, jnp.zeros((), int), jnp.zeros(2))
    runs = jax.tree.map(lambda x: jnp.broadcast_to(x, (RUNS, *x.shape)), first)
    empty = _Range(jnp.full(len(carried), jnp.inf), jnp.full(len(carried), -jnp.inf))
    return lax.while_loop(going, one_step, _Seen(jnp.zeros((), int), runs, empty, empty))


def _runs_that_go_on(model: RegenerativeModel) -> _Run | None:
    """Return runs in which the state carries over regenerations; or None if none of it does."""
    stepper = GeneralStepper(model, Crude())
    key = key_for(0, PROBE, 11)
    carried = _unread(stepper)
    if isinstance(model, Simulated):
        carried = np.ones_like(carried)
    elif carried.any():
        always_reset = _two_cycles.once(stepper, key, np.zeros_like(carried))
        carried &= always_reset.at_regenerations.overlaps(always_reset.within_cycles)
    return _two_cycles.once(stepper, key, carried).runs if carried.any() else None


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
    runs = _runs_that_go_on(model)
    if runs is None:
        return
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
