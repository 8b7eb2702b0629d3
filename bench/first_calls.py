"""First calls, each in a new process with no cache on disk, imports included.

    python bench/first_calls.py FOLDER [COMMIT]

They are timed in turn with the same calls at an earlier commit, and the README's example with a Numba
script too. FOLDER holds `hecs.true-4-2.dft`, of the Quantitative Verification Benchmark Set.
"""

import compileall
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from common import print_row, print_setting, timed

ROOT = Path(__file__).parent.parent
EARLIER, ROUNDS = "f57f11c", 2


def notebook_sensitivities():
    """The cell of notebook 7 that makes its tree, and the call that takes its sensitivities."""
    book = json.loads((ROOT / "notebooks" / "7-fault-tree.ipynb").read_text("utf-8"))
    cells = ["".join(cell["source"]) for cell in book["cells"] if cell["cell_type"] == "code"]
    return cells[0] + "\n" + re.search(r"rj\.sensitivity\(.*", "\n".join(cells))[0]


def calls(folder):
    readme = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    tree = str(next(Path(folder).resolve().rglob("hecs.true-4-2.dft")))
    return {
        "the README's example": readme[1],
        "`estimate`, `example:gg1`": "rj.estimate(rj.load('example:gg1')).quantile(0.5)",
        "`study`, `example:mm1`, 100 replications": "rj.study(rj.load('example:mm1'), 100)",
        "`sensitivity`, `example:hrms`": "rj.sensitivity(rj.load('example:hrms'))",
        "`estimate`, `hecs.true-4-2`": f"rj.estimate(rj.load({tree!r})).quantile(0.5)",
        "the sensitivities of notebook 7": notebook_sensitivities(),
    }


def seconds(arguments, folder):
    settings = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    options = {"cwd": folder, "env": settings, "stdout": subprocess.DEVNULL, "check": True}
    return timed(lambda: subprocess.run([sys.executable, *arguments], **options).returncode)[0]


def main(folder, commit=EARLIER):
    print_setting()
    print_row("call", "s", "against", "its s", "ratio", header=True)
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", commit, "regenjax"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=earlier, check=True)
        for place in (ROOT, earlier):  # as an install does
            compileall.compile_dir(Path(place, "regenjax"), quiet=1)
        for number, (name, code) in enumerate(calls(folder).items()):
            script = ["-c", f"import regenjax as rj\n{code}"]
            rivals = {commit: (script, earlier)}
            if number == 0:
                rivals["Numba"] = (["scalar_first_estimate.py"], ROOT / "bench")
            if "notebook" in name:  # which took minutes there
                print_row(name, f"{seconds(script, ROOT):.1f}", "", "", "")
                continue
            runs = [(script, ROOT), *rivals.values()]
            rounds = [[seconds(*run) for run in runs] for _ in range(ROUNDS)]
            ours, *others = map(min, zip(*rounds, strict=True))
            for rival, theirs in zip(rivals, others, strict=True):
                print_row(name, f"{ours:.1f}", rival, f"{theirs:.1f}", f"{ours / theirs:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
