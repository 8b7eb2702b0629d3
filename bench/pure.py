"""`jax.vmap` over seeds of `rj.simulate` and a pure estimator, against `rj.study` on the same question.

    python bench/pure.py [PART_OF_A_ROW ...]

Both have 10,000 cycles a replication, sampled holding times, and intervals. Times are warm. The study
has four times the replications, so that its pilot run hardly counts.
"""

import subprocess
import sys

import jax
import numpy as np
from common import best_times, hrms, mm1, peak_megabytes, print_row, print_setting, timed

import regenjax as rj

CYCLES, SEEDS = 10_000, 1000
CASES = {
    "HRMS 0.1": (hrms(0.1), rj.samplers.ZeroVarianceApprox()),
    "M/M/1 20": (mm1(20), rj.samplers.RateSwap()),
}
ARGUMENTS = {
    "cdf": lambda mean: mean * np.linspace(0.15, 3, 20),
    "cdf, short times": lambda mean: np.geomspace(1, 3 * mean, 20),
    "quantile": lambda mean: np.array([0.5]),
    "cte": lambda mean: np.array([0.5]),
}
CLOSED_FORMS = ["exponential", "convolution", "corrected", "corrected_root", "gamma"]
ROWS = [
    *(("HRMS 0.1", "cdf", method) for method in ["renewal", *CLOSED_FORMS]),
    ("M/M/1 20", "cdf", "renewal"),
    ("HRMS 0.1", "quantile", "renewal"),
    ("HRMS 0.1", "cte", "convolution"),
    ("HRMS 0.1", "cdf, short times", "renewal"),
]


def pure_study(case, question, method, seeds=SEEDS):
    """A call that gives every seed's estimate."""
    model, sampler = CASES[case]
    at = ARGUMENTS[question](rj.solve(model).mean())
    estimator = getattr(rj.estimators, question.split(",")[0])

    def replicate(key):
        first, second = jax.random.split(key)
        crude = rj.simulate(model, rj.samplers.Crude(), first, CYCLES // 2)
        weighted = rj.simulate(model, sampler, second, CYCLES // 2)
        return estimator(crude, weighted, at, method=method)

    keys, run = jax.random.split(jax.random.key(0), seeds), jax.jit(jax.vmap(replicate))
    return lambda: run(keys)


def built_in_study(case, question, method, seeds=4 * SEEDS):
    model, sampler = CASES[case]
    law = rj.solve(model)
    at = {"times" if "cdf" in question else "quantiles": ARGUMENTS[question](law.mean())}
    setting = {"sampler": sampler, "crude_fraction": 0.5, "conditional": False, "truth": law}
    return lambda: rj.study(model, seeds, CYCLES, methods=[method], **at, **setting).replications


def compare(case, question, method):
    seeds = SEEDS // 10 if "short" in question else SEEDS
    pure, study = pure_study(case, question, method, seeds), built_in_study(case, question, method)
    first, estimates = timed(pure)
    assert not np.any(estimates.status)
    ours, theirs = best_times(pure, study, repeats=2)
    each, theirs = ours / seeds / CYCLES * 1e9, theirs / (4 * SEEDS) / CYCLES * 1e9
    cells = f"{each:.0f}", f"{theirs:.0f}", f"{each / theirs:.1f}", f"{first - ours:.0f}"
    print_row(case, question, method, *cells)


def main():
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:] == ["--peak"]:
        timed(pure_study(*ROWS[0]))
        return print(f"{peak_megabytes():.0f}")
    peak = subprocess.check_output([sys.executable, __file__, "--peak"], text=True).strip()
    print_setting()
    names = "pure, ns a cycle", "`rj.study`, ns", "ratio", "pure's compilation, s"
    print_row("case", "question", "method", *names, header=True)
    for row in ROWS:
        if all(part in " ".join(row) for part in sys.argv[1:]):
            compare(*row)
    print(f"\nA process that runs the first row, {SEEDS:,} seeds at once, peaks at {peak} MB.")


if __name__ == "__main__":
    main()
