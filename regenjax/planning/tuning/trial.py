"""What a short run says of a sampler."""

from typing import Any, NamedTuple

import jax
import numpy as np

from regenjax.checks.run import signs_of_unevenness
from regenjax.estimators.cycles import first_cycles
from regenjax.estimators.weights import FEW_HITS, hit_weights
from regenjax.kernels.simulate import MAX_STEPS, run, stepper_for
from regenjax.kernels.steps.step_kernel import SMALL_BATCH
from regenjax.kernels.stream import stream_of

CHECK_CYCLES = 2048
CHECK_STEPS = MAX_STEPS // 10
"""A sampler whose cycles run longer than this is no use."""


GOOD_CRUDE = 30.0
"""A relative variance per cycle below which no sampler is needed."""


class Trial(NamedTuple):
    """The first three are infinite if no cycle hit. If one did not end, so are the steps."""

    variance: float
    """Relative, for one cycle."""
    log_p: float
    merit: float
    """log p, less the divergence from the zero-variance sampler. It needs enough hits not to be luck."""
    steps: float
    """The mean of a cycle."""
    cycles: int
    returns: bool = True
    """False if one did not end, and none came back."""
    uneven: bool = False
    """Whether the weights are such that their variance cannot be trusted."""

    @property
    def ended(self) -> bool:
        return self.steps < np.inf

    def shortfall(self, least: float) -> float:
        """By what share of its p a lower bound exceeds that, if beyond doubt; and otherwise 0."""
        if (
            self.log_p == -np.inf
            or np.log(least + 1e-300) - self.log_p
            < 0.003 + 5 * (self.variance / self.cycles) ** 0.5
        ):
            return 0.0
        return float(np.expm1(min(np.log(least) - self.log_p, 700)))


def trial(
    model: Any,
    sampler: Any,
    key: jax.Array,
    max_steps: int = CHECK_STEPS,
    count: int = CHECK_CYCLES,
) -> Trial:
    """Run `count` cycles."""
    options: dict[str, Any] = {"cycles": SMALL_BATCH, "holding": "both", "halt": True}
    stream = stream_of(key, SMALL_BATCH)
    cycles = run(stepper_for(model, sampler).made_ready(), stream, count, max_steps, **options)[0]
    cycles = first_cycles(cycles, count)
    steps = np.inf if cycles.capped.any() else float(cycles.steps.mean())
    (weight, top) = hit_weights(cycles)
    back = ~(cycles.capped | cycles.hit)
    if steps == np.inf or not weight.any():
        return Trial(np.inf, -np.inf, -np.inf, steps, count, steps < np.inf or bool(back.any()))
    logs = cycles.log_weight[cycles.hit]
    merit = float(logs.mean() + np.log(len(logs) / count)) if len(logs) >= FEW_HITS else -np.inf
    variance = float(weight.var() / weight.mean() ** 2)
    log_p = float(np.log(weight.mean()) + top)
    uneven = bool(signs_of_unevenness(cycles))
    return Trial(variance, log_p, merit, steps, count, uneven=uneven)
