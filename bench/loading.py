"""How long `rj.load` takes, by format and size, against `np.loadtxt` on the same transitions.

    python bench/loading.py [--largest 10000000]

The baseline reads the plain triples and makes a sparse matrix of them, with no checks, labels or
names. Times are the best of three, or of one above a million transitions.
"""

import argparse
import collections
import gzip
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from common import peak_megabytes, print_row, print_setting

import regenjax as rj

DEGREE = 10


def rows(states):
    """Each state with its moves: to other states nearby, at rates of up to 17 digits."""
    random = np.random.default_rng(0)
    offsets = random.integers(1, 100, (states, DEGREE)).cumsum(axis=1)
    dests = (np.arange(states)[:, None] + offsets) % states
    for state, rates in enumerate(random.exponential(size=(states, DEGREE))):
        yield state, list(zip(dests[state].tolist(), map(repr, rates.tolist()), strict=True))


def formats(states):
    """For each file's name: its header, and the text of one state's moves."""
    count = states * DEGREE
    size = f"{states} {count}\n"
    drn = f"@type: CTMC\n@nr_states\n{states}\n@model\n"
    banner = f"%%MatrixMarket matrix coordinate real general\n{states} {size}"
    return {
        "plain.tra": (size, lambda i, row: "".join(f"{i} {j} {x}\n" for j, x in row)),
        "actions.tra": (size, lambda i, row: "".join(f"{i} {j} {x} fail\n" for j, x in row)),
        "rows.tra": (size, lambda i, row: f"{i} {' '.join(f'{x}:{j}' for j, x in row)}\n"),
        "chain.drn": (
            drn,
            lambda i, row: (
                f"state {i} !{sum(float(x) for _, x in row)} {'up' if i else 'init'}\n\taction 0\n"
                + "".join(f"\t\t{j} : {x}\n" for j, x in row)
            ),
        ),
        "matrix.mtx": (banner, lambda i, row: "".join(f"{i + 1} {j + 1} {x}\n" for j, x in row)),
        "edges.csv": ("from,to,rate\n", lambda i, row: "".join(f"{i},{j},{x}\n" for j, x in row)),
    }


def write_files(folder, states):
    writers = formats(states)
    files = {name: (folder / name).open("w") for name in writers}
    for name, (header, _) in writers.items():
        files[name].write(header)
    for state, row in rows(states):
        for name, (_, text) in writers.items():
            files[name].write(text(state, row))
    for file in files.values():
        file.close()
    (folder / "plain.tra.gz").write_bytes(gzip.compress((folder / "plain.tra").read_bytes(), 1))
    return [folder / name for name in (*writers, "plain.tra.gz")]


def baseline(path):
    table = np.loadtxt(path, dtype="i4,i4,f8", skiprows=1)
    return sp.csr_array((table["f2"], (table["f0"], table["f1"])))


def load(path):
    return rj.load(path, target=7, time="continuous")


def best_time(function, path, repeats):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function(path)
        times.append(time.perf_counter() - began)
    return min(times), result


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--largest", type=int, default=10_000_000, help="transitions")
    largest = parser.parse_args().largest
    rj.load("example:mirror")  # Imports are not timed.
    print_setting()
    counts, cells = (largest // 100, largest // 10, largest), collections.defaultdict(list)
    for count in counts:
        repeats = 3 if count <= 1_000_000 else 1
        with tempfile.TemporaryDirectory() as folder:
            paths = write_files(Path(folder), count // DEGREE)
            base, matrix = best_time(baseline, paths[0], repeats)
            cells["np.loadtxt"].append(f"{base:.2g} s")
            for path in paths:
                seconds, chain = best_time(load, path, repeats)
                np.testing.assert_array_equal(np.sort(chain.rates), np.sort(matrix.data))
                cells[path.name].append(f"{seconds:.2g} s ({seconds / base:.1f})")
            megabytes = paths[0].stat().st_size / 1e6
    print_row("transitions", *(f"{count:,}" for count in counts), header=True)
    for name, row in cells.items():
        print_row(f"`{name}`", *row)
    print(
        f"\nThe largest `plain.tra` has {megabytes:.0f} MB. The run peaked at {peak_megabytes():.0f} MB."
    )


if __name__ == "__main__":
    main()
