"""`rj.study` of models that cannot be listed, against a Numba `prange` program, on every core.

    python bench/study_steps.py [--replications 1024] [--cycles 10000] [PART_OF_A_NAME ...]

Times are warm and whole: for regenjax they include the pilot run and the summing up.
"""

import argparse

import numba
import numpy as np
import scalar_general
import scalar_jump
from common import best_times, print_row, print_setting, reference, timed
from models import EXACT
from numba_baseline import U, four_cdfs, splitmix
from study import FOUR

import regenjax as rj
from regenjax.samplers import Crude, Twist, ZeroVarianceApprox

BLOCKS = 64


def cases():
    """Each one's name, model, sampler, baseline and exact mean."""
    queue, twelve = rj.load("example:gg1"), reference("hrms_12_types")
    return [
        ("gg1", queue, Twist(queue.default_twist()), scalar_general.gg1, EXACT["example:gg1"]),
        ("HRMS 12 types", twelve["model"], ZeroVarianceApprox(), scalar_jump.hrms, twelve["mean"]),
    ]


def parallel_study(crude_cycles, weighted_cycles):
    """A program that gives each replication's four cdfs, from these two scalar programs."""

    @numba.njit(parallel=True, fastmath=True, error_model="numpy")
    def study(counts, times, replications):
        out = np.empty((replications, 4, len(times)))
        for block in numba.prange(BLOCKS):
            crude = np.empty(counts[0]), np.empty(counts[0], np.bool_), np.empty(counts[0])
            weighted = np.empty(counts[1]), np.empty(counts[1], np.bool_), np.empty(counts[1])
            for j in range(block, replications, BLOCKS):
                crude_cycles(splitmix(U(2 * j))[1], *crude)
                weighted_cycles(splitmix(U(2 * j + 1))[1], *weighted)
                four_cdfs(crude, weighted, times, out[j])
        return out

    return study


def compare(name, model, sampler, baseline, mean, replications, cycles):
    """Numba gets the allocation that regenjax's pilot run chose."""
    times = mean * np.linspace(0.15, 3, 20)
    truth = {"mean": mean, "cdf": -np.expm1(-times / mean)}  # so rare a target's, to 1e-4
    setting = {"sampler": sampler, "truth": truth, "conditional": False}

    def ours(coverage):
        return lambda: rj.study(
            model, replications, cycles, times, FOUR, coverage=coverage, **setting
        )

    runs = {"four cdfs": ours(False), "four cdfs, with intervals": ours(True)}
    firsts = [timed(run) for run in runs.values()]
    crude = round(firsts[0][1].settings["allocation"] * cycles)
    program = parallel_study(baseline(model, Crude()), baseline(model, sampler))

    def theirs():
        return program((crude, cycles - crude), times, replications)

    their_bias = theirs()[:, -1].mean(axis=0) - truth["cdf"]
    scalar, *warm = best_times(theirs, *runs.values(), repeats=2)
    for kind, (first, study), time in zip(runs, firsts, warm, strict=True):
        bias = study.cdf.interval("bias", FOUR[-1])
        print_row(
            name,
            kind,
            f"{crude / cycles:.0%}",
            f"{time:.2f}",
            f"{scalar:.2f}",
            f"{scalar / time:.2f}",
            f"{first - time:.0f}",
            f"{np.abs((their_bias - bias.value) / (bias.stderr * 2**0.5)).max():.1f}",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="run the cases whose names hold one of these")
    parser.add_argument("--replications", type=int, default=1024)
    parser.add_argument("--cycles", type=int, default=10_000)
    options = parser.parse_args()
    print_setting()
    print_row(
        "case",
        "study",
        "crude cycles",
        "regenjax, s",
        "Numba, s",
        "speed-up",
        "compilation, s",
        "largest gap in bias, std. errors",
        header=True,
    )
    for case in cases():
        if any(part.lower() in case[0].lower() for part in options.names or [""]):
            compare(*case, options.replications, options.cycles)


if __name__ == "__main__":
    main()
