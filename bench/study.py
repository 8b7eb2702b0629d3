"""`rj.study` against a Numba `prange` program that runs the same study, on every core.

Times are warm and whole: for regenjax they include the pilot run and the summing up.
"""

import numba_baseline as baseline
import numpy as np
from common import best_times, hrms, mm1, print_row, print_setting, timed

import regenjax as rj

CYCLES, REPLICATIONS = 10_000, 16_384
FOUR = ["exponential", "convolution", "corrected", "gamma"]
CASES = [
    ("HRMS 0.1", hrms(0.1), rj.samplers.ZeroVarianceApprox(), 0.3667),
    ("M/M/1 20", mm1(20), rj.samplers.RateSwap(), 0.6601),
]


def compare(name, model, sampler, crude_fraction):
    law, crude = rj.solve(model), round(crude_fraction * CYCLES)
    times = law.mean() * np.linspace(0.15, 3, 20)
    tables = [baseline.one_step_table(model, s) for s in (rj.samplers.Crude(), sampler)]

    def ours(**options):
        setting = {"sampler": sampler, "crude_fraction": crude_fraction, "truth": law}
        return lambda: rj.study(model, REPLICATIONS, CYCLES, **setting, **options)

    def theirs(times):
        return lambda: baseline.study(*tables, (crude, CYCLES - crude), times, REPLICATIONS)

    cdf = {"times": times, "conditional": False}
    rows = {
        "four cdfs": (ours(**cdf, methods=FOUR, coverage=False), theirs(times)),
        "mean": (ours(methods=["classical"], coverage=False), theirs(times[:0])),
    }
    for kind, (regenjax, numba) in rows.items():
        first, study = timed(regenjax)
        scores = study.cdf if kind != "mean" else study.mean
        bias = scores.interval("bias", study.methods[-1])
        gap = (numba()[:, -1].mean(axis=0) - scores.truth - bias.value) / (bias.stderr * 2**0.5)
        a, b = best_times(regenjax, numba, repeats=2)
        rows[kind] = a, b
        print_row(
            name,
            kind,
            f"{a:.2f}",
            f"{b:.2f}",
            f"{b / a:.1f}",
            f"{first - a:.0f}",
            f"{np.abs(gap).max():.1f}",
        )
    extras = {
        "four cdfs, with intervals": ours(**cdf, methods=FOUR),
        "the same, and renewal": ours(**cdf, methods=[*FOUR, "renewal"]),
    }
    firsts = [timed(regenjax)[0] for regenjax in extras.values()]
    warm = best_times(*extras.values(), repeats=2)
    for kind, first, a in zip(extras, firsts, warm, strict=True):
        print_row(
            name, kind, f"{a:.2f}", "", f"{rows['four cdfs'][1] / a:.1f}", f"{first - a:.0f}", ""
        )


def main():
    print_setting()
    print_row(
        "case",
        "study",
        "regenjax, s",
        "Numba, s",
        "speed-up",
        "compilation, s",
        "largest gap in bias, std. errors",
        header=True,
    )
    for case in CASES:
        compare(*case)


if __name__ == "__main__":
    main()
