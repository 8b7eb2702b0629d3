"""What the benchmarks share: the papers' cases, timing, and printing."""

import os
import platform
import resource
import runpy
import time
from pathlib import Path

import jax

import regenjax as rj


def hrms(epsilon):
    return rj.models.HRMS([5, 5, 5], min_up=2, failure_rate=epsilon)


def mm1(level):
    return rj.models.MM1(arrival_rate=0.5, service_rate=1.0, level=level)


def reference(name):
    """A model of the tests, with its exact values."""
    return runpy.run_path(Path(__file__).parent.parent / "tests" / "reference.py")["CASES"][name]


def timed(function):
    """The seconds that one call takes, and what it gives."""
    started = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - started, result


def best_times(*functions, repeats=7):
    """The least warm time of each function. They take turns, so that all meet the same noise."""
    rounds = [[timed(function)[0] for function in functions] for _ in range(repeats + 1)]
    return [min(times) for times in zip(*rounds[1:], strict=True)]


def gap(ours, theirs):
    """The difference between the means of two samples, in standard errors."""
    error = (ours.var() / len(ours) + theirs.var() / len(theirs)) ** 0.5
    return f"{(ours.mean() - theirs.mean()) / error:+.1f}" if error else "no spread"


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def use_cores(count):
    """Keep this process to its first `count` cores, where the system allows it."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])


def print_setting():
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    print(
        f"Python {platform.python_version()}, JAX {jax.__version__}, "
        f"{jax.devices()[0].device_kind}, {cores} core{'s' * (cores > 1)}:\n"
    )


def print_row(*cells, header=False):
    """One row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if header:
        print("|" + "---|" * len(cells))
