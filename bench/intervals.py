"""How often the default 95% intervals of `rj.estimate` cover the exact values, over 1,000 seeds."""

import numpy as np
from common import hrms, mm1, print_row, print_setting

import regenjax as rj

SEEDS = 1000
LEVELS = [0.1, 0.5, 0.9]


def main():
    print_setting()
    print_row(
        "case", "mean", "cdf at 0.01, 0.1, 1, 3 means", "quantile 0.1, 0.5, 0.9", "CTE", header=True
    )
    for name, model in [("HRMS 0.1", hrms(0.1)), ("HRMS 1e-4", hrms(1e-4)), ("M/M/1 10", mm1(10))]:
        law = rj.solve(model)
        times = law.mean() * np.array([0.01, 0.1, 1, 3])
        questions = [("mean",), ("cdf", times), ("quantile", LEVELS), ("cte", LEVELS)]
        truths = [np.atleast_1d(getattr(law, quantity)(*at)) for quantity, *at in questions]
        covered = [np.zeros(len(truth)) for truth in truths]
        for seed in range(SEEDS):
            result = rj.estimate(model, seed=seed)
            for (quantity, *at), truth, count in zip(questions, truths, covered, strict=True):
                estimate = getattr(result, quantity)(*at)
                count += (estimate.low <= truth) & (truth <= estimate.high)
        print_row(name, *(", ".join(f"{x / SEEDS:.1%}" for x in count) for count in covered))


if __name__ == "__main__":
    main()
