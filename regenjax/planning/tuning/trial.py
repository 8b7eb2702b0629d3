"""What a short run says of a sampler."""

from typing import NamedTuple

import jax
import numpy as np

from regenjax.checks.run import signs_of_unevenness
from regenjax.estimators.weights import FEW_HITS, hit_weights
from regenjax.kernels.simulate import MAX_STEPS, run, stepper_for
from regenjax.kernels.steps.step_kernel import SMALL_BATCH
from regenjax.kernels.stream import stream_of
from regenjax.models.general import RegenerativeModel
from regenjax.models.jump import JumpModel
from regenjax.runner.summing import rows_of
from regenjax.samplers.base import Sampler

CHECK_CYCLES = 2048
"""The cycles in a trial, by default. It is a round number."""
CHECK_STEPS = MAX_STEPS // 10
"""The cap on a cycle's steps in a trial: a sampler whose cycles run longer is no use. A judgement."""
GOOD_CRUDE = 30.0
"""The relative variance per cycle below which no sampler is needed. It is a judgement."""


class Trial(NamedTuple):
    """What a short run says of a sampler. Here p is the chance that a cycle hits.

    If no cycle hit, or one did not end, then `variance` is `inf`, and `log_p` and `merit` are `-inf`.
    """

    variance: float
    """The variance of one cycle's estimate of p, over p ** 2."""
    log_p: float
    merit: float
    """log p, less the divergence from the zero-variance sampler; or `-inf` if there were few hits."""
    steps: float
    """The mean steps of a cycle, or `inf` if one did not end."""
    cycles: int
    returns: bool = True
    """False if a cycle did not end, and none came back to the regeneration state."""
    uneven: bool = False
    """Whether the weights are such that their variance cannot be trusted."""

    @property
    def ended(self) -> bool:
        """Whether every cycle ended."""
        return self.steps < np.inf

    def shortfall(self, least: float) -> float:
        """Return how far a lower bound on p exceeds this trial's estimate, as a share of the estimate.

        It is 0 unless the gap is beyond doubt: 0.3% and five standard errors.
        """
        if self.log_p == -np.inf:
            return 0.0
        error = (self.variance / self.cycles) ** 0.5
        if np.log(least + 1e-300) - self.log_p < 0.003 + 5 * error:
            return 0.0
        return float(np.expm1(min(np.log(least) - self.log_p, 700)))


def trial(
    model: JumpModel | RegenerativeModel,
    sampler: Sampler,
    key: jax.Array,
    max_steps: int = CHECK_STEPS,
    count: int = CHECK_CYCLES,
) -> Trial:
    """Run `count` cycles under the sampler, and return what they say of it."""
    stream = stream_of(key, SMALL_BATCH)
    stepper = stepper_for(model, sampler).made_ready()
    batch, _ = run(stepper, stream, count, max_steps, cycles=SMALL_BATCH, holding="both", halt=True)
    cycles = rows_of(batch, slice(count))
    if cycles.capped.any():
        came_back = ~(cycles.capped | cycles.hit)
        return Trial(np.inf, -np.inf, -np.inf, np.inf, count, returns=bool(came_back.any()))
    steps = float(cycles.steps.mean())
    weights, log_scale = hit_weights(cycles)
    if not weights.any():
        return Trial(np.inf, -np.inf, -np.inf, steps, count)

    logs = cycles.log_weight[cycles.hit]
    merit = -np.inf
    if len(logs) >= FEW_HITS:
        merit = float(logs.mean() + np.log(len(logs) / count))
    variance = float(weights.var() / weights.mean() ** 2)
    log_p = float(np.log(weights.mean()) + log_scale)
    uneven = bool(signs_of_unevenness(cycles))
    return Trial(variance, log_p, merit, steps, count, uneven=uneven)
