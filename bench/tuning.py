"""`rj.tune` on five seeds, against the papers' samplers.

A case's first seed includes compilation. Relative variances are exact for the tandem queues.
Elsewhere they come from fresh cycles (2,048 a seed; 20,000 for the worst seed and the rivals), which
can only flatter a sampler with heavy tails.
"""

import runpy
from pathlib import Path

import jax
import numpy as np
from common import print_row, print_setting

import regenjax as rj
from regenjax.samplers import BalancedFailureBiasing, RateSwap, ZeroVarianceApprox

SEEDS, CYCLES = 5, 20_000
Bare = runpy.run_path(Path(__file__).parent.parent / "tests" / "support.py")["Bare"]


def system(types, low, high):
    return rj.models.HRMS([5] * types, 2, np.linspace(low, high, types))


def tandem(level):
    return rj.models.Tandem(0.1, [0.45, 0.45], level)


CASES = {
    "HRMS, 12 types": (
        system(12, 0.005, 0.015),
        [ZeroVarianceApprox(), BalancedFailureBiasing(0.8)],
    ),
    "HRMS, 20 types": (system(20, 0.001, 0.003), [ZeroVarianceApprox()]),
    "tandem 25": (tandem(25), [RateSwap()]),
    "tandem 100": (tandem(100), []),
    "HRMS, 12 types, no guess": (Bare(system(12, 0.005, 0.015)), []),
    "tandem 25, no guess": (Bare(tandem(25)), []),
    "tandem 100, no guess": (Bare(tandem(100)), []),
}


def variance_of(model, sampler):
    """The relative variance of a cycle."""
    base = getattr(model, "model", model)
    if isinstance(base, rj.models.Tandem):
        return rj.solve(base).relative_variance(sampler)
    with jax.enable_x64(True):
        cycles = jax.device_get(
            rj.simulate(model, sampler, jax.random.key(1), CYCLES, tables=False)
        )
    weight = np.where(cycles.hit, np.exp(cycles.log_weight), 0)
    return weight.var() / weight.mean() ** 2


def main():
    print_setting()
    print_row("case", "sampler", "tuning, s", "relative variance", header=True)
    for name, (model, rivals) in CASES.items():
        tunings = [rj.tune(model, seed=seed) for seed in range(SEEDS)]
        base, seconds = getattr(model, "model", model), [tuning.seconds for tuning in tunings]
        exact = isinstance(base, rj.models.Tandem)
        variances = [
            rj.solve(base).relative_variance(t.sampler) if exact else t.relative_variance
            for t in tunings
        ]
        if rivals:
            variances.append(variance_of(model, tunings[int(np.argmax(variances))].sampler))
        times = f"{seconds[0]:.0f}, then {max(seconds[1:]):.0f}"
        print_row(name, f"tuned, worst of {SEEDS}", times, f"{max(variances):.2g}")
        for rival in rivals:
            print_row("", repr(rival), "", f"{variance_of(model, rival):.3g}")


if __name__ == "__main__":
    main()
