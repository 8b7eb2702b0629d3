"""What a short run says of a sampler."""

from typing import Any, NamedTuple

import jax
import numpy as np

from regenjax.engine.simulate import MAX_STEPS, SMALL_BATCH, run, stepper_for

CHECK_CYCLES = 2048
CHECK_STEPS = MAX_STEPS // 10
"""A sampler whose cycles run longer than this is no use."""


class Trial(NamedTuple):
    """All infinite, if no cycle hit or one did not end."""

    variance: float
    """Relative, for one cycle."""
    log_p: float
    merit: float
    """log p, less the divergence from the zero-variance sampler. No heavy tail can flatter it."""


def trial(
    model: Any,
    sampler: Any,
    key: jax.Array,
    max_steps: int = CHECK_STEPS,
    count: int = CHECK_CYCLES,
) -> Trial:
    """Run `count` cycles."""
    size = SMALL_BATCH if count == CHECK_CYCLES else count
    options: dict[str, Any] = {"cycles": size, "holding": "both", "halt": True}
    cycles = jax.device_get(run(stepper_for(model, sampler), key, count, max_steps, **options)[0])
    cycles = jax.tree.map(lambda x: x[:count] if x.ndim else x, cycles)
    if cycles.capped.any() or not cycles.hit.any():
        return Trial(np.inf, -np.inf, -np.inf)
    of_hits = cycles.log_weight[cycles.hit]
    weight = np.exp(np.where(cycles.hit, cycles.log_weight, -np.inf) - of_hits.max())
    return Trial(
        float(weight.var() / weight.mean() ** 2),
        float(np.log(weight.mean()) + of_hits.max()),
        float(of_hits.mean() + np.log(cycles.hit.mean())),
    )
