"""Finding an input law whose mean rests on values too rare for the crude cycles to draw."""

from typing import Any

import jax
import numpy as np

from regenjax import distributions as laws
from regenjax.distributions import Distribution
from regenjax.models.general import RegenerativeModel

TAME = (laws.Deterministic, laws.Erlang, laws.Exponential, laws.Normal, laws.Uniform)
SEEN = 3
"""Values that a run is expected to draw fewer times than this count as unseen."""
MULTIPLES = np.geomspace(1e-2, 1e14, 4000)

_survival = jax.jit(lambda law, x: law.survival(x))


def unseen_share(law: Distribution, draws: int) -> float:
    """The share of the mean that lies beyond the largest value that so many draws can vouch for."""
    if not np.isfinite(mean := float(law.mean())):
        return 1.0
    survival = np.asarray(_survival(law, mean * MULTIPLES))
    return float(np.trapezoid(np.where(survival * draws < SEEN, survival, 0.0), MULTIPLES))


def rare_draw_warnings(model: Any, crude_cycles: int, relative_error: float) -> list[str]:
    """A warning for each law whose unseen values could move the mean by over its standard error."""
    if not isinstance(model, RegenerativeModel):
        return []
    return [
        f"About {share:.0%} of the mean of {law!r} lies in values that {crude_cycles:,} crude cycles "
        "seldom draw, so the mean time may be off by more than its interval. Run more cycles."
        for law, sway in model._sway_of_laws()
        if not isinstance(law, TAME) and law.support()[0] >= 0
        if (share := unseen_share(law, crude_cycles)) * sway > relative_error
    ]
