"""`rj.estimate` of an HRMS with many types of three: its time, its memory and its error.

python bench/wide_estimate.py [TYPES]
"""

import sys

import numpy as np
from common import peak_megabytes, print_row, print_setting, timed

import regenjax as rj


def mean_of_triples(rates):
    """The mean time until some triple has wholly failed, with repairs at rate 1.

    The triples are independent, so T is the least of their own times. Each is exponential but for
    its first few repair times, so their rates add, to a relative error of about 1 / E[T].
    """
    climb = total = 0.0  # the mean time from one number failed to the next
    for failed in range(3):
        climb = (1 + failed * climb) / ((3 - failed) * rates)
        total += climb
    return 1 / np.sum(1 / total)


def main(types=200):
    rates = np.linspace(0.5e-4, 1.5e-4, types)
    model, exact = rj.models.HRMS([3] * types, min_up=1, failure_rate=rates), mean_of_triples(rates)
    seconds, mean = timed(lambda: rj.estimate(model).mean())
    print_setting()
    print_row(
        "`rj.estimate`",
        "s, with compilation",
        "peak MB",
        "exact mean",
        "estimate",
        "relative standard error",
        "gap, std. errors",
        header=True,
    )
    print_row(
        f"HRMS, {types} types of three",
        f"{seconds:.0f}",
        f"{peak_megabytes():.0f}",
        f"{exact:.5g}",
        f"{mean:.5g}",
        f"{mean.relative_error:.2g}",
        f"{(mean.value - exact) / mean.stderr:+.1f}",
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
