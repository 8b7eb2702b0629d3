"""Finding an input law whose mean rests on values too rare for the crude cycles to draw."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from regenjax import distributions as laws
from regenjax.distributions import Distribution
from regenjax.distributions.base import survival_at
from regenjax.models.base import Model
from regenjax.models.general import RegenerativeModel, sway_of_laws

LIGHT_TAILED = (laws.Deterministic, laws.Erlang, laws.Exponential, laws.Normal, laws.Uniform)
"""The laws whose mean never rests on rare values, whatever their parameters."""
SEEN = 3
"""Values that a run expects to draw fewer times than this count as unseen.

At an expected count of 3, one run in twenty draws none.
"""
MULTIPLES = np.geomspace(1e-2, 1e14, 4000)
"""The multiples of a law's mean over which its tail is integrated: 250 to a decade."""


class Draws(NamedTuple):
    """A model, and how often a run drew from its input laws."""

    model: Model
    crude_cycles: int
    relative_error: float
    """That of the run's estimate of the mean."""


def unseen_share(law: Distribution, draws: int) -> float:
    """Return the share of the mean that lies beyond the largest value that so many draws will see."""
    mean = float(law.mean())
    if not np.isfinite(mean):
        return 1.0
    survival = survival_at(law, mean * MULTIPLES)
    return float(np.trapezoid(np.where(survival * draws < SEEN, survival, 0.0), MULTIPLES))


def rare_draws(draws: Draws) -> Iterator[str]:
    """Warn of each law whose unseen values could move the mean by over its standard error."""
    if not isinstance(draws.model, RegenerativeModel):
        return
    count = draws.crude_cycles
    for law, effect in sway_of_laws(draws.model):
        if isinstance(law, LIGHT_TAILED) or law.support()[0] < 0:
            continue
        share = unseen_share(law, count)
        if share * effect > draws.relative_error:
            yield (
                f"About {share:.0%} of the mean of {law!r} lies in values that {count:,} crude cycles "
                "seldom draw, so the mean time may be off by more than its interval. Run more cycles."
            )
