"""Laws for the inputs of a model: times between arrivals, service and repair times, claims."""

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
