"""What a sample of weights says about its own reliability."""

import numpy as np
from jax import Array

from regenjax.basics.backend import namespace
from regenjax.basics.display import numbers_repr
from regenjax.basics.pytree import Node
from regenjax.estimators.cycles import Cycles
from regenjax.estimators.evaluate import EstimationError
from regenjax.estimators.interval import Estimate, positive_estimate

FEW_HITS = 30
"""With fewer hits than this, a normal interval is not trusted. It is the usual rule of thumb."""


class Diagnostics(Node):
    """Signs of trouble in the weights of the cycles that hit. A sample can hide a bad sampler.

    Attributes:
        hits: how many cycles hit.
        effective_hits: their effective sample size, (sum of w) ** 2 / (sum of w ** 2).
        largest_share: the largest weight over the sum.
        tail_index: Hill's estimate of a in P(w > x) ~ x ** -a, from the largest
            min(hits / 5, 3 sqrt(hits)) weights. Below 2 the variance is infinite.
    """

    hits: Array | float
    effective_hits: Array | float
    largest_share: Array | float
    tail_index: Array | float

    def __repr__(self) -> str:
        return numbers_repr(self)


def diagnostics(weighted: Cycles) -> Diagnostics:
    """Return `Diagnostics`: how many of the weighted cycles hit, and how uneven their weights are."""
    xp = namespace(weighted)
    log_weight = -xp.sort(-xp.where(weighted.hit, weighted.log_weight, -xp.inf))
    hits = xp.sum(log_weight > -xp.inf)
    log_weight = xp.maximum(log_weight - xp.where(hits > 0, log_weight[0], 0.0), -1e4)
    weight = xp.exp(log_weight)
    tail = xp.minimum(hits // 5, 3 * xp.sqrt(hits)).astype(int)
    excess = xp.sum(xp.maximum(log_weight - log_weight[tail], 0.0))
    total = xp.maximum(xp.sum(weight), 1.0)
    return Diagnostics(
        hits=hits,
        effective_hits=xp.sum(weight) ** 2 / xp.maximum(xp.sum(weight**2), 1.0),
        largest_share=weight[0] / total,
        tail_index=xp.where(excess > 1e-9 * tail, tail / xp.maximum(excess, 1e-300), np.inf)[()],
    )


def hit_weights(cycles: Cycles) -> tuple[np.ndarray, float]:
    """Return each cycle's weight over the largest, with 0 for a miss; and the log of that largest."""
    log_weight = np.where(cycles.hit, cycles.log_weight, -np.inf)
    top = float(log_weight.max())
    shift = top if top > -np.inf else 0.0
    return np.exp(log_weight - shift), top


def chance_of_hit(weighted: Cycles) -> Estimate:
    """Return the estimate of p from a record of cycles, with an interval of one standard error."""
    weight, top = hit_weights(weighted)
    stderr = weight.std(ddof=1) / np.sqrt(len(weight))
    return positive_estimate(weight.mean(), stderr, 1.0) * float(np.exp(top))


def require_a_probability(weighted: Cycles) -> None:
    """Refuse weights whose mean over hits, which estimates p, is beyond doubt far above 1."""
    weight, top = hit_weights(weighted)
    least = weight.mean() - 5 * weight.std() / np.sqrt(len(weight))
    if len(weight) >= FEW_HITS and top > 0 and least > 2 * np.exp(-top):
        power = (top + np.log(weight.mean())) / np.log(10)
        raise EstimationError(
            f"By the weights, a cycle hits with probability {10 ** (power % 1):.2g}e{power // 1:.0f}"
            ", so they are wrong; perhaps inverted. A log_weight is log(true density / sampler's "
            "density). For a model of your own, run rj.check_model(model, sampler)."
        )
