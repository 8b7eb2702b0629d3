"""The command's first run, with an empty cache, against its second. Times are of the whole process."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import print_row, print_setting, timed

COMMANDS = [
    "estimate example:hrms",
    "estimate example:gg1",
    "study example:mm1 --replications 100",
]


def compare(command):
    with tempfile.TemporaryDirectory() as folder:
        settings = {k: v for k, v in os.environ.items() if "CACHE" not in k}
        settings["XDG_CACHE_HOME"] = folder

        def run():
            line = [sys.executable, "-m", "regenjax", *command.split()]
            subprocess.run(line, env=settings, stdout=subprocess.DEVNULL, check=True)

        first, second = timed(run)[0], timed(run)[0]
        sizes = [path.stat().st_size for path in Path(folder, "regenjax").iterdir()]
    return f"{first:.1f}", f"{second:.1f}", f"{second / first:.0%}", f"{sum(sizes) / 2**20:.1f}"


def main():
    print_setting()
    print_row("command", "first run, s", "second, s", "second over first", "kept, MiB", header=True)
    for command in COMMANDS:
        print_row(f"`regenjax {command}`", *compare(command))


if __name__ == "__main__":
    main()
