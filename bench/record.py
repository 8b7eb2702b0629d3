"""Run benchmarks or the papers' experiments, and put their output in the manual.

    python bench/record.py kernel 2019-table-1 "storm FOLDER"

An output replaces the block between `<!-- NAME -->` and `<!-- end -->`. The prose around it is left
to you.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

BENCH = Path(__file__).parent
DOCS = BENCH.parent / "docs"
ON_ONE_CORE = ("defaults", "languages", "loading", "random_defaults", "storm")
"""They are pinned from outside, so that the threads of BLAS are too."""


def output(*arguments, one_core=False):
    def pin():
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])

    command = [sys.executable, *map(str, arguments)]
    return subprocess.check_output(command, text=True, preexec_fn=pin if one_core else None).strip()


def experiment(name):
    """Its title and its table. The page explains the warnings."""
    picture = ["--plot", DOCS / "figures" / f"{name}.png"] * ("figure" in name)
    printed = output("-m", "regenjax", "reproduce", name, "--full", *picture)
    return "```text\n" + "\n\n".join(printed.split("\n\n")[:2]) + "\n```"


def record(name, *arguments):
    benchmark = (BENCH / f"{name}.py").exists()
    page = DOCS / ("benchmarks.md" if benchmark else "papers.md")
    block = re.compile(rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)", re.DOTALL)
    if not block.search(page.read_text("utf-8")):
        sys.exit(f"{page.name} has no block for {name}. Add one.")
    script = (BENCH / f"{name}.py", *arguments)
    text = output(*script, one_core=name in ON_ONE_CORE) if benchmark else experiment(name)
    updated = block.sub(lambda found: f"{found[1]}{text}\n{found[2]}", page.read_text("utf-8"))
    page.write_text(updated, "utf-8")


if __name__ == "__main__":
    for job in sys.argv[1:]:
        record(*shlex.split(job))
