"""A statistical test that a general model's likelihood ratio fits its sampling.

If L is the true density of a step's inputs over the sampler's, then for any function g of the step

    E_sampler[g L / (1 + L)] = E_true[g / (1 + L)]

(Bennett, 1976). Both sides average bounded terms, however wild the weights are, so the standard
error can be trusted. The plainer test of E_sampler[L] = 1 lacks that, and passes a forgotten weight.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import expit

from regenjax.basics.fingerprint import has_own_code
from regenjax.basics.programs import jit
from regenjax.basics.pytree import replaced
from regenjax.basics.types import Numbers, PyTree
from regenjax.checks.sampler import Setup
from regenjax.kernels.steps.general_stepper import GeneralStepper
from regenjax.kernels.stream import PROBE, key_for
from regenjax.models.general import RegenerativeModel, Step
from regenjax.samplers import Crude, Twist

CHAINS = 2048
"""How many chains the test runs side by side. It is a round number."""
STEPS = 64
"""How many steps each chain takes. With 131,072 in all, a mean's standard error is under 0.3%."""
MOST_FEATURES = 24
"""How many of the state's numbers are compared. It is a judgement, which bounds the comparisons."""
SIGMAS = 5.0
"""How many standard errors apart the two sides must be, for a fault.

With 28 comparisons at most, a right ratio is further out less than once in 60,000 times.
"""
OUTCOMES = ("their duration", "how often they hit", "how often they regenerate")
"""What the first entries of `Seen.outcome` compare, in the words of the message."""
HIT = 1
"""The entry of `Seen.outcome` that says whether the step hit."""


class Seen(NamedTuple):
    """One step, as the test sees it."""

    log_weight: Numbers
    """The log likelihood ratio under the sampler, whichever law drew the inputs."""
    outcome: Numbers
    """The step's duration, hit and regenerated, and then the changes in the state."""


class _Trial(NamedTuple):
    """Three steps from one state."""

    weighted: Seen
    """Its inputs come from the sampler."""
    crude: Seen
    """Its inputs come from the true law, and it is replayed under the sampler."""
    untwisted: Seen
    """It has the crude step's inputs, and is replayed with no twist."""


def _numbers(tree: PyTree) -> Array:
    """Return the first `MOST_FEATURES` numbers of a pytree, as one vector of floats."""
    flat = [jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate([jnp.zeros(0), *flat])[:MOST_FEATURES]


@jit()
def _trials(stepper: GeneralStepper, key: Array) -> _Trial:
    """Run chains under the sampler, and return a trial from each state that they pass through."""
    crude = replaced(stepper, sampler=Crude())
    untwisted = replaced(stepper, sampler=Twist(stepper.model.untwisted()))

    def advance(state: PyTree, key: Array) -> tuple[PyTree, _Trial]:
        def seen(step: Step) -> Seen:
            change = _numbers(step.state) - _numbers(state)
            outcomes = _numbers((step.duration, step.hit, step.regenerated))
            return Seen(jnp.asarray(step.log_weight), jnp.concatenate([outcomes, change]))

        keys = jax.random.split(key)
        step = stepper.replay(state, stepper.draw(state, keys[0]))
        inputs = crude.draw(state, keys[1])
        over = jnp.logical_or(step.hit, step.regenerated)
        onward = jax.tree.map(lambda a, b: jnp.where(over, a, b), stepper.start(), step.state)
        crude_step = stepper.replay(state, inputs)
        untwisted_step = untwisted.replay(state, inputs)
        return onward, _Trial(seen(step), seen(crude_step), seen(untwisted_step))

    def chain(keys: Array) -> _Trial:
        _, trials = lax.scan(advance, stepper.start(), keys)
        return trials

    trials = jax.vmap(chain)(jax.random.split(key, (CHAINS, STEPS)))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), trials)


def wrong_weights(setup: Setup) -> Iterator[str]:
    """Warn of a wrong likelihood ratio in a model that the user wrote. It leaves no other sign."""
    model = setup.model
    sampler = setup.sampler
    if isinstance(model, RegenerativeModel) and isinstance(sampler, Twist) and has_own_code(model):
        fault = ratio_fault(GeneralStepper(model, sampler), key_for(0, PROBE, 2))
        if fault:
            yield f"The estimates are biased. {fault}"


def ratio_fault(stepper: GeneralStepper, key: Array) -> str | None:
    """Return what is wrong if the model's `log_weight` does not fit its `draw`, and otherwise None."""
    name = type(stepper.model).__name__
    sampler = stepper.sampler
    weighted, crude, untwisted = _trials.once(stepper, key)
    if not np.allclose(crude.outcome, untwisted.outcome, rtol=1e-9, atol=1e-12, equal_nan=True):
        return (
            f"Given the same inputs, {name}.step goes another way under {sampler!r} than under "
            "Crude(). Only its log_weight may depend on the sampler: twist the inputs in draw."
        )
    worst = np.max(np.abs(untwisted.log_weight))
    if np.isnan(worst) or worst >= 1e-6:
        return (
            f"With the parameters of {name}.untwisted(), log_weight must be 0, but it was as far "
            f"off as {worst:.3g}. Correct untwisted, or the log_weight of step."
        )
    if np.any((crude.log_weight == np.inf) & (crude.outcome[:, HIT] == 1)):
        return (
            f"{sampler!r} rules out steps of {name} that hit the target, so estimates would be "
            "biased. Let draw give every input that can lead to the target."
        )
    with np.errstate(invalid="ignore"):
        scores = dict(_scores(weighted, crude))
    where = max(scores, key=lambda name: scores[name])
    if scores[where] > SIGMAS:
        return (
            f"The log_weight of {name}.step does not fit what draw does under {sampler!r}: "
            f"weighted and crude steps differ by {scores[where]:.1f} standard errors in {where}. "
            "It must be log(true density / sampler's density) of the inputs that the step uses."
        )
    return None


def _scores(weighted: Seen, crude: Seen) -> Iterator[tuple[str, float]]:
    """Yield several g by name, each with the standard errors between the identity's two sides."""
    # A true input that the sampler never gives may have a NaN weight. It counts for nothing.
    left = expit(weighted.log_weight)
    right = np.nan_to_num(expit(-crude.log_weight))

    def score(gaps: np.ndarray) -> float:
        """Return the mean gap in standard errors, allowing for terms up to 1 too rare to be drawn."""
        gap = abs(gaps.mean())
        return gap / (np.sqrt((gaps.var() + gap) / len(gaps)) + 1e-9)

    yield "their total weight", score(left - right)
    names = list(OUTCOMES)
    changes = weighted.outcome.shape[1] - len(OUTCOMES)
    if changes == 1:
        names.append("how they change the state")
    else:
        names += [f"how they change entry {i} of the state" for i in range(changes)]
    for name, ours, true in zip(names, weighted.outcome.T, crude.outcome.T, strict=True):
        pooled = np.nan_to_num(np.concatenate([ours, true]))
        middle = np.median(pooled)
        beyond = np.greater if np.mean(pooled > middle) >= np.mean(pooled < middle) else np.less
        gaps = left * beyond(ours, middle) - right * beyond(true, middle)
        yield name, score(gaps)
