"""Simulating T itself, for the empirical estimator."""

import numpy as np

from regenjax.estimators.evaluate import EstimationError
from regenjax.kernels.stream import DIRECT
from regenjax.kernels.tables.path_table import PathTable
from regenjax.planning.plan import Plan
from regenjax.runner.cycle_source import CycleSource
from regenjax.samplers import Crude

MAX_TABLE_STEPS = 3e9
"""The steps that a table takes in about half a minute."""
MAX_SINGLE_STEPS = 1e8
"""The same for the kernel that takes one step at a time."""


def hitting_times(plan: Plan, seed: int, count: int, expected_steps: float) -> np.ndarray:
    """Return `count` independent copies of T: crude cycles laid end to end, and cut after each hit."""
    crude = plan.stratum(plan.cycle, Crude(), keeps_misses=True)._replace(holding="sampled")
    source = CycleSource(crude, (seed, DIRECT, 0))
    limit = MAX_TABLE_STEPS if isinstance(source.program, PathTable) else MAX_SINGLE_STEPS
    if expected_steps > limit:
        raise EstimationError(
            f"Simulating {count:,} hitting times directly would take about {expected_steps:.0e} "
            'steps. Use method="renewal", whose cost does not grow with the rarity.'
        )
    times = []
    found = 0
    carried = 0.0
    for cycles in source.batches(2**62):
        clock = carried + np.cumsum(np.asarray(cycles.length))
        at_hits = np.concatenate([[0.0], clock[np.asarray(cycles.hit)]])
        times.append(np.diff(at_hits))
        found += len(times[-1])
        carried = clock[-1] - at_hits[-1]
        if found >= count:
            break
    return np.concatenate(times)[:count]
