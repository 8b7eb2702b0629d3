"""Run benchmarks or the papers' experiments, and put their output in the manual.

    python bench/record.py kernel 2019-table-1 "storm FOLDER"

An output replaces the block between `<!-- NAME -->` and `<!-- end -->`. A block that is kept for
each JAX release opens with `<!-- NAME, JAX 0.12 -->`. The prose around it is left to you.
"""

import re
import shlex
import subprocess
import sys
from importlib import metadata
from pathlib import Path

BENCH = Path(__file__).parent
DOCS = BENCH.parent / "docs"


def output(*arguments):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.strip()


def experiment(name):
    """Its title and its table. The page explains the warnings."""
    picture = ["--plot", DOCS / "figures" / f"{name}.png"] * ("figure" in name)
    printed = output("-m", "regenjax", "reproduce", name, "--full", *picture)
    return "```text\n" + "\n\n".join(printed.split("\n\n")[:2]) + "\n```"


def record(name, *arguments):
    benchmark = (BENCH / f"{name}.py").exists()
    page = DOCS / ("benchmarks.md" if benchmark else "papers.md")
    release = ".".join(metadata.version("jax").split(".")[:2])
    opening = re.escape(name) + f"(?:, JAX {re.escape(release)})?"
    block = re.compile(rf"(<!-- {opening} -->\n).*?(<!-- end -->)", re.DOTALL)
    if not block.search(page.read_text("utf-8")):
        sys.exit(f"{page.name} has no block for {name} under JAX {release}. Add one.")
    text = output(BENCH / f"{name}.py", *arguments) if benchmark else experiment(name)
    updated = block.sub(lambda found: f"{found[1]}{text}\n{found[2]}", page.read_text("utf-8"))
    page.write_text(updated, "utf-8")


if __name__ == "__main__":
    for job in sys.argv[1:]:
        record(*shlex.split(job))
