"""The cdf at 1 of fault trees with no repair, against Storm. Each time includes reading the file.

python bench/modules.py FOLDER

FOLDER holds the trees. It needs the extra `storm`.
"""

import os
import sys
from pathlib import Path

import stormpy
import stormpy.dft
from common import best_times, print_row, print_setting

import regenjax as rj

TREES = ["cas", "cardiac", "mcs.2-2-3-false", "sf.4-2", "sf.9-6", "hecs_7_1_1_np"]


def by_storm(path):
    tree = stormpy.dft.prepare_for_analysis(stormpy.dft.load_dft_galileo_file(str(path)))
    settings = stormpy.dft.DftEnvironment()
    settings.analysis_environment.use_modularisation = True
    query = stormpy.parse_properties('Pmin=? [F<=1 "failed"]')
    stdout = os.dup(1)
    os.dup2(2, 1)  # Storm prints its remarks there
    try:
        return stormpy.dft.analyze_dft(tree, query, environment=settings)[0]
    finally:
        os.dup2(stdout, 1)


def score(path):
    def by_modules():
        return rj.solve(rj.load(path)).cdf(1.0)

    value, gap = by_modules(), abs(by_storm(path) / by_modules() - 1)
    ours, theirs = best_times(by_modules, lambda: by_storm(path), repeats=2)
    seconds = (f"{x:.2g}" for x in (ours, theirs, ours / theirs))
    print_row(f"`{path.stem}`", f"{value:.4g}", *seconds, f"{gap:.0e}")


if __name__ == "__main__":
    print_setting()
    print_row("tree", "cdf", "`rj.solve`, s", "Storm, s", "ratio", "relative gap", header=True)
    for name in TREES:
        score(Path(sys.argv[1]) / f"{name}.dft")
