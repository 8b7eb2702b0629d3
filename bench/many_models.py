"""One process estimates 500 models of different shapes. Linux only, since it reads /proc."""

import itertools
import re
import time
from pathlib import Path

from common import print_row, print_setting

import regenjax as rj
from regenjax.distributions import Erlang

MODELS, BETWEEN_ROWS = 500, 100


def models():
    """Listed systems; and for every fifth a queue, which has kernels of its own to compile."""
    sizes = itertools.product(range(2, 10), repeat=3)
    for number in range(MODELS):
        if number % 5:
            yield rj.models.HRMS(list(next(sizes)), min_up=1, failure_rate=0.01)
        else:
            level, shape = divmod(number // 5, 4)
            yield rj.models.GG1(Erlang(2, 1.0), Erlang(1 + shape, 1.0 + shape), 4 + level)


def main():
    print_setting()
    print_row("models", "seconds", "resident MB", "memory maps", header=True)
    started = time.perf_counter()
    for count, model in enumerate(models(), 1):
        assert rj.estimate(model).mean().value > 0
        if count % BETWEEN_ROWS == 0:
            resident = int(re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[1])
            maps = Path("/proc/self/maps").read_text().count("\n")
            print_row(count, f"{time.perf_counter() - started:.0f}", resident // 1024, f"{maps:,}")


if __name__ == "__main__":
    main()
