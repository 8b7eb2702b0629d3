"""Finding a general model's twist with no start: no gradient exists until some cycle hits."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.special import logsumexp

from regenjax.basics.budget import Budget
from regenjax.kernels.gradients import reweighted
from regenjax.kernels.stream import PROBE, key_for
from regenjax.planning.tuning.trial import CHECK_CYCLES, CHECK_STEPS, Trial, trial
from regenjax.samplers.twist import Twist

SHIFTS = np.geomspace(1e-3, 1e2, 52)
"""From the untwisted values, in units of their size or of 1."""
MOST_AXES = 16
RIVAL = 12.0
"""Another direction whose merit is within this of the best may be another route."""
HEAVY = 1000
TOLERATED = 0.003
"""Paths that would weigh so many times p are as good as never drawn; they may carry this share."""


class Found(NamedTuple):
    sampler: Twist
    trial: Trial
    lost_share: float


def search_twist(model: Any, budget: Budget) -> Found | None:
    """Step out along each parameter and along all at once, then refine. None if nothing hits."""
    import scipy.optimize  # a tenth of a second, which every other first call would pay

    flat, rebuild = ravel_pytree(jax.tree.map(np.float64, model.untwisted()))
    origin = np.asarray(flat)
    key = key_for(0, PROBE, 3)
    unit = np.maximum(abs(origin), 1.0)
    tried = {}

    def twist(x: np.ndarray) -> Twist:
        return Twist(jax.device_get(rebuild(origin + unit * x)))

    def loss(x: np.ndarray) -> float:
        if (name := x.tobytes()) not in tried:
            tried[name] = -trial(model, twist(x), key).merit
            bar.update()
        return float(np.nan_to_num(tried[name], nan=1e300, posinf=1e300))

    def along(heading: np.ndarray) -> np.ndarray:
        best = SHIFTS[0] * heading
        for x in SHIFTS[:, None] * heading[None]:
            if loss(x) > loss(best) + RIVAL:
                break
            best = min(best, x, key=loss)
        return best

    def in_time(intermediate_result: Any) -> None:
        """Only the refinement is cut short, since the steps out are what find a rival."""
        if budget.is_spent():
            raise StopIteration

    axes = np.unique(
        np.vstack([np.eye(min(len(unit), MOST_AXES), len(unit)), unit * 0 + 1]), axis=0
    )
    with budget.bar(None, "trials", "Searching for a twist") as bar:
        best, *others = sorted(map(along, np.vstack([axes, -axes])), key=loss)
        if loss(best) == 1e300:
            return None
        corners = np.vstack([best, best[None] + 0.2 * abs(best).max() * np.eye(len(best))])
        options = {"initial_simplex": corners, "maxfev": min(40 * len(best), 400), "fatol": 0.02}
        refined = scipy.optimize.minimize(
            loss, best, method="Nelder-Mead", options=options, callback=in_time
        ).x
        rivals = [twist(x) for x in others if loss(x) < loss(best) + RIVAL and x @ best <= 0]
    found = trial(model, twist(refined), key_for(0, PROBE, 4))
    shares = [_missed(model, twist(refined), rival, found.log_p) for rival in rivals]
    return Found(twist(refined), found, max([0.0, *shares]))


def _missed(model: Any, sampler: Twist, rival: Twist, log_p: float) -> float:
    """The chance of the paths that the rival draws and the sampler never does, over p; 0 if slight."""
    paths = reweighted(model, sampler, key_for(0, PROBE, 5), CHECK_CYCLES, CHECK_STEPS, rival)
    cycles, log_ratio = jax.device_get(paths)
    heavy = cycles.hit & ~cycles.capped & (cycles.log_weight > log_p + np.log(HEAVY))
    with np.errstate(invalid="ignore"):  # a path that is ruled out has no finite ratio
        drawn = np.nan_to_num((cycles.log_weight + log_ratio)[heavy], nan=-np.inf)
    share = np.exp(min(logsumexp(np.append(drawn, -np.inf)) - np.log(CHECK_CYCLES) - log_p, 700))
    return float(share) if share > TOLERATED else 0.0
