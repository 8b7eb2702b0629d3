"""Changes of measure, as pytrees whose leaves are the parameters of importance sampling.

A sampler gives other probabilities to a jump model's moves, so that cycles reach the target often.
The kernels work out the likelihood ratios. `Twist` does that job for a general model, and `Splitting`
stands in for a sampler where there can be none.

To add a sampler:

1. In a module of this folder, subclass `Sampler`, declare its parameters as fields, and write
   `log_odds`; `classic` has short examples. If it rests on a guess of the chance of a hit, subclass
   `guided.Guided` and write `log_value` instead.
2. Import it here, and name it in `__all__`.

Every call then takes it as `sampler=`, and `rj.save_sampler` and saved results store it, since they read
`__all__`. The name is then public, so tests/test_promises.py asks for its lines in the record of public
names. The library picks it by default only if `planning.candidates` offers it.
"""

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
