"""A statistical test that a general model's likelihood ratio fits its sampling.

If L is the true density of a step's inputs over the sampler's, then for any function g of the step

    E_sampler[g L / (1 + L)] = E_true[g / (1 + L)]

(Bennett, 1976). Both sides average bounded terms, however wild the weights are, so the standard
error can be trusted. The plainer test of E_sampler[L] = 1 lacks that, and passes a forgotten weight.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import expit

from regenjax.basics.fingerprint import has_own_code
from regenjax.basics.programs import jit
from regenjax.basics.pytree import replaced
from regenjax.checks.sampler import Setup
from regenjax.kernels.steps.general_stepper import GeneralStepper
from regenjax.kernels.stream import PROBE, key_for
from regenjax.models.general import RegenerativeModel
from regenjax.samplers import Crude, Twist

CHAINS = 2048
STEPS = 64
MOST_FEATURES = 24
"""How many of the state's numbers are looked at."""
SIGMAS = 5.0
"""With 28 comparisons at most, a right ratio is further out less than once in 60,000 times."""


class Seen(NamedTuple):
    """One step, as the test sees it."""

    log_weight: Any
    """Under the sampler, whichever law drew the inputs."""
    outcome: Any
    """The step's duration, hit and regenerated, and then the changes in the state."""


def _numbers(tree: Any) -> Array:
    flat = [jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)]
    return jnp.concatenate([jnp.zeros(0), *flat])[:MOST_FEATURES]


@jit()
def _trials(stepper: GeneralStepper, key: Array) -> Any:
    """From each state of chains run under the sampler: a weighted step, and a crude one."""
    crude = replaced(stepper, sampler=Crude())
    untwisted = replaced(stepper, sampler=Twist(stepper.model.untwisted()))

    def advance(state: Any, key: Array) -> Any:
        def seen(step: Any) -> Seen:
            change = _numbers(step.state) - _numbers(state)
            return Seen(step.log_weight, jnp.concatenate([_numbers(step[1:2] + step[3:]), change]))

        keys = jax.random.split(key)
        step = stepper.replay(state, stepper.draw(state, keys[0]))
        inputs = crude.draw(state, keys[1])
        over = jnp.logical_or(step.hit, step.regenerated)
        onward = jax.tree.map(lambda a, b: jnp.where(over, a, b), stepper.start(), step.state)
        steps = step, stepper.replay(state, inputs), untwisted.replay(state, inputs)
        return onward, tuple(map(seen, steps))

    def chain(keys: Array) -> Any:
        return lax.scan(advance, stepper.start(), keys)[1]

    trials = jax.vmap(chain)(jax.random.split(key, (CHAINS, STEPS)))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), trials)


def wrong_weights(setup: Setup) -> Iterator[str]:
    """A likelihood ratio that the user wrote is tested, since a wrong one leaves no other sign."""
    model, sampler, _ = setup
    if isinstance(model, RegenerativeModel) and isinstance(sampler, Twist) and has_own_code(model):
        fault = ratio_fault(GeneralStepper(model, sampler), key_for(0, PROBE, 2))
        yield from [f"The estimates are biased. {fault}"] if fault else []


def ratio_fault(stepper: GeneralStepper, key: Array) -> str | None:
    """What is wrong, if the model's `log_weight` is not that of its `draw`."""
    name = type(stepper.model).__name__
    sampler = stepper.sampler
    weighted, crude, untwisted = _trials.once(stepper, key)
    if not np.allclose(crude.outcome, untwisted.outcome, rtol=1e-9, atol=1e-12, equal_nan=True):
        return (
            f"Given the same inputs, {name}.step goes another way under {sampler!r} than under "
            "Crude(). Only its log_weight may depend on the sampler: twist the inputs in draw."
        )
    if not (worst := np.max(np.abs(untwisted.log_weight))) < 1e-6:
        return (
            f"With the parameters of {name}.untwisted(), log_weight must be 0, but it was as far "
            f"off as {worst:.3g}. Correct untwisted, or the log_weight of step."
        )
    if np.any((crude.log_weight == np.inf) & (crude.outcome[:, 1] == 1)):
        return (
            f"{sampler!r} rules out steps of {name} that hit the target, so estimates would be "
            "biased. Let draw give every input that can lead to the target."
        )
    with np.errstate(invalid="ignore"):
        scores = dict(_scores(weighted, crude))
    where = max(scores, key=scores.__getitem__)
    if scores[where] > SIGMAS:
        return (
            f"The log_weight of {name}.step does not fit what draw does under {sampler!r}: "
            f"weighted and crude steps differ by {scores[where]:.1f} standard errors in {where}. "
            "It must be log(true density / sampler's density) of the inputs that the step uses."
        )
    return None


def _scores(weighted: Seen, crude: Seen) -> Iterator[tuple[str, float]]:
    """For several g, how many standard errors lie between the two sides of the identity."""
    # A true input that the sampler never gives may have a NaN weight. It counts for nothing.
    left = expit(weighted.log_weight)
    right = np.nan_to_num(expit(-crude.log_weight))

    def score(gaps: np.ndarray) -> float:
        """A gap may be made up by terms as large as 1 that are too rare to have been drawn."""
        gap = abs(gaps.mean())
        return gap / (np.sqrt((gaps.var() + gap) / len(gaps)) + 1e-9)

    yield "their total weight", score(left - right)
    names = ["their duration", "how often they hit", "how often they regenerate"]
    changes = weighted.outcome.shape[1] - len(names)
    entries = [""] if changes == 1 else [f"entry {i} of " for i in range(changes)]
    names += [f"how they change {entry}the state" for entry in entries]
    for name, ours, true in zip(names, weighted.outcome.T, crude.outcome.T, strict=True):
        pooled = np.nan_to_num(np.concatenate([ours, true]))
        middle = np.median(pooled)
        beyond = np.greater if np.mean(pooled > middle) >= np.mean(pooled < middle) else np.less
        gaps = left * beyond(ours, middle) - right * beyond(true, middle)
        yield name, score(gaps)
