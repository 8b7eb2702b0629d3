"""A guess for a network to start from, fitted to the hitting chances in an explored region.

The chance of a hit is a sum over routes, and along each it grows about geometrically. So its
logarithm is close to the greatest of a few planes in the state, which carry on outside the region.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from regenjax.analysis.exploration.explore import Exploration
from regenjax.basics.programs import jit
from regenjax.basics.pytree import replaced
from regenjax.models.jump import JumpModel
from regenjax.planning.tuning.bellman import DAMPING
from regenjax.planning.tuning.trial import Trial
from regenjax.samplers import Crude, Learned

POINTS = 4096
LEVELS = 40
PLANES = (1, 2, 4, 8, 16, 32)
CLOSE = 0.7
"""No more planes are tried once the error in log v is this small."""


def fit_ramps(found: Exploration) -> tuple[np.ndarray, np.ndarray] | None:
    """The `ramp` of a `Learned` sampler, and the states fitted; or None if no route is known."""
    if not (useful := np.flatnonzero(found.worth * found.hitting > 0)).size:
        return None
    states = found.listing.states
    rng = np.random.default_rng(0)
    logs = np.log(found.hitting[useful])
    worth = found.worth[useful] ** 0.5
    level = np.digitize(logs, np.linspace(logs.min(), 0, LEVELS))
    share = worth / np.bincount(level, worth)[level]  # every level counts alike
    some = rng.choice(len(useful), POINTS, p=share / share.sum())
    places = (states[useful[some]] - states[found.listing.regeneration][None]).reshape(POINTS, -1)
    design = np.column_stack([np.ones(POINTS), places])
    fits = []
    for count in PLANES:
        fits += [_planes(design, logs[some], count, rng) for _ in range(1 if count == 1 else 3)]
        if min(error for error, _ in fits) < CLOSE:
            break
    return min(fits, key=lambda fit: max(fit[0], CLOSE) * (1 + 0.02 * len(fit[1])))[1], states[
        useful[some]
    ]


def _planes(
    design: np.ndarray, logs: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[float, np.ndarray]:
    """By least squares on a partition, which follows the planes (Magnani and Boyd, 2009)."""
    scaled = design[:, 1:] / (np.abs(design[:, 1:]).max(axis=0, keepdims=True) + 1)
    centres = scaled[rng.choice(len(design), count, replace=False)]
    group = np.argmin((centres**2).sum(axis=1)[None] - 2 * scaled @ centres.T, axis=1)
    ridge = np.diag(np.append(1e-9, np.ones(design.shape[1] - 1)))
    fits = []
    for _ in range(1 if count == 1 else 15):
        parts = [(design[group == k], logs[group == k]) for k in np.unique(group)]
        planes = np.array([np.linalg.solve(x.T @ x + ridge, x.T @ y) for x, y in parts])
        heights = design @ planes.T
        fits.append((float(np.mean((heights.max(axis=1) - logs) ** 2) ** 0.5), planes))
        group = heights.argmax(axis=1)
    return min(fits, key=lambda fit: fit[0])


@jit()
def _at_regeneration(sampler: Learned, model: JumpModel) -> Array:
    return jnp.asarray(sampler.log_value(model, jnp.asarray(model.regeneration_state())))


def held_back(model: Any, sampler: Learned, check: Callable[[Any], Trial]) -> Learned:
    """With the floor at which cycles linger about as long as crude ones, before they set out.

    Training damps v where cycles linger, so that they would set out at once. Those that do so late,
    as most true hits do, would then be rare and heavy.
    """
    crude = check(Crude()).steps
    if crude == np.inf:
        return sampler
    floor = float(_at_regeneration.once(sampler, model)) + np.log(DAMPING * crude / 4)
    steps = check(replaced(sampler, floor=floor)).steps
    return replaced(sampler, floor=floor + np.log(np.clip(1.2 * crude / steps, 0.01, 20)))
