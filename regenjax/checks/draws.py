"""Finding an input law whose mean rests on values too rare for the crude cycles to draw."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from regenjax import distributions as laws
from regenjax.distributions import Distribution
from regenjax.distributions.base import survival_at
from regenjax.models.general import RegenerativeModel, sway_of_laws

TAME = (laws.Deterministic, laws.Erlang, laws.Exponential, laws.Normal, laws.Uniform)
SEEN = 3
"""Values that a run is expected to draw fewer times than this count as unseen."""
MULTIPLES = np.geomspace(1e-2, 1e14, 4000)


class Draws(NamedTuple):
    model: Any
    crude_cycles: int
    relative_error: float
    """Of the mean."""


def unseen_share(law: Distribution, draws: int) -> float:
    """The share of the mean that lies beyond the largest value that so many draws can vouch for."""
    if not np.isfinite(mean := float(law.mean())):
        return 1.0
    survival = survival_at(law, mean * MULTIPLES)
    return float(np.trapezoid(np.where(survival * draws < SEEN, survival, 0.0), MULTIPLES))


def rare_draws(draws: Draws) -> Iterator[str]:
    """Each law whose unseen values could move the mean by over its standard error."""
    model, count, error = draws
    for law, sway in sway_of_laws(model) if isinstance(model, RegenerativeModel) else ():
        wild = not isinstance(law, TAME) and law.support()[0] >= 0
        if wild and (share := unseen_share(law, count)) * sway > error:
            yield (
                f"About {share:.0%} of the mean of {law!r} lies in values that {count:,} crude cycles "
                "seldom draw, so the mean time may be off by more than its interval. Run more cycles."
            )
