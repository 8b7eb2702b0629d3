"""What a sample of weights says about its own reliability."""

from typing import Any

import numpy as np

from regenjax._backend import namespace
from regenjax._display import numbers_repr
from regenjax._pytree import Node
from regenjax.cycles import Cycles
from regenjax.estimators.evaluate import EstimationError

FEW_HITS = 30
LARGEST_SHARE = 0.1
LIGHT_TAIL = 2.5
"""Above 2 by a margin, since an index from a few dozen weights is rough."""


class Diagnostics(Node):
    """Signs of trouble in the weights of the cycles that hit. A sample can hide a bad sampler.

    Attributes:
        hits: how many cycles hit.
        effective_hits: their effective sample size, (sum of w) ** 2 / (sum of w ** 2).
        largest_share: the largest weight over the sum.
        tail_index: Hill's estimate of a in P(w > x) ~ x ** -a, from the largest
            min(hits / 5, 3 sqrt(hits)) weights. Below 2 the variance is infinite.
    """

    hits: Any
    effective_hits: Any
    largest_share: Any
    tail_index: Any

    def __repr__(self) -> str:
        return numbers_repr(self)


def diagnostics(weighted: Cycles) -> Diagnostics:
    """The `Diagnostics` of weighted cycles."""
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


def require_a_probability(weighted: Cycles) -> None:
    """Refuse weights whose mean over hits, which estimates p, is beyond doubt far above 1."""
    log_weight = np.where(weighted.hit, weighted.log_weight, -np.inf)
    if len(log_weight) < FEW_HITS or not (top := log_weight.max()) > 0:
        return
    weight = np.exp(log_weight - top)
    if weight.mean() - 5 * weight.std() / np.sqrt(len(weight)) > 2 * np.exp(-top):
        power = (top + np.log(weight.mean())) / np.log(10)
        raise EstimationError(
            f"By the weights, a cycle hits with probability {10 ** (power % 1):.2g}e{power // 1:.0f}"
            ", so they are wrong; perhaps inverted. A log_weight is log(true density / sampler's "
            "density). For a model of your own, run rj.check_model(model, sampler)."
        )


def _thins_out(weighted: Cycles) -> bool:
    """Whether the very largest weights show a far lighter tail than the rest, as lognormal ones do.

    Ties show nothing: weights that rise in steps may have another step in store.
    """
    log_weight = np.sort(weighted.log_weight[weighted.hit])[::-1]
    top = log_weight[: int(np.sqrt(len(log_weight)) / 2) + 1]
    distinct = len(top) > FEW_HITS and np.all(np.diff(top) < -1e-9)
    return bool(distinct and np.mean(top[:-1] - top[-1]) < 1 / LIGHT_TAIL)


def weight_warnings(weighted: Cycles, variance_known: bool = False) -> list[str]:
    """The diagnostics in plain words, with a remedy. If the variance is known, the tail adds nothing."""
    found = diagnostics(weighted)
    if found.hits < FEW_HITS:
        return [
            f"Only {found.hits} weighted cycles hit the target, too few for a reliable interval. "
            "Run more cycles, or use a sampler that reaches the target more often."
        ]
    signs = []
    # Weights that are nearly all equal can have a low index, from a few that are twice the rest.
    heavy = found.tail_index < 2 and found.effective_hits < 0.8 * found.hits
    if heavy and not variance_known and not _thins_out(weighted):
        signs.append(
            f"their tail index is {found.tail_index:.2g}, and below 2 the variance is infinite"
        )
    if found.largest_share > LARGEST_SHARE:
        signs.append(f"one cycle carries {found.largest_share:.0%} of the total")
    if found.effective_hits < FEW_HITS:
        signs.append(f"the {found.hits:,} hits count as only {found.effective_hits:.0f}")
    if not signs:
        return []
    return [
        f"The weights are very uneven: {'; '.join(signs)}. The intervals may be far too narrow. "
        "Run more cycles. If the warning stays, use another sampler, or tune one with rj.tune."
    ]
