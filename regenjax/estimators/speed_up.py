"""Importance sampling of the holding times, for horizons shorter than nearly every cycle."""

import numpy as np
import scipy.special

from regenjax.basics.pytree import replaced
from regenjax.estimators.cycles import Cycles


def sped_up(cycles: Cycles, t: float) -> Cycles:
    """Return the same paths, with every other one sped up so as to last about t, and all reweighted.

    Multiplying a cycle's k exponential holding times by c gives a draw from another law, whose
    likelihood ratio depends only on k, c and the sum of the standard exponentials behind them.
    Weighting by the mixture of the two laws keeps each weight below twice what it was.
    """
    holds = np.asarray(cycles.steps) - 1
    with np.errstate(divide="ignore"):
        factor = np.minimum(t / cycles.expected_rest, 1.0)
    is_odd = np.arange(len(holds)) % 2 == 1
    applied = np.where(is_odd, factor, 1.0)
    standard = applied * cycles.standard_rest
    log_ratio = -holds * np.log(factor) - (1 / factor - 1) * standard
    log_mixture = scipy.special.logsumexp([log_ratio, np.zeros(len(holds))], axis=0) - np.log(2)
    return replaced(cycles, rest=applied * cycles.rest, log_weight=cycles.log_weight - log_mixture)
