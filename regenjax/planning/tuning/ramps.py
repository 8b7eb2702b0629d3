"""A guess for a network to start from, fitted to the hitting chances in an explored region.

The chance v of a hit is a sum over routes, and along each it grows about geometrically. So log v is
close to the greatest of a few affine functions of the state: a max-affine function, which is convex
and piecewise linear. Each of its planes stands for one route, and carries on outside the region.

`Learned.ramp` stores the planes, one to a row. It takes their log-sum-exp, a smooth maximum.
"""

from collections.abc import Callable
from typing import NamedTuple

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
from regenjax.samplers.base import Sampler

POINTS = 4096
"""The states that are drawn from the region, with replacement, for the fit. A round number."""
LEVELS = 40
"""The range of log v is cut into so many bands, each of which gets as many points. A round number."""
PLANES = (1, 2, 4, 8, 16, 32)
"""The numbers of planes that are tried in turn. The last is a judgement."""
CLOSE = 0.7
"""No more planes are tried once the root mean square error in log v is this small: a factor of 2 in v."""
PLANE_PENALTY = 0.02
"""A fit's error counts as this share larger for each plane that it has. It is a judgement."""
RESTARTS = 3
"""The random starts of a fit of several planes, which may find only a local optimum. A judgement."""
ITERATIONS = 15
"""The times that such a fit deals the points out among its planes. It is a judgement."""


class Planes(NamedTuple):
    """A max-affine guess of log v."""

    coefficients: np.ndarray
    """A row for each plane: its height at the regeneration state, and its slope in each coordinate."""
    states: np.ndarray
    """The states that it was fitted to, which lie all along the routes."""


class _Fit(NamedTuple):
    error: float
    """The root mean square error in log v."""
    coefficients: np.ndarray

    @property
    def penalised_error(self) -> float:
        return max(self.error, CLOSE) * (1 + PLANE_PENALTY * len(self.coefficients))


def fit_planes(region: Exploration) -> Planes | None:
    """Return planes whose maximum is near log v in the region; or None if no route is known."""
    useful = np.flatnonzero(region.worth * region.hitting > 0)
    if not useful.size:
        return None
    rng = np.random.default_rng(0)
    logs = np.log(region.hitting[useful])
    worth = region.worth[useful] ** 0.5
    level = np.digitize(logs, np.linspace(logs.min(), 0, LEVELS))
    share = worth / np.bincount(level, worth)[level]  # every level counts alike
    drawn = rng.choice(len(useful), POINTS, p=share / share.sum())

    states = region.listing.states[useful[drawn]]
    regeneration = region.listing.states[region.listing.regeneration]
    offsets = (states - regeneration[None]).reshape(POINTS, -1)
    design = np.column_stack([np.ones(POINTS), offsets])
    fits = []
    for count in PLANES:
        restarts = 1 if count == 1 else RESTARTS
        fits += [_max_affine_fit(design, logs[drawn], count, rng) for _ in range(restarts)]
        if min(fit.error for fit in fits) < CLOSE:
            break
    best = min(fits, key=lambda fit: fit.penalised_error)
    return Planes(best.coefficients, states)


def _max_affine_fit(
    design: np.ndarray, logs: np.ndarray, count: int, rng: np.random.Generator
) -> _Fit:
    """Fit up to `count` planes, by the least-squares partition method (Magnani and Boyd, 2009).

    The points are first grouped around random centres. Then a plane is fitted to each group, each
    point joins the plane that is highest there, and so on.
    """
    offsets = design[:, 1:]
    scaled = offsets / (np.abs(offsets).max(axis=0, keepdims=True) + 1)
    centres = scaled[rng.choice(len(design), count, replace=False)]
    group = np.argmin((centres**2).sum(axis=1)[None] - 2 * scaled @ centres.T, axis=1)
    ridge = np.diag(np.append(1e-9, np.ones(offsets.shape[1])))

    def plane_through(members: np.ndarray) -> np.ndarray:
        points = design[members]
        return np.linalg.solve(points.T @ points + ridge, points.T @ logs[members])

    fits = []
    for _ in range(1 if count == 1 else ITERATIONS):
        planes = np.array([plane_through(group == k) for k in np.unique(group)])
        heights = design @ planes.T
        error = float(np.mean((heights.max(axis=1) - logs) ** 2) ** 0.5)
        fits.append(_Fit(error, planes))
        group = heights.argmax(axis=1)
    return min(fits, key=lambda fit: fit.error)


@jit()
def _at_regeneration(sampler: Learned, model: JumpModel) -> Array:
    return jnp.asarray(sampler.log_value(model, jnp.asarray(model.regeneration_state())))


def held_back(model: JumpModel, sampler: Learned, check: Callable[[Sampler], Trial]) -> Learned:
    """Return the sampler with a `floor`, under which cycles linger about as long as crude ones do.

    Training damps v where cycles linger, so that they would set out at once. Those that do so late,
    as most true hits do, would then be rare and heavy. The floor is guessed, and then corrected once
    by the length of the cycles in a trial, which `check` runs.
    """
    crude_steps = check(Crude()).steps
    if crude_steps == np.inf:
        return sampler
    at_regeneration = float(_at_regeneration.once(sampler, model))
    floor = at_regeneration + np.log(DAMPING * crude_steps / 4)
    steps = check(replaced(sampler, floor=floor)).steps
    correction = np.log(np.clip(1.2 * crude_steps / steps, 0.01, 20))
    return replaced(sampler, floor=floor + correction)
