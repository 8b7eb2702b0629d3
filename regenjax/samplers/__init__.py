"""Changes of measure, as pytrees whose leaves are the IS parameters."""

from regenjax.samplers.base import Sampler
from regenjax.samplers.classic import BalancedFailureBiasing, Crude, RateSwap, SimpleFailureBiasing
from regenjax.samplers.guided import FromGuess, Tabular, ZeroVarianceApprox
from regenjax.samplers.learned import Learned
from regenjax.samplers.splitting import Splitting
from regenjax.samplers.twist import Twist

__all__ = [
    "BalancedFailureBiasing",
    "Crude",
    "FromGuess",
    "Learned",
    "RateSwap",
    "Sampler",
    "SimpleFailureBiasing",
    "Splitting",
    "Tabular",
    "Twist",
    "ZeroVarianceApprox",
]
