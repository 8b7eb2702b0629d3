"""Laws for the inputs of a model: times between arrivals, service and repair times, claims.

To add a law, subclass `Distribution` in this folder, import it here, and name it in `__all__`. Model
files and stored results read that list. Importance sampling of a law needs either its `cumulant` and
`tilt`, as in `tiltable`, or its cumulative hazard, as in `untiltable`.
"""

from regenjax.distributions.base import Distribution
from regenjax.distributions.normal import Normal
from regenjax.distributions.tiltable import (
    Deterministic,
    Erlang,
    Exponential,
    Gamma,
    Hyperexponential,
    Uniform,
)
from regenjax.distributions.untiltable import Lognormal, Pareto, Weibull

__all__ = [
    "Deterministic",
    "Distribution",
    "Erlang",
    "Exponential",
    "Gamma",
    "Hyperexponential",
    "Lognormal",
    "Normal",
    "Pareto",
    "Uniform",
    "Weibull",
]
