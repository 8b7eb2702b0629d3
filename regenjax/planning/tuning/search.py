"""Finding a general model's twist with no start: no gradient exists until some cycle hits."""

from typing import NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.special import logsumexp

from regenjax.basics.budget import Budget
from regenjax.kernels.gradients import reweighted
from regenjax.kernels.stream import PROBE, key_for
from regenjax.models.general import RegenerativeModel
from regenjax.planning.tuning.trial import CHECK_CYCLES, CHECK_STEPS, Trial, trial
from regenjax.samplers.twist import Twist

SHIFTS = np.geomspace(1e-3, 1e2, 52)
"""The distances from the untwisted values that are tried, in units of their size or of 1.

Each is a quarter more than the last, and the ends are round numbers.
"""
MOST_AXES = 16
"""The most parameters that are searched one at a time. It is a round number."""
RIVAL = 12.0
"""Another direction whose `Trial.merit`, a log, is within this of the best may be another route.

A direction is given up once it falls this far below its own best. It is a judgement.
"""
HEAVY = 1000
"""A path that would weigh more than so many times p is as good as never drawn. A round number."""
TOLERATED = 0.003
"""The share of p that such paths may carry without a warning. It is a judgement."""
NO_MERIT = 1e300
"""The loss of a twist under which too few cycles hit. It is finite for the sake of Nelder-Mead."""


class Found(NamedTuple):
    """The best twist that a search found."""

    sampler: Twist
    trial: Trial
    """A trial of it on fresh cycles."""
    lost_share: float
    """The chance of hits by a route that it never takes, over p; or 0 if none was seen."""


def search_twist(model: RegenerativeModel, budget: Budget) -> Found | None:
    """Return the twist with the highest `Trial.merit` that is found, or None if nothing hits.

    The search steps out along each parameter and along all at once, and then refines the best point
    by Nelder-Mead. All its trials have the same random numbers.
    """
    import scipy.optimize  # a tenth of a second, which every other first call would pay

    flat, rebuild = ravel_pytree(jax.tree.map(np.float64, model.untwisted()))
    origin = np.asarray(flat)
    key = key_for(0, PROBE, 3)
    unit = np.maximum(abs(origin), 1.0)
    losses: dict[bytes, float] = {}

    def twist(shift: np.ndarray) -> Twist:
        return Twist(jax.device_get(rebuild(origin + unit * shift)))

    def loss(shift: np.ndarray) -> float:
        point = shift.tobytes()
        if point not in losses:
            losses[point] = -trial(model, twist(shift), key).merit
            bar.update()
        return float(np.nan_to_num(losses[point], nan=NO_MERIT, posinf=NO_MERIT))

    def best_along(direction: np.ndarray) -> np.ndarray:
        best = SHIFTS[0] * direction
        for distance in SHIFTS:
            shift = distance * direction
            if loss(shift) > loss(best) + RIVAL:
                break
            best = min(best, shift, key=loss)
        return best

    def stop_if_late(intermediate_result: object) -> None:
        """Only the refinement is cut short, since the steps out are what find a rival."""
        if budget.is_spent():
            raise StopIteration

    with budget.bar(None, "trials", "Searching for a twist") as bar:
        best, *others = sorted(map(best_along, _directions(len(origin))), key=loss)
        if loss(best) == NO_MERIT:
            return None
        corners = np.vstack([best, best[None] + 0.2 * abs(best).max() * np.eye(len(best))])
        options = {"initial_simplex": corners, "maxfev": min(40 * len(best), 400), "fatol": 0.02}
        refined = scipy.optimize.minimize(
            loss, best, method="Nelder-Mead", options=options, callback=stop_if_late
        )
        rivals = [twist(x) for x in others if loss(x) < loss(best) + RIVAL and x @ best <= 0]
    sampler = twist(refined.x)
    tried = trial(model, sampler, key_for(0, PROBE, 4))
    shares = [_missed(model, sampler, rival, tried.log_p) for rival in rivals]
    return Found(sampler, tried, max([0.0, *shares]))


def _directions(parameters: int) -> np.ndarray:
    """Return a row for each direction to search: both ways along each axis, and along the diagonal."""
    axes = np.eye(min(parameters, MOST_AXES), parameters)
    forward = np.unique(np.vstack([axes, np.ones(parameters)]), axis=0)
    return np.vstack([forward, -forward])


def _missed(model: RegenerativeModel, sampler: Twist, rival: Twist, log_p: float) -> float:
    """Return the chance of the hits that the rival draws and the sampler never does, over p.

    It is 0 if that is no more than `TOLERATED`.
    """
    key = key_for(0, PROBE, 5)
    paths = reweighted(model, sampler, key, CHECK_CYCLES, CHECK_STEPS, drawn_with=rival)
    cycles, log_ratio = jax.device_get(paths)
    heavy = cycles.hit & ~cycles.capped & (cycles.log_weight > log_p + np.log(HEAVY))
    with np.errstate(invalid="ignore"):  # a path that is ruled out has no finite ratio
        as_drawn = np.nan_to_num((cycles.log_weight + log_ratio)[heavy], nan=-np.inf)
    log_share = logsumexp(np.append(as_drawn, -np.inf)) - np.log(CHECK_CYCLES) - log_p
    share = np.exp(min(log_share, 700))
    return float(share) if share > TOLERATED else 0.0
