"""The built-in general models: their errors against exact means, and as failures grow rarer."""

from common import print_row, print_setting

import regenjax as rj
from regenjax.distributions import Deterministic, Lognormal, Weibull

EXACT = {"example:gg1": 65390850.29, "example:ruin": 5556850.642}
"""From a chain of phases and a closed form, as `tests/test_queue_and_ruin.py` works them out."""
RATES = (1e-2, 1e-3, 1e-4, 1e-5)


def main():
    print_setting()
    print_row("model", "exact mean", "from 100,000 cycles", "relative standard error", header=True)
    for name, exact in EXACT.items():
        mean = rj.estimate(rj.load(name), 100_000).mean()
        print_row(f"`{name}`", f"{exact:.4g}", f"{mean:.4g}", f"{mean.relative_error:.2%}")
    print()
    print_row("`repair_time`", *(f"ε = {rate:g}" for rate in RATES), header=True)
    for law in (Deterministic(1.0), Weibull(1.5, 1.0), Lognormal(-0.5, 1.0)):
        results = (
            rj.estimate(rj.models.HRMS([5] * 3, 2, x, repair_time=law), 50_000) for x in RATES
        )
        print_row(f"`{law!r}`", *(f"{r.efficiency().weighted_variance:.3g}" for r in results))


if __name__ == "__main__":
    main()
