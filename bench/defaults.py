"""The defaults on the standard problems. Each runs in a new process, so its first seed compiles.

python bench/defaults.py [--seeds N] [PROBLEM ...]

`ewma simulator` is that problem written as a simulator, and `mg2 long run` its unavailability.
"""

import argparse
import math
import subprocess
import sys

import harder
import problems
from common import peak_megabytes, print_row, print_setting, timed
from simulators import SIMULATORS

import regenjax as rj

PROBLEMS, EXACT = problems.PROBLEMS | harder.PROBLEMS, problems.EXACT | harder.EXACT
ROWS = [
    *PROBLEMS,
    *(f"{name} simulator" for name in SIMULATORS),
    *(f"{name} long run" for name in harder.UNAVAILABILITY),
]


def answers(row, seed):
    """The result; and estimates with their true values, of which the first is the main one."""
    name, _, kind = row.partition(" ")
    model, (mean, cdfs) = (SIMULATORS if kind == "simulator" else PROBLEMS)[name], EXACT[name]
    if kind == "long run":
        result = rj.long_run(model, seed=seed)
        return result, [(result.unavailability(), harder.UNAVAILABILITY[name])]
    result = rj.estimate(model, seed=seed, horizon=None if mean else max(cdfs))
    pairs = [(result.cdf(t), truth) for t, truth in cdfs.items()]
    return result, [(result.mean(), mean), *pairs] if mean else pairs


def score(row, seeds, verbose):
    times, gaps, errors, warned = [], [], [], 0
    doubt = harder.UNCERTAINTY.get(row.split()[0], 0.0)
    for seed in range(seeds):
        seconds, (result, pairs) = timed(lambda seed=seed: answers(row, seed))
        gaps += [abs(x.value - truth) / math.hypot(x.stderr, doubt * truth) for x, truth in pairs]
        errors.append([found.relative_error for found, _ in pairs])
        times.append(seconds)
        warned += bool(result.warnings)
        if verbose:
            ratios = (f"{x.value / truth:.3f} ± {x.relative_error:.1%}" for x, truth in pairs)
            print(
                *ratios, result.cycles, result.choice, *result.warnings, sep=" | ", file=sys.stderr
            )
    main, *others = map(max, zip(*errors, strict=True))
    print_row(
        f"`{row}`",
        type(result.sampler).__name__.removeprefix("Fitted"),
        f"{times[0]:.0f}",
        f"{peak_megabytes():.0f}",
        f"{main:.1%}",
        f"{max(others):.1%}" if others else "",
        f"{max(gaps):.1f}",
        warned,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", help="one row for each (default: the whole table)")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--verbose", action="store_true", help="show each seed's answers")
    options = parser.parse_args()
    for row in options.problems:
        score(row, options.seeds, options.verbose)
    if not options.problems:
        print_setting()
        errors = "mean's largest relative std. error", "cdf's", "largest gap, std. errors"
        costs = "first call with its cdfs, s", "peak MB"
        print_row("problem", "sampler", *costs, *errors, f"warned, of {options.seeds}", header=True)
        for row in ROWS:
            sys.stdout.flush()
            subprocess.run([sys.executable, __file__, row, f"--seeds={options.seeds}"], check=True)


if __name__ == "__main__":
    main()
