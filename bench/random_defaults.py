"""The defaults on generated models, against their exact laws.

python bench/random_defaults.py [--first SEED] [--count N] [--each] [FAMILY]
"""

import argparse

import numpy as np
from common import print_row, print_setting, timed
from random_processes import random_crowd, random_simulator
from random_systems import random_system

import regenjax as rj

FAMILIES = {
    "systems": (random_system, np.array([1.0, 1000.0])),
    "simulators": (random_simulator, np.array([30.0, 1000.0])),
    "crowds": (random_crowd, np.array([3.0, 1000.0])),
}
"""How to make one, and its mission times."""


def score(family, seed, shown):
    """Whether it warned or refused; the gaps of the mean and the cdfs; and whether each is covered."""
    make, missions = FAMILIES[family]
    model, truth = make(seed)
    try:
        seconds, result = timed(lambda: rj.estimate(model, seed=seed))
    except ValueError as error:
        print(seed, error, flush=True) if shown else None
        return True, None, None, None
    found, exact = [result.mean(), *map(result.cdf, missions)], [truth.mean(), *truth.cdf(missions)]
    gaps = [(x.value - y) / x.stderr for x, y in zip(found, exact, strict=True)]
    if shown:
        errors, kinds = [x.relative_error for x in found], [x.kind for x in result.warnings]
        print(seed, f"{seconds:.0f} s", np.round(gaps, 1), np.round(errors, 4), kinds, end=" ")
        print(result.choice, flush=True)
    covered = [x.low <= y <= x.high for x, y in zip(found, exact, strict=True)]
    return bool(result.warnings), gaps, covered, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("family", nargs="?", default="systems", choices=FAMILIES)
    parser.add_argument("--first", type=int, default=4000, help="seeds below were used for tuning")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--each", action="store_true", help="print a line for each system")
    options = parser.parse_args()
    print_setting()
    scores = [score(options.family, options.first + i, options.each) for i in range(options.count)]
    _, gaps, covered, seconds = map(np.array, zip(*(x for x in scores if not x[0]), strict=True))
    covering = "coverage: mean, cdf at {:g} and at {:,g}".format(*FAMILIES[options.family][1])
    print_row(
        *(options.family, "warned or refused", "others over 4.5 std. errors out"),
        *(covering, "median s", "longest s"),
        header=True,
    )
    print_row(
        *(len(scores), len(scores) - len(gaps), np.sum(np.abs(gaps).max(axis=1) > 4.5)),
        ", ".join(f"{x:.0%}" for x in covered.mean(axis=0)),
        *(f"{np.median(seconds):.0f}", f"{seconds.max():.0f}"),
    )


if __name__ == "__main__":
    main()
