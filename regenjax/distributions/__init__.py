"""Laws for the inputs of a model: times between arrivals, service and repair times, claims."""

from regenjax.distributions.base import Distribution as Distribution
from regenjax.distributions.tiltable import (
    Deterministic,
    Erlang,
    Exponential,
    Gamma,
    Hyperexponential,
    Uniform,
)
from regenjax.distributions.untiltable import Lognormal, Pareto, Weibull

# The names that a model file may give as `law`, so the abstract base is not among them.
__all__ = [
    "Deterministic",
    "Erlang",
    "Exponential",
    "Gamma",
    "Hyperexponential",
    "Lognormal",
    "Pareto",
    "Uniform",
    "Weibull",
]
